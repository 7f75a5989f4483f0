"""The differential of an objective with respect to the features."""

from kaldiext import _core
from kaldiext.base import Array
from kaldiext.models.mixtures import Mixtures


def differential(
    gmm: Mixtures, scores: _core.Scores, weights: Array, rows: Array, y: Array
) -> Array:
    """d/dy of the sum over frames and Gaussians of gamma * (rows[g] . phi), with gamma fixed.

    With signed weights and the model's parameters for `rows`, this is the direct differential (the
    fMPE paper's equation 8). With the alignment's weights and stats_derivative, it is the indirect
    one (equation 9).
    """
    return gmm._backpropagate(scores, weights, rows, y)


def add_indirect(direct: Array, indirect: Array, y: Array, checks: Array) -> Array:
    """The whole differential (equation 10). Both parts are added to the checks."""
    _core.accumulate_checks(y, direct, indirect, checks)
    return direct + indirect
