"""The gradient of a criterion F by the features y: the direct and the indirect differential.

Everything here leaves out the acoustic scale, as Kaldi does: multiply by kappa for the true dF/dy.
Gradients point uphill, and are float32 arrays of (frames, dim). Equations are the fMPE paper's.
"""

from collections.abc import Iterable
from typing import NamedTuple

from kaldiext import _core
from kaldiext.base import Array
from kaldiext.models.mixtures import Mixtures


class Weighted(NamedTuple):
    """Scored (frame, pdf) pairs, and a weight for each."""

    scores: _core.Scores
    weights: Array


def direct_differential(gmm: Mixtures, y: Array, terms: Iterable[Weighted]) -> Array:
    """Return the direct differential: dF/dy with the model held fixed (equation 8).

    The weights are dF/d(kappa loglike): numerator less denominator. For a diagonal model, frame t
    gets the sum over Gaussians of weight * posterior * (mean - y[t]) / variance.
    """
    first, *rest = (gmm.backpropagate(*term, gmm.parameters, y) for term in terms)
    for part in rest:
        first += part
    return first


def indirect_differential(gmm: Mixtures, y: Array, aligned: Weighted, derivative: Array) -> Array:
    """Return dF/dy through the model, which follows the ML statistics of y (equation 9).

    `aligned` weights the pairs of the alignment, and `derivative` is models.ml.stats_derivative:
    (Gaussians, 2 dim), by the sums of y and then of y^2. Frame t gets the sum over Gaussians of
    weight * posterior * (dF/d(sum of y) + 2 y[t] dF/d(sum of y^2)). Scores::backpropagate, in
    csrc/models/loglikes.cc, takes that sum.
    """
    return gmm.backpropagate(*aligned, derivative, y)


def whole_differential(
    gmm: Mixtures,
    y: Array,
    direct: Array,
    aligned: Weighted | None,
    derivative: Array | None,
    checks: tuple[Array, Array] | None = None,
) -> Array:
    """Return the direct plus the indirect differential (equation 10).

    With no `derivative`, it is the direct one alone. `checks` are the features to take the shift
    and scale checks against, and the (8, dim) totals that the checks are added to.
    Fmpe.accumulate_gradient takes the result back through the transform.
    """
    if aligned is None or derivative is None:
        return direct
    indirect = indirect_differential(gmm, y, aligned, derivative)
    if checks:
        _core.accumulate_checks(checks[0], direct, indirect, checks[1])
    return direct + indirect
