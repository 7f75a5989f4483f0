"""The step that updates an fMPE transform."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from kaldiext.corpus.corpus import Corpus
from kaldiext.criteria.objective import Objective, Totals
from kaldiext.features.transform import new_token
from kaldiext.fmpe import update as fmpe_update
from kaldiext.fmpe.stats import FmpeStats, Wanted, describe_checks
from kaldiext.fmpe.transform import Fmpe
from kaldiext.models.stats import GmmStats
from kaldiext.system.system import System
from kaldiext.training.following import ModelUpdate
from kaldiext.training.passes.statistics import GradientPass
from kaldiext.training.state import TrainingState
from kaldiext.training.step import Step, StepContext, StepKind, StepResult

CONTEXT_SHARE = 0.125  # The paper aims at 0.0075 for the contexts, beside 0.06 for the projection.


@dataclass(frozen=True, kw_only=True)
class FmpeStep(Step):
    """Runs one fMPE iteration, in up to three passes.

    The first gathers statistics for the indirect differential. The second takes the direct plus the
    indirect differential back through the transform. After the update, the third re-estimates the
    model for the new features.
    """

    objective: Objective
    learning_rate: float
    l2_weight: float = 100.0
    #: If given, the first iteration sets the rate so as to predict this gain per unit.
    target: float = 0.0
    count_tau: float = 0.0
    count: Literal["occupancy", "effective"] = "occupancy"
    limit_sign_changes: bool = False
    #: With none, the model stays as it is, and there is no indirect differential.
    model_update: ModelUpdate | None = None
    estimate_data_learning: bool = False
    kind = StepKind.FEATURES

    def __call__(self, corpus: Corpus, system: System, context: StepContext) -> StepResult:
        work, totals, old_ml = self.gradient_pass(corpus, system)
        gradient = corpus.run(work, "gradient")
        totals = totals or gradient.totals
        with corpus.journal.phase("update"):
            state = self._with_rate(context.state, gradient.fmpe, totals)
            fmpe, gain, details, state = self._update(work.fmpe, gradient.fmpe, state, context.size)
        for line in describe_checks(gradient.fmpe):
            corpus.journal.note(line)
        corpus.journal.note(
            f"{100 * details['sign_changes']:.2f}% of the projection's elements changed sign"
        )
        if self.estimate_data_learning:
            details["data_learning"] = self._data_learning(corpus, work, gradient.fmpe)
            corpus.journal.say(
                f"About {100 * details['data_learning']:.0f}% of this step's gain is only "
                "learning of the data"
            )
        del gradient
        new = replace(system, transform=fmpe)
        if self.model_update and old_ml:
            new = self.model_update.follow(corpus, system, fmpe, old_ml)
        return StepResult(new, totals, gain, details, state)

    def gradient_pass(
        self, corpus: Corpus, system: System
    ) -> tuple[GradientPass, Totals | None, GmmStats | None]:
        """Return the pass that computes the gradient, with the totals and the ML statistics.

        Those two come from the indirect differential's first pass, and are None without it.
        """
        wanted: Wanted = self.count if self.count_tau else "parts"
        if not (update := self.model_update):
            return GradientPass(system, self.objective, wanted=wanted), None, None
        token = new_token()
        derivative, ml, totals = update.derivative(corpus, system, self.objective, token)
        work = GradientPass(system, self.objective, derivative, wanted, update.realign, token)
        return work, totals, ml

    def _with_rate(self, state: TrainingState, stats: FmpeStats, totals: Totals) -> TrainingState:
        """Return the state with its learning rate, set at the first step or by a changed option."""
        if self.target:
            if state.learning_rate and state.target in (None, self.target):
                return state
            wanted = self.target * totals.units / self.objective.kappa
            rate = fmpe_update.rate_for_target(stats, wanted, self.count_tau) or self.learning_rate
        elif state.learning_rate == (rate := self.learning_rate):
            return state
        return replace(
            state, learning_rate=rate, target=self.target, first_gain=None, context_rate=None
        )

    def _update(
        self, fmpe: Fmpe, stats: FmpeStats, state: TrainingState, size: float
    ) -> tuple[Fmpe, float, dict[str, Any], TrainingState]:
        assert state.learning_rate
        rate, done = state.learning_rate * size, state.feature_steps + 1
        change = fmpe_update.step(fmpe.projection, stats, rate, self.l2_weight, self.count_tau)
        first_gain = change.improvement if state.first_gain is None else state.first_gain
        share = 0.1 if done <= 2 else 0.05
        if self.limit_sign_changes and done > 1:
            change = fmpe_update.limit_sign_changes(fmpe.projection, change, stats, share)
        weights, gain, context_rate = fmpe.context_weights, change.improvement, state.context_rate
        if weights is not None and stats.contexts and stats.contexts.magnitude.any():
            if context_rate is None:
                wanted = CONTEXT_SHARE * first_gain
                context_rate = fmpe_update.rate_for_target(stats.contexts, wanted)
            moved = fmpe_update.step(weights, stats.contexts, max(context_rate * size, 1e-20))
            if self.limit_sign_changes:
                moved = fmpe_update.limit_sign_changes(weights, moved, stats.contexts, share)
            weights, gain = moved.new, gain + moved.improvement
        state = replace(state, feature_steps=done, first_gain=first_gain, context_rate=context_rate)
        details = {"learning_rate": rate, "sign_changes": change.sign_changes}
        if checks := stats.invariances():
            details["shift_check"] = float(abs(checks[0]).max())
            details["scale_check"] = float(abs(checks[1]).max())
        return fmpe.replaced(projection=change.new, context_weights=weights), gain, details, state

    def _data_learning(self, corpus: Corpus, work: GradientPass, whole: FmpeStats) -> float:
        some = corpus.part()[::5]
        fraction = sum(shard.frames for shard in some) / corpus.frames()
        if fraction == 1:
            return 0.0
        part = corpus.run(work, "gradient", some).fmpe
        gains = [
            fmpe_update.step(np.zeros_like(s.gradient), s, 1.0).improvement for s in (whole, part)
        ]
        return fmpe_update.data_learning(gains[0], gains[1], fraction)
