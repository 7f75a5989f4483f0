"""The passes that discriminative training is made of."""

from dataclasses import dataclass, field

import numpy as np

from kaldiext import _core
from kaldiext.base import Array
from kaldiext.models.gradient import add_indirect, differential
from kaldiext.models.mixtures import Expanded
from kaldiext.models.stats import GmmStats
from kaldiext.training.objective import Additive, Objective, Scored, Totals
from kaldiext.training.shard import Batch, aligned_pairs
from kaldiext.training.system import System
from kaldiext.transforms.base import Transform
from kaldiext.transforms.fmpe import Fmpe
from kaldiext.transforms.fmpe_stats import FmpeStats, Wanted

REACH = 2  # States that a frame may move by in realignment.


def score(
    batch: Batch, system: System, objective: Objective, totals: Totals, cancel: bool = True
) -> Scored:
    scored = objective.apply(batch, system.gmm, batch.features(system.transform), cancel)
    totals += scored.totals
    return scored


def align(
    batch: Batch, system: System, realign: bool = False
) -> tuple[_core.Scores, Array, Expanded]:
    """The scores along the alignments, a weight of 1 for each, and the expanded features."""
    gmm, transitions, alignment = system.gmm, system.model.transitions, batch.alignment
    y = batch.features(system.transform)
    gmm._check_dim(y)
    phi = gmm._expand(y)
    if realign:
        alignment = _core.realign(transitions, gmm._scorer, phi, alignment, batch.offsets, REACH)
    pairs, ones = aligned_pairs(transitions, alignment)
    return _core.Scores(gmm._scorer, pairs, phi), ones, phi


@dataclass(frozen=True)
class ObjectivePass:
    system: System
    objective: Objective

    def start(self) -> Totals:
        return Totals()

    def add(self, batch: Batch, stats: Totals) -> None:
        score(batch, self.system, self.objective, stats)


@dataclass(eq=False)
class ModelStats(Additive):
    numerator: GmmStats  #: Less the denominator, if that is None.
    denominator: GmmStats | None
    ml: GmmStats | None
    mmi_denominator: GmmStats | None
    totals: Totals = field(default_factory=Totals)


@dataclass(frozen=True)
class StatsPass:
    """The objective's statistics for each Gaussian."""

    system: System
    objective: Objective
    separate: bool  #: EBW needs the two signs apart. A derivative needs only their difference.
    ml: bool = False
    mmi: bool = False
    cancel: bool = True
    realign: bool = False
    #: If given, the direct differential is cached under this token, for a GradientPass.
    keep_direct: str = ""

    def start(self) -> ModelStats:
        optional = (
            GmmStats.zeros(self.system.gmm) if wanted else None
            for wanted in (self.separate, self.ml, self.mmi)
        )
        return ModelStats(GmmStats.zeros(self.system.gmm), *optional)  # type: ignore[arg-type]

    def add(self, batch: Batch, stats: ModelStats) -> None:
        scored = score(batch, self.system, self.objective, stats.totals, self.cancel)
        for term in scored.terms:
            stats.numerator.add(
                term.scores, term.numerator if self.separate else term.signed, scored.phi
            )
            if stats.denominator:
                stats.denominator.add(term.scores, term.denominator, scored.phi)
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
            batch.memo("direct", self.keep_direct, lambda: scored.direct(self.system.gmm))


@dataclass(eq=False)
class GradientStats(Additive):
    fmpe: FmpeStats
    totals: Totals = field(default_factory=Totals)  #: Only of batches that were scored again.


@dataclass(frozen=True)
class GradientPass:
    """The gradient with respect to the fMPE transform, without the acoustic scale."""

    system: System
    objective: Objective
    derivative: Array | None = None  #: From stats_derivative; None for the direct part alone.
    wanted: Wanted = "parts"
    realign: bool = False
    kept_direct: str = ""

    @property
    def _fmpe(self) -> Fmpe:
        assert isinstance(self.system.transform, Fmpe)
        return self.system.transform

    def start(self) -> GradientStats:
        return GradientStats(self._fmpe._new_stats(self.wanted))

    def add(self, batch: Batch, stats: GradientStats) -> None:
        def direct() -> Array:
            return score(batch, self.system, self.objective, stats.totals).direct(self.system.gmm)

        gradient = batch.memo("direct", self.kept_direct, direct) if self.kept_direct else direct()
        if self.derivative is not None:
            y, (scores, ones, _) = (
                batch.features(self._fmpe),
                align(batch, self.system, self.realign),
            )
            indirect = differential(self.system.gmm, scores, ones, self.derivative, y)
            gradient = add_indirect(gradient, indirect, y, stats.fmpe.checks)
        self._fmpe._accumulate(batch, gradient, stats.fmpe)


@dataclass(frozen=True)
class MlPass:
    """ML statistics along the alignments."""

    system: System
    #: If given, the statistics are of this transform's features, with the Gaussian posteriors that
    #: `system` gives on its own. That is single-pass retraining.
    retrain_on: Transform | None = None
    realign: bool = False

    def start(self) -> GmmStats:
        return GmmStats.zeros(self.system.gmm, 2 * self.retrain_on.dim if self.retrain_on else None)

    def add(self, batch: Batch, stats: GmmStats) -> None:
        scores, ones, phi = align(batch, self.system, self.realign)
        stats.add(
            scores,
            ones,
            self.system.gmm._expand(batch.features(self.retrain_on)) if self.retrain_on else phi,
        )
        stats.loglike += scores.total(ones)
        stats.frames += len(ones)


@dataclass(frozen=True)
class PdfLoglikePass:
    """Two rows: each pdf's total log-likelihood along the alignments, and its frames."""

    system: System

    def start(self) -> Array:
        return np.zeros((2, self.system.gmm.num_pdfs))

    def add(self, batch: Batch, stats: Array) -> None:
        pairs, _ = aligned_pairs(self.system.model.transitions, batch.alignment)
        scores, _ = self.system.gmm._score(pairs, batch.features(self.system.transform))
        running = np.concatenate([[0], np.cumsum(scores.loglikes, dtype=np.float64)])
        stats += np.diff(running[pairs.offsets]), np.diff(pairs.offsets)
