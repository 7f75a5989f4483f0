"""ML, MAP and rescaling updates of a diagonal model, and the derivative through an update."""

from dataclasses import dataclass

import numpy as np

from kaldiext.base import Array
from kaldiext.models.diagonal import BLOCK, DiagGmm
from kaldiext.models.mixtures import per_mixture
from kaldiext.models.stats import GmmStats
from kaldiext.runtime.parallel import blocks


@dataclass(frozen=True)
class Floors:
    """The least variance, occupancy and mixture weight that an update allows a Gaussian."""

    variance: float = 0.001
    occupancy: float = 10.0  #: A Gaussian with no more frames than this keeps its parameters.
    weight: float = 1e-5


FLOORS = Floors()


def ml_weights(old: Array, stats: GmmStats, floor: float = FLOORS.weight) -> Array:
    """Return each Gaussian's share of its mixture's count. A mixture with no data keeps `old`."""
    totals = per_mixture(stats.occupancy, stats.offsets)
    weights = np.divide(stats.occupancy, totals, out=old.astype(np.float64), where=totals > 0)
    weights = np.maximum(weights, floor)
    return weights / per_mixture(weights, stats.offsets)


def ml_update(
    gmm: DiagGmm, stats: GmmStats, floors: Floors = FLOORS, weights: bool = True
) -> DiagGmm:
    """Return the maximum-likelihood model for these statistics.

        mean = sum of y / count; variance = sum of y^2 / count - mean^2

    A Gaussian with too few frames keeps its parameters. The weights change only if `weights`.
    """
    means, variances = gmm.moments()

    def update(rows: slice) -> None:
        (mean, variance), enough = stats.moments(rows), stats.occupancy[rows] > floors.occupancy
        means[rows][enough] = mean[enough]
        variances[rows][enough] = np.maximum(variance[enough], floors.variance)

    blocks(update, gmm.num_gaussians, BLOCK)
    new_weights = ml_weights(gmm.weights, stats, floors.weight) if weights else gmm.weights
    return DiagGmm(new_weights, means, variances, gmm.offsets)


def map_update(source: DiagGmm, stats: GmmStats, tau: float, flags: str = "mvw") -> DiagGmm:
    """Return the MAP estimate, as if each Gaussian had also seen `tau` frames from `source`'s.

    Each mixture's weights likewise get `tau` frames. `flags` says which of the means, variances
    and weights change.
    """
    old_means, old_variances = source.moments()
    first, second = stats.halves()
    count = (stats.occupancy + tau)[:, None]
    means = (first + tau * old_means) / count if "m" in flags else old_means
    about_new = second - 2 * means * first + stats.occupancy[:, None] * means**2
    variances = (about_new + tau * (old_variances + (old_means - means) ** 2)) / count
    weights = stats.occupancy + tau * source.weights
    return DiagGmm(
        weights / per_mixture(weights, source.offsets) if "w" in flags else source.weights,
        means,
        np.maximum(variances, FLOORS.variance) if "v" in flags else old_variances,
        source.offsets,
    )


def rescale(gmm: DiagGmm, old: GmmStats, new: GmmStats, floors: Floors = FLOORS) -> DiagGmm:
    """Shift each mean and scale each variance as the ML estimate moved from `old` to `new`.

        mean += new ML mean - old ML mean; variance *= new ML variance / old ML variance

    This follows the features, and keeps whatever discriminative training has done to the model.
    """
    means, variances = gmm.moments()

    def update(rows: slice) -> None:
        (old_mean, old_var), (new_mean, new_var) = old.moments(rows), new.moments(rows)
        enough = (np.minimum(old.occupancy[rows], new.occupancy[rows]) > floors.occupancy)[:, None]
        ratio = np.divide(new_var, old_var, out=np.ones_like(new_var), where=old_var > 0)
        means[rows] += np.where(enough, new_mean - old_mean, 0)
        scaled = np.maximum(variances[rows] * ratio, floors.variance)
        variances[rows] = np.where(enough, scaled, variances[rows])

    blocks(update, gmm.num_gaussians, BLOCK)
    return DiagGmm(gmm.weights, means, variances, gmm.offsets)


def stats_derivative(
    gmm: DiagGmm, signed: GmmStats, ml: GmmStats, floors: Floors = FLOORS, rescaling: bool = True
) -> Array:
    """Return dF by the ML sums of y and y^2, through the model update: (Gaussians, 2 dim).

    `signed` is the numerator less the denominator, so the result leaves out the acoustic scale.
    The update is `rescale`, or else `ml_update`. These are the derivatives that the fMPE paper's
    equation 9 needs: its equations 11 and 13.
    """

    def derive(rows: slice) -> Array:
        mean, var = gmm.moments(rows)
        count, (first, second) = signed.occupancy[rows, None], signed.halves(rows)
        centred = first - count * mean
        by_mean = centred / var
        by_var = ((second - mean * (first + centred)) / var - count) / (2 * var)
        ml_mean, ml_var = ml.moments(rows)
        if rescaling:
            by_var *= np.divide(var, ml_var, out=np.zeros_like(var), where=ml_var > 0)
        by_var[var <= 1.01 * floors.variance] = 0  # The floor holds it.
        ml_count = ml.occupancy[rows, None]
        scale = np.divide(
            1, ml_count, out=np.zeros_like(ml_count), where=ml_count > floors.occupancy
        )
        return scale * np.hstack([by_mean - 2 * ml_mean * by_var, by_var])

    return np.concatenate(blocks(derive, gmm.num_gaussians, BLOCK))
