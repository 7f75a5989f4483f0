"""Extended Baum-Welch updates, and I-smoothing."""

from dataclasses import dataclass

import numpy as np

from kaldiext.base import Array, Ints
from kaldiext.models.diagonal import BLOCK, DiagGmm
from kaldiext.models.mixtures import Mixtures, per_mixture
from kaldiext.models.stats import GmmStats
from kaldiext.runtime.parallel import blocks


def model_stats(gmm: DiagGmm) -> GmmStats:
    """Return the expected statistics of one frame drawn from each Gaussian."""
    means, variances = gmm.moments()
    return GmmStats(gmm.offsets, np.ones(len(means)), np.hstack([means, variances + means**2]))


def ismooth(stats: GmmStats, prior: GmmStats, tau: float) -> GmmStats:
    """Return I-smoothed statistics: each Gaussian gains `tau` frames with the prior's moments.

    A Gaussian that the prior has no data for gets none.
    """
    count = prior.occupancy
    return stats.plus(np.divide(tau, count, out=np.zeros_like(count), where=count != 0), prior)


def smallest_safe_d(count: Array, first: Array, second: Array, variances: Array) -> Array:
    """Return each Gaussian's EBW constant D above which the update keeps its variances positive.

    `first` and `second` are the numerator less the denominator, taken about the old means. A
    variance is positive when (second + D var)(count + D) > first^2: past the larger root.
    """
    ratio, count = second / variances, count[:, None]
    roots = np.sqrt((ratio - count) ** 2 + 4 * first * first / variances) - (ratio + count)
    return roots.max(axis=1) / 2


@dataclass(frozen=True)
class GaussianUpdate:
    """The new means and variances from an EBW update, with its diagnostics."""

    means: Array
    variances: Array
    improvement: float  #: The auxiliary function's gain, without the acoustic scale.
    raised: int  #: Gaussians whose D was raised to keep the variances positive.


def update_gaussians(
    gmm: DiagGmm,
    numerator: GmmStats,
    denominator: GmmStats,
    *,
    e: float = 2.0,
    tau: float = 0.0,
    prior_frames: float = 0.0,
    variances: bool = True,
    exact_d: bool = False,
) -> GaussianUpdate:
    """Return the Extended Baum-Welch (EBW) update of the means and variances, (Gaussians, dim).

        mean = (num sum of y - den sum of y + D old mean) / (num count - den count + D)

    The second moment is updated likewise. Both sets of statistics are positive, and neither has the
    acoustic scale. D is tau + e * den count, or twice the smallest safe D if that is more. Kaldi
    looks for the safe D in steps of 10%, and unless `exact_d` the result is rounded up to its step.
    `prior_frames` I-smooths the numerator toward the model itself, as ismooth would.
    """
    new_means = np.empty((gmm.num_gaussians, gmm.dim))
    new_variances = np.empty_like(new_means)

    def update(rows: slice) -> tuple[float, int]:
        mean, var = gmm.moments(rows)
        num, den = numerator.occupancy[rows], denominator.occupancy[rows]
        count = num - den
        first, second = np.hsplit(numerator.sums[rows] - denominator.sums[rows], 2)
        centred = first - count[:, None] * mean
        second = second - mean * (first + centred)  # Both are now about the old mean.
        if prior_frames:
            count, second = count + prior_frames, second + prior_frames * var

        half = (tau + e * den) / 2  # Half of D, which is what must reach the smallest safe D.
        half = np.where(half + count > 0, half, 1e-10 - 1.0001 * count)
        safe = smallest_safe_d(count, centred, second, var) if variances else -count
        raised = safe >= half
        if exact_d:
            half = np.maximum(half, safe)
        else:
            start = np.maximum(half[raised], 1e-10)
            steps = np.floor(np.log(np.maximum(safe[raised] / start, 1)) / np.log(1.1)) + 1
            half[raised] = start * 1.1**steps
        total = (count + 2 * half)[:, None]

        with np.errstate(all="ignore"):
            shift = centred / total
            new_var = (
                (second + 2 * half[:, None] * var) / total - shift * shift if variances else var
            )
            ratio = new_var / var
            gain = total[:, 0] / 2 * (ratio - 1 - np.log(ratio) + shift * shift / var).sum(axis=1)
        # No data, or too little to keep a variance above zero: such a Gaussian stays as it is.
        kept = ~np.isfinite(gain) | ((num == 0) & (den == 0)) | (ratio.min(axis=1) < 1e-6)
        new_means[rows], new_variances[rows] = mean + shift, new_var
        new_means[rows][kept], new_variances[rows][kept] = mean[kept], var[kept]
        return float(gain[~kept].sum()), int(raised[~kept].sum())

    gains, raised = zip(*blocks(update, gmm.num_gaussians, BLOCK), strict=True)
    return GaussianUpdate(new_means, new_variances, sum(gains), sum(raised))


def update_means(
    gmm: Mixtures, weights: Array, numerator: GmmStats, denominator: GmmStats, e: float, tau: float
) -> tuple[Mixtures, float]:
    """Apply the EBW update to the means alone, which is valid under any covariance.

    D is tau + e * den count. It returns the model, with `weights` for its mixture weights, and the
    gain of the auxiliary function without the acoustic scale.
    """
    count, means, dim = numerator.occupancy - denominator.occupancy, gmm.means, gmm.dim
    total = np.maximum(count + tau + e * denominator.occupancy, np.maximum(abs(count), 1e-10))
    centred = numerator.sums[:, :dim] - denominator.sums[:, :dim] - count[:, None] * means
    shift = centred / total[:, None]
    new = gmm.with_means(means + shift, weights)
    distances = (shift * (new.parameters[:, :dim] - gmm.parameters[:, :dim])).sum(axis=1)
    return new, float(total @ distances) / 2


def update_weights(
    old: Array,
    offsets: Ints,
    numerator: Array,
    denominator: Array,
    *,
    tau: float = 0.0,
    min_count: float = 10.0,
    min_weight: float = 1e-5,
) -> tuple[Array, float]:
    """Return new mixture weights that maximise sum(num log w - den w / old w), and the gain.

    `numerator` and `denominator` are counts, without I-smoothing. `tau` adds that many frames,
    spread as the old weights are. If it is 0, a mixture with under `min_count` frames is unchanged.
    """
    old = np.maximum(old.astype(np.float64), 1e-30)
    frozen = per_mixture(numerator + denominator, offsets) < (min_count if tau == 0 else 0)
    numerator = numerator + tau * old
    pressure = denominator / old
    slack = per_mixture(pressure, offsets, np.maximum) - pressure
    frozen |= per_mixture(numerator + slack * old, offsets) <= 0
    numerator, slack = np.where(frozen, old, numerator), np.where(frozen, 0, slack)
    weights, starts = old, offsets[:-1]
    mixture = np.repeat(np.arange(len(starts)), np.diff(offsets))
    for _ in range(50):
        weights = numerator + slack * weights
        weights /= np.add.reduceat(weights, starts)[mixture]
    weights = np.maximum(weights, min_weight)
    weights = np.where(frozen, old, weights / per_mixture(weights, offsets))
    gain = numerator @ np.log(np.maximum(weights, 1e-30) / old) - pressure @ (weights - old)
    return weights, float(gain)


def floor_variances(variances: Array, percentile: float) -> Array:
    """Raise the variances, (Gaussians, dim), to at least that percentile of each dimension's."""
    return np.maximum(variances, np.percentile(variances, percentile, axis=0))
