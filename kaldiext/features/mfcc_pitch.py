"""A front end of MFCCs with pitch features after them, for tonal languages."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kaldiext.base import Array, KaldiError
from kaldiext.features.cepstra import Extractor, Mfcc
from kaldiext.features.front_end import StreamingExtractor
from kaldiext.features.pitch import (
    PitchOptions,
    ProcessPitchOptions,
    low_pass,
    process_pitch,
    track_pitch,
)
from kaldiext.io.spool import Spool
from kaldiext.runtime.options import given

_FRAMING = "sample_frequency", "frame_length", "frame_shift", "snip_edges"


@dataclass(frozen=True, kw_only=True)
class MfccPitch(Mfcc):
    """MFCCs and then the pitch columns that `processing` chooses, as make_mfcc_pitch.sh gives them.

    The pitch has the MFCCs' frames, so `pitch` need not repeat their sample frequency, frame
    length, frame shift and `snip_edges`. `subtract_mean` applies to the MFCCs alone.
    """

    pitch: PitchOptions = PitchOptions()  # noqa: RUF009
    processing: ProcessPitchOptions = ProcessPitchOptions()  # noqa: RUF009

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in sorted(given(self.pitch).intersection(_FRAMING)):
            if getattr(self.pitch, name) != getattr(self, name):
                raise KaldiError(f"--{name.replace('_', '-')} differs between the MFCCs and pitch")
        if not math.isclose(self.tracking.hop / self.tracking.resample_frequency, self.shift):
            raise KaldiError(
                "the MFCCs and pitch would drift apart: --frame-shift must be a whole number of "
                "samples at both --sample-frequency and --resample-frequency"
            )

    @cached_property
    def tracking(self) -> PitchOptions:
        """The options in `pitch`, with the MFCCs' framing."""
        chosen = {name: getattr(self.pitch, name) for name in given(self.pitch)}
        return PitchOptions(**chosen | {name: getattr(self, name) for name in _FRAMING})

    @cached_property
    def mfcc(self) -> Mfcc:
        """The same front end without pitch."""
        names = given(self).intersection(field.name for field in fields(Mfcc))
        return Mfcc(**{name: getattr(self, name) for name in names})

    @cached_property
    def extractor(self) -> Extractor:
        return _PitchExtractor(self)

    def pitch_columns(self, signal: Array, frames: int) -> Array:
        """Return the pitch features of an utterance's first `frames`, from its `low_pass`."""
        return process_pitch(track_pitch(signal, self.tracking, frames), self.processing)[:frames]


class _PitchExtractor(Extractor):
    """Computes MFCCs at each warp factor, and pastes the same pitch features after each."""

    front_end: MfccPitch

    def compute(self, wave: Array, warps: Sequence[float]) -> list[Array]:
        xs, signal = super().compute(wave, warps), low_pass(wave, self.front_end.tracking)
        pitch = self.front_end.pitch_columns(signal, len(xs[0]))
        return [np.hstack([x, pitch]) for x in xs]


class PitchSignal(NamedTuple):
    """A recording's low-passed signal, from which each utterance's own pitch can be computed."""

    front_end: MfccPitch
    rows: Array | Spool  #: The samples from each frame to the next. Zeros fill out the last row.
    size: int  #: The number of samples.

    def part(self, first: int, last: int | None) -> "PitchSignal":
        """Return the signal from the frame `first` to before `last`, or to the end for None."""
        rows, hop = self.rows[first:last], self.front_end.tracking.hop
        return PitchSignal(self.front_end, rows, min(self.size - first * hop, rows.size))

    def features(self, frames: int) -> Array:
        """Return the pitch columns of the first `frames`, taking the signal as one utterance."""
        return self.front_end.pitch_columns(self.rows[:].ravel()[: self.size], frames)


class StreamingLowPass:
    """Makes a PitchSignal from consecutive stretches of audio, with no seams."""

    def __init__(self, front_end: MfccPitch) -> None:
        self._front_end, options, self._samples = front_end, front_end.tracking, 0

        def rows(wave: Array) -> Array:
            signal = low_pass(wave, options)
            return np.pad(signal, (0, -len(signal) % options.hop)).reshape(-1, options.hop)

        reach = options.lowpass_filter_width / (2 * options.lowpass_cutoff)  # In seconds.
        margin = math.ceil(reach / front_end.shift) + 1
        self._rows = StreamingExtractor(rows, front_end.samples(front_end.frame_shift), margin)

    def add(self, wave: Array) -> None:
        """Take the next stretch."""
        self._rows.add(wave)
        self._samples += len(wave)

    def finish(self) -> PitchSignal:
        """Return the signal of all the audio. Call it once, after the last stretch."""
        options = self._front_end.tracking
        size = math.ceil(self._samples * options.resample_frequency / options.sample_frequency)
        return PitchSignal(self._front_end, self._rows.finish(), size)
