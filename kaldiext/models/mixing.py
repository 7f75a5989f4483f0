"""An iteration of ML training that also changes the mixtures' sizes, by Kaldi's rules."""

from typing import NamedTuple

import numpy as np

from kaldiext.base import Array, Ints, offsets_of
from kaldiext.models.diagonal import BLOCK, DiagGmm
from kaldiext.models.mixtures import per_mixture
from kaldiext.models.ml import Floors, ml_weights
from kaldiext.models.stats import GmmStats
from kaldiext.runtime.parallel import blocks

FRAMES_EACH = 20  # A mixture needs more than this many frames for each of its Gaussians.
PERTURBATION = 0.01  # How far the halves of a split Gaussian move, in standard deviations.


class Growth(NamedTuple):
    """The settings for mixing up, which grows a model by splitting its Gaussians."""

    total: int  #: The number of Gaussians to reach, over all mixtures.
    power: float  #: A mixture's share follows its count to this power.
    seed: int


def split_targets(counts: Array, total: int, power: float) -> Ints:
    """Return the size of each mixture, sharing out `total` Gaussians by the mixtures' `counts`.

    It is as if each Gaussian past the first went to the mixture with most count**power per
    Gaussian.
    """
    room = np.maximum(np.ceil(counts / FRAMES_EACH) - 2, 0)
    shares, wanted = counts**power, min(total - len(counts), room.sum())

    def extra(scale: float) -> Array:
        return np.minimum(np.floor(scale * shares), room)

    low, high = 0.0, float(room.max()) + 1  # A mixture with any room has a share of at least 1.
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if extra(middle).sum() < wanted else (low, middle)
    sizes = 1 + extra(low)
    tied = np.flatnonzero(extra(high) > extra(low))
    sizes[tied[: max(int(wanted - extra(low).sum()), 0)]] += 1
    return sizes.astype(np.int32)


def _heaviest(weights: Array, offsets: Ints) -> Ints:
    """Return the index of each mixture's heaviest Gaussian, or of the first in a tie."""
    tops = np.flatnonzero(weights == per_mixture(weights, offsets, np.maximum))
    return tops[np.searchsorted(tops, offsets[:-1])].astype(np.int32)


def reestimate(
    gmm: DiagGmm, stats: GmmStats, floors: Floors, growth: Growth, tau: float = 0
) -> DiagGmm:
    """Return the ML update, with low-count Gaussians dropped and then the heaviest ones split.

    A mixture whose Gaussians all have too few frames keeps one of them as it is. No mixture
    shrinks otherwise. Each variance also counts `tau` frames of the average variance.
    """
    counts, weights = stats.occupancy, ml_weights(gmm.weights, stats, 0)
    enough = (counts > floors.occupancy) & (weights > floors.weight)
    kept = enough.copy()
    kept[_heaviest(weights, gmm.offsets)] = True
    sizes = np.add.reduceat(kept, gmm.offsets[:-1], dtype=np.int32)
    totals = np.add.reduceat(counts, gmm.offsets[:-1])
    wanted = np.maximum(sizes, split_targets(totals, growth.total, growth.power))

    # Each mixture's kept Gaussians come first, and then the places for its new ones.
    offsets, old = offsets_of(wanted), np.flatnonzero(kept)
    places = np.repeat(offsets[:-1] - offsets_of(sizes)[:-1], sizes) + np.arange(len(old))
    new_weights = np.zeros(offsets[-1])
    means, variances = np.empty((2, offsets[-1], gmm.dim))
    new_weights[places] = weights[old] / per_mixture(weights[old], offsets_of(sizes))

    def scatter(rows: slice) -> Array:
        return counts[old[rows]] @ stats.moments(old[rows])[1]

    prior = tau and tau * sum(blocks(scatter, len(old), BLOCK)) / counts[old].sum()

    def estimate(rows: slice) -> None:
        mean, variance = stats.moments(old[rows])
        if tau:
            frames = counts[old[rows], None]
            variance = (frames * variance + prior) / (frames + tau)
        np.maximum(variance, floors.variance, out=variance)
        starved = ~enough[old[rows]]
        mean[starved], variance[starved] = gmm.moments(old[rows][starved])
        means[places[rows]], variances[places[rows]] = mean, variance

    blocks(estimate, len(old), BLOCK)
    random = np.random.default_rng(growth.seed)
    while (growing := sizes < wanted).any():
        source, copy = _heaviest(new_weights, offsets)[growing], (offsets[:-1] + sizes)[growing]
        step = PERTURBATION * np.sqrt(variances[source])
        step *= random.standard_normal(step.shape)
        new_weights[copy] = new_weights[source] = new_weights[source] / 2
        means[copy], variances[copy] = means[source] + step, variances[source]
        means[source] -= step
        sizes += growing
    return DiagGmm(new_weights, means, variances, offsets)
