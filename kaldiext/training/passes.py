"""The passes that discriminative training is made of."""

from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

from kaldiext import _core
from kaldiext.base import Array
from kaldiext.criteria import Criterion, Weights, weigh
from kaldiext.models.acoustic import AcousticModel
from kaldiext.models.gradient import add_indirect, differential
from kaldiext.models.mixtures import Expanded, Mixtures
from kaldiext.models.stats import GmmStats
from kaldiext.training.shard import Batch, aligned_pairs
from kaldiext.transforms.base import Transform
from kaldiext.transforms.fmpe import Fmpe
from kaldiext.transforms.fmpe_stats import FmpeStats

A = TypeVar("A", bound="Additive")


@dataclass(frozen=True, eq=False)
class System:
    """What training changes."""

    model: AcousticModel
    transform: Transform | None = None

    @property
    def gmm(self) -> Mixtures:
        return self.model.gmm

    def with_gmm(self, gmm: Mixtures) -> "System":
        return System(AcousticModel(self.model.transitions, gmm), self.transform)


@dataclass(eq=False)
class Additive:
    """Statistics that add field by field. A field of None is not being gathered."""

    def __iadd__(self: A, other: A) -> A:
        for name in (each.name for each in fields(self)):
            value: Any = getattr(self, name)
            if value is not None:
                value += getattr(other, name)
                setattr(self, name, value)
        return self


@dataclass(eq=False)
class Totals(Additive):
    objective: float = 0.0
    units: float = 0.0  #: Reference phones for the phone accuracy, and else frames.
    frames: int = 0
    weighted_loglike: float = 0.0  #: Signed weights times log-likelihoods: Kaldi's fMMI objective.

    @property
    def mean(self) -> float:
        return self.objective / max(self.units, 1)


@dataclass(frozen=True, eq=False)
class Scored:
    """A batch under a system and a criterion."""

    y: Array
    phi: Expanded
    scores: _core.Scores
    weights: Weights


def score(
    batch: Batch, system: System, criterion: Criterion, totals: Totals, cancel: bool = True
) -> Scored:
    y, lattices = batch.features(system.transform), batch.lattices
    scores, phi = system.gmm._score(lattices.pairs, y)
    weights = weigh(criterion, lattices, scores.loglikes, cancel)
    weighted = scores.total(weights.signed)
    totals += Totals(float(weights.objectives.sum()), int(lattices.units.sum()), len(y), weighted)
    return Scored(y, phi, scores, weights)


@dataclass(frozen=True)
class ObjectivePass:
    system: System
    criterion: Criterion

    def start(self) -> Totals:
        return Totals()

    def add(self, batch: Batch, stats: Totals) -> None:
        score(batch, self.system, self.criterion, stats)


@dataclass(eq=False)
class ModelStats(Additive):
    numerator: GmmStats  #: Less the denominator, if that is None.
    denominator: GmmStats | None
    ml: GmmStats | None
    totals: Totals = field(default_factory=Totals)


@dataclass(frozen=True)
class StatsPass:
    """The criterion's statistics for each Gaussian."""

    system: System
    criterion: Criterion
    separate: bool  #: EBW needs the two signs apart. A derivative needs only their difference.
    ml: bool = False
    cancel: bool = True

    def start(self) -> ModelStats:
        numerator, denominator, ml = (
            GmmStats.zeros(self.system.gmm) if wanted else None
            for wanted in (True, self.separate, self.ml)
        )
        assert numerator
        return ModelStats(numerator, denominator, ml)

    def add(self, batch: Batch, stats: ModelStats) -> None:
        scored = score(batch, self.system, self.criterion, stats.totals, self.cancel)
        scores, weights, phi = scored.scores, scored.weights, scored.phi
        stats.numerator.add(scores, weights.numerator if self.separate else weights.signed, phi)
        if stats.denominator:
            stats.denominator.add(scores, weights.denominator, phi)
        if stats.ml:
            stats.ml.add(scores, batch.lattices.reference_weights(), phi)


@dataclass(eq=False)
class GradientStats(Additive):
    fmpe: FmpeStats
    totals: Totals = field(default_factory=Totals)


@dataclass(frozen=True)
class GradientPass:
    """The gradient with respect to the fMPE projection, without the acoustic scale."""

    system: System
    criterion: Criterion
    derivative: Array | None  #: From stats_derivative, in float32; None for the direct part alone.

    @property
    def _fmpe(self) -> Fmpe:
        assert isinstance(self.system.transform, Fmpe)
        return self.system.transform

    def start(self) -> GradientStats:
        return GradientStats(self._fmpe._new_stats())

    def add(self, batch: Batch, stats: GradientStats) -> None:
        scored, gmm = score(batch, self.system, self.criterion, stats.totals), self.system.gmm
        scores, y, signed = scored.scores, scored.y, scored.weights.signed
        gradient = differential(gmm, scores, signed, gmm._w, y)
        if self.derivative is not None:
            indirect = differential(
                gmm, scores, batch.lattices.reference_weights(), self.derivative, y
            )
            add_indirect(gradient, indirect, y, stats.fmpe.checks)
        self._fmpe._accumulate(batch, gradient, stats.fmpe)


@dataclass(frozen=True)
class MlPass:
    """ML statistics along the alignments."""

    system: System
    #: If given, the statistics are of this transform's features, with the Gaussian posteriors that
    #: `system` gives on its own. That is single-pass retraining.
    retrain_on: Transform | None = None

    def start(self) -> GmmStats:
        return GmmStats.zeros(self.system.gmm)

    def add(self, batch: Batch, stats: GmmStats) -> None:
        pairs, ones = aligned_pairs(self.system.model.transitions, batch.alignment)
        scores, phi = self.system.gmm._score(pairs, batch.features(self.system.transform))
        if self.retrain_on:
            phi = self.system.gmm._expand(batch.features(self.retrain_on))
        stats.add(scores, ones, phi)
        stats.loglike += scores.total(ones)
        stats.frames += len(ones)
