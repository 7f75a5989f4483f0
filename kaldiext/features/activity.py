"""Where an utterance's speech is, and how loud, from its spectrogram alone.

Every threshold is relative to the speech itself. So the result depends neither on the recording's
gain nor on how much silence it has, and it needs no trained model.
"""

from typing import NamedTuple

import numpy as np

from kaldiext.base import Array
from kaldiext.features.segmentation import moving_mean

# A sound is steady if its log energy in each part of the spectrum, over 0.3 s, has at most this
# standard deviation. The chance changes of a constant noise stay under it.
STEADY, STEADY_REACH, _PARTS = 0.35, 0.15, 4
MARGIN = 0.2  #: Seconds of a pause that stay beside the speech.
LONG_PAUSE = 1.0  #: Seconds. A shorter pause between words stays whole.
_LOUD = 0.01  # A frame is loud if it has this share of the speech level, which is 20 dB less.
_INAUDIBLE = 1e-7  # Changes under this share of the peak power are not looked at.
_CLICK = 0.1  # Seconds. A faint sound that is shorter does not end a pause.
_PEAK = 0.3  # Seconds. A bang that is shorter does not set the level.
_BLOCK = 1 << 16  # Frames whose logarithms are held together.


class Activity(NamedTuple):
    """What each frame of an utterance holds."""

    level: float  #: The power of its speech: the upper quartile of the loud frames'.
    loud: Array  #: True where there is surely speech.
    moving: Array  #: True where the sound is not steady.
    kept: Array  #: False in long pauses and in the silence at each end, apart from the margins.


def steady_frames(bands: Array, reach: int, floor: float = 1e-7) -> Array:
    """Mark the frames of every stretch over which the spectrum hardly moves."""

    def part_levels(block: Array) -> Array:
        logs = np.log(np.maximum(block, floor))
        parts = np.array_split(logs, min(_PARTS, bands.shape[1]), axis=1)
        return np.column_stack([part.mean(axis=1) for part in parts])

    blocks = [part_levels(bands[i : i + _BLOCK]) for i in range(0, len(bands), _BLOCK)]
    levels = moving_mean(np.concatenate(blocks), 1)
    variances = moving_mean(levels**2, reach) - moving_mean(levels, reach) ** 2
    return moving_mean(variances.mean(axis=1) < STEADY**2, reach) > 0


def runs_of(marks: Array) -> Array:
    """Return a row of (first, past the last) for each run of true values."""
    return np.flatnonzero(np.diff(marks, prepend=False, append=False)).reshape(-1, 2)


def _peak(power: Array, frames: int) -> float:
    """Return the greatest power that so many frames reach, or a third of them if they are few."""
    rank = len(power) - 1 - min(frames, int(np.count_nonzero(power)) // 3)
    return float(np.partition(power, rank)[rank])


def _speech_level(power: Array, frames: int) -> float:
    """Come down from the peak until the level and its loud frames agree.

    The peak of a long recording must last longer, because it has had time for more bangs.
    """
    level = _peak(power, max(frames, len(power) // 200))
    for _ in range(4):
        level = float(np.quantile(power[power >= _LOUD * level], 0.75))
    return level


def find_activity(bands: Array, rate: float) -> Activity | None:
    """Analyse the powers of (frames, filters), at `rate` frames a second.

    Returns None if there is only silence or steady noise. A steady sound that is shorter than a
    long pause may be a vowel that was cut from a word, so it counts as speech.
    """
    power = bands.sum(axis=1, dtype=np.float64)
    if not power.any():
        return None
    click, peak, margin = (round(rate * each) for each in (_CLICK, _PEAK, MARGIN))
    floor = max(_INAUDIBLE * _peak(power, peak) / bands.shape[1], 1e-37)
    moving = ~steady_frames(bands, max(round(STEADY_REACH * rate), 1), floor) & (power > 0)
    if moving.sum() < click / 2:
        if len(power) > LONG_PAUSE * rate:
            return None
        moving = power > 0
    level = _speech_level(power[moving], peak)
    for first, last in runs_of(moving).tolist():
        if last - first < click and power[first:last].max() < 3 * _LOUD * level:
            moving[first:last] = False
    loud = moving & (power >= _LOUD * level)
    (start, end), kept = runs_of(loud).ravel()[[0, -1]], np.zeros(len(power), bool)
    sounds = runs_of(moving)
    kept[max(min(start - margin, sounds[0, 0]), 0) : max(end + margin, sounds[-1, 1])] = True
    pauses = np.column_stack([sounds[:-1, 1], sounds[1:, 0]])
    for first, last in pauses[pauses[:, 1] - pauses[:, 0] >= LONG_PAUSE * rate].tolist():
        kept[first + margin : last - margin] = False
    return Activity(level, loud, moving, kept)
