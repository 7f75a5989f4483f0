"""Reading long audio a window at a time, so that it need not fit in memory."""

import os
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryFile, gettempdir
from typing import IO

import numpy as np

from kaldiext.base import Array, Name, about
from kaldiext.io.audio import Audio, audio_bytes, decoder_for, without_flac

WINDOW = 60  # Seconds that are read, normalised and scored together.


def _seekable(name: Name, folder: Path, files: ExitStack) -> IO[bytes]:
    """Open the audio's file. A command's output or a gzipped file is first copied into `folder`."""
    if os.path.isfile(path := without_flac(name)) and os.access(path, os.R_OK):
        file: IO[bytes] = files.enter_context(Path(path).open("rb"))  # noqa: SIM115
        if file.read(2) != b"\x1f\x8b":
            return file
    file = files.enter_context(TemporaryFile(dir=folder))  # noqa: SIM115
    file.writelines(audio_bytes(name))
    return file


def windows(blocks: Iterable[tuple[Array, int]], seconds: int, source: str) -> Iterator[Audio]:
    """Regroup (samples, rate) blocks as Audio windows, joining those under half of `seconds`."""
    held: list[Array] = []
    count = rate = 0
    for samples, rate in blocks:
        if 2 * min(count, len(samples)) >= seconds * rate or (
            count >= 1.5 * seconds * rate and 4 * len(samples) >= rate
        ):
            yield Audio(np.concatenate(held) if held[1:] else held[0], rate, source)
            held, count = [], 0
        held.append(samples)
        count += len(samples)
    if held:
        yield Audio(np.concatenate(held) if held[1:] else held[0], rate, source)


def stream_audio(name: Name, seconds: int, folder: Path) -> Generator[Audio, None, None]:
    """Read a wav.scp entry in windows of about `seconds`. Temporary files go in `folder`."""
    with about(name), ExitStack() as files:
        file = decoder_for(_seekable(name, folder, files))
        blocks = files.enter_context(closing(file.blocks(seconds)))
        for window in windows(blocks, seconds, str(name)):
            yield replace(window, warning=file.warning and f"{name}: {file.warning}")


def cut_audio(source: Name, spans: Sequence[tuple[float, float]]) -> Iterator[tuple[Array, int]]:
    """Yield the samples of each span of seconds, and their rate. Spans are in order of start."""
    with closing(stream_audio(source, WINDOW, Path(gettempdir()))) as windows:
        held, rate, first = (window := next(windows)).samples, window.rate, 0
        for start, end in ((round(a * rate), round(b * rate)) for a, b in spans):
            while first + len(held) < end and (window := next(windows, None)):  # type: ignore[assignment]
                passed = min(max(start - first, 0), len(held))
                held, first = np.concatenate([held[passed:], window.samples]), first + passed
            yield held[max(start - first, 0) : end - first], rate
