"""Diagonal Gaussians in 16 bits, which x86 scores about twice as fast."""

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Ints

_ERROR = 1.3e-5  # Of a sum, over the lengths of its two vectors: see ShortPair in the kernels.
#: Limits on the error of a log-likelihood, on the Gaussian's own frames: for nine in ten, and for
#: all. A very narrow one errs most, but its frames are then far likelier than under the others.
_LIMITS = 0.05, 10


def rounded_scorer(
    offsets: Ints, gconsts: Array, means: Array, variances: Array
) -> _core.RoundedScorer | None:
    """Return a scorer of these Gaussians in 16 bits, if that is fast and accurate enough.

    Returns None if the processor gains nothing, or if the Gaussians are too narrow or too far out.
    """
    if not _core.has_short_products():
        return None
    centre = means.mean(axis=0)
    squares = np.square(means)
    constants = gconsts + 0.5 * (squares / variances).sum(axis=1)
    scale = (squares.mean(axis=0) - centre**2 + variances.mean(axis=0)) ** -0.5
    means, variances = (means - centre) * scale, variances * scale**2
    w = np.hstack([means / variances, -0.5 / variances])
    constants -= 0.5 * np.einsum("ij,ij->i", means, w[:, : len(scale)])
    second = np.square(means) + variances  # The mean of u^2. That of u^4 is under 3 second^2.
    lengths = np.einsum("ij,ij->i", w, w) * np.einsum("ij,ij->i", second, 1 + 3 * second)
    if not (_ERROR * np.sqrt(np.quantile(lengths, (0.9, 1))) <= _LIMITS).all():
        return None
    return _core.RoundedScorer(offsets, constants, w, scale, -centre * scale)
