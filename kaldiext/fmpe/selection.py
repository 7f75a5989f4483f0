"""Gaussian selection for fMPE."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Ints, KaldiError, Parameters, offsets_of
from kaldiext.features.transform import Frames, new_token
from kaldiext.models.clustering import cluster_labels, merge_clusters
from kaldiext.models.diagonal import DiagGmm

TWO_LEVELS_FROM = 4096  # Gaussians.


@dataclass(frozen=True, eq=False)
class Clusters:
    """Clusters of a UBM's Gaussians, for two-level selection.

    Cluster i has the Gaussians offsets[i] to offsets[i + 1] - 1.
    """

    centres: DiagGmm
    offsets: Ints
    searched: int  #: How many clusters have their Gaussians scored on each frame.


@dataclass(frozen=True, eq=False)
class Selector(Parameters):
    """Keeps the `count` likeliest Gaussians of a UBM on each frame, and their posteriors."""

    ubm: DiagGmm
    count: int = 2
    clusters: Clusters | None = None
    token: str = field(default_factory=new_token, repr=False)

    def __post_init__(self) -> None:
        if self.ubm.num_pdfs != 1 or self.count < 1:
            raise KaldiError("selection needs one mixture, and at least one Gaussian a frame")

    @classmethod
    def two_level(
        cls, ubm: DiagGmm, count: int, centres: int = 0, searched: int = 0
    ) -> tuple["Selector", Ints]:
        """Return a selector that searches only the best clusters (the fMPE paper's section 3.2).

        By default there are 50 Gaussians a cluster, and 5% of the clusters are searched. The UBM's
        Gaussians are put in another order, which is returned too.
        """
        means, variances = ubm.moments()
        labels = cluster_labels(means, variances, ubm.weights, centres or max(1, len(means) // 50))
        order = np.argsort(labels, kind="stable").astype(np.int32)
        merged = merge_clusters(means, variances, ubm.weights, labels)
        size = merged.num_gaussians
        searched = searched or max(size // 20, min(size, 16))
        clusters = Clusters(without_priors(merged), offsets_of(np.bincount(labels)), searched)
        reordered = DiagGmm(ubm.weights[order], means[order], variances[order])
        return cls(reordered, count, clusters), order

    @cached_property
    def _cluster_scorer(self) -> _core.Scorer:
        assert self.clusters
        return _core.Scorer(self.clusters.offsets, self.ubm.gconsts, self.ubm.parameters)

    def select(self, frames: Frames) -> tuple[Ints, Array]:
        """Return the selected Gaussians and their posteriors, both (frames, count), cached."""
        return frames.memo(
            "selection", self.token, lambda: self.compute(frames.x, frames.may_round)
        )

    def compute(self, x: Array, may_round: bool = False) -> tuple[Ints, Array]:
        """Select Gaussians for x, without the cache. `may_round` allows scoring in 16 bits."""
        phi = self.ubm.expand(x)
        if self.clusters is None and may_round and self.ubm.rounded_scorer:
            found = _core.select_rounded(self.ubm.scorer, self.ubm.rounded_scorer, x, self.count)
        elif self.clusters is None:
            found = _core.select_gaussians(self.ubm.scorer, phi, self.count)
        else:
            centres, searched = self.clusters.centres.scorer, self.clusters.searched
            found = _core.select_in_clusters(
                centres, self._cluster_scorer, phi, searched, self.count
            )
        return found.gaussians, found.posteriors

    def impose(self, frames: Frames, gaussians: Ints) -> None:
        """Make select() give Gaussians that were chosen elsewhere; -1 fills short rows."""
        loglikes = _core.selected_loglikes(
            self.ubm.gconsts, self.ubm.parameters, frames.x, gaussians
        )
        posteriors = np.exp(loglikes - loglikes.max(axis=1, keepdims=True))
        posteriors /= posteriors.sum(axis=1, keepdims=True)
        frames.memo("selection", self.token, lambda: (gaussians, posteriors))


def without_priors(ubm: DiagGmm) -> DiagGmm:
    """Return the UBM with equal weights for all its Gaussians."""
    return DiagGmm(np.full(ubm.num_gaussians, 1 / ubm.num_gaussians), *ubm.moments())
