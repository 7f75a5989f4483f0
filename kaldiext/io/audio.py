"""Audio from files, pipes and archives. libsndfile decodes it, once a WAV header is mended."""

import io
import os
import re
import shlex
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from mmap import mmap
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, BadUtterance, KaldiError, Name, about
from kaldiext.io.tables import is_table
from kaldiext.runtime.parallel import check_cancelled

_STREAMED = 0x7FFF0000  # Programs that write to a pipe give a length of 0, or at least this.
_BLOCK = 1 << 20  # Samples. A header's length is not trusted with more memory than that.
_FLAC = re.compile(r"flac((?: +-[cds]+)+) +((?:[\w/.,+=@%-]|\\ )+|'[^']+') *\|")


@dataclass(frozen=True, eq=False)
class Audio:
    samples: Array  #: (samples, channels), on the scale of 16-bit integers.
    rate: int
    source: str  #: For messages.
    warning: str = ""

    @property
    def seconds(self) -> float:
        return len(self.samples) / self.rate


def _is_chunk(data: bytes | mmap, place: int) -> bool:
    """Whether another chunk, a tag or the end comes here, and not more samples."""
    name, size = data[place : place + 4], int.from_bytes(data[place + 4 : place + 8], "little")
    fits = re.fullmatch(rb"[\w ]{4}", name) and place + size <= len(data)
    return bool(fits) or name[:3] in (b"TAG", b"ID3") or len(data) - place < 8


class WavLayout(NamedTuple):
    start: int  #: Of the samples, in bytes.
    size: int
    form: bytes  #: The start of the format chunk.
    header: bytes  #: All before the samples, with the true lengths.
    warning: str


def is_wav(data: bytes) -> bool:
    return data[:4] == b"RIFF" and data[8:12] == b"WAVE"


def wav_layout(data: bytes | mmap, source: str) -> WavLayout:
    place, form = 12, b""
    while place + 8 <= len(data):
        name, size = struct.unpack_from("<4sI", data, place)
        place += 8
        if name == b"data":
            break
        form = data[place : place + 16] if name == b"fmt " else form
        place += size + size % 2
    else:
        raise BadUtterance("the WAV header is cut short, or has no data chunk")
    actual, warning = len(data) - place, ""
    if size <= actual and (
        _is_chunk(data, place + size + size % 2) or _is_chunk(data, place + size)
    ):
        actual = size
    elif 0 < size < _STREAMED:
        warning = f"{source}: its header gives {size} bytes of audio, but all {actual} are read"
    sizes = [min(each, 2**32 - 1).to_bytes(4, "little") for each in (place + actual - 8, actual)]
    header = b"".join([b"RIFF", sizes[0], data[8 : place - 4], sizes[1]])
    return WavLayout(place, actual, form, header, warning)


def _read_wav(data: bytes, source: str) -> Audio:
    start, size, form, header, warning = wav_layout(data, source)
    tag, channels, rate, _, width, bits = struct.unpack("<HHIIHH", form.ljust(16, b"\0"))
    if (tag, bits, width) == (1, 16, 2 * channels) and channels and rate:
        samples = np.frombuffer(data, "<i2", size // width * channels, start)
        return Audio(samples.reshape(-1, channels), rate, source, warning)
    return _read_any(header + data[start : start + size], source, warning)


def decode_blocks(stored: IO[bytes], seconds: int = 0) -> Iterator[tuple[Array, int]]:
    """Samples and their rate. Each block but the last lasts `seconds`, if that is given."""
    import soundfile

    class Stream(soundfile.SoundFile):  # type: ignore[misc]
        def seekable(self) -> bool:
            return False  # It would seek after each read, which a streamed FLAC file cannot do.

    stored.seek(0)
    if not (start := stored.read(1024)):
        raise BadUtterance("it is empty")
    stored.seek(0)
    try:
        with Stream(stored, "r") as file:
            # Integers are the quickest to get, and 16 bits of them halve a long recording's memory.
            whole, total = file.subtype == "PCM_16", 0
            wanted = seconds * file.samplerate or _BLOCK // file.channels
            if wanted * file.channels > 256 * _BLOCK:
                raise BadUtterance(f"it claims {file.channels} channels at {file.samplerate} Hz")
            size = found = max(min(file.frames + 1, wanted), 1)
            while found == size:
                check_cancelled()
                block = file.read(size, "int32" if whole else "float32", always_2d=True)
                found, total = len(block), total + len(block)
                yield (block >> 16).astype(np.int16) if whole else block * 32768, file.samplerate
            if file.format == "FLAC" and total < file.frames < 2**40:
                raise BadUtterance(f"it is cut short, at sample {total} of {file.frames}")
    except soundfile.LibsndfileError as error:
        if start.startswith(b"NIST") and b"shorten" in start:
            raise BadUtterance("it is compressed by Shorten; pipe it through sph2pipe") from None
        raise BadUtterance(f"it cannot be read as audio ({error.error_string})") from None


def _read_any(data: bytes, source: str, warning: str = "") -> Audio:
    blocks, rates = zip(*decode_blocks(io.BytesIO(data)), strict=True)
    return Audio(np.concatenate(blocks) if blocks[1:] else blocks[0], rates[0], source, warning)


def decode_audio(data: bytes, source: str) -> Audio:
    """Raises BadUtterance, which names the source, if the bytes are not whole audio."""
    with about(source):
        return _read_wav(data, source) if is_wav(data) else _read_any(data, source)


def _next_wav(reader: _core.ByteReader) -> Iterator[bytes]:
    head = reader.read(8).tobytes()
    if head[:4] != b"RIFF":
        raise KaldiError("expected WAV audio, which starts with RIFF")
    size = int.from_bytes(head[4:], "little")
    yield head
    if 36 < size < _STREAMED:
        yield from (reader.read(min(_BLOCK, size - i)).tobytes() for i in range(0, size, _BLOCK))
    else:
        yield from iter(reader.some, b"")


def without_flac(name: Name) -> Name:
    """The usual command that only decodes a FLAC file need not run, nor even be installed."""
    if isinstance(name, str) and (match := _FLAC.fullmatch(name)) and {"c", "d"} <= set(match[1]):
        path = Path(shlex.split(match[2])[0])
        return path if path.is_file() else name
    return name


def audio_bytes(name: Name) -> Iterator[bytes]:
    """From what a line of wav.scp gives: a file, a command and a |, or a place in an archive."""
    try:
        reader = _core.ByteReader(without_flac(name))
        in_archive = re.search(":[0-9]+$", os.fspath(name)) and not os.path.exists(name)
        yield from _next_wav(reader) if in_archive else iter(reader.some, b"")
    except KaldiError as error:
        raise BadUtterance(str(error)) from None


def read_audio(name: Name) -> Audio:
    with about(source := str(without_flac(name))):
        data = b"".join(audio_bytes(name))
    return decode_audio(data, source)


def audio_table(specifier: str) -> Iterator[tuple[str, Callable[[], Audio]]]:
    """Each key, with a function that any thread may call for its audio."""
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
