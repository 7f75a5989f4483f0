"""The passes that discriminative training is made of."""

from dataclasses import dataclass, field, replace

import numpy as np

from kaldiext import _core
from kaldiext.base import Array
from kaldiext.corpus.shard import Batch, aligned_pairs
from kaldiext.criteria.differential import Weighted, whole_differential
from kaldiext.criteria.objective import Objective, Scored, Totals
from kaldiext.features.transform import Transform
from kaldiext.fmpe.stats import FmpeStats, Wanted
from kaldiext.fmpe.transform import Fmpe
from kaldiext.models.mixtures import Expanded
from kaldiext.models.stats import GmmStats
from kaldiext.runtime.additive import Additive
from kaldiext.system.system import System

REACH = 2  # States that a frame may move by in realignment.


def score(
    batch: Batch,
    system: System,
    objective: Objective,
    totals: Totals,
    cancel: bool = True,
    every_frame: bool = False,
) -> Scored:
    """Apply the objective to the batch under the system, and add its totals to `totals`.

    `every_frame` also scores frames on which all paths agree, for use with other weights.

    `every_frame` is for using the scores with other weights than the objective's.
    """
    objective = objective if every_frame else objective.contested()
    gmm = system.without_fold(batch.shard.fold).gmm
    scored = objective.apply(batch, gmm, batch.features(system.transform), cancel)
    totals += scored.totals
    return scored


def align(
    batch: Batch, system: System, realign: bool = False
) -> tuple[_core.Scores, Array, Expanded]:
    """Return the aligned pdfs' scores, a weight of 1 for each, and the expanded features."""
    gmm = system.without_fold(batch.shard.fold).gmm
    transitions, alignment = system.model.transitions, batch.alignment
    y = batch.features(system.transform)
    gmm.check_dim(y)
    phi = gmm.expand(y)
    if realign:
        alignment = _core.realign(transitions, gmm.scorer, phi, alignment, batch.offsets, REACH)
    pairs, ones = aligned_pairs(transitions, alignment)
    return _core.Scores(gmm.scorer, pairs, phi), ones, phi


@dataclass(frozen=True)
class ObjectivePass:
    """Computes the objective alone, with no statistics."""

    system: System
    objective: Objective

    def start(self) -> Totals:
        return Totals()

    def add(self, batch: Batch, stats: Totals) -> None:
        score(batch, self.system, self.objective, stats)


@dataclass(eq=False)
class ModelStats(Additive):
    """The statistics that EBW and the indirect differential need, without the acoustic scale."""

    difference: GmmStats  #: The numerator's statistics less the denominator's.
    denominator_counts: Array | None
    ml: GmmStats | None
    mmi_denominator: GmmStats | None
    totals: Totals = field(default_factory=Totals)

    def sides(self) -> tuple[GmmStats, GmmStats]:
        """Return numerator and denominator statistics, each with its own counts.

        EBW uses only the difference of their sums, so the numerator has all of that.
        """
        assert self.denominator_counts is not None
        both, counts = self.difference, self.denominator_counts
        return (
            replace(both, occupancy=np.maximum(both.occupancy + counts, 0)),
            replace(both, occupancy=counts, sums=np.broadcast_to(0.0, both.sums.shape)),
        )


@dataclass(frozen=True)
class StatsPass:
    """Accumulates the objective's statistics for each Gaussian, and ML or MMI ones if asked."""

    system: System
    objective: Objective
    separate: bool  #: Whether to count the denominator apart, as EBW needs.
    ml: bool = False
    mmi: bool = False
    cancel: bool = True
    realign: bool = False
    #: If given, the direct differential is cached under this token, for a GradientPass.
    keep_direct: str = ""

    def start(self) -> ModelStats:
        gmm = self.system.gmm
        counts = np.zeros(gmm.num_gaussians) if self.separate else None
        ml, mmi = (GmmStats.zeros(gmm) if wanted else None for wanted in (self.ml, self.mmi))
        return ModelStats(GmmStats.zeros(gmm), counts, ml, mmi)

    def add(self, batch: Batch, stats: ModelStats) -> None:
        every_frame = self.ml or self.mmi
        scored = score(batch, self.system, self.objective, stats.totals, self.cancel, every_frame)
        for term in scored.terms:
            stats.difference.add(term.scores, term.signed, scored.phi)
            if stats.denominator_counts is not None:
                term.scores.count(term.denominator, stats.denominator_counts)
        scores, lattices = scored.terms[0].scores, batch.lattices
        if stats.ml and self.realign:
            stats.ml.add(*align(batch, self.system, realign=True))
        elif stats.ml:
            stats.ml.add(scores, lattices.reference_weights(), scored.phi)
        if stats.mmi_denominator:
            criterion = self.objective.criterion
            slots = lattices.posteriors(
                scores.loglikes, criterion.acoustic_scale, criterion.lm_scale
            )
            weights = np.bincount(lattices.pair_of_slot, slots, len(lattices.pairs))
            stats.mmi_denominator.add(scores, np.where(weights < 1e-7, 0, weights), scored.phi)
        if self.keep_direct:
            batch.keep_rows("direct", self.keep_direct, scored.direct)


@dataclass(eq=False)
class GradientStats(Additive):
    """The fMPE gradient that a GradientPass accumulates, with the objective's totals."""

    fmpe: FmpeStats
    totals: Totals = field(default_factory=Totals)  #: Only of batches that were scored again.


@dataclass(frozen=True)
class GradientPass:
    """Accumulates the gradient with respect to the fMPE transform, without the acoustic scale."""

    system: System
    objective: Objective
    derivative: Array | None = None  #: From stats_derivative; None for the direct part alone.
    wanted: Wanted = "parts"
    realign: bool = False
    kept_direct: str = ""

    @property
    def fmpe(self) -> Fmpe:
        assert isinstance(self.system.transform, Fmpe)
        return self.system.transform

    def start(self) -> GradientStats:
        return GradientStats(self.fmpe.new_stats(self.wanted))

    def add(self, batch: Batch, stats: GradientStats) -> None:
        def direct() -> Array:
            return score(batch, self.system, self.objective, stats.totals).direct()

        y = batch.features(self.fmpe, keep=False)  # The transform is about to change.
        gradient = batch.rows("direct", self.kept_direct, direct) if self.kept_direct else direct()
        if self.derivative is not None:
            aligned = Weighted(*align(batch, self.system, self.realign)[:2])
            gmm, checks = self.system.gmm, (y, stats.fmpe.checks)
            gradient = whole_differential(gmm, y, gradient, aligned, self.derivative, checks)
        self.fmpe.accumulate_gradient(batch, gradient, stats.fmpe)


@dataclass(frozen=True)
class MlPass:
    """Accumulates ML statistics along the alignments."""

    system: System
    #: If given, the statistics are of this transform's features, with the Gaussian posteriors that
    #: `system` gives on its own. That is single-pass retraining.
    retrain_on: Transform | None = None
    realign: bool = False

    def start(self) -> GmmStats:
        return GmmStats.zeros(self.system.gmm, 2 * self.retrain_on.dim if self.retrain_on else None)

    def add(self, batch: Batch, stats: GmmStats) -> None:
        scores, ones, phi = align(batch, self.system, self.realign)
        if self.retrain_on:
            y = batch.features(self.retrain_on, keep=not batch.speakers_change)
            phi = self.system.gmm.expand(y)
        stats.add(scores, ones, phi)
        stats.loglike += scores.total(ones)
        stats.frames += len(ones)


@dataclass(frozen=True)
class PdfLoglikePass:
    """Sums each pdf's log-likelihood (row 0) and frames (row 1) along the alignments."""

    system: System

    def start(self) -> Array:
        return np.zeros((2, self.system.gmm.num_pdfs))

    def add(self, batch: Batch, stats: Array) -> None:
        pairs, _ = aligned_pairs(self.system.model.transitions, batch.alignment)
        scores, _ = self.system.gmm.score(pairs, batch.features(self.system.transform))
        running = np.concatenate([[0], np.cumsum(scores.loglikes, dtype=np.float64)])
        stats += np.diff(running[pairs.offsets]), np.diff(pairs.offsets)
