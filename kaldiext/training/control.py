"""Held-out control: training goes on only while it does no harm to speakers it has not seen."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from math import ceil, sqrt
from typing import NamedTuple

from kaldiext.corpus.corpus import Corpus
from kaldiext.corpus.shard import HELD_OUT, VALID, Shard
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.forgetting import Forgetting, remembers
from kaldiext.models.mixtures import Mixtures
from kaldiext.models.ml import ml_update
from kaldiext.models.stats import GmmStats
from kaldiext.system.system import System
from kaldiext.training.graphs import Graphs
from kaldiext.training.held_out import EvidencePass
from kaldiext.training.passes.statistics import MlPass
from kaldiext.training.state import ControlState
from kaldiext.training.step import Maximises, Step, StepContext, StepKind, StepResult

PATIENCE = 2  # Harmful steps of one kind, after which that kind is left out.
DEVIATIONS = 2  # Standard deviations that errors may rise by. They clump, so chance moves them far.
MOST_RISE = 1.2  # Times the starting errors. Where those are few, chance would excuse too much.
MOST_FRAMES = 360_000  # Held-out frames to measure on. More would only cost time.
FORGETTING_ITERATIONS = 2
LAST_SHARE = 1 / 3  # Of the steps under control, which train on the held-out speakers too.


def pays(value: float, state: ControlState, phones: int) -> bool:
    """Tell whether to keep a step: its accuracy `value` is within chance of the best so far.

    `phones` is the number of reference phones. Errors are also capped relative to the first count.
    """
    errors, first, fewest = ((1 - each) * phones for each in (value, state.first, state.peak))
    most = min(fewest + DEVIATIONS * sqrt(max(fewest, 1)), MOST_RISE * first + 1)
    return errors <= most + 1e-6


def settled(state: ControlState) -> ControlState:
    """Return the state to end a run with: back at the peak accuracy, if any step was undone.

    Once a step has done harm, a smaller loss is not put down to chance.
    """
    return replace(state, best=state.peak_at, value=state.peak) if state.failures else state


def sample(shards: Sequence[Shard]) -> Sequence[Shard]:
    """Return an evenly spread subset of the shards, with at most about MOST_FRAMES frames."""
    return shards[:: ceil(sum(shard.frames for shard in shards) / MOST_FRAMES)]


def step_size(state: ControlState, kind: StepKind) -> float:
    """Return the next step's size: halved for each undone step of its kind, or 0 to skip it."""
    failures = state.failures.get(kind.label, 0)
    return 0.5**failures if failures < PATIENCE else 0.0


def has_proved_itself(state: ControlState, steps: Sequence[Step], position: int) -> bool:
    """Tell whether the step at `position` may train on the held-out speakers too.

    It may if it is among the last steps, its kind has been tried, and no step has been undone.
    """
    kinds = [(i, s.kind) for i, s in enumerate(steps) if s.kind.maximises is Maximises.CRITERION]
    first = len(kinds) - round(LAST_SHARE * len(kinds))
    kind = steps[position].kind
    tried = any(kind is earlier for _, earlier in kinds[:first])
    return (position, kind) in kinds[first:] and tried and not state.failures


def forget_held_out(corpus: Corpus, system: System) -> Forgetting:
    """Return the correction that removes the held-out speakers' statistics from the model.

    The model was estimated from them too, and fits them better than any new speaker. That would
    count against every step that trades memory for generality.

    Subtracting their statistics is not enough, because a Gaussian that they drew toward them keeps
    the other frames that it found there. So EM runs on, both with them and without them.
    """

    def statistics(gmm: Mixtures, everyone: bool) -> GmmStats:
        with corpus.with_held_out(everyone):
            return corpus.run(MlPass(system.with_gmm(gmm)), "held-out")

    gmm, rest = system.gmm, statistics(system.gmm, False)
    everyone = rest.plus(1, corpus.run(MlPass(system), "held-out", corpus.part(HELD_OUT)))
    if isinstance(gmm, DiagGmm) and remembers(gmm.num_gaussians, corpus.frames()):
        for _ in range(FORGETTING_ITERATIONS):
            rest = statistics(ml_update(gmm, rest), False)
            everyone = statistics(ml_update(gmm, everyone), True)
    return Forgetting.between(gmm, everyone, rest)


class Decision(NamedTuple):
    """The result of checking a step on held-out speakers: whether it is kept, and the new state."""

    kept: bool
    value: float  #: The phone accuracy of the system that the step made.
    state: ControlState


class HeldOutControl:
    """Keeps or undoes each step, by phone accuracy on the held-out or validation speakers."""

    def __init__(
        self, corpus: Corpus, silence: Collection[int], graphs: Graphs | None, stride: int = 1
    ) -> None:
        """Measure on the lattices and, given `graphs`, by decoding one utterance in `stride`."""
        self._stride = stride
        self._corpus, self._silence, self._graphs = corpus, silence, graphs
        self._forgetting: Forgetting | None = None
        self.has_begun = False

    def _without_held_out(self, system: System) -> System:
        return system.with_gmm(self._forgetting.apply(system.gmm)) if self._forgetting else system

    def take(self, step: Step, system: System, context: StepContext) -> StepResult:
        """Run a step with the held-out speakers' statistics subtracted, and then add them back.

        On the whole model, a step would erode their contribution, which would be removed twice.
        """
        result = step(self._corpus, unseen := self._without_held_out(system), context)
        if not self._forgetting:
            return result
        if result.system.model is unseen.model:
            return replace(result, system=replace(result.system, model=system.model))
        gmm = self._forgetting.reversed().apply(result.system.gmm)
        return replace(result, system=result.system.with_gmm(gmm))

    def _measure(self, system: System) -> tuple[float, int]:
        """Return the system's held-out phone accuracy, and the number of reference phones.

        The errors are the mean of two counts. The search finds new errors, which the lattices lack.
        The lattices steady the figure, and their several LM weights keep it fair to every step.
        """
        with self._corpus.journal.phase("held-out"):
            shards = sample(self._corpus.part(HELD_OUT) + self._corpus.part(VALID))
            keys = sorted({key for shard in shards for key in shard.keys})
            unsearched = frozenset(keys) - set(keys[:: self._stride])
            unseen = self._without_held_out(system)
            work = EvidencePass(unseen, self._silence, self._graphs, unsearched)
            found = self._corpus.run(work, "held-out", shards)
        return 1 - found.error_rate(), max(found.phones, 1)

    def _begin(self, first: System) -> None:
        self.has_begun = True
        if self._corpus.part(HELD_OUT):
            self._corpus.perturbation = None
            self._forgetting = forget_held_out(self._corpus, replace(first, folds={}))

    def start(self, iteration: int, system: System) -> ControlState:
        """Measure the starting system, and return the first state of control."""
        self._begin(system)
        value, _ = self._measure(system)
        return ControlState(iteration, iteration, value, value, value, iteration)

    def resume(self, state: ControlState, first: System, best: System) -> ControlState:
        """Return an earlier run's state if `best` still has the same accuracy, or else start anew.

        The accuracy differs when a restart has changed the speakers. `first` is the system at which
        control began.
        """
        self._begin(first)
        same = abs(self._measure(best)[0] - state.value) < 1e-7
        return state if same else self.start(state.best, best)

    def judge(
        self, state: ControlState, kind: StepKind, iteration: int, system: System
    ) -> Decision:
        """Decide whether to keep `system`, which a step made and would store as `iteration`."""
        value, phones = self._measure(system)
        if not pays(value, state, phones):
            failures = {**state.failures, kind.label: state.failures.get(kind.label, 0) + 1}
            back = replace(state, best=state.peak_at, value=state.peak, failures=failures)
            return Decision(False, value, back)
        if value >= state.peak:
            state = replace(state, peak=value, peak_at=iteration)
        return Decision(True, value, replace(state, best=iteration, value=value))
