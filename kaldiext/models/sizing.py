"""Choosing how many Gaussians each state gets."""

import numpy as np

from kaldiext.base import Array, Ints, offsets_of
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.mixtures import per_mixture


def collapse(gmm: DiagGmm) -> DiagGmm:
    """Return a model in which each mixture is one Gaussian, with that mixture's moments."""
    means, variances = gmm.moments()
    weights = (gmm.weights / per_mixture(gmm.weights, gmm.offsets))[:, None]
    first, second = (
        np.add.reduceat(weights * m, gmm.offsets[:-1]) for m in (means, variances + means**2)
    )
    variances = np.maximum(second - first**2, 1e-6)
    return DiagGmm(np.ones(gmm.num_pdfs), first, variances, np.arange(gmm.num_pdfs + 1))


def allocate(shares: Array, total: int, most: Ints) -> Ints:
    """Return mixture sizes in proportion to `shares`, with a sum as near `total` as can be.

    Each size is from 1 to `most`. States with equal shares and limits get equal sizes.
    """

    def sizes_at(scale: float) -> Ints:
        return np.clip(np.round(scale * shares), 1, most).astype(np.int32)

    low, high = 0.0, float((most / np.maximum(shares, 1e-3)).max())
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if sizes_at(middle).sum() < total else (low, middle)
    return min(sizes_at(low), sizes_at(high), key=lambda sizes: abs(int(sizes.sum()) - total))


def bic(gmm: DiagGmm, loglikes: Array, counts: Array, penalty: float) -> Array:
    """Return each state's Bayesian information criterion (the SPAM paper's equation 16)."""
    parameters = np.diff(gmm.offsets) * (2 * gmm.dim + 1) - 1
    return loglikes - penalty / 2 * parameters * np.log(np.maximum(counts, 2))


def choose(first: Array, a: DiagGmm, b: DiagGmm) -> DiagGmm:
    """Return a model with each state's mixture from `a` where `first` is true, else from `b`."""
    starts = np.where(first, a.offsets[:-1], a.num_gaussians + b.offsets[:-1])
    sizes = np.where(first, np.diff(a.offsets), np.diff(b.offsets))
    offsets = offsets_of(sizes)
    rows = np.repeat(starts - offsets[:-1], sizes) + np.arange(offsets[-1])
    weights, means, variances = (
        np.concatenate(pair)[rows]
        for pair in zip((a.weights, *a.moments()), (b.weights, *b.moments()), strict=True)
    )
    return DiagGmm(weights, means, variances, offsets)
