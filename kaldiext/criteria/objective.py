"""A criterion with everything that training adds to it, applied to one batch."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kaldiext import _core
from kaldiext.base import Array
from kaldiext.criteria.criterion import Criterion, apply_criterion, rebalance
from kaldiext.criteria.differential import Weighted, direct_differential
from kaldiext.criteria.frame_competitors import FrameCompetitors
from kaldiext.criteria.lattices import Utterances
from kaldiext.models.mixtures import Expanded, Mixtures
from kaldiext.runtime.additive import Additive


@dataclass(eq=False)
class Totals(Additive):
    """The objective and its counts, summed over utterances. It is reported as `mean`."""

    objective: float = 0.0
    units: float = 0.0  #: The reference's length: in phones, words or frames.
    frames: float = 0.0
    weighted_loglike: float = 0.0  #: Signed weights times log-likelihoods: Kaldi's fMMI objective.
    frame_term: float = 0.0  #: What frame smoothing adds to the objective.

    @property
    def mean(self) -> float:
        """The objective per reference phone, word or frame."""
        return self.objective / max(self.units, 1e-10)


class Term(NamedTuple):
    """Scored pairs, with the positive and negative parts of d objective / d (kappa loglike)."""

    scores: _core.Scores
    numerator: Array
    denominator: Array

    @property
    def signed(self) -> Array:
        return self.numerator - self.denominator


@dataclass(frozen=True, eq=False)
class Scored:
    """A batch that an objective has scored: its features, their expansion and weighted pairs."""

    gmm: Mixtures
    y: Array
    phi: Expanded
    terms: list[Term]  #: The lattice term, and then any frame-level term.
    totals: Totals

    def direct(self) -> Array:
        """Return the direct differential of all the terms, without the acoustic scale."""
        terms = (Weighted(term.scores, term.signed) for term in self.terms)
        return direct_differential(self.gmm, self.y, terms)


@dataclass(frozen=True, eq=False)
class Objective:
    """A criterion, with the averaging, pruning and frame smoothing that training adds to it."""

    criterion: Criterion
    #: (acoustic, LM) scales to average the criterion over. By default, its own alone.
    scales: tuple[tuple[float, float], ...] = ()
    #: 1 over the number of lattice sets, each of which puts every utterance in the corpus again.
    share: float = 1.0
    prune: float = 0.0  #: Weights under this become zero.
    rebalance: bool = False
    competitors: FrameCompetitors | None = None
    competitor_weight: float = 0.0  #: The frame-level term's weight; the lattice term's is 1.
    contested_only: bool = False  #: See `contested`.

    @property
    def kappa(self) -> float:
        """The criterion's acoustic scale."""
        return self.criterion.acoustic_scale

    def plain(self) -> "Objective":
        """Return a copy with the lattice term alone, without frame-level smoothing."""
        return replace(self, competitors=None)

    def contested(self) -> "Objective":
        """Return a copy that skips the frames on which all paths agree, which are about half.

        Such a frame's weights cancel, but the scores are then of no use with other weights. A
        subclass may use other weights, so it is returned unchanged.
        """
        return replace(self, contested_only=True) if type(self) is Objective else self

    def apply(self, batch: Utterances, gmm: Mixtures, y: Array, cancel: bool = True) -> Scored:
        """Score the batch's competitors on the features y, (frames, dim), and weight each pair.

        The totals hold the objective, which training maximises. The weights are its derivatives by
        kappa times each log-likelihood. `cancel` is as in apply_criterion.
        """
        lattices = batch.lattices
        rivals = np.diff(lattices.slot_offsets) - 1 if self.contested_only and cancel else None
        scores, phi = gmm.score(lattices.pairs, y, rivals)
        term, objective = self._lattice_term(lattices, scores, cancel)
        units, frames = self.share * int(lattices.units.sum()), self.share * len(y)
        totals = Totals(objective, units, frames, scores.total(term.signed))
        scored = Scored(gmm, y, phi, [term], totals)
        if self.competitors:
            pairs, aligned = self.competitors.pairs(batch)
            scores = _core.Scores(gmm.scorer, pairs, phi)
            weights, value = self.competitors.weigh(pairs, aligned, scores.loglikes)
            weights *= self.share * self.competitor_weight
            positive = np.maximum(weights, 0)
            scored.terms.append(Term(scores, positive, positive - weights))
            totals.frame_term = self.share * self.competitor_weight * self.kappa * value
        return scored

    def _lattice_term(
        self, lattices: _core.LatticeBatch, scores: _core.Scores, cancel: bool
    ) -> tuple[Term, float]:
        scales = self.scales or ((self.kappa, self.criterion.lm_scale),)
        objective, parts = 0.0, []
        for kappa, lm_scale in scales:
            criterion = replace(self.criterion, acoustic_scale=kappa, lm_scale=lm_scale)
            weights = apply_criterion(criterion, lattices, scores.loglikes, cancel)
            objective += self.share / len(scales) * float(weights.objectives.sum())
            factor = self.share / len(scales) * kappa / self.kappa
            both = weights.numerator, weights.denominator
            parts.append([part if factor == 1 else factor * part for part in both])
        numerator, denominator = parts[0] if len(parts) == 1 else np.sum(parts, axis=0)
        if self.prune:
            numerator = np.where(numerator < self.prune, 0, numerator)
            denominator = np.where(denominator < self.prune, 0, denominator)
        if self.rebalance:
            numerator, denominator = rebalance(lattices.pairs.frames, numerator, denominator)
        return Term(scores, numerator, denominator), objective
