"""Models that have not seen some speakers, made by subtracting those speakers' statistics."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from kaldiext.base import Array
from kaldiext.corpus.corpus import Corpus
from kaldiext.corpus.shard import Batch, aligned_pairs
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.mixtures import Mixtures, per_mixture
from kaldiext.models.ml import FLOORS
from kaldiext.models.stats import GmmStats
from kaldiext.runtime.additive import add_up
from kaldiext.training.system import System


@dataclass(frozen=True)
class Forgetting:
    """Takes out of a model what some speakers had put into its ML estimate.

    What discriminative training has done to the model stays.
    """

    shift: Array
    variance_ratio: Array
    weight_ratio: Array

    @classmethod
    def between(cls, gmm: Mixtures, everyone: GmmStats, rest: GmmStats) -> "Forgetting":
        """From the ML statistics with those speakers, and without them."""
        enough = (rest.occupancy > FLOORS.occupancy)[:, None]
        means = [
            each.sums[:, : gmm.dim] / np.maximum(each.occupancy[:, None], 1e-10)
            for each in (rest, everyone)
        ]
        ratio = np.ones_like(means[0])
        if isinstance(gmm, DiagGmm):
            without, whole = rest.moments()[1], everyone.moments()[1]
            np.divide(without, whole, out=ratio, where=enough & (np.minimum(without, whole) > 0))
        return cls(
            np.where(enough, means[0] - means[1], 0),
            ratio,
            (rest.occupancy + 0.1) / (everyone.occupancy + 0.1),
        )

    def apply(self, gmm: Mixtures) -> Mixtures:
        weights = gmm.weights * self.weight_ratio
        weights /= per_mixture(weights, gmm.offsets)
        if isinstance(gmm, DiagGmm):
            return DiagGmm(
                weights, gmm.means + self.shift, gmm.variances * self.variance_ratio, gmm.offsets
            )
        return gmm.with_means(gmm.means + self.shift, weights)


@dataclass(eq=False)
class _FoldStats:
    folds: list[GmmStats]

    def __iadd__(self, other: "_FoldStats") -> "_FoldStats":
        for own, theirs in zip(self.folds, other.folds, strict=True):
            own += theirs
        return self


@dataclass(frozen=True)
class _FoldPass:
    """Each fold's ML statistics."""

    system: System
    fold_of: Mapping[str, int]

    def start(self) -> _FoldStats:
        return _FoldStats([GmmStats.zeros(self.system.gmm) for _ in set(self.fold_of.values())])

    def add(self, batch: Batch, stats: _FoldStats) -> None:
        pairs, _ = aligned_pairs(self.system.model.transitions, batch.alignment)
        scores, phi = self.system.gmm.score(pairs, batch.features(self.system.transform))
        folds = [self.fold_of[speaker] for speaker in batch.speakers]
        of_pair = np.repeat(folds, np.diff(batch.offsets))[pairs.frames]
        for fold in set(folds):
            stats.folds[fold].add(scores, (of_pair == fold).astype(np.float32), phi)


def fold_models(
    corpus: Corpus, system: System, count: int
) -> tuple[list[Mixtures], dict[str, int]]:
    """Deals the speakers into `count` folds. It returns the model without each, and their folds.

    With one fold, or one speaker, the model stays whole.
    """
    fold_of = {name: i % count for i, name in enumerate(sorted(corpus.speaker_frames()))}
    if min(count, len(fold_of)) == 1:
        return [system.gmm], fold_of
    gmm, folds = system.gmm, corpus.run(_FoldPass(system, fold_of), "statistics").folds
    everyone = add_up([GmmStats.zeros(gmm), *folds])
    models = (Forgetting.between(gmm, everyone, everyone.plus(-1, fold)) for fold in folds)
    return [forgetting.apply(gmm) for forgetting in models], fold_of
