"""Reading a recording a minute at a time, and cutting its speech into pieces for the search."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from kaldiext.base import Array, BadUtterance, KaldiError
from kaldiext.features.front_end import FrontEnd, StreamingExtractor, prepare_wave
from kaldiext.features.levelling import Spectrogram, Speech, SpeechExtractor
from kaldiext.features.segmentation import (
    MOST_EVIDENCE,
    RATE,
    SegmentationOptions,
    find_segments,
    moving_mean,
)
from kaldiext.io.audio import Audio
from kaldiext.io.audio_streams import WINDOW, windows
from kaldiext.search.speech import SpeechDetector

_SEGMENTS = SegmentationOptions()
_BLOCK = 600  # Seconds. The speech of a longer stretch is found and levelled in parts.


def array_windows(samples: Any, rate: float) -> Iterator[Audio]:
    """Return an array of (samples,) or (samples, channels) as consecutive minutes of audio.

    Floats may reach 1, or be on the scale of 16-bit samples.
    """
    x = np.asarray(samples)
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or x.dtype.kind not in "iuf" or not 0 < x.shape[1] <= min(len(x), 64):
        raise KaldiError(
            f"audio is a path, or an array of (samples,) or (samples, channels), not {x.dtype} of "
            f"shape {np.shape(samples)}"
        )
    if not (1000 <= rate <= 1e6 and rate == int(rate)):
        raise KaldiError(f"sample_rate must be a whole number from 1,000 to 1,000,000, not {rate}")
    if x.dtype.kind == "u":
        x = x - 2.0 ** (8 * x.itemsize - 1)
    peak = max(-float(x.min()), float(x.max()))
    scale = 32768 if x.dtype.kind == "f" and peak <= 8 else 1 / 65536 if peak > 2**23 else 1
    size = WINDOW * int(rate)
    blocks = (x[i : i + size].astype(np.float32) * scale for i in range(0, len(x), size))
    return windows(((block, int(rate)) for block in blocks), WINDOW, "the array")


class WaveReader:
    """Reads audio of any sample rate for a front end, and finds the speech in it.

    Channels are mixed unless one is chosen. With `levels`, the speech is brought to a standard
    level. Threads may share it.
    """

    def __init__(self, front_end: FrontEnd, levels: bool = True) -> None:
        front_end = replace(
            front_end, allow_downsample=True, allow_upsample=True, mix_channels=True, min_duration=0
        )
        self._extractor = SpeechExtractor(front_end, levels)

    def read(
        self, audio: Iterable[Audio], channel: int | None, other: StreamingExtractor | None = None
    ) -> tuple[Spectrogram, float]:
        """Return a recording's spectrogram, and its seconds. `other` is given the samples too."""
        seconds, front_end = list[float](), self._extractor.front_end

        def waves() -> Iterator[Array]:
            for window in audio:
                seconds.append(window.seconds)
                yield (wave := prepare_wave(window, "", front_end, lambda _: None, channel))
                if other:
                    other.add(wave)
            if not seconds:
                raise BadUtterance("it has no samples")

        return self._extractor.analyse(waves()), sum(seconds)

    def speech(self, spectrogram: Spectrogram, first: int, last: int) -> Speech | None:
        """Return the speech of some of a recording's frames, if they hold any."""
        found = []
        for start, end in pairwise(self._block_edges(spectrogram, first, last)):
            if speech := self._extractor.speech(spectrogram.part(start, end)):
                found.append(speech._replace(frames=speech.frames + start))
        if found[1:]:
            return Speech(*map(np.concatenate, zip(*found, strict=True)))
        return found[0] if found else None

    def _block_edges(self, spectrogram: Spectrogram, first: int, last: int) -> Iterator[int]:
        """Yield the frames that divide a stretch into blocks, each at a quiet moment."""
        rate, last = self._extractor.rate, min(last, len(spectrogram.powers))
        yield first
        while last - first > 1.5 * _BLOCK * rate:
            first += round(_BLOCK * rate)
            power = spectrogram.powers[first : first + round(WINDOW * rate)][:, -1]
            yield (first := first + int(moving_mean(power, round(0.2 * rate)).argmin()))
        yield last

    def pieces(
        self, spectrogram: Spectrogram, first: int, last: int,
        detector: Callable[[], SpeechDetector],
    ) -> list[Speech]:  # fmt: skip
        """Return the `speech` in pieces that are short enough to decode, each at its own level."""
        whole, rate = self.speech(spectrogram, first, last), self._extractor.rate
        if not whole or len(whole.x) <= _SEGMENTS.max_length * rate:
            return [whole] if whole else []
        first, last = int(whole.frames[0]), int(whole.frames[-1]) + 1
        del whole
        evidence = np.full(last - first, -MOST_EVIDENCE, np.float32)
        minutes = max(round(len(evidence) / rate / WINDOW), 1)
        for start, end in pairwise(np.linspace(first, last, minutes + 1, dtype=int).tolist()):
            if found := self.speech(spectrogram, start, end):
                evidence[found.frames - first] = detector().frame_evidence(found.x, found.moving)
        evidence = evidence[(np.arange(int(len(evidence) * RATE / rate)) * rate / RATE).astype(int)]
        spans = first + (np.array(find_segments(evidence, _SEGMENTS)) * rate / RATE).round()
        pieces = (self.speech(spectrogram, start, end) for start, end in spans.astype(int).tolist())
        return [piece for piece in pieces if piece]
