"""The steps of the neural fMMI paper: pretraining by squared error, and sequence training."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import torch

from kaldiext.base import Array, KaldiError, offsets_of
from kaldiext.corpus.corpus import Corpus
from kaldiext.corpus.shard import Batch, Shard
from kaldiext.criteria.differential import Weighted, whole_differential
from kaldiext.criteria.objective import Objective, Totals
from kaldiext.features.transform import Frames, Transform
from kaldiext.neural.module import Trainable
from kaldiext.neural.network import Network
from kaldiext.runtime.parallel import each, num_threads
from kaldiext.runtime.progress import progress
from kaldiext.system.system import System
from kaldiext.training.following import ModelUpdate
from kaldiext.training.state import PretrainingState
from kaldiext.training.step import Step, StepContext, StepKind, StepResult

MINIBATCH = 512  # Frames, in pretraining.
SHUFFLED_SHARDS = 32  # Shards whose frames are mixed together in pretraining.


@dataclass(frozen=True, kw_only=True)
class NetworkStep(Step):
    """A step that trains a network with PyTorch."""

    device: str
    seed: int
    learning_rate: float

    @contextmanager
    def _session(self, corpus: Corpus, context: StepContext) -> Iterator[np.random.Generator]:
        """Set PyTorch's threads and seed for the block, and yield a NumPy generator.

        Both seeds depend only on `seed` and the iteration, so a resumed run repeats its numbers.
        """
        threads = torch.get_num_threads()
        torch.set_num_threads(num_threads())
        try:
            with torch.random.fork_rng([]), corpus.journal.phase("network"):
                torch.manual_seed(self.seed * 10007 + context.iteration)
                yield np.random.default_rng([self.seed, context.iteration])
        finally:
            torch.set_num_threads(threads)


def _network(system: System) -> Network:
    assert isinstance(system.transform, Network)
    return system.transform


def _finished(module: Trainable) -> Network:
    network = module.export()
    if not all(np.isfinite(weights).all() for weights, _ in network.layers):
        raise KaldiError("the network diverged; lower its learning rate")
    return network


@dataclass(frozen=True, kw_only=True)
class PretrainStep(NetworkStep):
    """Trains the network for one epoch to predict the teacher transform's offsets.

    The loss is squared error. A tenth of the shards is held out, and the learning rate is halved
    whenever their error falls by under 1%.
    """

    spread: Array  #: The features' standard deviations.
    teacher: Transform
    depth: int  #: Hidden layers. The network is first grown to this.
    kind = StepKind.PRETRAINING

    def __call__(self, corpus: Corpus, system: System, context: StepContext) -> StepResult:
        shards, network = corpus.part(), _network(system)
        valid = shards[::10] if len(shards) > 1 else []
        state = context.state.pretraining
        with self._session(corpus, context) as random:
            if len(network.layers) <= self.depth:
                network, state = network.grown(random), None
            if state is None or state.first_rate not in (None, self.learning_rate):
                state = PretrainingState(self.learning_rate)
            module = Trainable(network, self.spread, 0.0, self.device)
            optimiser = torch.optim.Adam(module.parameters(), state.rate, fused=True)
            order = random.permutation(len(shards))
            train = [shards[i] for i in order if i % 10 or not valid]
            self._epoch(corpus, module, train, optimiser)
            error, frames = self._epoch(corpus, module, valid or shards, None)
        stalled = state.error is not None and error > 0.99 * state.error
        state = PretrainingState(state.rate / (2 if stalled else 1), error, self.learning_rate)
        return StepResult(
            replace(system, transform=_finished(module)),
            Totals(-error * frames, frames, frames),
            None,
            {"layers": self.depth, "learning_rate": state.rate},
            replace(context.state, pretraining=state),
        )

    def _epoch(
        self,
        corpus: Corpus,
        module: Trainable,
        shards: Sequence[Shard],
        optimiser: torch.optim.Optimizer | None,
    ) -> tuple[float, int]:
        """Run an epoch, training if there is an optimiser. Return the mean error and frames."""

        def read(shard: Shard) -> tuple[Array, Array]:
            batch = Batch(shard, corpus.cache)
            return batch.x, batch.memo(
                "teacher",
                self.teacher.token,
                lambda: self.teacher.offsets_for(Frames(batch.x, batch.offsets)),
            )

        total, count = 0.0, sum(shard.frames for shard in shards)
        with (
            progress("pretraining", count) as advance,
            torch.set_grad_enabled(optimiser is not None),
        ):
            for first in range(0, len(shards), SHUFFLED_SHARDS):
                group = shards[first : first + SHUFFLED_SHARDS]
                xs, targets = map(np.concatenate, zip(*each(read, group), strict=True))
                lengths = np.concatenate([np.diff(shard.offsets) for shard in group])
                x, windows = module.inputs(Frames(xs, offsets_of(lengths)))
                wanted = module.tensor(targets)
                for rows in torch.split(torch.randperm(len(xs)).to(x.device), MINIBATCH):
                    loss = (module(x, windows[rows]) - wanted[rows]).square().sum()
                    if optimiser:
                        optimiser.zero_grad()
                        loss.backward()
                        optimiser.step()
                    total += float(loss.detach())
                    advance(len(rows))
        return total / count, count


@dataclass(frozen=True, kw_only=True)
class SequenceStep(NetworkStep):
    """Trains the network for one epoch of stochastic gradient on the sequence objective.

    The rate falls from `start` to `end` times the learning rate. With `indirect`, the derivative
    that gives the indirect differential is taken once, before the epoch, and afterwards the model
    is updated for the new features, as in linear fMPE.
    """

    spread: Array
    objective: Objective
    indirect: bool
    dropout: float
    weight_decay: float
    start: float
    end: float
    kind = StepKind.FEATURES

    def __call__(self, corpus: Corpus, system: System, context: StepContext) -> StepResult:
        derivative = old_ml = None
        if self.indirect:
            derivative, old_ml, _ = ModelUpdate().derivative(corpus, system, self.objective)
        with self._session(corpus, context) as random:
            module = Trainable(_network(system), self.spread, self.dropout, self.device)
            totals = self._epoch(corpus, system, module, derivative, random, context.size)
        network = _finished(module)
        if old_ml:
            return StepResult(ModelUpdate().follow(corpus, system, network, old_ml), totals, None)
        return StepResult(replace(system, transform=network), totals, None)

    def _epoch(
        self,
        corpus: Corpus,
        system: System,
        module: Trainable,
        derivative: Array | None,
        random: np.random.Generator,
        size: float,
    ) -> Totals:
        gmm, totals = system.gmm, Totals()
        shards = corpus.part()
        shards = [shards[i] for i in random.permutation(len(shards))]
        groups = [shards[i : i + 2] for i in range(0, len(shards), 2)]
        optimiser = torch.optim.AdamW(
            module.parameters(), weight_decay=self.weight_decay, fused=True
        )

        def gradient_of(item: tuple[Batch, Array]) -> tuple[Array, Totals]:
            batch, offsets = item
            scored = self.objective.apply(batch, gmm, batch.x + offsets)
            aligned = Weighted(scored.terms[0].scores, batch.lattices.reference_weights())
            gradient = whole_differential(gmm, scored.y, scored.direct(), aligned, derivative)
            return gradient, scored.totals

        with progress("sequence training", corpus.frames()) as advance:
            for step, group in enumerate(groups):
                share = self.start + (self.end - self.start) * step / len(groups)
                warm_up = min(1, (step + 1) / 10)
                optimiser.param_groups[0]["lr"] = self.learning_rate * size * share * warm_up
                batches = [Batch(shard, corpus.cache, corpus.perturbation) for shard in group]
                outputs = [module(*module.inputs(batch)) for batch in batches]
                offsets = (output.detach().cpu().numpy() for output in outputs)
                results = each(gradient_of, zip(batches, offsets, strict=True))
                optimiser.zero_grad()
                torch.autograd.backward(
                    outputs, [module.tensor(-gradient) for gradient, _ in results]
                )
                optimiser.step()
                for _, part in results:
                    totals += part
                advance(sum(shard.frames for shard in group))
        return totals
