"""Features of speech at a standard level, without its long silences.

`train`, `transcribe` and `align` compute features this way, and Kaldi's stages do not. The gain is
known only when the whole utterance has been seen, so it is applied to the filters' outputs. Dither
is added there too, after the gain, so that it cannot drown a faint recording. Pitch does not depend
on the gain, and is tracked in each utterance by itself.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Ints
from kaldiext.features.activity import find_activity
from kaldiext.features.cepstra import Extractor, Fbank, SpectralFrontEnd
from kaldiext.features.front_end import FrontEnd, StreamingExtractor
from kaldiext.features.mfcc_pitch import MfccPitch, PitchSignal, StreamingLowPass
from kaldiext.features.pipeline import check_values
from kaldiext.io.spool import Spool

NO_SPEECH = "it holds no speech, only silence or steady noise"
#: The standard power of speech over that of a dither of 1, which is 57 dB. It is the median of
#: LibriSpeech and of speechocean762 as 16-bit files.
_LEVEL = 5e5
_NOISE_FRAMES = 1024  # After so many, the dither repeats.
_BLOCK = 1 << 14  # Frames that are finished together.


class Spectrogram(NamedTuple):
    """Audio as the powers of its frames, with no dither."""

    powers: Array | Spool  #: (frames, filters + 1). The last column is the frame's energy.
    sounding: range  #: The frames that overlap none of the digital silence at each end.
    #: The same frames from a front end that is not spectral, whose features need the samples.
    features: Array | Spool | None = None
    pitch: PitchSignal | None = None  #: For a front end that has pitch.

    def part(self, first: int, last: int) -> "Spectrogram":
        """Return the frames from `first` to before `last`."""
        start, stop = max(self.sounding.start, first), min(self.sounding.stop, last)
        x = None if self.features is None else self.features[first:last]
        sounding = range(start - first, max(start, stop) - first)
        end = last if last < len(self.powers) else None  # Samples follow the last frame's start.
        pitch = None if self.pitch is None else self.pitch.part(first, end)
        return Spectrogram(self.powers[first:last], sounding, x, pitch)


class Speech(NamedTuple):
    """The features of the frames that are worth decoding. Each array has a row for each frame."""

    x: Array
    frames: Ints  #: The frames' indices in the spectrogram.
    loud: Array  #: True where there is surely speech. See Activity, for the next two too.
    moving: Array
    held: Array


def sounding_samples(wave: Array) -> range:
    """Return the samples from the first that is not zero to the last."""
    heard = wave != 0
    return range(int(heard.argmax()), len(wave) - int(heard[::-1].argmax()) if heard.any() else 0)


def filter_bank_for(front_end: FrontEnd) -> SpectralFrontEnd:
    """Return a spectral front end without its pitch, or else a filter bank at its frame rate."""
    if isinstance(front_end, MfccPitch):
        return front_end.mfcc
    if isinstance(front_end, SpectralFrontEnd):
        return front_end
    rate, hop = front_end.sample_frequency, round(front_end.shift * front_end.sample_frequency)
    shift = 1000 * (hop + 0.5) / rate  # Kaldi's options round down.
    return Fbank(sample_frequency=rate, frame_shift=shift, frame_length=max(shift, 25))


class SpeechExtractor:
    """Computes the features of an utterance's speech, without its long silences.

    Those of a spectral front end are also brought to a standard level. A model without mean
    normalisation has learnt its audio's own level; for that, give `levels` as False. Threads may
    share it.
    """

    def __init__(self, front_end: FrontEnd, levels: bool = True) -> None:
        self.front_end, self._levels = replace(front_end, dither=0), levels
        self._is_spectral = isinstance(front_end, SpectralFrontEnd)
        self._options = front_end = filter_bank_for(front_end)
        self._extractor = Extractor(replace(front_end, snip_edges=True, subtract_mean=False))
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
        bands, energy = self._extractor.filter(wave, [self._options.vtln_warp])
        powers = np.column_stack([bands if self._options.takes_power else bands**2, energy])
        if not np.isfinite(powers).all():
            check_values(powers)
        return powers

    def whole_frames(self, samples: range) -> range:
        """Return the frames that lie wholly within these samples."""
        last = (samples.stop - self.length) // self.shift
        return range(-(-samples.start // self.shift), max(last + 1, 0))

    def analyse(self, waves: Iterable[Array]) -> Spectrogram:
        """Analyse a recording of any length, which comes as consecutive stretches of samples."""
        front_end, rate, sounding = self.front_end, self.front_end.sample_frequency, list[int]()
        margin = math.ceil((front_end.context + front_end.offset) * self.rate)
        spectra = StreamingExtractor(self.powers, self.shift)
        own = StreamingExtractor(lambda wave: front_end.extract(wave, rate), self.shift, margin)
        mirrored = 0 if self._options.snip_edges else max(self.length // 2 - self.shift // 2, 0)
        low_band = StreamingLowPass(front_end) if isinstance(front_end, MfccPitch) else None
        for number, wave in enumerate(waves):
            if low_band:
                low_band.add(wave)
            if not self._is_spectral:
                own.add(wave)
            if not number:  # The spectrogram's first frame must be the front end's.
                wave = np.concatenate(
                    [wave[:mirrored][::-1], wave[round(front_end.offset * rate) :]]
                )
            done = spectra.start
            if found := sounding_samples(spectra.add(wave)):
                sounding = [*(sounding[:1] or [done + found.start]), done + found.stop]
        whole = Spectrogram(spectra.finish(), self.whole_frames(range(*sounding or [0])))
        if self._is_spectral:
            return whole._replace(pitch=low_band.finish()) if low_band else whole
        x, sounds = own.finish(), whole.sounding
        return Spectrogram(whole.powers, range(sounds.start, min(sounds.stop, len(x))), x)

    def spectrogram(self, wave: Array) -> Spectrogram:
        """Analyse one utterance. The digital silence at its ends is passed over, and stays 0."""
        if not self._is_spectral or isinstance(self.front_end, MfccPitch):
            return self.analyse([wave])
        frames = self.whole_frames(sounding_samples(wave)) or range(1)
        end = (frames.stop - 1) * self.shift + self.length
        powers = self.powers(wave[frames.start * self.shift : end])
        return Spectrogram(np.pad(powers, ((frames.start, 0), (0, 0))), frames)

    def speech(self, spectrogram: Spectrogram) -> Speech | None:
        """Compute one utterance's features. Returns None if it holds no speech."""
        sounding = spectrogram.sounding
        powers = spectrogram.powers[sounding.start : sounding.stop]
        if not (activity := find_activity(powers[:, :-1], self._white, self.rate)):
            return None
        frames = np.flatnonzero(activity.kept).astype(np.int32)
        if spectrogram.features is None:
            x = self._levelled(powers, frames, activity.level)
        else:
            check_values(x := spectrogram.features[sounding.start : sounding.stop][frames])
        if spectrogram.pitch is not None:
            x = np.hstack([x, spectrogram.pitch.features(sounding.stop)[sounding.start + frames]])
        marks = activity.loud[frames], activity.moving[frames], activity.held[frames]
        return Speech(x, frames + sounding.start, *marks)

    def _levelled(self, powers: Array, frames: Ints, levels: Array) -> Array:
        """Return the spectral features of some frames, after their gains and the dither."""
        # The dither is tied to the loudest frame, so that silence before it moves nothing.
        options, origin, parts = self._options, powers[:, -1].argmax(), []
        for block in (frames[i : i + _BLOCK] for i in range(0, len(frames), _BLOCK)):
            gains = self._level / levels[block, None] if self._levels else 1
            scaled = (powers[block] * gains).astype(np.float32)
            scaled += self._noise[(block - origin) % _NOISE_FRAMES]
            bands = scaled[:, :-1] if options.takes_power else np.sqrt(scaled[:, :-1])
            log_energy = self._extractor.log_energy(scaled[:, -1])
            parts += self._extractor.finish(bands, log_energy, [options.vtln_warp])
        x = np.concatenate(parts)
        return x - x.mean(axis=0) if options.subtract_mean else x
