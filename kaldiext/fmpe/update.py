"""One step on an fMPE projection, or on its trained contexts."""

from dataclasses import dataclass

import numpy as np

from kaldiext import _core
from kaldiext.base import Array
from kaldiext.fmpe.stats import FmpeStats, row_blocks
from kaldiext.runtime.parallel import blocks


@dataclass(frozen=True)
class Change:
    """The matrix that an update gives, with its predicted improvement."""

    new: Array
    improvement: float  #: The gradient times the change.
    sign_changes: float  #: The share of the elements that changed sign.


def smoothed_magnitude(stats: FmpeStats, rows: slice, tau: float) -> Array:
    """Return p + n, plus `tau` imaginary terms of typical size (the fMPE paper's section 3.5).

    The count is the sum of |h| if that was gathered, or else (sum of |term|)^2 / sum of term^2.
    """
    magnitude = stats.magnitude[rows]
    if not tau:
        return magnitude
    if stats.counts.size:
        typical = magnitude / np.maximum(stats.counts[rows, None], 1e-10).astype(np.float32)
    else:
        typical = stats.squares[rows] / np.maximum(magnitude, 1e-30)
    return magnitude + tau * typical


def step(
    old: Array, stats: FmpeStats, learning_rate: float, l2_weight: float = 0.0, tau: float = 0.0
) -> Change:
    """Update the matrix `old` from its gradient statistics, as Kaldi does.

    The new M maximises (M - old)(p - n) - (M - old)^2 (p + n) / (2 learning_rate) - l2_weight M^2.
    With no L2 term, that is the fMPE paper's equations 3 and 4, with E = 1 / learning_rate. `tau`
    smooths p + n.
    """
    stats.check_shape(old.shape)
    new = _core.zeros(*old.shape)

    def update(rows: slice) -> tuple[float, int]:
        before, gradient = old[rows], stats.gradient[rows]
        change = gradient - 2 * l2_weight * before
        change /= smoothed_magnitude(stats, rows, tau) / learning_rate + max(2 * l2_weight, 1e-30)
        after = np.add(before, change, out=new[rows])
        change *= gradient
        return float(change.sum()), int(np.count_nonzero(after * before < 0))

    gains, flips = zip(*blocks(update, *row_blocks(old)), strict=True)
    return Change(new, sum(gains), sum(flips) / old.size)


def rate_for_target(stats: FmpeStats, target: float, tau: float = 0.0) -> float:
    """Return the learning rate that predicts a gain of `target` with no L2 term (section 5.5)."""
    gain = step(np.zeros_like(stats.gradient), stats, 1.0, 0.0, tau).improvement
    return target / gain if gain > 0 else 0.0


def limit_sign_changes(old: Array, change: Change, stats: FmpeStats, share: float) -> Change:
    """Shorten a step until at most `share` of each row, then column, changes sign (section 8)."""
    delta = change.new - old
    for axis in (1, 0):
        # The part of its step at which each element crosses zero; 1 if it never does.
        crossing = np.divide(-old, delta, out=np.ones_like(old), where=old * (old + delta) < 0)
        allowed = min(int(share * old.shape[axis]), old.shape[axis] - 1)
        limit = np.partition(crossing, allowed, axis).take([allowed], axis)
        delta *= np.where(limit < 1, 0.9999 * limit, 1)
    new = np.add(old, delta, out=_core.zeros(*old.shape))
    gain = float((delta * stats.gradient).sum(dtype=np.float64))
    return Change(new, gain, float(np.mean(new * old < 0)))


def data_learning(whole: float, part: float, fraction: float) -> float:
    """Return the share of the predicted improvement `whole` that is overfitting (section 5.6).

    `part` is the improvement predicted from `fraction` of the data. The real share of an
    improvement grows with the data, and the rest does not.
    """
    return (part / whole - fraction) / (1 - fraction) if whole > 0 else 0.0
