"""Audio from files, pipes and archives. libsndfile decodes it, once a WAV header is mended."""

import io
import os
import re
import shlex
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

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


def _is_chunk(data: bytes, place: int) -> bool:
    """Whether another chunk, a tag or the end comes here, and not more samples."""
    name, size = data[place : place + 4], int.from_bytes(data[place + 4 : place + 8], "little")
    fits = re.fullmatch(rb"[\w ]{4}", name) and place + size <= len(data)
    return bool(fits) or name[:3] in (b"TAG", b"ID3") or len(data) - place < 8


def _read_wav(data: bytes, source: str) -> Audio:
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
    tag, channels, rate, _, width, bits = struct.unpack("<HHIIHH", form.ljust(16, b"\0"))
    if (tag, bits, width) == (1, 16, 2 * channels) and channels and rate:
        samples = np.frombuffer(data, "<i2", actual // width * channels, place)
        return Audio(samples.reshape(-1, channels), rate, source, warning)
    sizes = [min(each, 2**32 - 1).to_bytes(4, "little") for each in (place + actual - 8, actual)]
    mended = [b"RIFF", sizes[0], data[8 : place - 4], sizes[1], data[place : place + actual]]
    return _read_any(b"".join(mended), source, warning)


def _read_any(data: bytes, source: str, warning: str = "") -> Audio:
    import soundfile

    class Stream(soundfile.SoundFile):  # type: ignore[misc]
        def seekable(self) -> bool:
            return False  # It would seek after each read, which a streamed FLAC file cannot do.

    try:
        with Stream(io.BytesIO(data)) as file:
            # Integers are the quickest to get, and 16 bits of them halve a long recording's memory.
            whole, blocks = file.subtype == "PCM_16", list[Array]()
            size = max(min(file.frames + 1, _BLOCK // file.channels), 1)
            while not blocks or len(blocks[-1]) == size:
                check_cancelled()
                block = file.read(size, "int32" if whole else "float32", always_2d=True)
                blocks.append((block >> 16).astype(np.int16) if whole else block * 32768)
            samples = np.concatenate(blocks) if blocks[1:] else blocks[0]
            if file.format == "FLAC" and len(samples) < file.frames < 2**40:
                raise BadUtterance(f"it is cut short, at sample {len(samples)} of {file.frames}")
            return Audio(samples, file.samplerate, source, warning)
    except soundfile.LibsndfileError as error:
        if data.startswith(b"NIST") and b"shorten" in data[:1024]:
            raise BadUtterance("it is compressed by Shorten; pipe it through sph2pipe") from None
        raise BadUtterance(f"it cannot be read as audio ({error.error_string})") from None


def decode_audio(data: bytes, source: str) -> Audio:
    """Raises BadUtterance, which names the source, if the bytes are not whole audio."""
    with about(source):
        if not data:
            raise BadUtterance("it is empty")
        is_wav = data[:4] == b"RIFF" and data[8:12] == b"WAVE"
        return _read_wav(data, source) if is_wav else _read_any(data, source)


def _next_wav(reader: _core.ByteReader) -> bytes:
    head = reader.read(8).tobytes()
    if head[:4] != b"RIFF":
        raise KaldiError("expected WAV audio, which starts with RIFF")
    size = int.from_bytes(head[4:], "little")
    return head + (reader.read(size).tobytes() if 36 < size < _STREAMED else reader.rest())


def _without_flac(name: str) -> Name:
    """The usual command that only decodes a FLAC file need not run, nor even be installed."""
    if (match := _FLAC.fullmatch(name)) and {"c", "d"} <= set(match[1]):
        path = Path(shlex.split(match[2])[0])
        return path if path.is_file() else name
    return name


def read_audio(name: str) -> Audio:
    """From what a line of wav.scp gives: a file, a command and a |, or a place in an archive."""
    source = _without_flac(name)
    try:
        reader = _core.ByteReader(source)
        in_archive = re.search(":[0-9]+$", name) and not os.path.exists(name)
        data = _next_wav(reader) if in_archive else reader.rest()
    except KaldiError as error:
        raise BadUtterance(f"{source}: {error}") from None
    return decode_audio(data, str(source))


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
                data = _next_wav(reader)
            yield key, partial(decode_audio, data, name)
