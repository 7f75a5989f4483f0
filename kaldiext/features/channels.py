"""Finding which channels of a recording hold speech of their own, and when.

Each microphone also picks up the other speakers, more faintly. That crosstalk is measured where it
is lowest against its source. A channel has its own speech where it is louder than the crosstalk
and its noise explain. Levels are mean decibels over several bands, so the difference between two
channels stays constant for one source, whatever the microphones' gains and frequency responses.
"""

from itertools import permutations

import numpy as np

from kaldiext.base import Array
from kaldiext.io.audio import Audio

FRAME = 0.05  #: Seconds.
_BANDS = np.array([200, 450, 750, 1100, 1500, 2000, 2600, 3400])  # Edges, in Hz.
_AT_ONCE = 200  # Frames that are transformed together.
_MOST_CHANNELS = 64
# In decibels: the range of levels, and how far sound and clear sound are above the noise.
_RANGE, _SOUND, _CLEAR = 80.0, 6.0, 12.0
_PLAINLY_APART = 14.0  # Decibels. The balance of two microphones on one speaker moves less.
_MARGIN = 10.0  # Decibels above the least crosstalk, which other crosstalk stays under.
_DECAY, _ECHO = 4.0, 10  # A room's echo falls so many decibels a frame, for so many frames.
_LOUD, _NEARBY = 10.0, 4  # Decibels under a channel's peaks; frames on each side.
_LEAST_SPEECH = 0.4  # Seconds of clear sound in a channel that has a speaker.
_PAUSE, _PADDING, _LEAST_TURN = 0.7, 0.2, 0.15  # Seconds.


class ChannelLevels:
    """Measures the level of each channel in each frame, from consecutive windows of audio."""

    def __init__(self) -> None:
        self._levels: list[Array] = []
        self._rest: Array | None = None  # Samples that fill no frame yet.
        self.seconds, self.shift = 0.0, FRAME

    def add(self, audio: Audio) -> None:
        """Take the next window. Audio with one channel costs nothing."""
        self.seconds += audio.seconds
        if not 1 < audio.samples.shape[1] <= _MOST_CHANNELS or audio.rate < 2 * _BANDS[1]:
            return
        from scipy.fft import rfft

        size, x = round(FRAME * audio.rate), audio.samples
        x = x if self._rest is None or not len(self._rest) else np.concatenate([self._rest, x])
        whole, self.shift = len(x) // size * size, size / audio.rate
        frames, self._rest = x[:whole].reshape(-1, size, x.shape[1]), x[whole:].copy()
        edges = np.round(_BANDS[audio.rate / 2 >= _BANDS] * self.shift).astype(int)
        window = np.hanning(size).astype(np.float32)
        for first in range(0, len(frames), _AT_ONCE):
            some = np.nan_to_num(frames[first : first + _AT_ONCE].swapaxes(1, 2))
            spectra = np.abs(rfft(some * window)[..., : edges[-1]]).astype(np.float64)
            bands = np.add.reduceat(np.nan_to_num(spectra, posinf=0) ** 2, edges[:-1], axis=-1)
            self._levels.append(10 * np.log10(bands + 1e-20).mean(axis=-1).astype(np.float32))

    def own_speech(self, least_apart: float) -> Array:
        """Return (frames, channels), which is true where a channel has speech of its own.

        Two channels have one source if their balance moves by under `least_apart` decibels. Only
        one of them then has it, or neither if the recording has no other source. Audio with one
        channel gives no columns.
        """
        if not self._levels:
            return np.zeros((0, 0), bool)
        levels = np.concatenate(self._levels)
        levels = np.maximum(levels, lowest := levels.max() - _RANGE)
        # Digital silence says nothing of a channel's noise.
        noise = [np.percentile(x[x > lowest], 5) if x.max() > lowest else lowest for x in levels.T]
        own, clear = levels > np.add(noise, _SOUND), levels > np.add(noise, _CLEAR)
        live = np.flatnonzero(clear.sum(axis=0) * self.shift >= _LEAST_SPEECH).tolist()
        held = {c: _held(levels[:, c]) for c in live}
        crosstalk = {
            (c, source): _least((levels[:, c] - levels[:, source])[clear[:, source]])
            for c, source in permutations(live, 2)
        }
        copies = set[int]()
        for (c, source), least in crosstalk.items():
            apart = _lead(levels[:, c], held[source]) + _lead(levels[:, source], held[c])
            if apart >= least_apart:
                margin = min(-(least + crosstalk[source, c]) / 2, _MARGIN)
                own[:, c] &= levels[:, c] > _with_echo(levels[:, source]) + least + margin
            else:  # Of two channels with one source, the one with more noise is a copy.
                copies.add(min(c, source, key=lambda each: (clear[:, each].sum(), -each)))
        own[:, (own & clear).sum(axis=0) * self.shift < _LEAST_SPEECH] = False
        own[:, list(copies)] = False
        return own & (not copies or own.any(axis=0).sum() > 1)

    def differ(self) -> bool:
        """Tell whether several channels plainly hold different speech."""
        return bool(self.own_speech(_PLAINLY_APART).any(axis=0).sum() > 1)

    def turns(self, own: Array) -> list[tuple[float, float]]:
        """Return the start and end in seconds of each turn, from a column of `own_speech`."""
        frames = np.flatnonzero(own)
        runs = np.split(frames, np.flatnonzero(np.diff(frames) * self.shift > _PAUSE) + 1)
        spans = (
            (run[0] * self.shift - _PADDING, (run[-1] + 1) * self.shift + _PADDING)
            for run in runs
            if len(run) >= round(_LEAST_TURN / self.shift)
        )
        return [
            (round(max(float(a), 0), 2), round(min(float(b), self.seconds), 3)) for a, b in spans
        ]


def _least(values: Array) -> float:
    """Return a low value, which a few stray ones do not decide, but a rare speaker's do."""
    rank = min(max(len(values) // 50, 3), len(values) - 1)
    return float(np.partition(values, rank)[rank])


def _held(levels: Array) -> Array:
    """Return each frame's highest level nearby, which delays and echoes hardly change."""
    padded = np.pad(levels, _NEARBY, "edge")
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEARBY + 1).max(axis=1)


def _lead(levels: Array, others: Array) -> float:
    """Return the decibels by which a channel can exceed another while it is loud."""
    return -_least((others - levels)[levels >= -_least(-levels) - _LOUD])


def _with_echo(levels: Array) -> Array:
    """Return the levels, raised to those of the sound that may still ring in the room."""
    raised = levels.copy()
    for delay in range(1, _ECHO + 1):
        np.maximum(raised[delay:], levels[:-delay] - _DECAY * (delay - 1), out=raised[delay:])
    return raised
