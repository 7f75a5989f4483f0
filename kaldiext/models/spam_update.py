"""Estimating SPAM models from full-covariance statistics.

A Gaussian with covariance C in the data scores count * (log det P - trace(P C)) / 2 under the
precision P. That is concave in P, and so in the coefficients, and so in the basis. Every step below
is shortened until it raises that score, which also keeps P positive definite.
"""

from dataclasses import dataclass

import numpy as np

from kaldiext.base import Array, Ints
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.ml import FLOORS, ml_weights
from kaldiext.models.spam import BLOCK, SpamGmm, pack, unpack
from kaldiext.models.stats import GmmStats
from kaldiext.runtime.parallel import blocks


@dataclass(frozen=True)
class CovarianceStats:
    """Each Gaussian's weight, count, mean and smoothed full covariance in the data."""

    offsets: Ints
    weights: Array
    counts: Array
    means: Array
    triangles: Array  #: The lower triangles of the covariances.

    def covariances(self, rows: slice) -> Array:
        """Return the covariance matrices of these Gaussians: (Gaussians, dim, dim)."""
        return unpack(self.triangles[rows], self.means.shape[1], 1)

    @classmethod
    def from_stats(cls, stats: GmmStats, seed: DiagGmm, smoothing: float) -> "CovarianceStats":
        """Estimate the Gaussians from full-covariance statistics.

        `smoothing` adds that many frames with each Gaussian's diagonal covariance. A Gaussian with
        too little data takes the seed's mean and variances.
        """
        rows, columns = np.tril_indices(seed.dim)
        on_diagonal = rows == columns
        means, variances = seed.moments()
        triangles = np.zeros((len(means), len(rows)))

        def estimate(part: slice) -> None:
            counts = stats.occupancy[part, None]
            enough = counts > FLOORS.occupancy
            moments = stats.sums[part] / np.maximum(counts, FLOORS.occupancy)
            mean = moments[:, : seed.dim]
            sample = moments[:, seed.dim :] - mean[:, rows] * mean[:, columns]
            # Under dim frames cannot give a full covariance, whatever the smoothing asked for.
            frames = np.maximum(smoothing, np.where(counts < 2 * seed.dim, seed.dim, 1e-3))
            triangles[part] = sample * np.where(enough, counts / (counts + frames), 0)
            diagonal = np.maximum(sample[:, on_diagonal], FLOORS.variance)
            triangles[part, on_diagonal] = np.where(enough, diagonal, variances[part])
            means[part] = np.where(enough, mean, means[part])

        blocks(estimate, len(means), BLOCK)
        weights = ml_weights(seed.weights, stats)
        return cls(stats.offsets, weights, np.maximum(stats.occupancy, 1e-3), means, triangles)

    def around(self, seed: DiagGmm) -> "CovarianceStats":
        """Return a copy with the same correlations, but the seed's weights, means and variances."""
        rows, columns = np.tril_indices(seed.dim)
        means, variances = seed.moments()
        scale = np.sqrt(variances / self.triangles[:, rows == columns])
        triangles = self.triangles * scale[:, rows]
        triangles *= scale[:, columns]
        return CovarianceStats(self.offsets, seed.weights, self.counts, means, triangles)

    def whitener(self) -> Array:
        """Return the Cholesky factor L of the average covariance, which is L L'."""
        average = self.counts @ self.triangles / self.counts.sum()
        return np.linalg.cholesky(unpack(average, self.means.shape[1], 1))

    def full_model(self) -> SpamGmm:
        """Return the full-covariance model that has exactly these parameters."""
        precisions = np.concatenate(
            blocks(lambda rows: np.linalg.inv(self.covariances(rows)), len(self.means), BLOCK)
        )
        return SpamGmm(self.weights, self.means, precisions, None, self.offsets)


def frobenius_basis(targets: CovarianceStats, size: int) -> Array:
    """Return the modified Frobenius basis: the mean precision, then `size` principal directions.

    The PCA of the precisions is weighted by count, in a space whose average covariance is I.
    """
    factor, dim = targets.whitener(), targets.means.shape[1]
    lengths = np.sqrt(pack(np.ones((dim, dim))))  # Makes a vector's norm its matrix's.

    def whitened(rows: slice) -> Array:
        return pack(factor.T @ np.linalg.inv(targets.covariances(rows)) @ factor) / lengths

    vectors = np.concatenate(blocks(whitened, len(targets.counts), BLOCK))
    shares = targets.counts / targets.counts.sum()
    mean = shares @ vectors
    vectors -= mean
    vectors *= np.sqrt(shares)[:, None]
    directions = np.linalg.eigh(vectors.T @ vectors)[1][:, ::-1].T[:size]
    back = np.linalg.inv(factor)
    return back.T @ unpack(np.vstack([mean, directions]) * lengths, dim) @ back


def _curvatures(packed: Array, covariances: Array) -> tuple[Array, Array]:
    """Return each Gaussian's metric on matrices, and the basis's inverse Gram matrix in it.

    The metric comes from the Gaussian's variances. The inverse is close to that of the score's
    Hessian at its optimum.
    """
    dim = covariances.shape[1]
    rows, columns = np.tril_indices(dim)
    variances = np.einsum("gii->gi", covariances)
    multiplicity = pack(np.ones((dim, dim)))
    metric = (variances[:, rows] * variances[:, columns] / multiplicity).astype(np.float32)
    single = packed.astype(np.float32)
    gram = np.stack([(single * weights) @ single.T for weights in metric]).astype(np.float64)
    np.einsum("gii->gi", gram)[:] *= 1 + 1e-5
    return metric, np.linalg.inv(gram)


def fit_coefficients(
    targets: CovarianceStats, basis: Array, start: Array | None, iterations: int
) -> Array:
    """Return each Gaussian's maximum-likelihood coefficients for a fixed basis.

    The method is preconditioned conjugate gradients, with a damped Newton step along each
    direction. With no `start`, each Gaussian starts from the least-squares fit to its own
    precision.
    """
    flat, packed = basis[1:].reshape(len(basis) - 1, -1), pack(basis[1:])

    def fit(rows: slice) -> Array:
        covariances = targets.covariances(rows)
        metric, preconditioners = _curvatures(packed, covariances)

        def scale(vectors: Array) -> Array:
            return (preconditioners @ vectors[..., None])[..., 0]

        def precisions_at(values: Array) -> Array:
            return basis[0] + (values @ flat).reshape(len(values), *basis.shape[1:])

        if start is None:
            values = scale((metric * pack(np.linalg.inv(covariances) - basis[0])) @ packed.T)
            doubtful = np.arange(len(values))
            while len(
                doubtful := doubtful[np.linalg.eigvalsh(precisions_at(values[doubtful]))[:, 0] <= 0]
            ):
                values[doubtful] *= 0.8  # Toward the mean precision, which is positive definite.
        else:
            values = start[rows].copy()
        precisions = precisions_at(values)
        direction, old_gradient, old_norm = np.zeros_like(values), np.zeros_like(values), np.inf
        for _ in range(iterations):
            inverses = np.linalg.inv(precisions)
            gradient = (inverses - covariances).reshape(len(values), -1) @ flat.T
            scaled = scale(gradient)
            carry = np.maximum((scaled * (gradient - old_gradient)).sum(axis=1) / old_norm, 0)
            direction = scaled + carry[:, None] * direction
            old_gradient, old_norm = gradient, (scaled * gradient).sum(axis=1) + 1e-300
            change = (direction @ flat).reshape(covariances.shape)
            product = inverses @ change
            slope = (gradient * direction).sum(axis=1)
            curvature = np.einsum("gij,gji->g", product, product) + 1e-300
            # The score is self-concordant: this damped step stays positive definite, and gains.
            length = slope / curvature / (1 + abs(slope) / np.sqrt(curvature))
            values += length[:, None] * direction
            precisions += length[:, None, None] * change
        return values

    step = max(1, min(BLOCK, (1 << 21) // len(flat) ** 2))
    return np.concatenate(blocks(fit, len(targets.counts), step))


def total_score(targets: CovarianceStats, basis: Array, values: Array) -> float:
    """Return the part of the EM bound that the precisions affect, per frame.

    `values` are the coefficients. Returns minus infinity if a precision is not positive definite.
    """

    def score(rows: slice) -> float:
        precisions = basis[0] + np.tensordot(values[rows], basis[1:], 1)
        try:
            logdets = 2 * np.log(np.einsum("gii->gi", np.linalg.cholesky(precisions))).sum(axis=1)
        except np.linalg.LinAlgError:
            return -np.inf
        traces = np.einsum("gij,gij->g", precisions, targets.covariances(rows))
        return float(targets.counts[rows] @ (logdets - traces))

    return sum(blocks(score, len(values), BLOCK)) / (2 * targets.counts.sum())


def refine_basis(targets: CovarianceStats, basis: Array, values: Array) -> Array:
    """Return the basis after one step of maximum likelihood, with the coefficients held."""
    design = np.column_stack([np.ones(len(values)), values])

    def slope(rows: slice) -> Array:
        excess = np.linalg.inv(np.tensordot(design[rows], basis, 1)) - targets.covariances(rows)
        return np.tensordot(design[rows].T * targets.counts[rows], excess, 1)

    gradient = sum(blocks(slope, len(values), 4 * BLOCK))
    factor = targets.whitener()
    precision = np.linalg.inv(factor @ factor.T)
    gram = (design.T * targets.counts) @ design
    direction = np.tensordot(np.linalg.pinv(gram), precision @ gradient @ precision, 1)
    direction = (direction + direction.transpose(0, 2, 1)) / 2
    before = total_score(targets, basis, values)
    for length in 0.5 ** np.arange(12):
        if total_score(targets, basis + length * direction, values) > before:
            return basis + length * direction
    return basis
