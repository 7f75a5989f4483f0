"""The passes of HLDA.

The corpus holds features after CMVN alone. Deltas are linear in spliced frames, so every feature
space here is one matrix on those.
"""

from dataclasses import dataclass

import numpy as np

from kaldiext.adaptation.moments import Moments
from kaldiext.base import Array
from kaldiext.models.mixtures import PLAIN
from kaldiext.models.stats import GmmStats
from kaldiext.training.objective import Additive
from kaldiext.training.passes import align
from kaldiext.training.shard import Batch
from kaldiext.training.system import System
from kaldiext.transforms.base import Frames, Transform, new_token
from kaldiext.transforms.frontend import affine


class Spliced(Transform):
    """What splice_opts and final.mat describe."""

    def __init__(self, matrix: Array, left: int, right: int) -> None:
        self.matrix, self.left, self.right = np.asfortranarray(matrix, np.float32), left, right
        self._token = new_token()

    @classmethod
    def deltas(cls, dim: int, order: int, window: int, truncate: int = 0) -> "Spliced":
        slope = np.arange(-window, window + 1) / (2 * np.square(np.arange(window + 1)).sum())
        filters, reach = [np.ones(1)], order * window
        for _ in range(order):
            filters.append(np.convolve(filters[-1], slope))
        taps = np.array([np.pad(each, reach - len(each) // 2) for each in filters])
        return cls(np.kron(taps, np.eye(truncate or dim, dim)), reach, reach)

    def then(self, matrix: Array) -> "Spliced":
        return Spliced(matrix @ self.matrix, self.left, self.right)

    @property
    def dim(self) -> int:
        return len(self.matrix)

    def _apply(self, frames: Frames) -> Array:
        return np.concatenate(
            [affine(x, self.matrix, self.left, self.right) for x in frames.split(frames.x)]
        )

    def _offsets(self, frames: Frames) -> Array:
        raise NotImplementedError("a projection has no offsets")


@dataclass(eq=False)
class ClassStats(Additive):
    classes: GmmStats  #: The sum of z for each Gaussian.
    total: Array  #: The sum of [z, 1] [z, 1]'.
    cross: Array  #: The sum of [z, 1] y'.


@dataclass(frozen=True)
class ClassPass:
    """What LDA needs of the features z, with the system's Gaussians for classes."""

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
        y, z = batch.features(self.system.transform), self.source._apply(batch)
        stats.classes.add(scores, ones, (z, PLAIN))
        extended = np.hstack([z, ones[:, None]], dtype=np.float64)
        stats.total += extended.T @ extended
        stats.cross += extended.T @ y


@dataclass(frozen=True)
class HldaPass:
    system: System
    source: Spliced

    def start(self) -> Moments:
        return Moments.zeros(self.system.gmm, self.source.dim)

    def add(self, batch: Batch, stats: Moments) -> None:
        scores, ones, _ = align(batch, self.system)
        stats.add(self.system.gmm, scores, ones, self.source._apply(batch))
        stats.gaussians.loglike += scores.total(ones)
