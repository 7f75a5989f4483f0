"""Diagonal-covariance GMMs."""

from functools import cached_property
from typing import Any

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Ints, KaldiError, Name
from kaldiext.io.values import as_array
from kaldiext.models.mixtures import SQUARES, Expanded, Mixtures, checked_offsets, frozen
from kaldiext.models.rounding import rounded_scorer
from kaldiext.runtime.parallel import blocks

BLOCK = 1024  # Gaussians in one piece of an update.


class DiagGmm(Mixtures):
    """Diagonal GMMs: a UBM if there is one mixture, or the pdfs of an acoustic model.

    `weights` is (Gaussians,), and `means` and `variances` are (Gaussians, dim). `offsets` divides
    the Gaussians into mixtures; by default they make one.
    """

    def __init__(self, weights: Any, means: Any, variances: Any, offsets: Any = None) -> None:
        weights, means, variances = as_array(weights, 1), as_array(means, 2), as_array(variances, 2)
        if means.shape != variances.shape or len(means) != len(weights) or not means.size:
            raise KaldiError("the GMM's weights, means and variances differ in size")
        self.offsets = checked_offsets(offsets, len(weights))
        self.weights = frozen(weights.astype(np.float32))
        self.linear = np.empty(means.shape, np.float32)
        self._precisions = np.empty(means.shape, np.float32)

        def fill(rows: slice) -> None:
            with np.errstate(all="ignore"):
                self._precisions[rows] = 1 / variances[rows]
                self.linear[rows] = means[rows] / variances[rows]

        blocks(fill, len(weights), 2 * BLOCK)
        self.gconsts = frozen(self._compute_gconsts())
        if not np.isfinite(self.gconsts[self.weights != 0]).all():
            raise KaldiError("a Gaussian has a NaN, an infinity, or a negative weight or variance")

    @classmethod
    def from_arrays(cls, arrays: tuple[Array, ...]) -> "DiagGmm":
        """Build a model from Kaldi's own parameters (see `arrays`), which are kept bit for bit."""
        self = cls.__new__(cls)
        self.offsets, stored, self.weights, self.linear, self._precisions = map(frozen, arrays)
        computed = self._compute_gconsts()
        self.gconsts = frozen(np.where(np.isclose(stored, computed, 1e-5, 1e-4), stored, computed))
        return self

    def arrays(self) -> tuple[Ints, Array, Array, Array, Array]:
        """Return Kaldi's parameters: offsets, gconsts, weights, means_invvars and inv_vars."""
        return self.offsets, self.gconsts, self.weights, self.linear, self._precisions

    def _compute_gconsts(self) -> Array:
        def compute(rows: slice) -> Array:
            linear, precisions = self.linear[rows], self._precisions[rows]
            with np.errstate(all="ignore"):
                terms = np.log(precisions) - linear * linear / precisions
                total = terms.sum(axis=1, dtype=np.float64) - self.dim * np.log(2 * np.pi)
                return np.asarray(np.log(self.weights[rows]) + total / 2, np.float32)

        return np.concatenate(blocks(compute, self.num_gaussians, 2 * BLOCK))

    @property
    def dim(self) -> int:
        return self.linear.shape[1]

    @property
    def expanded_dim(self) -> int:
        return 2 * self.dim

    def moments(self, rows: slice | Array = slice(None)) -> tuple[Array, Array]:
        """Return the means and variances of `rows`, as new float64 arrays of (Gaussians, dim)."""
        variances = np.reciprocal(self._precisions[rows], dtype=np.float64)
        return self.linear[rows] * variances, variances

    @property
    def means(self) -> Array:  # type: ignore[override]
        return frozen(self.moments()[0])

    @property
    def variances(self) -> Array:
        return frozen(self.moments()[1])

    def _stack_parameters(self) -> Array:
        both = np.hstack([self.linear, self._precisions])
        both[:, self.dim :] *= -0.5
        return both

    @cached_property
    def scorer(self) -> _core.Scorer:
        return _core.Scorer(self.offsets, self.gconsts, self.linear, self._precisions)

    @cached_property
    def rounded_scorer(self) -> _core.RoundedScorer | None:
        return rounded_scorer(self.offsets, self.gconsts, *self.moments())

    def expand(self, y: Array) -> Expanded:
        return y, SQUARES

    def backpropagate(self, scores: _core.Scores, weights: Array, rows: Array, y: Array) -> Array:
        return scores.backpropagate(weights, rows, (y, SQUARES))

    def with_means(self, means: Array, weights: Array | None = None) -> "DiagGmm":
        weights = self.weights if weights is None else weights
        return DiagGmm(weights, means, self.variances, self.offsets)

    @classmethod
    def read(cls, source: Name) -> "DiagGmm":
        """Read one mixture: a .dubm file, or the UBM at the start of Kaldi's .fmpe file."""
        return cls.from_arrays(_core.read_gmm(source))

    def write(self, target: Name, *, binary: bool = True) -> None:
        """Write a model of one mixture as Kaldi's .dubm file."""
        _core.write_gmm(target, self.arrays(), binary)
