"""Audio from files, pipes and archives."""

import io
import os
import re
import shlex
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, BadUtterance, KaldiError, Name, about
from kaldiext.io.audio_decoding import BLOCK, AudioFile
from kaldiext.io.audio_ffmpeg import FfmpegFile, ffmpeg_format
from kaldiext.io.tables import is_table

_STREAMED = 0x7FFF0000  # Programs that write to a pipe give a length of 0, or at least this.
_FLAC = re.compile(r"flac((?: +-[cds]+)+) +((?:[\w/.,+=@%-]|\\ )+|'[^']+') *\|")


@dataclass(frozen=True, eq=False)
class Audio:
    """A waveform with its sample rate, its source, and any warning from decoding it."""

    samples: Array  #: (samples, channels), on the scale of 16-bit integers.
    rate: int
    source: str  #: The audio's name in messages.
    warning: str = ""

    @property
    def seconds(self) -> float:
        return len(self.samples) / self.rate


def _plain_wav(data: bytes, source: str) -> Audio | None:
    """Read a 16-bit WAV file with a correct 44-byte header without copying, or return None."""
    if data[:4] + data[8:22] + data[34:40] != b"RIFFWAVEfmt \x10\0\0\0\1\0\x10\0data":
        return None
    channels, rate, _, width, _, size = struct.unpack("<HIIH6sI", data[22:44].ljust(22, b"\0"))
    if size != len(data) - 44 or width != 2 * channels or not (channels and rate):
        return None
    samples = np.frombuffer(data, "<i2", size // width * channels, 44)
    return Audio(samples.reshape(-1, channels), rate, source)


def decoder_for(file: IO[bytes]) -> AudioFile | FfmpegFile:
    """Return the decoder of a seekable file, by its content: ffmpeg for video and the like."""
    return FfmpegFile(file, form) if (form := ffmpeg_format(file)) else AudioFile(file)


def _decode_file(file: IO[bytes], source: str) -> Audio:
    with about(source):
        blocks, rates = zip(*(decoder := decoder_for(file)).blocks(), strict=True)
    samples = np.concatenate(blocks) if blocks[1:] else blocks[0]
    return Audio(samples, rates[0], source, decoder.warning and f"{source}: {decoder.warning}")


def decode_audio(data: bytes, source: str) -> Audio:
    """Decode an audio file's bytes, or raise a BadUtterance that names `source`."""
    return _plain_wav(data, source) or _decode_file(io.BytesIO(data), source)


def _next_wav(reader: _core.ByteReader) -> Iterator[bytes]:
    """Yield the bytes of the next WAV file in an archive, in blocks."""
    head = reader.read(8).tobytes()
    if head[:4] != b"RIFF":
        raise KaldiError("expected WAV audio, which starts with RIFF")
    size = int.from_bytes(head[4:], "little")
    yield head
    if 36 < size < _STREAMED:
        yield from (reader.read(min(BLOCK, size - i)).tobytes() for i in range(0, size, BLOCK))
    else:
        yield from iter(reader.some, b"")


def without_flac(name: Name) -> Name:
    """Return the FLAC file that a command such as "flac -cds a.flac |" decodes, or else `name`.

    The command then need not run, and flac need not even be installed.
    """
    if isinstance(name, str) and (match := _FLAC.fullmatch(name)) and {"c", "d"} <= set(match[1]):
        path = Path(shlex.split(match[2])[0])
        return path if path.is_file() else name
    return name


def audio_bytes(name: Name) -> Iterator[bytes]:
    """Yield the bytes of a wav.scp entry: a file, a command ending in |, or an archive offset."""
    try:
        reader = _core.ByteReader(without_flac(name))
        in_archive = re.search(":[0-9]+$", os.fspath(name)) and not os.path.exists(name)
        yield from _next_wav(reader) if in_archive else iter(reader.some, b"")
    except KaldiError as error:
        raise BadUtterance(str(error)) from None


def read_audio(name: Name) -> Audio:
    """Read and decode all the audio of a wav.scp entry."""
    source = str(without_flac(name))
    if os.path.isfile(source) and os.access(source, os.R_OK):
        with open(source, "rb") as file:
            if ffmpeg_format(file):  # A video's pictures need not fit in memory.
                return _decode_file(file, source)
    with about(source):
        data = b"".join(audio_bytes(name))
    return decode_audio(data, source)


def audio_table(specifier: str) -> Iterator[tuple[str, Callable[[], Audio]]]:
    """Yield each key of an audio table, with a function that any thread may call for its audio."""
    if not is_table(specifier):
        raise KaldiError(f"{specifier}: expected a table, such as scp:wav.scp")
    options, _, name = specifier.partition(":")
    if "scp" in options.split(","):
        for key, source in _core.read_script(name).items():
            yield key, partial(read_audio, source)
        return
    with about(specifier):
        reader = _core.ByteReader(name)
        while key := reader.key():
            with about(f"key {key!r}"):
                data = b"".join(_next_wav(reader))
            yield key, partial(decode_audio, data, name)
