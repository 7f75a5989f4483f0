"""Gaussian mixtures whose log-likelihoods are linear in expanded features."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Ints, KaldiError, Parameters
from kaldiext.io.values import as_array

#: An array, and which of its products follow each row. The kernels take those as they go.
Expanded = tuple[Array, int]
PLAIN, SQUARES, OUTER = 0, 1, 2  # None; the squares; the lower triangle of the outer product.


class Mixtures(Parameters, ABC):
    """One mixture or many, with loglike(g, y) = gconsts[g] + parameters[g] . expand(y).

    Mixture i has Gaussians offsets[i] to offsets[i + 1] - 1. Instances never change.
    """

    offsets: Ints
    weights: Array
    gconsts: Array
    means: Array

    @property
    @abstractmethod
    def dim(self) -> int:
        """The dimension of the features."""

    @abstractmethod
    def _stack_parameters(self) -> Array:
        """Build the `parameters` matrix: (Gaussians, expanded dimension), in float32."""

    @abstractmethod
    def expand(self, y: Array) -> Expanded:
        """Return the expanded features, in which log-likelihoods are linear. They start with y."""

    @abstractmethod
    def backpropagate(self, scores: _core.Scores, weights: Array, rows: Array, y: Array) -> Array:
        """Return d/dy of the sum over Gaussians of gamma * (rows[g] . expand(y)).

        Gamma is held fixed. It is a pair's entry in `weights` times the Gaussian's posterior in
        `scores`.
        """

    @abstractmethod
    def with_means(self, means: Array, weights: Array | None = None) -> "Mixtures":
        """Return a copy with new means, optionally new weights, and the same covariances."""

    @property
    def num_pdfs(self) -> int:
        return len(self.offsets) - 1

    @property
    def num_gaussians(self) -> int:
        return len(self.weights)

    @property
    def expanded_dim(self) -> int:
        """The dimension of the expanded features."""
        return self.parameters.shape[1]

    @cached_property
    def parameters(self) -> Array:
        """Each Gaussian's weights on the expanded features: (Gaussians, expanded dimension).

        A diagonal model's row is [mean, -1/2] / variance.
        """
        return self._stack_parameters()

    @cached_property
    def scorer(self) -> _core.Scorer:
        """The C++ scorer of the Gaussians. It copies the parameters, so the model need not."""
        return _core.Scorer(self.offsets, self.gconsts, self._stack_parameters())

    @cached_property
    def block_scorer(self) -> _core.BlockScorer:
        """The C++ scorer that evaluates pdfs on a block of frames at a time."""
        return _core.BlockScorer(self.scorer)

    @property
    def rounded_scorer(self) -> _core.RoundedScorer | None:
        """A faster scorer in 16 bits, or None unless the model and the processor allow it."""
        return None

    def check_dim(self, y: Array) -> None:
        """Raise KaldiError unless the features have the model's dimension."""
        if y.shape[1] != self.dim:
            raise KaldiError(
                f"the features have dimension {y.shape[1]}, but the model has {self.dim}"
            )

    def score(
        self, pairs: _core.Pairs, y: Array, frame_flags: Ints | None = None
    ) -> tuple[_core.Scores, Expanded]:
        """Score the (frame, pdf) pairs on the features y, (frames, dim).

        The scores hold each pair's unscaled log-likelihood and its Gaussians' posteriors. The
        expanded features come too, because statistics are sums of those. Frames whose flag is 0
        are left out.
        """
        self.check_dim(y)
        phi = self.expand(y)
        return _core.Scores(self.scorer, pairs, phi, frame_flags), phi

    def loglikes(self, features: Any) -> Array:
        """Return the unscaled log-likelihood of each frame under each mixture: (frames, pdfs)."""
        y = as_array(features, 2)
        self.check_dim(y)
        return self.block_scorer.all_loglikes(self.expand(y))

    def __repr__(self) -> str:
        sizes = f"{self.num_pdfs} pdfs, {self.num_gaussians} Gaussians, dimension {self.dim}"
        return f"<{type(self).__name__}: {sizes}>"


def per_mixture(values: Array, offsets: Ints, combine: np.ufunc = np.add) -> Array:
    """Return, for each Gaussian, the sum (or other `combine`) of `values` over its mixture."""
    return np.repeat(combine.reduceat(values, offsets[:-1]), np.diff(offsets), axis=0)


def checked_offsets(offsets: Any, gaussians: int) -> Ints:
    """Validate the mixtures' offsets, and return a read-only copy. None makes one mixture."""
    result = as_array([0, gaussians] if offsets is None else offsets, 1, integers=True)
    if len(result) < 2 or result[0] or result[-1] != gaussians or min(np.diff(result)) < 1:
        raise KaldiError(f"the mixtures' offsets must rise from 0 to {gaussians}")
    return frozen(result.copy())


def frozen(array: Array) -> Array:
    """Make the array read-only, in place, and return it."""
    array.flags.writeable = False
    return array
