"""MLLR of a diagonal model's means, with regression classes from a tree."""

from dataclasses import dataclass

import numpy as np

from kaldiext.adaptation.moments import weighted_scatters, with_ones
from kaldiext.base import Array, Ints
from kaldiext.models.clustering import cluster_labels
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.stats import GmmStats


@dataclass(frozen=True)
class RegressionTree:
    """A binary tree over a model's Gaussians, whose nodes are MLLR's regression classes."""

    parents: list[int]  #: Each node's parent, which comes before it. The root's is -1.
    leaves: Ints  #: The node of each Gaussian.

    @classmethod
    def build(cls, gmm: DiagGmm, classes: int) -> "RegressionTree":
        """Build a tree of `classes` leaves, by splitting the largest in two again and again."""
        means, variances = gmm.moments()
        parents, leaves = [-1], np.zeros(gmm.num_gaussians, np.int32)
        for _ in range(min(classes, gmm.num_gaussians) - 1):
            node = int(np.bincount(leaves).argmax())
            members = np.flatnonzero(leaves == node)
            leaves[members] = len(parents) + cluster_labels(
                means[members], variances[members], np.ones(len(members)), 2
            )
            parents += [node, node]
        return cls(parents, leaves)

    def apply(self, transforms: Array, means: Array) -> Array:
        """Return each mean under its leaf's transform. `transforms` has a [B c] for each node."""
        result = np.empty_like(means)
        for node in np.unique(self.leaves):
            members = self.leaves == node
            result[members] = with_ones(means[members]) @ transforms[node].T
        return result


def estimate_mllr(
    gmm: DiagGmm, stats: GmmStats, tree: RegressionTree, min_count: float, prior_frames: float = 0.0
) -> Array:
    """Return an MLLR transform for each node of the tree: (nodes, dim, dim + 1).

    `stats` starts with the sums of y. A node with under `min_count` frames takes its parent's
    transform, and the root the identity. `prior_frames`, spread as the parent's data is, hold every
    node toward that transform.
    """
    means, variances = gmm.moments()
    nodes, dim = len(tree.parents), gmm.dim
    counts = np.zeros(nodes)
    linear = np.zeros((nodes, dim, dim + 1))
    quadratic = np.zeros((nodes, dim, dim + 1, dim + 1))
    for node in reversed(range(nodes)):
        members = np.flatnonzero((tree.leaves == node) & (stats.occupancy > 0))
        occupancy, precisions = stats.occupancy[members, None], 1 / variances[members]
        counts[node] += occupancy.sum()
        linear[node] += (stats.sums[members, :dim] * precisions).T @ with_ones(means[members])
        quadratic[node] += weighted_scatters(means[members], occupancy * precisions)
        for totals in (counts, linear, quadratic) if node else ():
            totals[tree.parents[node]] += totals[node]
    transforms = np.empty_like(linear)
    for node, parent in enumerate(tree.parents):
        transforms[node] = prior = transforms[parent] if node else np.eye(dim, dim + 1)
        if counts[node] >= max(min_count, 1):
            above = max(parent, 0)
            # The small ridge keeps the prior where too few Gaussians were seen to fix a direction.
            traces = np.einsum("ijj->i", quadratic[node])
            ridge = 1e-9 * traces[:, None, None] / dim * np.eye(dim + 1)
            curvature = quadratic[node] + prior_frames / counts[above] * quadratic[above] + ridge
            slope = linear[node] - np.einsum("ijk,ik->ij", quadratic[node], prior)
            transforms[node] = prior + np.linalg.solve(curvature, slope[..., None])[..., 0]
    return transforms
