"""MP3 and MP2 files: counting their frames, because a header may not."""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from kaldiext.io.containers.pcm import starts_audio
from kaldiext.io.containers.streams import FileBytes, Stream
from kaldiext.runtime.parallel import check_cancelled

_LOW = (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)
#: Kilobits a second, by whether the version is MPEG-1, and by layer.
_BIT_RATES = {
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (True, 3): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (False, 2): _LOW,
    (False, 3): _LOW,
}
_SLACK = 9000  # The most samples that a decoder may trim, as the encoder's delay and padding.


class _Format(NamedTuple):
    """The properties that all the frames of one MPEG audio stream share."""

    layer: int
    rate: int
    samples: int  #: The number of samples in a frame.
    tag_at: int  #: Where a Xing header would be, in a frame. It depends on the channels.


@lru_cache(4096)
def _frame(head: bytes) -> tuple[_Format, int] | None:
    """Return the format and the size of the frame that starts with these four bytes."""
    if len(head) < 4 or head[0] != 0xFF or head[1] < 0xE0:
        return None
    version, layer = head[1] >> 3 & 3, 4 - (head[1] >> 1 & 3)
    bits, rate, mono = head[2] >> 4, head[2] >> 2 & 3, head[3] >> 6 == 3
    if version == 1 or layer not in (2, 3) or bits in (0, 15) or rate == 3:
        return None
    rate, first = (44100, 48000, 32000)[rate] >> (2, 0, 1, 0)[version], version == 3
    samples = 1152 if first or layer == 2 else 576
    size = samples * 125 * _BIT_RATES[first, layer][bits - 1] // rate + (head[2] >> 1 & 1)
    return _Format(layer, rate, samples, 4 + ((17, 9), (32, 17))[first][mono]), size


def is_mpeg(data: FileBytes, place: int) -> bool:
    """Tell whether MPEG frames start at `place`. A chance match of one header does not count."""
    formats = set()
    for count in range(3):
        if not (frame := _frame(data.at(place, 4))):
            return False
        formats.add(frame[0])
        if (place := place + frame[1]) > data.size and not count:
            return False
        if data.after_tags(place) == data.size:
            break
    return len(formats) == 1


def next_frames(data: FileBytes, place: int) -> int:
    """Return the offset at which MPEG frames next start, or else the file's size."""
    while (place := data.find(b"\xff", place)) < data.size and not is_mpeg(data, place):
        check_cancelled()
        place += 1
    return place


def _count_at(frame: bytes, form: _Format) -> int | None:
    """Return the offset of the frame count in a frame's Xing or VBRI header.

    The result is 0 for a header without a count, and None for a frame without such a header.
    """
    if frame[form.tag_at : form.tag_at + 4] in (b"Xing", b"Info") and frame[form.tag_at + 12 :]:
        return form.tag_at + 8 if frame[form.tag_at + 7] & 1 else 0
    return 50 if frame[36:40] == b"VBRI" and frame[54:] else None


def _silent_frame(head: bytes) -> bytes:
    """Return a silent frame in `head`'s format, with no checksum and room for a Xing header."""
    head = bytes([0xFF, head[1] | 1, 0x90 | head[2] & 0x0C, head[3]])
    frame = _frame(head)
    assert frame
    return head.ljust(frame[1], b"\0")


def _xing_frame(first: bytes, form: _Format, count: int, size: int) -> bytes:
    """Return a Xing header frame that states `count` frames of `size` bytes in all.

    If the frame `first` is already such a header, it is reused, to keep its encoder's delay.
    """
    if _count_at(first, form) != (at := form.tag_at + 8):
        silent = _silent_frame(first)
        first = silent[: form.tag_at] + b"Xing\0\0\0\1" + silent[at:]
    values = (count, min(len(first) + size, 2**32 - 1))[: 1 + bool(first[at - 1] & 2)]
    stated = b"".join(value.to_bytes(4, "big") for value in values)
    return first[:at] + stated + first[at + len(stated) :]


def _run(data: FileBytes, place: int, form: _Format) -> tuple[int, int]:
    """Return the number of whole frames in a row that have this format, and where they end."""
    count = 0
    while (frame := _frame((head := data.at(place, 64))[:4])) and frame[0] == form:
        if place + frame[1] > data.size or _count_at(head[: frame[1]], form) is not None:
            break
        count, place = count + 1, place + frame[1]
        if not count % 4096:
            check_cancelled()
    return count, place


def mpeg_streams(data: FileBytes, start: int) -> tuple[list[Stream], int]:
    """Return the stream that starts at `start`, and where it ends. Silent frames replace damage."""
    frame = _frame(data.at(start, 4))
    assert frame
    form, first = frame[0], data.at(start, frame[1])
    at, seconds = _count_at(first, form), form.samples / form.rate
    stated = int.from_bytes(first[at : at + 4], "big") if at else 0
    runs, place = list[tuple[int, range]](), start + len(first) * (at is not None)
    while True:
        count, end = _run(data, place, form)
        runs.append((count, range(place, end)))
        if data.after_tags(end) != end or starts_audio(data, end):
            break
        place = next_frames(data, end)
        after = _frame((head := data.at(place, 64))[:4])
        if place == end or not after or after[0] != form or _count_at(head, form) is not None:
            break
    found = sum(count for count, _ in runs)
    mean = sum(len(each) for _, each in runs) / max(found, 1) or 1
    gaps = [(b.start - a.stop) / mean for (_, a), (_, b) in pairwise(runs)]
    if gaps and stated:  # The header knows how many frames are gone, unless the end has gone too.
        gaps = [gap * min(max(stated - found, 0) / sum(gaps), 4) for gap in gaps]
    stream, total = Stream([]), 0
    for (count, frames), lost in zip(runs, map(round, [*gaps, 0]), strict=True):
        stream.parts += [frames, *[_silent_frame(first)] * lost]
        total += count + lost
        stream.damage += [((total - lost) * seconds, total * seconds)] if lost else []
    if form.layer == 3:
        stream.parts.insert(0, _xing_frame(first, form, total, sum(map(len, stream.parts))))
    stream.least_samples = total * form.samples - _SLACK
    if stated > total + 1:
        stream.promised = stated / max(total, 1)
    elif not stated and (cut := _frame(data.at(end, 4))) and end + cut[1] > data.size:
        stream.promised = 0
    return [stream] if found else [], end
