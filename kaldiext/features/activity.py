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
_INAUDIBLE = 1e-7  # Changes under white noise with this share of the peak's power do not count.
_CLICK = 0.1  # Seconds. A faint sound that is shorter does not end a pause.
_PEAK = 0.3  # Seconds. A bang that is shorter does not set the level.
_STEP = 0.04  # Seconds. The frames this near to a long steady sound may still hold some of it.
# A sound that is not loud must rise this far, which is 12 dB, over the quietest near it in the
# lower half of the spectrum. A distant speaker's vowels do, and a breath or a rustle does not.
_PROMINENT = 2.8
# A stretch that is over 12 dB under the level is raised to that, and no further, because its noise
# rises too. It must surely be speech: for 0.4 s, in several syllables, it rises by 17 dB.
_SOFT, _VOWEL, _LEAST_VOWELS = 1 / 16, 4.0, 0.4
_BLOCK = 1 << 16  # Frames whose logarithms are held together.


class Activity(NamedTuple):
    """The speech level of each frame of an utterance, and which frames hold speech or sound."""

    level: Array  #: The upper quartile of the loud frames' power, or less for a distant speaker.
    loud: Array  #: True where there is surely speech.
    moving: Array  #: True where there is a sound that is not steady.
    kept: Array  #: False in long pauses and in the silence at each end, apart from the margins.
    held: Array  #: True where a loud sound is steady, as a vowel that is held is.


def _part_levels(bands: Array, floor: Array | float) -> Array:
    """Return the mean logarithm of each part of the spectrum, smoothed over three frames."""

    def of(block: Array) -> Array:
        logs = np.log(np.maximum(block, floor))
        parts = np.array_split(logs, min(_PARTS, bands.shape[1]), axis=1)
        return np.column_stack([part.mean(axis=1) for part in parts])

    blocks = [of(bands[i : i + _BLOCK]) for i in range(0, len(bands), _BLOCK)]
    return moving_mean(np.concatenate(blocks), 1)


def _steady(levels: Array, reach: int) -> Array:
    variances = moving_mean(levels**2, reach) - moving_mean(levels, reach) ** 2
    return moving_mean(variances.mean(axis=1) < STEADY**2, reach) > 0


def steady_frames(bands: Array, reach: int) -> Array:
    """Mark the frames of every stretch over which the spectrum hardly moves."""
    return _steady(_part_levels(bands, 1e-7), reach)


def runs_of(marks: Array) -> Array:
    """Return a row of (first, past the last) for each run of true values."""
    return np.flatnonzero(np.diff(marks, prepend=False, append=False)).reshape(-1, 2)


def _peak(power: Array, frames: int) -> float:
    """Return the greatest power that so many frames reach, or a third of them if they are few."""
    rank = len(power) - 1 - min(frames, int(np.count_nonzero(power)) // 3)
    return float(np.partition(power, rank)[rank])


def _speech_level(power: Array, frames: int) -> float:
    """Return the speech's power, lowered from the peak until it and its loud frames agree.

    The peak of a long recording must last longer, because it has had time for more bangs.
    """
    level = _peak(power, max(frames, len(power) // 200))
    for _ in range(4):
        level = float(np.quantile(power[power >= _LOUD * level], 0.75))
    return level


def least_near(values: Array, reach: int) -> Array:
    """Return the least value within `reach` places on each side."""
    least, covered = np.pad(values, reach, "edge"), 1
    while covered < 2 * reach + 1:
        step = min(covered, 2 * reach + 1 - covered)
        least, covered = np.minimum(least[:-step], least[step:]), covered + step
    return least


def _sounds(power: Array, rise: Array, moving: Array, level: float, rate: float) -> Array:
    """Return the moving frames, less faint clicks and the small changes of a room's own noise."""
    events = moving & ((rise > _PROMINENT) | (power >= _LOUD * level))
    sounds = moving & (moving_mean(events, round(LONG_PAUSE / 2 * rate)) > 0)
    for first, last in runs_of(sounds).tolist():
        if last - first < _CLICK * rate and power[first:last].max() < 3 * _LOUD * level:
            sounds[first:last] = False
    return sounds


def _local_levels(power: Array, rise: Array, sounds: Array, level: float, rate: float) -> Array:
    """Return each frame's level: the utterance's, or a lower one in a distant speaker's turn."""
    levels, smooth, reach = np.full(len(power), level), moving_mean(power, 2), round(_PEAK * rate)
    soft = runs_of(smooth < _SOFT * level)
    for first, last in soft[soft[:, 1] - soft[:, 0] >= LONG_PAUSE * rate].tolist():
        # Its ends still hold some of the louder speech around it.
        first += int(smooth[first : first + reach].argmin()) if first else 0
        last -= int(smooth[last - reach : last][::-1].argmin()) if last < len(power) else 0
        vowels = (own := sounds[first:last]) & (rise[first:last] > _VOWEL)
        if vowels.sum() >= _LEAST_VOWELS * rate and len(runs_of(vowels)) > 1:
            levels[first:last] = min(_speech_level(power[first:last][own], reach) / _SOFT, level)
    return levels


class _Marks(NamedTuple):
    """The evidence, frame by frame, from which an utterance's start and end are found."""

    levels: Array
    sounds: Array
    loud: Array
    long_steady: Array


def _start(marks: _Marks, rate: float) -> int:
    """Return the first frame to keep.

    The margin stops at a long steady sound that seems to be padding, because the model has never
    heard it. That is one with enough of a pause after it, or one that stops: after it, some part of
    the spectrum is quieter.
    """
    levels, sounds, loud, long_steady = marks
    speech = int(loud.argmax())
    start = max(min(speech - round(MARGIN * rate), int(sounds.argmax())), 0)
    for first, last in runs_of(long_steady[:speech])[-1:].tolist():
        quietest = levels[last : last + round(_PEAK * rate)].min(axis=0)
        is_foreign = (quietest < np.median(levels[first:last], axis=0) - 3 * STEADY).any()
        if is_foreign or speech - last >= _CLICK * rate:
            return max(start, last) if not sounds[:last].any() else start
    return start


def find_activity(bands: Array, white: Array, rate: float) -> Activity | None:
    """Analyse the powers of (frames, filters), at `rate` frames a second.

    `white` is each filter's share of white noise. Returns None if there is only silence or steady
    noise. A steady sound that is shorter than a long pause may be a vowel that was cut from a word,
    so it counts as speech.
    """
    power = bands.sum(axis=1, dtype=np.float64)
    if not power.any():
        return None
    click, peak, margin, step = (round(rate * each) for each in (_CLICK, _PEAK, MARGIN, _STEP))
    floor = np.maximum(_INAUDIBLE * _peak(power, peak) * white, 1e-37).astype(np.float32)
    levels = _part_levels(bands, floor)
    steady = _steady(levels, max(round(STEADY_REACH * rate), 1)) | (power == 0)
    long_steady = np.zeros(len(power), bool)
    for first, last in runs_of(steady).tolist():
        if last - first >= LONG_PAUSE * rate:
            long_steady[max(first - step, 0) : last + step] = True
    if (moving := ~(steady | long_steady)).sum() < click / 2:
        moving = ~steady  # A long vowel may move only as it starts and stops.
    if moving.sum() < click / 2:
        if len(power) > LONG_PAUSE * rate:
            return None
        moving = power > 0
    level = _speech_level(power[moving], peak)
    low = levels[:, : _PARTS // 2].mean(axis=1)
    rise = low - least_near(low, round(LONG_PAUSE / 2 * rate))
    sounds = _sounds(power, rise, moving, level, rate)
    sounds |= steady & ~long_steady & (power >= _SOFT * level)  # A vowel that is held.
    local = _local_levels(power, rise, sounds, level, rate)
    loud = sounds & (power >= _LOUD * local)
    marks = _Marks(levels, sounds, loud, long_steady & ~sounds)
    kept = np.zeros(len(power), bool)
    backward = _Marks(*(each[::-1] for each in marks))
    kept[_start(marks, rate) : len(power) - _start(backward, rate)] = True
    pauses = runs_of(sounds).ravel()[1:-1].reshape(-1, 2)
    for first, last in pauses[pauses[:, 1] - pauses[:, 0] >= LONG_PAUSE * rate].tolist():
        kept[first + margin : last - margin] = False
        # A model may never have heard digital silence, so that goes too if some pause is left.
        near = slice(max(first - margin, 0), last + margin)
        if (kept[near] & ~loud[near] & (power[near] > 0)).sum() >= 2 * click:
            kept[first:last] &= power[first:last] > 0
    return Activity(local, loud, sounds, kept, loud & steady)
