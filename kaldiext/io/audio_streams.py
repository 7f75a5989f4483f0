"""Long audio, a piece at a time."""

import mmap
import os
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np

from kaldiext.base import about
from kaldiext.io.audio import Audio, audio_bytes, decode_blocks, is_wav, wav_layout, without_flac

_PACKED = (b"fLaC", b"OggS", b"NIST", b"FORM")  # Such a file needs no mending.


def _seekable(name: str, folder: Path, files: ExitStack) -> tuple[IO[bytes], str]:
    """The audio as a file that libsndfile can read, and any warning.

    What comes from a command, or needs its header mended, is copied to a file in `folder`.
    """
    if os.path.isfile(path := without_flac(name)) and os.access(path, os.R_OK):
        file: IO[bytes] = files.enter_context(Path(path).open("rb"))  # noqa: SIM115
        if (start := file.read(12))[:4] in _PACKED:
            return file, ""
        if is_wav(start):
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
                layout = wav_layout(data, name)
                if layout.header[8:] == data[8 : layout.start]:
                    return file, layout.warning
    file = files.enter_context(TemporaryFile(dir=folder))  # noqa: SIM115
    file.writelines(audio_bytes(name))
    file.seek(0)
    if not is_wav(file.read(12)):
        return file, ""
    with mmap.mmap(file.fileno(), 0) as data:
        layout = wav_layout(data, name)
        data[: layout.start] = layout.header
    return file, layout.warning


def stream_audio(name: str, seconds: int, folder: Path) -> Iterator[Audio]:
    """As read_audio, in pieces of `seconds`. A last one of under half that joins the one before."""
    with about(name), ExitStack() as files:
        file, warning = _seekable(name, folder, files)
        held: list[Audio] = []
        for samples, rate in decode_blocks(file, seconds):
            if held and 2 * len(samples) < seconds * rate:
                samples = np.concatenate([held.pop().samples, samples])
            yield from held
            held = [Audio(samples, rate, name, warning)]
        yield from held
