"""Giving each frame its context: deltas, or splicing."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, KaldiError
from kaldiext.runtime.options import NOT_NEGATIVE, Options, Range


@dataclass(frozen=True, kw_only=True)
class SpliceOptions(Options):
    """The options of Kaldi's splice-feats, as an experiment's splice_opts holds them."""

    left_context: Annotated[int, "frames before", Range(0, 1000)] = 4
    right_context: Annotated[int, "frames after", Range(0, 1000)] = 4

    def apply(self, x: Array) -> Array:
        """Splice each frame with its neighbours. Past either end, the end frame is repeated."""
        rows = np.arange(len(x))[:, None] + np.arange(-self.left_context, self.right_context + 1)
        return x.take(rows, axis=0, mode="clip").reshape(len(x), -1)


@dataclass(frozen=True, kw_only=True)
class DeltaOptions(Options):
    """The options of Kaldi's add-deltas, as an experiment's delta_opts holds them."""

    delta_order: Annotated[int, "the highest derivative", Range(0, 999)] = 2
    delta_window: Annotated[int, "frames on either side, for each", Range(1, 999)] = 2
    truncate: Annotated[int, "keep this many dimensions first; 0 keeps all", NOT_NEGATIVE] = 0

    def apply(self, x: Array) -> Array:
        """Return one utterance's frames with their deltas appended."""
        if self.truncate > x.shape[1]:
            raise KaldiError(f"--truncate is {self.truncate}, but the dimension is {x.shape[1]}")
        return _core.add_deltas(x[:, : self.truncate or None], self.delta_order, self.delta_window)
