"""From each frame's evidence for speech to segments. Frames here are hundredths of a second."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, KaldiError
from kaldiext.runtime.options import Options, Range

RATE = 100  # Frames a second.
MOST_EVIDENCE = 4.0  # What one frame's log-likelihood ratio can count for, either way.
_PENALTY = 20.0  # For each run of speech.
_LEAST_GAP = 10  # Frames.


@dataclass(frozen=True, kw_only=True)
class SegmentationOptions(Options):
    """The limits on the segments that a recording's speech is cut into."""

    min_speech: Annotated[float, "the shortest speech, in seconds", Range(0.1, 60)] = 0.1
    min_silence: Annotated[float, "shorter pauses do not end a segment", Range(0, 3600)] = 0.6
    padding: Annotated[float, "seconds to add at each end, where there is room", Range(0, 60)] = 0.2
    max_length: Annotated[
        float, "longer speech is cut where it is most like silence", Range(1, 1e6)
    ] = 30.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_length < 3 * self.min_speech:
            raise KaldiError("--max-length must be at least three times --min-speech")


def moving_mean(x: Array, reach: int) -> Array:
    """Return the mean of x over `reach` rows on each side, or over as many as there are."""
    totals = np.cumsum(np.concatenate([np.zeros_like(x[:1]), x]), axis=0, dtype=np.float64)
    places = np.arange(len(x))
    first, last = np.maximum(places - reach, 0), np.minimum(places + reach + 1, len(x))
    return ((totals[last] - totals[first]).T / (last - first)).T


def _cut(evidence: Array, start: int, end: int, longest: int) -> list[int]:
    """Return the frames to cut at, so that each piece is from a third of `longest` to all of it."""
    cuts, least = [], longest // 3
    while end - start > longest:
        window = evidence[start + least : min(start + longest, end - least)]
        start += least + int(moving_mean(window, _LEAST_GAP).argmin())
        cuts.append(start)
    return cuts


def find_segments(evidence: Array, options: SegmentationOptions) -> list[tuple[int, int]]:
    """Return the speech segments, from each frame's log-likelihood ratio of speech to silence.

    Each is (first frame, past the last). They are in order, and do not overlap.
    """
    runs = _core.best_runs(evidence, round(RATE * options.min_speech), _LEAST_GAP, _PENALTY)
    if not len(runs):
        return []
    apart = runs[1:, 0] - runs[:-1, 1] >= round(RATE * options.min_silence)
    starts, ends = runs[np.append(True, apart), 0], runs[np.append(apart, True), 1]
    bounds = np.concatenate([[0], (ends[:-1] + starts[1:]) // 2, [len(evidence)]])
    padding, segments = round(RATE * options.padding), list[tuple[int, int]]()
    starts, ends = np.maximum(starts - padding, bounds[:-1]), np.minimum(ends + padding, bounds[1:])
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        cuts = _cut(evidence, start, end, round(RATE * options.max_length))
        segments += zip([start, *cuts], [*cuts, end], strict=True)
    return segments
