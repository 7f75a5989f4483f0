"""Models that have not seen some speakers, made by subtracting those speakers' statistics."""

from dataclasses import dataclass

import numpy as np

from kaldiext.base import Array
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.mixtures import Mixtures, per_mixture
from kaldiext.models.ml import FLOORS
from kaldiext.models.stats import GmmStats


def remembers(gaussians: int, frames: int) -> bool:
    """A Gaussian with many frames fits its training speakers hardly better than new ones."""
    return frames < 1000 * gaussians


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
            np.where(enough, means[0] - means[1], 0).astype(np.float32),
            ratio.astype(np.float32),
            (rest.occupancy + 0.1) / (everyone.occupancy + 0.1),
        )

    def reversed(self) -> "Forgetting":
        """What gives the speakers' share back."""
        return Forgetting(-self.shift, 1 / self.variance_ratio, 1 / self.weight_ratio)

    def apply(self, gmm: Mixtures) -> Mixtures:
        weights = gmm.weights * self.weight_ratio
        weights /= per_mixture(weights, gmm.offsets)
        if isinstance(gmm, DiagGmm):
            return DiagGmm(
                weights, gmm.means + self.shift, gmm.variances * self.variance_ratio, gmm.offsets
            )
        return gmm.with_means(gmm.means + self.shift, weights)
