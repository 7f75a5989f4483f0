"""The steps that update the model."""

from dataclasses import dataclass
from typing import Literal

from kaldiext.corpus.corpus import Corpus
from kaldiext.criteria.objective import Objective, Totals
from kaldiext.models import ebw
from kaldiext.models.acoustic import diagonal
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.mixtures import Mixtures
from kaldiext.models.ml import map_update, ml_update
from kaldiext.models.stats import GmmStats
from kaldiext.system.system import System
from kaldiext.training.passes.statistics import MlPass, ModelStats, StatsPass
from kaldiext.training.step import Step, StepContext, StepKind, StepResult


@dataclass(frozen=True, kw_only=True)
class EbwStep(Step):
    """Updates the model by one Extended Baum-Welch (EBW) iteration. SPAM covariances stay fixed."""

    objective: Objective
    tau: float = 400.0
    #: What the `tau` frames of I-smoothing are drawn from: the model, or its ML, MMI or ML-MAP
    #: update. "d" adds tau to D instead, as Kaldi's MMI scripts do; that differs from "model" only
    #: where D must be raised.
    prior: Literal["model", "ml", "mmi", "map", "d"] = "model"
    weight_tau: float = 10.0
    cancel: bool = True
    e: float = 2.0
    exact_d: bool = False
    #: The percentile to floor variances at, except in a step that held-out control has shortened.
    variance_floor: float = 0.0
    map_source: DiagGmm | None = None  #: For the "map" prior, with its `map_tau`.
    map_tau: float = 10.0
    kind = StepKind.MODEL

    def __call__(self, corpus: Corpus, system: System, context: StepContext) -> StepResult:
        ml, mmi = self.prior in ("ml", "mmi", "map"), self.prior == "mmi"
        work = StatsPass(system, self.objective, True, ml, mmi, self.cancel)
        stats = corpus.run(work, "statistics")
        numerator, denominator = stats.sides()
        gmm, counts = system.gmm, (numerator.occupancy, denominator.occupancy)
        corpus.journal.note(
            f"numerator count {counts[0].sum():.6g}, denominator count {counts[1].sum():.6g}"
        )
        with corpus.journal.phase("update"):
            weights, weight_gain = ebw.update_weights(
                gmm.weights, gmm.offsets, *counts, tau=self.weight_tau / context.size
            )
            new: Mixtures
            if isinstance(gmm, DiagGmm):
                update = self._update_gaussians(gmm, numerator, denominator, stats, context.size)
                variances = update.variances
                if self.variance_floor and context.size == 1:
                    variances = ebw.floor_variances(variances, self.variance_floor)
                new = DiagGmm(weights, update.means, variances, gmm.offsets)
                gain = update.improvement
                corpus.journal.note(
                    f"D was raised for {update.raised} of {gmm.num_gaussians} Gaussians"
                )
            else:
                e, tau = self.e / context.size, self.tau / context.size
                new, gain = ebw.update_means(gmm, weights, numerator, denominator, e, tau)
        details = {"weight_gain": weight_gain}
        return StepResult(system.with_gmm(new), stats.totals, gain + weight_gain, details)

    def _update_gaussians(
        self,
        gmm: DiagGmm,
        numerator: GmmStats,
        denominator: GmmStats,
        stats: ModelStats,
        size: float,
    ) -> ebw.GaussianUpdate:
        prior = stats.ml
        if prior and stats.mmi_denominator:
            mmi = ebw.update_gaussians(
                gmm, ebw.ismooth(prior, prior, 100), stats.mmi_denominator, e=self.e
            )
            prior = ebw.model_stats(DiagGmm(gmm.weights, mmi.means, mmi.variances, gmm.offsets))
        elif prior and self.map_source:
            prior = prior.plus(self.map_tau, ebw.model_stats(self.map_source))
        # A shorter step stays nearer the model, whatever the prior.
        extra = self.tau * (1 / size - 1)
        return ebw.update_gaussians(
            gmm,
            ebw.ismooth(numerator, prior, self.tau) if prior else numerator,
            denominator,
            e=self.e / size,
            tau=self.tau if self.prior == "d" else 0,
            prior_frames=extra + (self.tau if self.prior == "model" else 0),
            exact_d=self.exact_d,
        )


@dataclass(frozen=True, kw_only=True)
class EmStep(Step):
    """Runs one EM iteration along the alignments: ML, or MAP from `source` if there is one."""

    source: DiagGmm | None = None
    tau: float = 10.0
    update_flags: str = "mvw"  #: For MAP.
    kind = StepKind.ML_MODEL

    def __call__(self, corpus: Corpus, system: System, context: StepContext) -> StepResult:
        stats = corpus.run(MlPass(system), "statistics")
        with corpus.journal.phase("update"):
            gmm = diagonal(system.gmm)
            if self.source:
                new = map_update(self.source, stats, self.tau, self.update_flags)
            else:
                new = ml_update(gmm, stats)
        totals = Totals(stats.loglike, stats.frames, stats.frames)
        return StepResult(system.with_gmm(new), totals, None)
