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
        """(Gaussians, expanded dimension), float32."""

    @abstractmethod
    def expand(self, y: Array) -> Expanded:
        """The expanded features. Their first `dim` columns are y."""

    @abstractmethod
    def backpropagate(self, scores: _core.Scores, weights: Array, rows: Array, y: Array) -> Array:
        """d/dy of the sum over Gaussians of gamma * (rows[g] . expand(y)), with gamma fixed."""

    @abstractmethod
    def with_means(self, means: Array, weights: Array | None = None) -> "Mixtures":
        """A copy with the same covariances."""

    @property
    def num_pdfs(self) -> int:
        return len(self.offsets) - 1

    @property
    def num_gaussians(self) -> int:
        return len(self.weights)

    @property
    def expanded_dim(self) -> int:
        return int(self.parameters.shape[1])

    @cached_property
    def parameters(self) -> Array:
        """(Gaussians, expanded dimension). A diagonal model's row is [mean, -1/2] / variance."""
        return self._stack_parameters()

    @cached_property
    def scorer(self) -> _core.Scorer:
        """It has its own copy of the parameters, so it does not make the model keep another."""
        return _core.Scorer(self.offsets, self.gconsts, self._stack_parameters())

    @cached_property
    def block_scorer(self) -> _core.BlockScorer:
        return _core.BlockScorer(self.scorer)

    @property
    def rounded_scorer(self) -> _core.RoundedScorer | None:
        """A quicker one in 16 bits, where the model and the processor allow it."""
        return None

    def check_dim(self, y: Array) -> None:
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
        """The log-likelihood of each frame under each mixture: (frames, pdfs), unscaled."""
        y = as_array(features, 2)
        self.check_dim(y)
        return self.block_scorer.all_loglikes(self.expand(y))

    def __repr__(self) -> str:
        sizes = f"{self.num_pdfs} pdfs, {self.num_gaussians} Gaussians, dimension {self.dim}"
        return f"<{type(self).__name__}: {sizes}>"


def per_mixture(values: Array, offsets: Ints, combine: np.ufunc = np.add) -> Array:
    """For each Gaussian, `values` combined over its mixture."""
    return np.repeat(combine.reduceat(values, offsets[:-1]), np.diff(offsets), axis=0)


def checked_offsets(offsets: Any, gaussians: int) -> Ints:
    """By default, all the Gaussians make one mixture."""
    result = as_array([0, gaussians] if offsets is None else offsets, 1, integers=True)
    if len(result) < 2 or result[0] or result[-1] != gaussians or min(np.diff(result)) < 1:
        raise KaldiError(f"the mixtures' offsets must rise from 0 to {gaussians}")
    return frozen(result.copy())


def frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array
