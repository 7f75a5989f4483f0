"""Features of speech at a standard level, without its long silences.

`train`, `transcribe` and `align` compute features this way, and Kaldi's stages do not. The gain is
known only when the whole utterance has been seen, so it is applied to the filters' outputs. Dither
is added there too, after the gain, so that it cannot drown a faint recording.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Ints
from kaldiext.features.activity import find_activity
from kaldiext.features.cepstra import Extractor, FrontEnd
from kaldiext.features.pipeline import check_values

NO_SPEECH = "it holds no speech, only silence or steady noise"
#: The standard power of speech over that of a dither of 1, which is 57 dB. It is the median of
#: LibriSpeech and of speechocean762 as 16-bit files.
_LEVEL = 5e5
_NOISE_FRAMES = 1024  # After so many, the dither repeats.
_BLOCK = 1 << 14  # Frames that are finished together.


class Spectrogram(NamedTuple):
    """Audio as the powers of its frames, with no dither."""

    powers: Array  #: (frames, filters + 1). The last column is the frame's energy.
    sounding: range  #: The frames that overlap none of the digital silence at each end.

    def part(self, first: int, last: int) -> "Spectrogram":
        """Return the frames from `first` to before `last`."""
        start, stop = max(self.sounding.start, first), min(self.sounding.stop, last)
        return Spectrogram(self.powers[first:last], range(start - first, max(start, stop) - first))


class Speech(NamedTuple):
    """The features of the frames that are worth searching. Each array has a row for each."""

    x: Array
    frames: Ints  #: Their numbers in the spectrogram.
    loud: Array  #: These two are as an Activity has them.
    moving: Array


def sounding_samples(wave: Array) -> range:
    """Return the samples from the first that is not zero to the last."""
    heard = wave != 0
    return range(int(heard.argmax()), len(wave) - int(heard[::-1].argmax()) if heard.any() else 0)


class SpeechExtractor:
    """Computes features that do not depend on gain or on silence. Threads may share it.

    A model without mean normalisation has learnt its audio's own level. For that, give `levels` as
    False.
    """

    def __init__(self, front_end: FrontEnd, levels: bool = True) -> None:
        self.front_end, self._levels = replace(front_end, dither=0), levels
        self._extractor = Extractor(replace(self.front_end, snip_edges=True, subtract_mean=False))
        self.shift, self.length = map(
            front_end.samples, (front_end.frame_shift, front_end.frame_length)
        )
        self.rate = front_end.sample_frequency / self.shift  #: Frames a second.
        noise = np.zeros(self.length + (_NOISE_FRAMES - 1) * self.shift, np.float32)
        _core.add_dither(noise, 1.0, 0)
        unit = self.powers(noise)
        white = unit[:, :-1].mean(axis=0, dtype=np.float64)
        self._level, self._white = _LEVEL * float(white.sum()), white / white.sum()
        self._noise = unit * np.float32((front_end.dither or levels) ** 2)

    def powers(self, wave: Array) -> Array:
        """Return a Spectrogram's rows for the frames that lie wholly within the wave."""
        bands, energy = self._extractor.filter(wave, [self.front_end.vtln_warp])
        powers = np.column_stack([bands if self.front_end.takes_power else bands**2, energy])
        if not np.isfinite(powers).all():
            check_values(powers)
        return powers

    def whole_frames(self, samples: range) -> range:
        """Return the frames that lie wholly within these samples."""
        last = (samples.stop - self.length) // self.shift
        return range(-(-samples.start // self.shift), max(last + 1, 0))

    def spectrogram(self, wave: Array) -> Spectrogram:
        """Analyse a whole wave. The digital silence at its ends is passed over, and stays 0."""
        frames = self.whole_frames(sounding_samples(wave)) or range(1)
        end = (frames.stop - 1) * self.shift + self.length
        powers = self.powers(wave[frames.start * self.shift : end])
        return Spectrogram(np.pad(powers, ((frames.start, 0), (0, 0))), frames)

    def speech(self, spectrogram: Spectrogram) -> Speech | None:
        """Compute one utterance's features. Returns None if it holds no speech."""
        options, sounding = self.front_end, spectrogram.sounding
        powers = spectrogram.powers[sounding.start : sounding.stop]
        if not (activity := find_activity(powers[:, :-1], self._white, self.rate)):
            return None
        frames = np.flatnonzero(activity.kept).astype(np.int32)
        # The dither is tied to the loudest frame, so that silence before it moves nothing.
        origin, parts = powers[:, -1].argmax(), []
        for block in (frames[i : i + _BLOCK] for i in range(0, len(frames), _BLOCK)):
            gains = self._level / activity.level[block, None] if self._levels else 1
            scaled = (powers[block] * gains).astype(np.float32)
            scaled += self._noise[(block - origin) % _NOISE_FRAMES]
            bands = scaled[:, :-1] if options.takes_power else np.sqrt(scaled[:, :-1])
            log_energy = self._extractor.log_energy(scaled[:, -1])
            parts += self._extractor.finish(bands, log_energy, [options.vtln_warp])
        x = np.concatenate(parts)
        x = x - x.mean(axis=0) if options.subtract_mean else x
        return Speech(x, frames + sounding.start, activity.loud[frames], activity.moving[frames])
