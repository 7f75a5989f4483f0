"""Feature transforms for a diagonal model, a row at a time (Gales, 1998)."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from kaldiext import _core
from kaldiext.adaptation.moments import Moments, weighted_scatters, with_ones
from kaldiext.base import Array
from kaldiext.models.diagonal import DiagGmm

MIN_FRAMES = 500  #: The least speech for a full transform, as in Kaldi.
UpdateType = Literal["full", "diag", "offset", "none"]
FmllrUpdateType = Annotated[UpdateType, "which part of the transform is estimated"]


@dataclass(eq=False)
class TransformStats:
    """The statistics of the auxiliary function Q that a feature transform W maximises.

    Q(W) = count log |det A| + sum over rows i of w_i . linear[i] - w_i' quadratic[i] w_i / 2,
    where W is A, or A with one more column for an offset.
    """

    count: float
    linear: Array
    quadratic: Array

    def __iadd__(self, other: "TransformStats") -> "TransformStats":
        self.count += other.count
        self.linear += other.linear
        self.quadratic += other.quadratic
        return self

    def value(self, matrix: Array) -> float:
        """Return Q at W = `matrix`: a total log-likelihood, up to a constant."""
        logdet = np.linalg.slogdet(matrix[:, : len(matrix)])[1]
        square = np.einsum("ij,ijk,ik->", matrix, self.quadratic, matrix)
        return float(self.count * logdet + (matrix * self.linear).sum() - square / 2)

    def is_well_posed(self) -> bool:
        """Return whether there is data, and each quadratic term is safely positive definite."""
        margins = 1e-9 * np.einsum("ijj->i", self.quadratic)[:, None, None]
        try:  # A quicker and stricter test, which nearly all pass.
            factors = np.linalg.cholesky(self.quadratic - margins * np.eye(self.quadratic.shape[1]))
            return self.count > 0 and bool(np.isfinite(factors).all())
        except np.linalg.LinAlgError:
            values = np.linalg.eigvalsh(self.quadratic)
            return self.count > 0 and bool((values[:, 0] > 1e-9 * values[:, -1]).all())

    def solve(self, start: Array | None = None, sweeps: int = 20) -> Array:
        """Return the W, shaped as `linear`, that maximises Q, from `start` or else the identity.

        Each row's update is exact given the others, so Q never falls.
        """
        dim, width = self.linear.shape
        matrix = np.eye(dim, width) if start is None else start.astype(np.float64, order="C")
        inverses = np.linalg.inv(self.quadratic)
        resting = np.einsum("ijk,ik->ij", inverses, self.linear)  # Each row's best, but for det A.
        for _ in range(sweeps):
            inverse = np.ascontiguousarray(np.linalg.inv(matrix[:, :dim]))
            _core.update_rows(self.count, resting, inverses.reshape(-1, width), matrix, inverse)
        return matrix


def fmllr_problem(gmm: DiagGmm, moments: Moments) -> TransformStats:
    """Return the fMLLR statistics for y = A x + b, from frames x with Gaussian posteriors gamma.

        linear[i] = sum of gamma mean[i] / variance[i] [x, 1]

        quadratic[i] = sum of gamma / variance[i] [x, 1] [x, 1]'

    Their shapes are (dim, dim + 1) and (dim, dim + 1, dim + 1).
    """
    seen = np.flatnonzero(moments.gaussians.occupancy)  # A speaker meets few of a large model's.
    linear = gmm.linear[seen].T @ moments.sums(seen)
    return TransformStats(moments.count, linear, moments.scatters.copy())


def estimate_fmllr(
    stats: TransformStats, update_type: UpdateType = "full", sweeps: int = 20,
    least_count: float = MIN_FRAMES,
) -> Array | None:  # fmt: skip
    """Return a speaker's best transform [A b], in which A is full, diagonal or the identity.

    Returns None if the statistics have under `least_count` frames, or do not determine one.
    """
    if stats.count < least_count or not stats.is_well_posed():
        return None
    if update_type == "full":
        return stats.solve(sweeps=sweeps)
    dim = len(stats.linear)
    matrix = np.eye(dim, dim + 1)
    for i, (linear, quadratic) in enumerate(zip(stats.linear, stats.quadratic, strict=True)):
        if update_type == "diag":
            free = [i, dim]
            row = TransformStats(
                stats.count, linear[None, free], quadratic[np.ix_(free, free)][None]
            )
            matrix[i, free] = row.solve(sweeps=1)[0]
        elif update_type == "offset":
            matrix[i, dim] = (linear[dim] - quadratic[dim, i]) / quadratic[dim, dim]
    return matrix


def model_problem(gmm: DiagGmm, counts: Array) -> TransformStats:
    """Return the expected fMLLR statistics of counts[g] frames drawn from each Gaussian g.

    The identity transform maximises them.
    """
    seen = np.flatnonzero(counts)
    means, variances = (each[seen] for each in gmm.moments())
    weights = counts[seen, None] / variances
    quadratic = weighted_scatters(means, weights)
    diagonal = np.arange(gmm.dim)
    quadratic[:, diagonal, diagonal] += weights.T @ variances
    return TransformStats(float(counts.sum()), (weights * means).T @ with_ones(means), quadratic)


def variance_problem(gmm: DiagGmm, moments: Moments) -> TransformStats:
    """Return the statistics for MLLR's full-variance transform, Sigma -> inv(A) Sigma inv(A)'.

    That is the same as multiplying both the features and the means by A.
    """
    identity = np.eye(gmm.dim)
    residual = np.hstack([identity, np.zeros((gmm.dim, 1)), -identity])
    quadratic = residual @ moments.joint(gmm, gmm.means) @ residual.T
    return TransformStats(moments.count, np.zeros_like(identity), quadratic)
