"""Held-out control: keep a step only if it helps speakers who are not being trained on."""

import enum
from dataclasses import dataclass, replace
from typing import NamedTuple

from kaldiext.corpus.corpus import Corpus
from kaldiext.corpus.shard import HELD_OUT
from kaldiext.criteria.criterion import Criterion
from kaldiext.criteria.objective import Objective
from kaldiext.training.folds import Forgetting
from kaldiext.training.passes import MlPass, ObjectivePass
from kaldiext.training.state import ControlState
from kaldiext.training.step import Step, StepKind
from kaldiext.training.system import System

#: Held-out speakers are judged by their expected share of right states, with no boost, at about the
#: acoustic scale of decoding. MMI's own objective on them goes on rising while the WER rises too.
HELD_OUT_CRITERION = Criterion(accuracy="state-frame", acoustic_scale=0.065, count_silence=True)
#: In lenient control, a rise in their errors of under this share is put up with.
TOLERANCE = 0.05
#: Lenient control's acoustic scale. At a lower one, forgetting handicaps the starting model so much
#: that a system ruined by too long a step can beat it on the graph costs alone.
SHARP_SCALE = 0.2
#: In strict control, a step must remove this share of the errors of speakers that the model has
#: seen. On them, smaller gains go on after the WER has begun to rise.
MARGIN = 0.01
TIE_FRAMES = 0.5  # A change in the expected number of right frames of under this is a tie.
#: In lenient control, so is a loss of fewer frames than this from the best: about one phone.
CHANCE_FRAMES = 10
PATIENCE = 2  # Harmful steps of one kind, after which that kind is left out.


class Verdict(enum.Enum):
    KEPT = enum.auto()
    TIE = enum.auto()  #: The held-out speakers show no change, so nothing speaks against the step.
    UNDONE = enum.auto()


@dataclass(frozen=True)
class Rule:
    """When a step is kept. Objectives are expected shares of right frames, so 1 has no errors.

    The strict rule keeps a step that beats the best so far, by MARGIN on seen speakers. The lenient
    rule allows TOLERANCE, and first has the model forget the held-out speakers. It is for
    minimum-error training that floors variances or perturbs speakers. It would miss MMI's
    overtraining, which comes in small steps.
    """

    seen: bool  #: Whether the starting model was trained on the held-out speakers.
    lenient: bool

    def verdict(self, state: ControlState, value: float, frames: int) -> Verdict:
        if abs(value - state.value) * frames < TIE_FRAMES:
            return Verdict.TIE
        tolerance = TOLERANCE if self.lenient else -MARGIN if self.seen else 0.0
        bar = max(state.first, state.peak - tolerance * (1 - state.peak))
        if value > bar:
            return Verdict.KEPT
        within_chance = self.lenient and (state.peak - value) * frames < CHANCE_FRAMES
        return Verdict.TIE if within_chance else Verdict.UNDONE


def step_size(state: ControlState, kind: StepKind) -> float:
    """Of the next step of this kind; 0 if there is to be none."""
    failures = state.failures.get(kind.label, 0)
    return 0.5**failures if failures < PATIENCE else 0.0


def forget_held_out(corpus: Corpus, system: System) -> Forgetting:
    """The starting model was trained on the set-aside speakers, and fits them better than any new
    speaker. That would count against every step that trades memory for generality."""
    rest = corpus.run(MlPass(system), "held-out")
    everyone = rest.plus(1, corpus.run(MlPass(system), "held-out", corpus.part(HELD_OUT)))
    return Forgetting.between(system.gmm, everyone, rest)


class Decision(NamedTuple):
    verdict: Verdict
    before: float  #: The objective that `after` was set against.
    after: float
    state: ControlState


class HeldOutControl:
    """Measures systems on the corpus's held-out part, and applies the rule."""

    def __init__(self, corpus: Corpus, rule: Rule) -> None:
        self._corpus, self._rule = corpus, rule
        self._criterion = (
            replace(HELD_OUT_CRITERION, acoustic_scale=SHARP_SCALE)
            if rule.lenient
            else HELD_OUT_CRITERION
        )
        self._first: System | None = None
        self._forgetting: Forgetting | None = None

    @property
    def has_begun(self) -> bool:
        return self._first is not None

    def _measure(self, system: System, reestimated: bool) -> float:
        """A model that was estimated afresh has nothing left to forget."""
        with self._corpus.journal.phase("held-out"):
            if self._forgetting and not reestimated:
                system = system.with_gmm(self._forgetting.apply(system.gmm))
            work = ObjectivePass(system, Objective(self._criterion))
            return self._corpus.run(work, "held-out", self._corpus.part(HELD_OUT)).mean

    def _begin(self, first: System) -> None:
        self._first = first
        if self._rule.seen and self._rule.lenient:
            self._corpus.perturbation = None
            self._forgetting = forget_held_out(self._corpus, first)

    def start(self, iteration: int, system: System) -> ControlState:
        self._begin(system)
        value = self._measure(system, False)
        return ControlState(iteration, iteration, value, value, value)

    def resume(self, state: ControlState, first: System, best: System) -> ControlState:
        """An earlier run's figures stand only if the same system still measures the same.

        It does not when a restart has changed the speakers or the rule.
        """
        self._begin(first)
        same = abs(self._measure(best, state.reestimated) - state.value) < 1e-5
        return state if same else self.start(state.best, best)

    def _rebased(self, state: ControlState, step: Step) -> ControlState:
        """The figures so far, as they would be for a model that was estimated afresh.

        Such a model has lost the held-out speakers, and that alone moves their objective. So the
        first step that does this is set against the same estimate on unchanged features.
        """
        assert self._first
        afresh = (
            self._rule.seen and not state.reestimated and step.reestimate(self._corpus, self._first)
        )
        if not afresh:
            return state
        shift = self._measure(afresh, True) - state.first
        figures = {name: getattr(state, name) + shift for name in ("value", "first", "peak")}
        return replace(state, reestimated=True, **figures)

    def judge(self, state: ControlState, step: Step, iteration: int, system: System) -> Decision:
        """`system` is what the step made, and would be stored as `iteration`."""
        before = self._rebased(state, step)
        value = self._measure(system, before.reestimated)
        verdict = self._rule.verdict(before, value, self._corpus.frames(HELD_OUT))
        if verdict is Verdict.UNDONE:
            kind = step.kind.label
            after = replace(
                state, failures={**state.failures, kind: state.failures.get(kind, 0) + 1}
            )
        else:
            after = replace(before, best=iteration, value=value, peak=max(value, before.peak))
        return Decision(verdict, before.value, value, after)
