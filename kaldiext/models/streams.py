"""A model's dimensions as two streams: those of the speech, and a network's outputs after them."""

import numpy as np

from kaldiext.base import Array
from kaldiext.models.diagonal import DiagGmm


def join_streams(first: DiagGmm, second: DiagGmm) -> DiagGmm:
    """Concatenate the dimensions of two models of the same Gaussians, with `first`'s weights."""
    means, variances = map(np.hstack, zip(first.moments(), second.moments(), strict=True))
    return DiagGmm(first.weights, means, variances, first.offsets)


def split_streams(gmm: DiagGmm, dim: int) -> tuple[DiagGmm, DiagGmm]:
    """Split a model into one of its first `dim` dimensions and one of the rest."""
    means, variances = gmm.moments()
    first, second = (
        DiagGmm(gmm.weights, means[:, part], variances[:, part], gmm.offsets)
        for part in (slice(dim), slice(dim, None))
    )
    return first, second


def with_centres(gmm: DiagGmm, centres: Array, weight: float) -> DiagGmm:
    """Append a stream for features z, whose log-likelihood is -weight |z - centres[pdf]|^2 / 2."""
    means = np.repeat(centres, np.diff(gmm.offsets), axis=0)
    second = DiagGmm(gmm.weights, means, np.full_like(means, 1 / weight), gmm.offsets)
    return join_streams(gmm, second)


def centres_of(gmm: DiagGmm, dim: int) -> Array:
    """Return the pdfs' centres that `with_centres` appended to a model of `dim` dimensions."""
    return gmm.moments(gmm.offsets[:-1])[0][:, dim:]
