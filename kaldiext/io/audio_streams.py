"""Reading long audio a window at a time, so that it need not fit in memory."""

import os
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np

from kaldiext.base import Array, Name, about
from kaldiext.io.audio import Audio, audio_bytes, without_flac
from kaldiext.io.audio_decoding import AudioFile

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
        file = AudioFile(_seekable(name, folder, files))
        for window in windows(file.blocks(seconds), seconds, str(name)):
            yield replace(window, warning=file.warning and f"{name}: {file.warning}")
