"""The passes that accumulate statistics for HLDA.

The corpus holds features after CMVN alone. Deltas are linear in spliced frames, so every feature
space here is one matrix on those.
"""

from dataclasses import dataclass

import numpy as np

from kaldiext.adaptation.moments import Moments
from kaldiext.base import Array
from kaldiext.corpus.shard import Batch
from kaldiext.features.spliced import Spliced
from kaldiext.models.mixtures import PLAIN
from kaldiext.models.stats import GmmStats
from kaldiext.runtime.additive import Additive
from kaldiext.system.system import System
from kaldiext.training.passes.statistics import align


@dataclass(eq=False)
class ClassStats(Additive):
    """LDA statistics of the source features z, and their products with the system's features y."""

    classes: GmmStats  #: The sum of z for each Gaussian.
    total: Array  #: The sum of [z, 1] [z, 1]'.
    cross: Array  #: The sum of [z, 1] y'.


@dataclass(frozen=True)
class ClassPass:
    """Accumulates LDA statistics of the `source` features, with each Gaussian as a class."""

    system: System
    source: Spliced

    def start(self) -> ClassStats:
        size = self.source.dim + 1
        return ClassStats(
            GmmStats.zeros(self.system.gmm, size - 1),
            np.zeros((size, size)),
            np.zeros((size, self.system.gmm.dim)),
        )

    def add(self, batch: Batch, stats: ClassStats) -> None:
        scores, ones, _ = align(batch, self.system)
        y, z = batch.features(self.system.transform), self.source.forward(batch)
        stats.classes.add(scores, ones, (z, PLAIN))
        extended = np.hstack([z, ones[:, None]], dtype=np.float64)
        stats.total += extended.T @ extended
        stats.cross += extended.T @ y


@dataclass(frozen=True)
class HldaPass:
    """Accumulates HLDA statistics of the `source` features, by the system's posteriors."""

    system: System
    source: Spliced

    def start(self) -> Moments:
        return Moments.zeros(self.system.gmm, self.source.dim)

    def add(self, batch: Batch, stats: Moments) -> None:
        scores, ones, _ = align(batch, self.system)
        stats.add(self.system.gmm, scores, ones, self.source.forward(batch))
        stats.gaussians.loglike += scores.total(ones)
