"""Clustering Gaussians by likelihood."""

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Ints
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.mixtures import PLAIN
from kaldiext.runtime.parallel import blocks, each

MERGE_LIMIT = 1600  # The most clusters that are merged pair by pair.
FLAT_LIMIT = 2048  # More clusters than this are found in two levels.


def _merge(points: Array, counts: Array, labels: Ints, size: int) -> DiagGmm:
    """Return a Gaussian with each cluster's moments. A point is [mean, mean^2 + variance]."""
    totals = np.bincount(labels, counts, size)
    sums = np.stack([np.bincount(labels, counts * column, size) for column in points.T], axis=1)
    means, squares = np.hsplit(sums / totals[:, None], 2)
    return DiagGmm(totals / totals.sum(), means, np.maximum(squares - means**2, 1e-6))


def _assign(points: Array, centres: DiagGmm) -> Ints:
    """Return the centre that gives each point's data the highest likelihood, ignoring weights."""
    scorer = _core.Scorer(
        centres.offsets, centres.gconsts - np.log(centres.weights), centres.parameters
    )

    def best(rows: slice) -> Ints:
        return _core.select_gaussians(scorer, (points[rows], PLAIN), 1).gaussians[:, 0]

    return np.concatenate(blocks(best, len(points), 2048))


def _k_means(points: Array, counts: Array, size: int, iterations: int = 12) -> Ints:
    """Return each point's cluster, by k-means on likelihood. No cluster is left empty.

    No iteration lowers the likelihood, except by refilling an empty cluster.
    """
    if size >= len(points):
        return np.arange(len(points), dtype=np.int32)
    random = np.random.default_rng(0)
    seeds = random.choice(len(points), size, replace=False, p=counts / counts.sum())
    centres = _merge(points[seeds], counts[seeds], np.arange(size, dtype=np.int32), size)
    for _ in range(iterations):
        labels = _assign(points, centres)
        members = np.bincount(labels, minlength=size)
        for empty in np.flatnonzero(members == 0):  # It takes a point from the fullest cluster.
            fullest = members.argmax()
            labels[random.choice(np.flatnonzero(labels == fullest))] = empty
            members[fullest] -= 1
        centres = _merge(points, counts, labels, size)
    return labels


def _agglomerate(points: Array, counts: Array, size: int) -> Ints:
    """Merge the two clusters that lose least likelihood until `size` are left; return labels."""
    moments, counts, labels = points.copy(), counts.copy(), np.arange(len(points), dtype=np.int32)

    def cost(moments: Array, counts: Array) -> Array:
        means, squares = np.split(moments, 2, axis=-1)
        variances = np.maximum(squares - means**2, 1e-6).astype(np.float32)
        return counts * np.log(variances).sum(axis=-1)

    def losses(i: int, others: Ints) -> Array:
        totals = counts[others] + counts[i]
        merged = moments[others] + (moments[i] - moments[others]) * (counts[i] / totals)[:, None]
        return cost(merged, totals) - costs[others] - costs[i]

    costs, table = cost(moments, counts), np.full((len(points), len(points)), np.inf, np.float32)
    for i in range(len(points)):
        table[i, :i] = table[:i, i] = losses(i, labels[:i])
    for _ in range(len(points) - size):
        i, j = divmod(int(table.argmin()), len(table))
        counts[i] += counts[j]
        moments[i] += (moments[j] - moments[i]) * counts[j] / counts[i]
        costs[i] = cost(moments[i], counts[i])
        labels[labels == j] = i
        table[j] = table[:, j] = np.inf
        others = np.flatnonzero(np.isfinite(table[i])).astype(np.int32)
        table[i, others] = table[others, i] = losses(i, others)
    return np.unique(labels, return_inverse=True)[1].astype(np.int32)


def cluster_labels(means: Array, variances: Array, counts: Array, size: int) -> Ints:
    """Cluster Gaussians, and return each one's cluster, from 0 to min(size, Gaussians) - 1."""
    points, counts = np.hstack([means, means**2 + variances]), np.maximum(counts, 1e-10)
    if size <= FLAT_LIMIT or size >= len(points):
        return _k_means(points, counts, size)
    coarse = _k_means(points, counts, round(size**0.5))
    groups = [np.flatnonzero(coarse == label) for label in range(coarse.max() + 1)]
    # One cluster for each group, and the rest in proportion to its other members.
    spare = np.cumsum([len(group) - 1 for group in groups])
    shares = 1 + np.diff(spare * (size - len(groups)) // spare[-1], prepend=0)
    found = each(
        lambda i: _k_means(points[groups[i]], counts[groups[i]], shares[i], 6), range(len(groups))
    )
    labels = np.empty(len(points), np.int32)
    for group, first, within in zip(groups, np.cumsum(shares) - shares, found, strict=True):
        labels[group] = first + within
    return labels


def merge_clusters(means: Array, variances: Array, counts: Array, labels: Ints) -> DiagGmm:
    """Return a mixture with one Gaussian for each cluster of Gaussians in `labels`."""
    points = np.hstack([means, means**2 + variances])
    return _merge(points, np.maximum(counts, 1e-10), labels, int(labels.max()) + 1)


def split_gaussians(gmm: DiagGmm, sizes: Ints, seed: int = 0) -> DiagGmm:
    """Grow each mixture to its size by halving its heaviest Gaussians, whose copies move apart."""
    random = np.random.default_rng(seed)
    all_means, all_variances = gmm.moments()
    parts = []
    for first, last, size in zip(gmm.offsets[:-1], gmm.offsets[1:], sizes, strict=True):
        weights = gmm.weights[first:last].copy()
        means = all_means[first:last]
        variances = all_variances[first:last]
        while len(weights) < size:
            heavy = np.argsort(-weights, kind="stable")[: size - len(weights)]
            heavy = heavy[weights[heavy] >= weights[heavy[0]] / 2]
            step = 0.2 * np.sqrt(variances[heavy]) * random.choice([-1, 1], variances[heavy].shape)
            weights[heavy] /= 2
            means[heavy] -= step
            weights = np.append(weights, weights[heavy])
            means = np.vstack([means, means[heavy] + 2 * step])
            variances = np.vstack([variances, variances[heavy]])
        parts.append((weights, means, variances))
    offsets = np.cumsum([0, *(len(part[0]) for part in parts)])
    weights, means, variances = map(np.concatenate, zip(*parts, strict=True))
    return DiagGmm(weights, means, variances, offsets)


def cluster_model(gmm: DiagGmm, pdf_counts: Array, size: int) -> DiagGmm:
    """Cluster all of a model's Gaussians into one mixture of `size` Gaussians.

    `pdf_counts` weights each pdf. If the model has too few Gaussians, they are split.
    """
    means, variances = gmm.moments()
    counts = gmm.weights * np.repeat(pdf_counts, np.diff(gmm.offsets))
    # k-means alone leaves rare sounds without a cluster, so it stops early and merging does the
    # rest.
    labels = cluster_labels(means, variances, counts, max(size, min(8 * size, MERGE_LIMIT)))
    if labels.max() >= size:
        fine = merge_clusters(means, variances, counts, labels)
        points = np.hstack([fine.means, fine.means**2 + fine.variances])
        labels = _agglomerate(points, fine.weights.astype(np.float64) + 1e-12, size)[labels]
    merged = merge_clusters(means, variances, counts, labels)
    return split_gaussians(merged, np.array([size], np.int32))
