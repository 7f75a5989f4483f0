"""The level against which the pitch tracker judges whether a frame is quiet.

Kaldi's tracker adds a ballast to the NCCF's denominator, so that pitch is interpolated through
quiet frames. The ballast follows the variance of the whole utterance. In a long recording that
would depend on the share of silence and on the loudest speaker, so each phrase gets its own.
"""

from itertools import pairwise

import numpy as np

from kaldiext.base import Array
from kaldiext.features.activity import MARGIN, least_near, runs_of
from kaldiext.features.segmentation import moving_mean

LONGEST_UTTERANCE = 40.0  #: Seconds. Audio up to this long has one variance, as in Kaldi.
_QUIET = 0.003  # A frame is quiet under this share of the peak power near it, which is 25 dB less.
_NEAR = 1.0  # Seconds on each side, in which that peak is found.
_PAUSE = 0.3  # Seconds. So long a run of quiet frames ends a phrase.
_SMOOTHING = 0.03  # Seconds on each side, over which a frame's power is averaged.


def _phrase_edges(power: Array, quiet: Array, rate: float) -> list[int]:
    """Return frames that divide a recording at its pauses, into parts no longer than utterances."""
    pauses = runs_of(quiet)
    pauses = pauses[pauses[:, 1] - pauses[:, 0] >= _PAUSE * rate]
    cuts = [first + int(power[first:last].argmin()) for first, last in pauses.tolist()]
    edges, longest = [0], round(LONGEST_UTTERANCE * rate)
    for cut in sorted({*cuts, len(power)} - {0}):
        while cut - edges[-1] > longest:
            first = edges[-1] + longest // 4
            edges.append(first + int(power[first : first + longest // 2].argmin()))
        edges.append(cut)
    return edges


def ballast_variances(signal: Array, hop: int, frames: int, rate: float) -> Array:
    """Return the variance that sets each frame's ballast. There are `rate` frames a second."""
    if frames <= LONGEST_UTTERANCE * rate:
        return np.full(frames, signal.var(dtype=np.float64))
    rows = signal[: len(signal) // hop * hop].reshape(-1, hop)
    means = rows.mean(axis=1, dtype=np.float64)
    squares = np.einsum("ij,ij->i", rows, rows, dtype=np.float64) / hop
    power = moving_mean(np.maximum(squares - means**2, 0), round(_SMOOTHING * rate))
    quiet = power <= _QUIET * -least_near(-power, round(_NEAR * rate))
    counted = moving_mean(~quiet, round(MARGIN * rate)) > 0
    variances = np.zeros(max(frames, len(rows)))
    for first, last in pairwise(_phrase_edges(power, quiet, rate)):
        own = first + np.flatnonzero(counted[first:last]) if counted[first:last].any() else [first]
        variances[first:last] = squares[own].mean() - means[own].mean() ** 2
    variances[len(rows) :] = variances[len(rows) - 1]
    return variances[:frames]
