"""Training a UBM."""

from dataclasses import dataclass

import numpy as np

from kaldiext import _core
from kaldiext.base import Array
from kaldiext.corpus.corpus import Corpus
from kaldiext.corpus.shard import Batch
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.ml import ml_update
from kaldiext.models.stats import GmmStats


@dataclass(frozen=True)
class UbmPass:
    """Accumulates the statistics for one EM iteration of a UBM."""

    ubm: DiagGmm
    id_weights: Array | None = None  #: What a frame counts for, by its transition-id.
    stride: int = 1  #: Only one frame in this many of each utterance is used.

    def start(self) -> GmmStats:
        return GmmStats.zeros(self.ubm)

    def add(self, batch: Batch, stats: GmmStats) -> None:
        x = batch.x
        if self.id_weights is None:
            weights: Array = np.ones(len(x), np.float32)
        else:
            weights = self.id_weights[batch.alignment]
        if self.stride > 1:
            x, weights = (
                np.concatenate([u[:: self.stride] for u in batch.split(each)])
                for each in (x, weights)
            )
        step = max(64, (1 << 20) // self.ubm.num_gaussians)  # Posteriors of 4 MB at a time.
        for first in range(0, len(x), step):
            rows = slice(first, first + step)
            scores, phi = self.ubm.score(_core.every_frame(len(x[rows])), x[rows])
            stats.add(scores, weights[rows], phi)
            stats.loglike += scores.total(weights[rows])
        stats.frames += float(weights.sum(dtype=np.float64))


def em_iteration(
    corpus: Corpus, ubm: DiagGmm, id_weights: Array | None = None, share: float = 1.0
) -> tuple[DiagGmm, float]:
    """Run one EM iteration on about `share` of the frames.

    Return the new UBM, and the old one's log-likelihood per frame.
    """
    stats = corpus.run(UbmPass(ubm, id_weights, round(1 / share)), "ubm")
    return ml_update(ubm, stats), stats.loglike / max(stats.frames, 1e-10)
