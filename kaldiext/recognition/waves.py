"""Features of a whole recording, from its audio a minute at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kaldiext.base import Array, BadUtterance, KaldiError, about
from kaldiext.features.cepstra import Extractor, FrontEnd
from kaldiext.features.spectra import prepare_wave
from kaldiext.io.audio import Audio
from kaldiext.io.audio_streams import WINDOW, windows
from kaldiext.search.speech import SpeechDetector


class Sound(NamedTuple):
    frames: Array
    seconds: float
    evidence: Array  #: For speech, if there was a detector.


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
    """It takes any sample rate, and mixes channels unless one is chosen. Threads may share it."""

    def __init__(self, front_end: FrontEnd) -> None:
        self.front_end = replace(
            front_end, allow_downsample=True, allow_upsample=True, mix_channels=True, min_duration=0
        )
        self._extractor = Extractor(replace(self.front_end, snip_edges=True, subtract_mean=False))

    def read(
        self, audio: Iterable[Audio], channel: int | None, detector: SpeechDetector | None
    ) -> Sound:
        options = self.front_end
        shift, length = map(options.samples, (options.frame_shift, options.frame_length))
        margin = 0 if options.snip_edges else max(length // 2 - shift // 2, 0)
        frames, evidence, seconds = [], [np.zeros(0, np.float32)], 0.0
        rest: Array = np.zeros(0, np.float32)  # From the start of the next frame.
        for number, window in enumerate(audio):
            wave = prepare_wave(window, str(number), options, lambda warning: None, channel)
            seconds += window.seconds
            with about(window.source):
                if detector:
                    evidence.append(detector.evidence(wave))
                rest = np.concatenate([rest if number else wave[:margin][::-1], wave])
                frames.append(self._extractor.compute(rest, [options.vtln_warp])[0])
            rest = rest[len(frames[-1]) * shift :]
        if not frames:
            raise BadUtterance("it has no samples")
        return Sound(np.concatenate(frames), seconds, np.concatenate(evidence))
