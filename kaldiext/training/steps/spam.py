"""EM for SPAM and full-covariance models."""

from dataclasses import dataclass

from kaldiext.base import Array
from kaldiext.corpus.corpus import Corpus
from kaldiext.corpus.shard import Batch
from kaldiext.criteria.objective import Totals
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.mixtures import OUTER
from kaldiext.models.spam import SpamGmm
from kaldiext.models.spam_update import (
    CovarianceStats,
    fit_coefficients,
    frobenius_basis,
    refine_basis,
)
from kaldiext.models.stats import GmmStats
from kaldiext.system.system import System
from kaldiext.training.passes.statistics import align
from kaldiext.training.step import Step, StepContext, StepKind, StepResult


@dataclass(frozen=True)
class CovariancePass:
    """Accumulates each Gaussian's sums of y and of y y' (lower triangle) along the alignments."""

    system: System

    def start(self) -> GmmStats:
        dim = self.system.gmm.dim
        return GmmStats.zeros(self.system.gmm, dim + dim * (dim + 1) // 2)

    def add(self, batch: Batch, stats: GmmStats) -> None:
        scores, ones, _ = align(batch, self.system)
        stats.add(scores, ones, (batch.x, OUTER))
        stats.loglike += scores.total(ones)
        stats.frames += len(ones)


@dataclass(frozen=True, kw_only=True)
class SpamStep(Step):
    """Runs one EM iteration of a SPAM or full-covariance model.

    A SPAM basis is found first, if the model has none of this size.
    """

    seed: DiagGmm
    basis_size: int | None  #: None for full covariances.
    smoothing: float
    refinements: int = 0  #: ML steps on the basis.
    keeps_seed: bool = False  #: Whether to estimate the correlations alone.
    kind = StepKind.ML_MODEL

    def __call__(self, corpus: Corpus, system: System, context: StepContext) -> StepResult:
        stats = corpus.run(CovariancePass(system), "statistics")
        totals = Totals(stats.loglike, stats.frames, int(stats.frames))
        with corpus.journal.phase("update"):
            targets = CovarianceStats.from_stats(stats, self.seed, self.smoothing)
            del stats
            targets = targets.around(self.seed) if self.keeps_seed else targets
            size = self.basis_size
            gmm = targets.full_model() if size is None else self._fit(targets, system, size)
        return StepResult(system.with_gmm(gmm), totals, None)

    def _fit(self, targets: CovarianceStats, system: System, size: int) -> SpamGmm:
        values: Array | None
        gmm = system.gmm
        if isinstance(gmm, SpamGmm) and gmm.basis is not None and len(gmm.basis) == size + 1:
            basis, values, iterations = gmm.basis, gmm.coefficients, 3
        else:
            basis = frobenius_basis(targets, size)
            values, iterations = None, 5
        values = fit_coefficients(targets, basis, values, iterations)
        for _ in range(self.refinements):
            basis = refine_basis(targets, basis, values)
            values = fit_coefficients(targets, basis, values, 1)
        return SpamGmm(targets.weights, targets.means, values, basis, targets.offsets)
