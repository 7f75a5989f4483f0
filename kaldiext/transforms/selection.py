"""Gaussian selection for fMPE."""

from dataclasses import dataclass, field

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Ints, KaldiError
from kaldiext.models.diagonal import DiagGmm
from kaldiext.transforms.base import Frames, new_token


@dataclass(frozen=True, eq=False)
class Selector:
    """Keeps the `count` likeliest Gaussians of a UBM on each frame, and their posteriors."""

    ubm: DiagGmm
    count: int = 2
    token: str = field(default_factory=new_token, repr=False)

    def __post_init__(self) -> None:
        if self.ubm.num_pdfs != 1 or self.count < 1:
            raise KaldiError("selection needs one mixture, and at least one Gaussian a frame")

    def select(self, frames: Frames) -> tuple[Ints, Array]:
        """The Gaussians and their posteriors, both (frames, count)."""
        return frames.memo("selection", self.token, lambda: self._compute(frames.x))

    def _compute(self, x: Array) -> tuple[Ints, Array]:
        gaussians, posteriors, _ = _core.select_gaussians(self.ubm._scorer, x, self.count)
        return gaussians, posteriors

    def impose(self, frames: Frames, gaussians: Ints) -> None:
        """Make select() give Gaussians that were chosen elsewhere; -1 fills short rows."""
        loglikes = _core.selected_loglikes(self.ubm.gconsts, self.ubm._w, frames.x, gaussians)
        posteriors = np.exp(loglikes - loglikes.max(axis=1, keepdims=True))
        posteriors /= posteriors.sum(axis=1, keepdims=True)
        frames.memo("selection", self.token, lambda: (gaussians, posteriors))
