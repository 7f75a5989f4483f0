"""A model's dimensions as two streams: those of the speech, and a network's outputs after them."""

import numpy as np

from kaldiext.base import Array
from kaldiext.models.diagonal import DiagGmm


def join_streams(first: DiagGmm, second: DiagGmm) -> DiagGmm:
    """Both have the same Gaussians, and `first` gives their weights."""
    means, variances = map(np.hstack, zip(first.moments(), second.moments(), strict=True))
    return DiagGmm(first.weights, means, variances, first.offsets)


def split_streams(gmm: DiagGmm, dim: int) -> tuple[DiagGmm, DiagGmm]:
    """The first `dim` dimensions, and the rest."""
    means, variances = gmm.moments()
    first, second = (
        DiagGmm(gmm.weights, means[:, part], variances[:, part], gmm.offsets)
        for part in (slice(dim), slice(dim, None))
    )
    return first, second


def with_centres(gmm: DiagGmm, centres: Array, weight: float) -> DiagGmm:
    """Adds -weight |z - centres[pdf]|^2 / 2 to each log-likelihood, for further features z."""
    means = np.repeat(centres, np.diff(gmm.offsets), axis=0)
    second = DiagGmm(gmm.weights, means, np.full_like(means, 1 / weight), gmm.offsets)
    return join_streams(gmm, second)


def centres_of(gmm: DiagGmm, dim: int) -> Array:
    """What with_centres was given, for a model of `dim` dimensions."""
    return gmm.moments(gmm.offsets[:-1])[0][:, dim:]
