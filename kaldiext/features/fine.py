"""Cepstra with a short window and a small step, by which boundaries are placed."""

import numpy as np

from kaldiext import _core
from kaldiext.base import Array
from kaldiext.features.cepstra import Mfcc

_WINDOW, _STEP = 12.0, 5.0  # Milliseconds.
# The speech's power over that of a floor of white noise, which is 27 dB. Without it, a logarithm
# follows a sound's fading tail, and the room's echo, long after the phone has ended.
_RANGE = 500.0
_LEVEL_FRAMES = 600  # The speech's power is measured on about so many at a time.
_LEAST_RATE = 4000  # Below this, such a window has too few samples for a spectrum.


class FineCepstra:
    """Computes cepstra in two steps, so that each stretch of a recording can have its own gain.

    Threads may share it.
    """

    def __init__(self, rate: float) -> None:
        bins = 23 if rate >= 8000 else 13
        self._mfcc = mfcc = Mfcc(
            sample_frequency=rate, frame_length=_WINDOW, frame_shift=_STEP, num_mel_bins=bins,
            use_energy=False, cepstral_lifter=0,
        )  # fmt: skip
        #: The samples and the seconds from one frame to the next, and the first frame's time.
        self.hop, self.shift, self.offset = mfcc.samples(_STEP), mfcc.shift, mfcc.lag
        _core.add_dither(noise := np.zeros(round(rate), np.float32), 1.0, 0)
        white = self.bands(noise).mean(axis=0)
        self._floor = white / (_RANGE * white.sum())

    @classmethod
    def for_rate(cls, rate: float) -> "FineCepstra | None":
        """Return the extractor for a sample rate, or None if that is too low."""
        return cls(rate) if rate >= _LEAST_RATE else None

    def bands(self, wave: Array) -> Array:
        """Return the mel filters' outputs for each frame of a wave."""
        return self._mfcc.extractor.filter(wave, [1.0])[0]

    def cepstra(self, bands: Array) -> Array:
        """Return the cepstra of some speech's `bands`, whatever their gain."""
        power, blocks = bands.sum(axis=1), max(round(len(bands) / _LEVEL_FRAMES), 1)
        levels = [np.quantile(block, 0.9) for block in np.array_split(power, blocks)]
        places = (np.arange(len(bands)) + 0.5) * blocks / len(bands) - 0.5
        logs = np.interp(places, range(blocks), np.log(np.maximum(levels, 1e-30)))
        gains = np.exp(-logs).astype(np.float32)[:, None]
        return self._mfcc.finish(bands * gains + self._floor, power, 1.0)
