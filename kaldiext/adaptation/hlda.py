"""Heteroscedastic LDA.

A square matrix A maps z to `dim` useful dimensions, with a diagonal Gaussian for each class, and
to nuisance dimensions, with one Gaussian for all the data. With none of those, it is MLLT.
"""

import numpy as np

from kaldiext.adaptation.fmllr import TransformStats
from kaldiext.adaptation.moments import Moments, coefficients, weighted_scatters
from kaldiext.base import Array
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.stats import GmmStats


def covariance(scatter: Array) -> Array:
    """Return the covariance of z, from the sum of [z, 1] [z, 1]'."""
    mean = scatter[-1, :-1] / scatter[-1, -1]
    return scatter[:-1, :-1] / scatter[-1, -1] - np.outer(mean, mean)


def lda(classes: GmmStats, total: Array) -> Array:
    """Return the square LDA matrix, from the classes' statistics and the `total` covariance.

    The rows that separate the classes best come first. Each has unit variance within the classes.
    """
    seen = classes.occupancy > 0
    counts, sums = classes.occupancy[seen], classes.sums[seen]
    centred = sums / counts[:, None] - sums.sum(axis=0) / counts.sum()
    between = (centred.T * counts) @ centred / counts.sum()
    whiten = np.linalg.inv(np.linalg.cholesky(total - between))
    return np.linalg.eigh(whiten @ between @ whiten.T)[1][:, ::-1].T @ whiten


def complete(rows: Array, total: Array) -> Array:
    """Make `rows` square, by adding nuisance rows whose outputs are uncorrelated with theirs.

    `total` is the covariance of all the data.
    """
    return np.vstack([rows, np.linalg.svd(rows @ total)[2][len(rows) :]])


def hlda_problem(matrix: Array, gmm: DiagGmm, moments: Moments, total: Array) -> TransformStats:
    """Return the statistics for re-estimating the HLDA matrix A, which is now `matrix`.

    They give the EM bound in A, with the model's variances held, and its means free to follow.
    """
    counts, size = moments.gaussians.occupancy, len(matrix)
    seen = counts > 1e-6
    means = moments.gaussians.sums[seen] / counts[seen, None]
    weights = counts[seen, None] * coefficients(gmm)[seen]
    within = moments.scatters - weighted_scatters(means, weights)
    nuisance = np.einsum("ij,jk,ik->i", matrix[gmm.dim :], total, matrix[gmm.dim :])
    quadratic = np.concatenate(
        [within[:, :size, :size], moments.count * total / nuisance[:, None, None]]
    )
    return TransformStats(moments.count, np.zeros_like(matrix), quadratic)


def outside_loglike(matrix: Array, dim: int, total: Array) -> float:
    """Return what the Jacobian and the nuisance dimensions add to a frame's log-likelihood."""
    nuisance = np.einsum("ij,jk,ik->i", matrix[dim:], total, matrix[dim:])
    return float(np.linalg.slogdet(matrix)[1] - (np.log(2 * np.pi * nuisance) + 1).sum() / 2)
