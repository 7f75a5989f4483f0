"""Deltas and LDA as one matrix on spliced frames."""

import numpy as np

from kaldiext.base import Array, Name
from kaldiext.features.pipeline import FeaturePipeline, affine
from kaldiext.features.transform import Frames, Transform, new_token
from kaldiext.io.tables import write_object


class Spliced(Transform):
    """Splices frames and multiplies them by a matrix, as splice_opts and final.mat describe."""

    suffix = "mat"

    def __init__(self, matrix: Array, left: int, right: int) -> None:
        self.matrix, self.left, self.right = np.asfortranarray(matrix, np.float32), left, right
        self.token = new_token()

    @classmethod
    def deltas(cls, dim: int, order: int, window: int, truncate: int = 0) -> "Spliced":
        """Return the transform that appends deltas up to `order`, as Kaldi's add-deltas does."""
        slope = np.arange(-window, window + 1) / (2 * np.square(np.arange(window + 1)).sum())
        filters, reach = [np.ones(1)], order * window
        for _ in range(order):
            filters.append(np.convolve(filters[-1], slope))
        taps = np.array([np.pad(each, reach - len(each) // 2) for each in filters])
        return cls(np.kron(taps, np.eye(truncate or dim, dim)), reach, reach)

    @classmethod
    def of(cls, pipeline: FeaturePipeline, width: int, order: int | None = None) -> "Spliced":
        """Return the pipeline's projection, or deltas up to `order`, for frames of `width`."""
        if pipeline.lda is not None and order is None:
            return cls(pipeline.lda, pipeline.splice.left_context, pipeline.splice.right_context)
        own = pipeline.deltas
        order = own.delta_order if order is None else order
        return cls.deltas(width, order, own.delta_window, own.truncate)

    def write(self, target: Name, *, binary: bool = True) -> None:
        write_object(target, self.matrix, binary=binary)

    def then(self, matrix: Array) -> "Spliced":
        """Return the transform that applies this one and then `matrix`."""
        return Spliced(matrix @ self.matrix, self.left, self.right)

    @property
    def dim(self) -> int:
        return len(self.matrix)

    def forward(self, frames: Frames) -> Array:
        utterances = frames.split(frames.x)
        return np.concatenate([affine(x, self.matrix, self.left, self.right) for x in utterances])
