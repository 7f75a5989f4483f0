"""The sufficient statistics of affine transforms.

A Gaussian's precision is the sum over k of coefficient[k] S_k. For a diagonal model, S_k picks out
dimension k. The statistics are those of the SPAM paper's equations 8 to 15.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from kaldiext import _core
from kaldiext.base import Array
from kaldiext.models.mixtures import OUTER, PLAIN, Mixtures
from kaldiext.models.stats import GmmStats

_NO_WEIGHTS = np.zeros((0, 0), np.float32)


@cache
def _places(dim: int) -> Array:
    """Return where each element of [x, 1] [x, 1]' stands in [x, lower triangle of x x', 1]."""
    places = np.empty((dim + 1, dim + 1), np.intp)
    rows, columns = np.tril_indices(dim)
    places[rows, columns] = places[columns, rows] = dim + np.arange(len(rows))
    places[dim, :dim] = places[:dim, dim] = np.arange(dim)
    places[dim, dim] = dim + len(rows)
    return places


def weighted_scatters(x: Array, weights: Array) -> Array:
    """Return, for each column k of `weights`, the sum over rows of weights[k] [x, 1] [x, 1]'."""
    dim = x.shape[1]
    packed = np.zeros((weights.shape[1], dim + dim * (dim + 1) // 2 + 1))
    step = max(256, (1 << 19) // packed.shape[1])
    for first in range(0, len(x), step):
        rows = slice(first, first + step)
        block = weights[rows].astype(np.float32, copy=False)
        packed[:, :-1] += block.T @ _core.project_expanded((x[rows], OUTER), _NO_WEIGHTS)
    packed[:, -1] = weights.sum(axis=0, dtype=np.float64)
    return packed[:, _places(dim)]


def with_ones(x: Array) -> Array:
    """Return x with a column of ones appended."""
    return np.hstack([x, np.ones((len(x), 1), x.dtype)])


def coefficients(gmm: Mixtures) -> Array:
    """Return each Gaussian's coefficients of the precision basis S_k: (Gaussians, basis size)."""
    return -2 * gmm.parameters[:, gmm.dim :]


@dataclass(eq=False)
class Moments:
    """The statistics of weighted frames x under a model, for estimating affine transforms."""

    scatters: Array  #: For each k, the sum of gamma coefficient[k] [x, 1] [x, 1]'.
    gaussians: GmmStats  #: For each Gaussian, the count and the sum of x.

    @classmethod
    def zeros(cls, gmm: Mixtures, dim: int | None = None) -> "Moments":
        """Return empty statistics for frames of dimension `dim`, by default the model's."""
        dim = dim or gmm.dim
        scatters = np.zeros((gmm.parameters.shape[1] - gmm.dim, dim + 1, dim + 1))
        return cls(scatters, GmmStats.zeros(gmm, dim))

    @property
    def count(self) -> float:
        """The total weight of the frames."""
        return float(self.gaussians.occupancy.sum())

    def add(self, gmm: Mixtures, scores: _core.Scores, weights: Array, x: Array) -> None:
        """Accumulate the frames x, with a weight for each (frame, pdf) pair of `scores`.

        `scores` give the Gaussian posteriors, and need not be of x or of this model.
        """
        rows = coefficients(gmm)
        per_frame = scores.backpropagate(
            weights, rows, (np.empty((len(x), rows.shape[1]), np.float32), PLAIN)
        )
        used = per_frame.any(axis=1)
        self.scatters += weighted_scatters(x[used], per_frame[used])
        self.gaussians.add(scores, weights, (x, PLAIN))

    def __iadd__(self, other: "Moments") -> "Moments":
        self.scatters += other.scatters
        self.gaussians += other.gaussians
        return self

    def sums(self, rows: Array | slice = slice(None)) -> Array:
        """Return the weighted sum of [x, 1] for each Gaussian, or for those of `rows`."""
        return np.column_stack([self.gaussians.sums[rows], self.gaussians.occupancy[rows]])

    def joint(self, gmm: Mixtures, means: Array) -> Array:
        """Return the joint scatter of frames and Gaussian means, for each basis matrix k.

        That is the sum of gamma coefficient[k] z z', where z = [x, 1, the Gaussian's mean].
        """
        seen = np.flatnonzero(self.gaussians.occupancy)
        sums = self.sums(seen)
        means = means[seen]
        scales = coefficients(gmm)[seen].astype(np.float64)
        both = np.hstack([sums, sums[:, -1:] * means])
        size = sums.shape[1]
        joint = np.empty((len(self.scatters), both.shape[1], both.shape[1]))
        joint[:, :size, :size] = self.scatters
        for k, scale in enumerate(scales.T):
            joint[k, size:] = (means.T * scale) @ both
        joint[:, :size, size:] = joint[:, size:, :size].transpose(0, 2, 1)
        return joint
