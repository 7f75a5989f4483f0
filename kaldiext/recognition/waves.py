"""A whole recording's spectrogram, from its audio a minute at a time, and its speech."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from kaldiext.base import Array, BadUtterance, KaldiError, about
from kaldiext.features.cepstra import FrontEnd
from kaldiext.features.levelling import Spectrogram, Speech, SpeechExtractor, sounding_samples
from kaldiext.features.segmentation import MOST_EVIDENCE, RATE, SegmentationOptions, find_segments
from kaldiext.features.spectra import prepare_wave
from kaldiext.io.audio import Audio
from kaldiext.io.audio_streams import WINDOW, windows
from kaldiext.search.speech import SpeechDetector

_SEGMENTS = SegmentationOptions()


def array_windows(samples: Any, rate: float) -> Iterator[Audio]:
    """From (samples,) or (samples, channels). Floats reach 1, or else the scale of 16 bits."""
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
    blocks = (
        x[first : first + size].astype(np.float32) * scale for first in range(0, len(x), size)
    )
    return windows(((block, int(rate)) for block in blocks), WINDOW, "the array")


class WaveReader:
    """Reads audio of any sample rate, and mixes its channels unless one is chosen.

    Threads may share it. `levels` is as a SpeechExtractor takes it.
    """

    def __init__(self, front_end: FrontEnd, levels: bool = True) -> None:
        self.front_end = replace(
            front_end, allow_downsample=True, allow_upsample=True, mix_channels=True, min_duration=0
        )
        self._extractor = SpeechExtractor(self.front_end, levels)

    def read(self, audio: Iterable[Audio], channel: int | None) -> tuple[Spectrogram, float]:
        """Return a recording's spectrogram, and its seconds."""
        extractor, options = self._extractor, self._extractor.front_end
        margin = 0 if options.snip_edges else max(extractor.length // 2 - extractor.shift // 2, 0)
        powers, sounding, done, seconds = [], list[int](), 0, 0.0
        rest: Array = np.zeros(0, np.float32)  # From the start of the next frame.
        for number, window in enumerate(audio):
            wave = prepare_wave(window, "", options, lambda warning: None, channel)
            rest = np.concatenate([rest if number else wave[:margin][::-1], wave])
            with about(window.source):
                powers.append(extractor.powers(rest))
            if own := sounding_samples(rest):
                sounding = [*(sounding[:1] or [done + own.start]), done + own.stop]
            used = len(powers[-1]) * extractor.shift
            rest, done, seconds = rest[used:], done + used, seconds + window.seconds
        if not powers:
            raise BadUtterance("it has no samples")
        frames = extractor.whole_frames(range(*sounding or [0]))
        return Spectrogram(np.concatenate(powers), frames), seconds

    def speech(self, spectrogram: Spectrogram, first: int, last: int) -> Speech | None:
        """Return the speech of some of a recording's frames, if they hold any."""
        found = self._extractor.speech(spectrogram.part(first, last))
        return found and found._replace(frames=found.frames + first)

    def pieces(
        self, spectrogram: Spectrogram, first: int, last: int,
        detector: Callable[[], SpeechDetector],
    ) -> list[Speech]:  # fmt: skip
        """As `speech`, in pieces that are short enough to decode. Each has its own level."""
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
