"""Cross-validation models, made by subtracting the held-out speakers' statistics."""

from dataclasses import dataclass

import numpy as np

from kaldiext.base import Array
from kaldiext.models.diagonal import BLOCK, DiagGmm
from kaldiext.models.mixtures import Mixtures, per_mixture
from kaldiext.models.ml import FLOORS
from kaldiext.models.stats import GmmStats
from kaldiext.runtime.parallel import blocks


def remembers(gaussians: int, frames: int) -> bool:
    """Return whether a model has so few frames per Gaussian that it overfits its speakers.

    A Gaussian with many frames fits its training speakers hardly better than new ones.
    """
    return frames < 1000 * gaussians


@dataclass(frozen=True)
class Forgetting:
    """Removes from a model what the held-out speakers contributed to its ML estimate.

    What discriminative training has done to the model stays.
    """

    shift: Array
    variance_ratio: Array
    weight_ratio: Array

    @classmethod
    def between(cls, gmm: Mixtures, everyone: GmmStats, rest: GmmStats) -> "Forgetting":
        """Build the change from the ML statistics of all speakers, and of those not held out."""
        shift = np.empty((gmm.num_gaussians, gmm.dim), np.float32)
        ratio = np.ones_like(shift)

        def compare(rows: slice) -> None:
            enough = rest.occupancy[rows, None] > FLOORS.occupancy
            means = [
                each.sums[rows, : gmm.dim] / np.maximum(each.occupancy[rows, None], 1e-10)
                for each in (rest, everyone)
            ]
            shift[rows] = np.where(enough, means[0] - means[1], 0)
            if isinstance(gmm, DiagGmm):
                without, whole = rest.moments(rows)[1], everyone.moments(rows)[1]
                usable = enough & (np.minimum(without, whole) > 0)
                np.divide(without, whole, out=ratio[rows], where=usable)

        blocks(compare, gmm.num_gaussians, BLOCK)
        return cls(shift, ratio, (rest.occupancy + 0.1) / (everyone.occupancy + 0.1))

    def reversed(self) -> "Forgetting":
        """Return the inverse change, which restores the held-out speakers' contribution."""
        return Forgetting(-self.shift, 1 / self.variance_ratio, 1 / self.weight_ratio)

    def apply(self, gmm: Mixtures) -> Mixtures:
        """Return the model with shifted means, and scaled weights and (if diagonal) variances."""
        weights = gmm.weights * self.weight_ratio
        weights /= per_mixture(weights, gmm.offsets)
        if isinstance(gmm, DiagGmm):
            means, variances = gmm.moments()
            means += self.shift
            variances *= self.variance_ratio
            return DiagGmm(weights, means, variances, gmm.offsets)
        return gmm.with_means(gmm.means + self.shift, weights)
