"""An audio stream within a file, presented as a file of its own with a correct header."""

import io
import os
from bisect import bisect_right
from dataclasses import dataclass, field
from itertools import accumulate
from typing import IO, Any


class FileBytes:
    """Reads a seekable file's bytes on demand. A memory map would keep them resident."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.size = file, file.seek(0, os.SEEK_END)

    def at(self, place: int, count: int) -> bytes:
        """Return `count` bytes from `place`, or as many as there are."""
        if place >= self.size:
            return b""
        self._file.seek(place)
        return self._file.read(min(count, self.size - place))

    def find(self, wanted: bytes, place: int) -> int:
        """Return the offset of the next `wanted` bytes from `place`, or else the file's size."""
        step = 1 << 12
        while place < self.size:
            if (found := self.at(place, step + len(wanted)).find(wanted)) >= 0:
                return place + found
            place, step = place + step, min(2 * step, 1 << 20)
        return self.size

    def after_tags(self, place: int) -> int:
        """Return the offset just past any ID3 and APE tags that start at `place`."""
        while True:
            head = self.at(place, 24)
            if head[:3] == b"ID3" and len(head) >= 10 and head[3] < 5 and max(head[6:10]) < 128:
                size = sum(byte << 7 * (3 - n) for n, byte in enumerate(head[6:10]))
                place += 10 + size + 10 * bool(head[5] & 0x10)
            elif head[:8] == b"APETAGEX" and len(head) == 24:
                is_header = head[23] & 0x20
                place += 32 + (int.from_bytes(head[12:16], "little") if is_header else 0)
            elif head[:3] == b"TAG":
                place += 128
            else:
                return min(place, self.size)


@dataclass
class Stream:
    """A stretch of audio that libsndfile can decode in one go, with its known faults."""

    parts: list[bytes | range]  #: The content, as new bytes and as ranges of the file's bytes.
    #: The ratio of the length in the header to the actual length. It is 0 for a stream that is
    #: cut short by an unknown amount.
    promised: float = 1.0
    #: The fewest samples that decoding may give.
    least_samples: int = 0
    #: Stretches that are read as silence, in seconds from the stream's start.
    damage: list[tuple[float, float]] = field(default_factory=list)
    #: For a stream that follows damage, its duration in seconds plus the time lost before it.
    spans: float = 0.0


class StreamFile(io.RawIOBase):
    """A read-only file object that presents a stream's parts as one file."""

    def __init__(self, data: FileBytes, stream: Stream) -> None:
        self._data, self._parts, self._place = data, stream.parts, 0
        self._starts = [0, *accumulate(map(len, stream.parts))]

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._place = max(offset + (0, self._place, self._starts[-1])[whence], 0)
        return self._place

    def tell(self) -> int:
        return self._place

    def readinto(self, buffer: Any) -> int:
        done = 0
        while done < len(buffer) and self._place < self._starts[-1]:
            index = bisect_right(self._starts, self._place) - 1
            part = self._parts[index][self._place - self._starts[index] :][: len(buffer) - done]
            if not (found := self._data.at(part.start, len(part)) if type(part) is range else part):
                break
            buffer[done : done + len(found)] = found
            done, self._place = done + len(found), self._place + len(found)
        return done
