"""Mixtures whose precision matrices lie in a shared subspace (SPAM), or are free."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, KaldiError
from kaldiext.io.values import as_array
from kaldiext.models.mixtures import OUTER, PLAIN, Expanded, Mixtures, checked_offsets, frozen
from kaldiext.runtime.parallel import blocks

BLOCK = 256  # Gaussians whose matrices are worked on together.


def pack(matrices: Array) -> Array:
    """Pack symmetric matrices M as vectors c, with y' M y = c . (the lower triangle of y y')."""
    rows, columns = np.tril_indices(matrices.shape[-1])
    return matrices[..., rows, columns] * np.where(rows == columns, 1, 2)


def unpack(vectors: Array, dim: int, off_diagonal: float = 0.5) -> Array:
    """Return the symmetric matrices that `pack` packed.

    With an `off_diagonal` of 1, the vectors are plain lower triangles.
    """
    rows, columns = np.tril_indices(dim)
    places = np.empty((dim, dim), np.intp)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return (vectors * np.where(rows == columns, 1, off_diagonal))[..., places]


class SpamGmm(Mixtures):
    """Gaussian mixtures whose precision matrices are combinations of a shared basis (SPAM).

    Gaussian g has the precision basis[0] + sum over k of coefficients[g, k] basis[k + 1].

    `basis` is (D + 1, dim, dim), and symmetric. With no basis the model has full covariances, and
    `coefficients` is (Gaussians, dim, dim): the precisions themselves. All must be positive
    definite.
    """

    def __init__(
        self, weights: Any, means: Any, coefficients: Any, basis: Any = None, offsets: Any = None
    ) -> None:
        self.weights = frozen(as_array(weights, 1).astype(np.float32))
        self.means = frozen(as_array(means, 2).astype(np.float64))
        self.offsets = checked_offsets(offsets, len(self.weights))
        self.basis = None if basis is None else frozen(as_array(basis, 3).astype(np.float64))
        given = as_array(coefficients, 3 if basis is None else 2)
        shape = (self.dim, self.dim)
        if self.basis is None:
            fits = given.shape[1:] == shape
        else:
            fits = self.basis.shape == (given.shape[1] + 1, *shape)
        if not (fits and len(given) == len(self.means) == len(self.weights)):
            raise KaldiError(
                "the SPAM model's weights, means, coefficients and basis differ in size"
            )
        self.coefficients = frozen((pack(given) if basis is None else given).astype(np.float64))
        self.derive()

    def derive(self) -> None:
        """Compute `linear` and `gconsts` from the parameters. Raises KaldiError on bad ones."""

        def compute(rows: slice) -> Array:
            precisions, means = self.precisions(rows), self.means[rows]
            try:
                factors = np.linalg.cholesky(precisions)
            except np.linalg.LinAlgError:
                raise KaldiError("a precision matrix is not positive definite") from None
            linear = np.einsum("gij,gj->gi", precisions, means)
            half_logdets = np.log(np.einsum("gii->gi", factors)).sum(axis=1)
            constant = half_logdets - (linear * means).sum(axis=1) / 2
            return np.column_stack([linear, constant - self.dim * np.log(2 * np.pi) / 2])

        derived = np.concatenate(blocks(compute, self.num_gaussians, BLOCK))
        if not (np.isfinite(derived).all() and (self.weights >= 0).all()):
            raise KaldiError("a Gaussian has a NaN, an infinity or a negative weight")
        self.linear = derived[:, :-1]
        with np.errstate(divide="ignore"):
            self.gconsts = frozen((np.log(self.weights) + derived[:, -1]).astype(np.float32))

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    def precisions(self, gaussians: slice = slice(None)) -> Array:
        """Return the precision matrices of these Gaussians: (Gaussians, dim, dim)."""
        if self.basis is None:
            return unpack(self.coefficients[gaussians], self.dim)
        return self.basis[0] + np.tensordot(self.coefficients[gaussians], self.basis[1:], 1)

    @property
    def matrices(self) -> Array:
        """The matrices S_k of the quadratic features y' S_k y: the basis, if there is one."""
        if self.basis is None:
            return unpack(np.eye(self.coefficients.shape[1]), self.dim)
        return self.basis

    def with_means(self, means: Array, weights: Array | None = None) -> "SpamGmm":
        result = copy.copy(self)
        result.means = frozen(means.astype(np.float64))
        result.weights = self.weights if weights is None else frozen(weights.astype(np.float32))
        result.derive()
        return result

    def _stack_parameters(self) -> Array:
        tied = np.ones((self.num_gaussians, 0 if self.basis is None else 1))
        return np.hstack([self.linear, -tied / 2, -self.coefficients / 2]).astype(np.float32)

    @cached_property
    def _expansion(self) -> Array:
        """The matrix that maps [y, lower triangle of y y'] to each y' S_k y."""
        padded = np.pad(pack(self.matrices).T, ((self.dim, 0), (0, 0)))
        return np.ascontiguousarray(padded, np.float32)

    def expand(self, y: Array) -> Expanded:
        if self.basis is None:
            return y, OUTER
        quadratic = _core.project_expanded((y, OUTER), self._expansion)
        return np.hstack([y, quadratic], dtype=np.float32), PLAIN

    def backpropagate(self, scores: _core.Scores, weights: Array, rows: Array, y: Array) -> Array:
        by_phi = scores.backpropagate(
            weights, rows, (np.empty((len(y), rows.shape[1]), np.float32), PLAIN)
        )
        gradient, matrices = by_phi[:, : self.dim].copy(), self.matrices.astype(np.float32)
        for first in range(0, len(y), 1024):
            part = slice(first, first + 1024)
            combined = np.tensordot(by_phi[part, self.dim :], matrices, 1)
            gradient[part] += 2 * np.einsum("tij,tj->ti", combined, y[part])
        return gradient
