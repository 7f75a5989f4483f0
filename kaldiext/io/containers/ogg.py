"""Ogg files: chained streams, damaged pages and missing ends."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from zlib_ng import zlib_ng

from kaldiext.base import BadUtterance
from kaldiext.io.containers.streams import FileBytes, Stream
from kaldiext.runtime.parallel import check_cancelled

_HEAD = struct.Struct("<4sxBqIIIB")
_FIRST, _LAST = 2, 4  # Flags of a stream's pages.
_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_MOST_GAP = 3600  # Seconds. A page that claims to be later than this is not believed.


class _Page(NamedTuple):
    """An Ogg page's range of bytes in the file, and the fields of its header."""

    place: range
    flags: int
    granule: int  #: The number of samples up to the page's end, or -1 if no packet ends on it.
    serial: int
    number: int


def _checksum(page: bytes) -> int:
    """Return a page's Ogg CRC, which is zlib's with each byte's bits reversed and no inversion."""
    value = zlib_ng.crc32(page.translate(_REVERSED), 2**32 - 1) ^ (2**32 - 1)
    return int.from_bytes(value.to_bytes(4, "little").translate(_REVERSED), "big")


def _pages(data: FileBytes, place: int) -> Iterator[_Page]:
    """Yield the Ogg pages from `place` onward whose checksums are right."""
    while len(head := data.at(place, _HEAD.size + 255)) >= _HEAD.size:
        check_cancelled()
        mark, flags, granule, serial, number, checksum, count = _HEAD.unpack_from(head)
        size = _HEAD.size + count + sum(head[_HEAD.size : _HEAD.size + count])
        page = data.at(place, size) if mark == b"OggS" else b""
        if page and _checksum(page[:22] + bytes(4) + page[26:]) == checksum:
            yield _Page(range(place, place + size), flags, granule, serial, number)
            place += size
        else:
            place = data.find(b"OggS", place + 1)


def _clock(data: FileBytes, first: _Page) -> tuple[int, int]:
    """Return the granules in a second, and those before the first sample."""
    page = data.at(first.place.start, len(first.place))
    packet = page[_HEAD.size + page[_HEAD.size - 1] :]
    if packet.startswith(b"OpusHead"):
        return 48000, int.from_bytes(packet[10:12], "little")
    return int.from_bytes(packet[12:16], "little") or 1, 0


def ogg_streams(data: FileBytes, place: int) -> tuple[list[Stream], int]:
    """Return the stream that starts at `place`, in parts around any damage, and where it ends."""
    pages = _pages(data, place)
    if not (first := next(pages, None)) or not first.flags & _FIRST:
        raise BadUtterance("its Ogg header is damaged or cut short")
    (rate, skipped), last, end = _clock(data, first), first, data.size
    headers, time, origin = first.place, 0.0, 0.0
    streams, start = list[Stream](), first.place.start
    stream = Stream([])
    for page in pages:
        if page.flags & _FIRST and time:
            end = page.place.start
            break
        if page.serial != first.serial:
            continue
        # A recording of a broadcast skips from its headers to a later page, and has lost nothing.
        if page.number != last.number + 1 and (time or page.place.start != last.place.stop):
            stream.parts.append(range(start, last.place.stop))
            streams += [stream] if time else []
            stream, start, origin = Stream([headers], damage=[(0, 0)]), page.place.start, time
        if page.granule > 0:
            if (now := (page.granule - skipped) / rate) > time + _MOST_GAP and stream.damage:
                raise BadUtterance(f"it is damaged at {time:.1f} s")
            time = now
            stream.spans = time - origin - skipped / rate if stream.damage else 0
        elif not time and not stream.damage:
            headers = range(headers.start, page.place.stop)
        if (last := page).flags & _LAST:
            end = page.place.stop
            break
    stream.parts.append(range(start, last.place.stop))
    stream.promised = float(bool(last.flags & _LAST))
    return [*streams, stream], end
