"""Files that are a header and then samples: WAV, RF64, Wave64, AIFF, CAF, AU and NIST SPHERE."""

import re
import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

from kaldiext.base import BadUtterance
from kaldiext.io.containers.streams import FileBytes, Stream

_CUT_SHORT = "its header is cut short, or has no audio after it"
_MOST_HEADER = 1 << 28  # Bytes.
#: How a file of audio starts, for finding one that was joined to the end of another.
_ANY_START = re.compile(
    rb"(RIFF|RIFX|RF64|BW64)....WAVE|FORM....AIF|riff\x2e\x91|caff\0\x01|NIST_1A|fLaC[\0\x80]\0\0"
    rb"|OggS\0\x02|\.snd\0\0",
    re.S,
)


class _Chunks(NamedTuple):
    """Reads the chunks of a RIFF-like format, given the layout of their headers."""

    head: str  #: The struct format of a name and a size.
    alignment: int = 2
    counts_head: bool = False

    def walk(self, data: FileBytes, place: int) -> Iterator[tuple[bytes, int, int]]:
        """Yield each chunk's name, and the start and the stated size of its content."""
        width = struct.calcsize(self.head)
        while len(head := data.at(place, width)) == width:
            name, size = struct.unpack(self.head, head)
            size = max(size - width * self.counts_head, 0)
            yield name[:4], place + width, size
            place += width + size + -size % self.alignment

    def find(self, data: FileBytes, place: int, wanted: bytes) -> dict[bytes, tuple[int, int]]:
        """Return the start and size of each chunk as far as the `wanted` one."""
        found: dict[bytes, tuple[int, int]] = {}
        for number, (name, start, size) in enumerate(self.walk(data, place)):
            if start - place > _MOST_HEADER or number > 10_000:
                break
            found.setdefault(name, (start, size))
            if name == wanted:
                return found
        raise BadUtterance(_CUT_SHORT)


_LITTLE, _BIG = _Chunks("<4sI"), _Chunks(">4sI")
_WAVE64, _CAF = _Chunks("<16sQ", 8, True), _Chunks(">4sQ", 1)


class _Header(NamedTuple):
    """What a file's header says of its samples, and a way to rewrite it for another size."""

    start: int  #: The offset of the samples in the file.
    size: int  #: The samples' size in bytes, as the header states it.
    chunks: _Chunks | None  #: The layout of chunks, if any may follow the samples.
    rewritten: Callable[[int], bytes]  #: Gives the header for another size.


def _patched(data: FileBytes, first: int, last: int, *changes: tuple[int, str, int]) -> bytes:
    """Return bytes `first` to `last`, with each (file offset, struct format, value) packed in."""
    header = bytearray(data.at(first, last - first))
    try:
        for place, form, value in changes:
            struct.pack_into(form, header, place - first, value)
    except struct.error:
        raise BadUtterance("its header is wrong, and it is too long for its format") from None
    return bytes(header)


def _wav(data: FileBytes, first: int) -> _Header:
    kind = data.at(first, 4)
    chunks = _BIG if kind == b"RIFX" else _LITTLE
    found, form = chunks.find(data, first + 12, b"data"), chunks.head[0] + "I"
    start, size = found[b"data"]
    if b"ds64" in found and size == 2**32 - 1:
        size = int.from_bytes(data.at(found[b"ds64"][0] + 8, 8), "little")
    elif size and (wraps := (data.size - start - size) >> 32) > 0:
        size += wraps << 32 if size < 2**32 - 1 else 0  # The length has overflowed its 32 bits.

    def rewritten(size: int) -> bytes:
        if kind == b"RIFX" or (kind == b"RIFF" and start - first + size < 2**32):
            total = start - first - 8 + size
            return _patched(data, first, start, (first + 4, form, total), (start - 4, form, size))
        layout = data.at(*found.get(b"fmt ", (0, 0)))
        layout = struct.pack("<4sI", b"fmt ", len(layout)) + layout + bytes(len(layout) % 2)
        sizes = struct.pack("<4sIQQQI", b"ds64", 28, 48 + len(layout) + size, size, 0, 0)
        return b"RF64\xff\xff\xff\xffWAVE" + sizes + layout + b"data\xff\xff\xff\xff"

    return _Header(start, size, chunks, rewritten)


def _wave64(data: FileBytes, first: int) -> _Header:
    start, size = _WAVE64.find(data, first + 40, b"data")[b"data"]

    def rewritten(size: int) -> bytes:
        total = first + 16, "<Q", start - first + size
        return _patched(data, first, start, total, (start - 8, "<Q", size + 24))

    return _Header(start, size, _WAVE64, rewritten)


def _aiff(data: FileBytes, first: int) -> _Header:
    chunk, size = _BIG.find(data, first + 12, b"SSND")[b"SSND"]
    start = chunk + 8

    def rewritten(size: int) -> bytes:
        total = first + 4, ">I", start - first - 8 + size
        return _patched(data, first, start, total, (chunk - 4, ">I", size + 8))

    return _Header(start, max(size - 8, 0), _BIG, rewritten)


def _caf(data: FileBytes, first: int) -> _Header:
    chunk, size = _CAF.find(data, first + 8, b"data")[b"data"]

    def rewritten(size: int) -> bytes:
        return _patched(data, first, chunk + 4, (chunk - 8, ">Q", size + 4))

    return _Header(chunk + 4, max(size - 4, 0), _CAF, rewritten)


def _au(data: FileBytes, first: int) -> _Header:
    offset, size = struct.unpack(">II", data.at(first + 4, 8).ljust(8, b"\0"))
    if not 24 <= offset <= _MOST_HEADER:
        raise BadUtterance(_CUT_SHORT)
    unknown = first + 8, ">I", 2**32 - 1
    start = first + offset
    return _Header(start, size, None, lambda size: _patched(data, first, start, unknown))


def _sphere(data: FileBytes, first: int) -> _Header:
    if not (length := re.match(rb"NIST_1A\s+([0-9]{2,7})\s", data.at(first, 32))):
        raise BadUtterance(_CUT_SHORT)
    header, size = data.at(first, int(length[1])), 1
    if b"shorten" in header:
        raise BadUtterance("it is compressed by Shorten; pipe it through sph2pipe")
    for name in (b"sample_count", b"sample_n_bytes", b"channel_count"):
        value = re.search(name + rb" -\w+ ([0-9]{1,18})", header)
        size *= int(value[1]) if value else name != b"sample_count"
    return _Header(first + int(length[1]), size, None, lambda size: header)  # libsndfile measures.


_FORMATS: dict[bytes, Callable[[FileBytes, int], _Header]] = {
    **dict.fromkeys((b"RIFF", b"RIFX", b"RF64", b"BW64"), _wav),
    **{b"riff": _wave64, b"FORM": _aiff, b"caff": _caf, b".snd": _au, b"NIST": _sphere},
}


def starts_audio(data: FileBytes, place: int) -> bool:
    """Tell whether a file of audio, other than MPEG, starts here."""
    return bool(_ANY_START.match(data.at(place, 12)))


def is_pcm(data: FileBytes, place: int) -> bool:
    """Tell whether a file in one of this module's formats starts at `place`."""
    return data.at(place, 4) in _FORMATS and starts_audio(data, place)


def _is_placeholder(size: int) -> bool:
    """Tell whether a header's size is a dummy, as from a program that was writing to a pipe."""
    return not size or 0x7F000000 <= size <= 2**31 or 0xFFFF0000 <= size < 2**32 or size > 2**62


def _end_of_file(data: FileBytes, place: int, chunks: _Chunks | None) -> int | None:
    """Return where the chunks and tags after the samples end, or None if more samples follow."""

    def ends(place: int) -> bool:
        return data.size - (after := data.after_tags(place)) < 8 or starts_audio(data, after)

    end = place if ends(place) else None
    for name, start, size in chunks.walk(data, place) if chunks and end is None else ():
        if not re.fullmatch(rb"[\w ()]{4}", name) or start + size > data.size + 8:
            break
        end = min(start + size + -size % chunks.alignment, data.size)  # type: ignore[union-attr]
        if ends(end):
            break
    return end


def pcm_streams(data: FileBytes, first: int) -> tuple[list[Stream], int]:
    """Return the stream that starts at `first`, and where its file ends.

    If more samples follow than the header states, they are all taken.
    """
    start, size, chunks, rewritten = _FORMATS[data.at(first, 4)](data, first)
    if (present := data.size - start) < 0:
        raise BadUtterance(_CUT_SHORT)
    padded = size + -size % chunks.alignment if chunks else size
    for place in (start + padded, start + size) if size <= present else ():
        if (end := _end_of_file(data, place, chunks)) is not None:
            if not size and end < data.size:  # A pipe may repeat its header.
                return [], end
            # Only AIFF and CAF may describe their samples after them.
            rest = range(start + size, end if data.at(first, 4) in (b"FORM", b"caff") else 0)
            parts: list[bytes | range] = [rewritten(size), range(start, start + size)]
            return [Stream([range(first, end)] if rest else parts)], end
    promised = 1 if _is_placeholder(size) or not present else size / present
    return [Stream([rewritten(present), range(start, data.size)], promised)], data.size
