"""Long audio, a piece at a time."""

import mmap
import os
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np

from kaldiext.base import Array, Name, about
from kaldiext.io.audio import Audio, audio_bytes, decode_blocks, is_wav, wav_layout, without_flac

WINDOW = 60  # Seconds that are read, normalised and scored together.
_PACKED = (b"fLaC", b"OggS", b"NIST", b"FORM")  # Such a file needs no mending.


def _seekable(name: Name, folder: Path, files: ExitStack) -> tuple[IO[bytes], str]:
    """The audio as a file that libsndfile can read, and any warning.

    What comes from a command, or needs its header mended, is copied to a file in `folder`.
    """
    if os.path.isfile(path := without_flac(name)) and os.access(path, os.R_OK):
        file: IO[bytes] = files.enter_context(Path(path).open("rb"))  # noqa: SIM115
        if (start := file.read(12))[:4] in _PACKED:
            return file, ""
        if is_wav(start):
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
                layout = wav_layout(data, str(name))
                if layout.header[8:] == data[8 : layout.start]:
                    return file, layout.warning
    file = files.enter_context(TemporaryFile(dir=folder))  # noqa: SIM115
    file.writelines(audio_bytes(name))
    file.seek(0)
    if not is_wav(file.read(12)):
        return file, ""
    with mmap.mmap(file.fileno(), 0) as data:
        layout = wav_layout(data, str(name))
        data[: layout.start] = layout.header
    return file, layout.warning


def windows(
    blocks: Iterable[tuple[Array, int]], seconds: int, source: str, warning: str = ""
) -> Iterator[Audio]:
    """From samples and their rate. A last block of under half `seconds` joins the one before."""
    held: list[Audio] = []
    for samples, rate in blocks:
        if held and 2 * len(samples) < seconds * rate:
            samples = np.concatenate([held.pop().samples, samples])
        yield from held
        held = [Audio(samples, rate, source, warning)]
    yield from held


def stream_audio(name: Name, seconds: int, folder: Path) -> Generator[Audio, None, None]:
    """As read_audio, in `windows` of `seconds`."""
    with about(name), ExitStack() as files:
        file, warning = _seekable(name, folder, files)
        yield from windows(decode_blocks(file, seconds), seconds, str(name), warning)
