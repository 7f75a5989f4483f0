"""The steps that train a time-delay network beside a system: on frames, and then on lattices.

The network is trained as a recogniser of its own, which never sees the system's scores. The two
then make different errors, and the sum of their scores makes fewer than either.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.nn.functional import cross_entropy

from kaldiext.base import Array
from kaldiext.corpus.chunks import Chunks
from kaldiext.corpus.corpus import Corpus
from kaldiext.corpus.shard import Batch
from kaldiext.criteria.criterion import Criterion, apply_criterion
from kaldiext.criteria.objective import Totals
from kaldiext.models.acoustic import diagonal
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.streams import centres_of, with_centres
from kaldiext.neural.beside import Beside
from kaldiext.neural.muon import Muon
from kaldiext.neural.time_delay import GROUP, TimeDelay, layout
from kaldiext.neural.time_delay_module import TrainableTimeDelay
from kaldiext.runtime.progress import progress
from kaldiext.system.system import System
from kaldiext.training.step import StepContext, StepKind, StepResult
from kaldiext.training.steps.neural import NetworkStep

CHUNKS, CHUNK_GROUPS = 48, 32  # In a batch of frame training; a chunk's groups that have targets.
BATCH_FRAMES = CHUNKS * CHUNK_GROUPS * GROUP
WEIGHT_DECAY = 0.05
ADAM_SHARE = 0.2  # Adam trains all but the hidden layers' weights, at this share of Muon's rate.
DECAYING = 0.7  # The rate falls to zero over this last share of frame training.
WARM_UP = 20  # Batches, or a fifth of a short step. The optimisers start afresh in each step.


def _beside(system: System) -> Beside:
    assert isinstance(system.transform, Beside)
    return system.transform


@dataclass(frozen=True, kw_only=True)
class _TimeDelayStep(NetworkStep):
    """A step that trains the time-delay network whose scores are added to the GMM's."""

    gmm: DiagGmm  #: The model of the system that the network stands beside.
    weight: float  #: The weight of the network's log-likelihoods, against that model's.
    log_priors: Array
    #: Where this step lies among those of its kind, from 0 to 1.
    start: float
    end: float

    def _open(self, system: System, dropout: float) -> TrainableTimeDelay:
        centres = centres_of(diagonal(system.gmm), system.dim)
        return TrainableTimeDelay(_beside(system).network, centres, dropout, self.device)

    def _close(self, system: System, module: TrainableTimeDelay) -> System:
        network, centres = module.export()
        model = system.with_gmm(with_centres(self.gmm, centres, self.weight)).model
        return System(model, Beside(_beside(system).base, network))

    def _share_left(self, batch: int, batches: int) -> float:
        return 1 - self.start - (self.end - self.start) * batch / batches


class _Optimisers:
    """Trains the hidden layers' weights with Muon and the rest with AdamW, after a warm-up."""

    def __init__(self, module: TrainableTimeDelay, weight_decay: float, batches: int) -> None:
        self._warm_up = min(WARM_UP, batches / 5)
        self._module, self._muon, self._steps = module, Muon(module.weights, weight_decay), 0
        groups: list[dict[str, Any]] = [
            {"params": [*module.biases, module.output, module.output_bias]},
            {"params": [module.centres], "weight_decay": 0},
        ]
        self._adam = torch.optim.AdamW(
            groups, betas=(0.9, 0.98), weight_decay=weight_decay, fused=True
        )

    def descend(self, loss: torch.Tensor, rate: float) -> None:
        """Backpropagate the loss, and take one step with both optimisers."""
        self._steps += 1
        rate *= min(1, self._steps / self._warm_up)
        self._module.zero_grad()
        torch.autograd.backward(loss)
        for group in self._adam.param_groups:
            group["lr"] = ADAM_SHARE * rate
        self._adam.step()
        self._muon.step(rate)


@dataclass(frozen=True, kw_only=True)
class FrameStep(_TimeDelayStep):
    """Trains by cross-entropy against the aligned pdfs, on about `epochs` times the corpus."""

    epochs: float
    dropout: float
    kind = StepKind.FRAMES

    def __call__(self, corpus: Corpus, system: System, context: StepContext) -> StepResult:
        network, size = _beside(system).network, BATCH_FRAMES
        count, totals = max(round(self.epochs * corpus.frames() / size), 1), Totals()
        pdfs, edge = system.model.transitions.pdfs.astype(np.int64), GROUP * network.reach
        with (
            self._session(corpus, context) as random,
            progress("frame training", count * size) as advance,
        ):
            module = self._open(system, self.dropout)
            optimisers = _Optimisers(module, WEIGHT_DECAY, count)
            priors = module.tensor(self.log_priors)
            chunks = Chunks(corpus, GROUP * CHUNK_GROUPS + 2 * edge, CHUNKS, random)
            for index, (x, ids) in enumerate(chunks.draw(count)):
                groups = (x / network.spread).reshape(CHUNKS, -1, GROUP * network.dim)
                targets = pdfs[ids[:, edge : ids.shape[1] - edge]].reshape(CHUNKS, -1, GROUP)
                logits = module.loglikes(module(module.tensor(groups.swapaxes(0, 1))), priors)
                loss = cross_entropy(logits, module.tensor(targets.swapaxes(0, 1)).flatten())
                share = min(1, self._share_left(index, count) / DECAYING)
                optimisers.descend(loss, self.learning_rate * share)
                totals += Totals(-size * loss.item(), size, size)
                advance(size)
        return StepResult(self._close(system, module), totals, None)


def utterance_outputs(module: TrainableTimeDelay, network: TimeDelay, batch: Batch) -> torch.Tensor:
    """Return the same outputs as network.forward(batch), as a differentiable tensor."""
    rows, places = layout(batch.offsets, network.reach)
    groups = (batch.x / network.spread)[rows].reshape(len(rows), 1, -1)
    outputs: torch.Tensor = module(module.tensor(groups))
    return outputs.index_select(0, module.tensor(places))


@dataclass(frozen=True, kw_only=True)
class LatticeStep(_TimeDelayStep):
    """Trains for an epoch on the lattice criterion plus some cross-entropy, a shard at a time."""

    criterion: Criterion
    frame_weight: float
    kind = StepKind.FEATURES

    def __call__(self, corpus: Corpus, system: System, context: StepContext) -> StepResult:
        shards, totals, rate = corpus.part(), Totals(), self.learning_rate * context.size
        with (
            self._session(corpus, context) as random,
            progress("sequence training", corpus.frames()) as advance,
        ):
            module = self._open(system, 0.0).eval()
            optimisers = _Optimisers(module, 0.0, len(shards))
            for index, chosen in enumerate(random.permutation(len(shards))):
                batch = Batch(shards[chosen], corpus.cache, corpus.perturbation)
                loss = self.loss(module, system, batch, totals)
                optimisers.descend(loss, rate * self._share_left(index, len(shards)))
                advance(len(batch.x))
        return StepResult(self._close(system, module), totals, None)

    def loss(
        self, module: TrainableTimeDelay, system: System, batch: Batch, totals: Totals
    ) -> torch.Tensor:
        """Return a batch's surrogate loss, and add its objective to `totals`.

        The gradient is that of minus the objective over kappa, plus the weighted cross-entropy's.
        """
        lattices = batch.lattices
        outputs = utterance_outputs(module, _beside(system).network, batch)
        pdfs, priors = system.model.transitions.pdfs, module.tensor(self.log_priors)
        logits, pairs = module.loglikes(outputs, priors), lattices.pairs
        columns = np.repeat(np.arange(len(priors)), np.diff(pairs.offsets))
        places = module.tensor(pairs.frames.astype(np.int64) * len(priors) + columns)
        scores = logits.flatten().index_select(0, places)
        loglikes = scores.detach().cpu().numpy() - self.log_priors[columns]
        weights = apply_criterion(self.criterion, lattices, loglikes)
        totals += Totals(float(weights.objectives.sum()), int(lattices.units.sum()), len(outputs))
        targets = module.tensor(pdfs[batch.alignment].astype(np.int64))
        smoothing = self.frame_weight * cross_entropy(logits, targets, reduction="sum")
        return smoothing - scores @ module.tensor(weights.signed)
