"""Praat's TextGrid files, in its long, short, chronological and binary forms.

The text forms are one sequence of numbers and quoted strings, and all else in them is comment. They
are read as that sequence, so that nothing in a label can be taken for the file's structure.
"""

import math
import re
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from kaldiext.base import KaldiError, about
from kaldiext.io.text import read_text, to_int, to_seconds

_BINARY = b"ooBinaryFile"
_MICRO, _SHORTEST = 1e6, 100  # Microseconds in a second, and in the shortest interval.
_AT_ONCE = 4096  # Intervals that are formatted together.
_TOKEN = re.compile(r'"[^"]*(?:""[^"]*)*"|![^\n]*|\[[^\]\n"]*\]|[^\s"=\[]+')


class Interval(NamedTuple):
    """A labelled stretch of time in a tier, in seconds."""

    start: float
    end: float
    label: str


class Tier(NamedTuple):
    """A named sequence of intervals in a TextGrid, such as the words or the phones."""

    name: str
    intervals: Sequence[Interval]  #: The labelled intervals, in order and with no overlap.


class Grid(NamedTuple):
    """A TextGrid's extent in seconds, and its interval tiers."""

    start: float
    end: float
    tiers: list[Tier]  #: The interval tiers. Point tiers are left out.


class _Text:
    """Reads the values of a TextGrid in one of the text forms, one at a time."""

    def __init__(self, text: str) -> None:
        tokens = (match[0] for match in _TOKEN.finditer(text))
        self._values = (token for token in tokens if token[0] in '"+-.0123456789')
        self._next = next(self._values, "")

    def ended(self) -> bool:
        return not self._next

    def _take(self, quoted: bool) -> str:
        value, self._next = self._next, next(self._values, "")
        if not value or (value[0] == '"') != quoted:
            found = repr(value[:40]) if value else "the end of the file"
            raise KaldiError(f"expected {'a label' if quoted else 'a number'}, found {found}")
        return value[1:-1].replace('""', '"') if quoted else value

    def label(self) -> str:
        return self._take(True)

    kind = label

    def time(self) -> float:
        return to_seconds(self._take(False), "a time")

    def count(self) -> int:
        return to_int(self._take(False), "a size")

    tier_count = count


class _Binary:
    """Reads the values of a TextGrid in the binary form, one at a time."""

    def __init__(self, data: bytes) -> None:
        self._data, self._place = data, len(_BINARY)

    def _take(self, form: str) -> Any:
        try:
            (value,) = struct.unpack_from(form, self._data, self._place)
        except struct.error:
            raise KaldiError("it ends too soon") from None
        self._place += struct.calcsize(form)
        return value

    def kind(self) -> str:
        return self._take(f"{self._take('B')}s").decode("latin-1")

    def label(self) -> str:
        """Read a label. One that is not ASCII is in UTF-16, and its length counts characters."""
        if (size := self._take(">H")) != 0xFFFF:
            return self._take(f"{size}s").decode("latin-1")
        start = self._place
        for _ in range(self._take(">H")):
            if 0xD800 <= self._take(">H") < 0xDC00:
                self._take(">H")
        return self._data[start + 2 : self._place].decode("utf-16-be", "replace")

    def time(self) -> float:
        if not math.isfinite(value := self._take(">d")):
            raise KaldiError(f"expected a time in seconds, found {value}")
        return value

    def count(self) -> int:
        return self._take(">I")

    def tier_count(self) -> int:
        return self.count() if self._take("?") else 0


def _tier_head(values: _Text | _Binary) -> tuple[bool, str]:
    """Read a tier's header, and return whether it is an interval tier, and its name."""
    kind, name, _, _ = values.kind(), values.label(), values.time(), values.time()
    return kind == "IntervalTier", name


def _item(values: _Text | _Binary, is_interval: bool) -> list[Interval]:
    """Read the next interval or point, and return it in a list that is empty if it has no label."""
    start, end = values.time(), values.time() if is_interval else 0
    return [Interval(start, end, label)] if (label := values.label()).strip() else []


def _read_by_tier(values: _Text | _Binary) -> Grid:
    if values.kind() != "TextGrid":
        raise KaldiError("its header is wrong")
    grid = Grid(values.time(), values.time(), [])
    for _ in range(values.tier_count()):
        is_interval, name = _tier_head(values)
        items = [each for _ in range(values.count()) for each in _item(values, is_interval)]
        grid.tiers.extend([Tier(name, items)] * is_interval)
    return grid


def _read_by_time(values: _Text) -> Grid:
    start, end = values.time(), values.time()
    heads = [_tier_head(values) for _ in range(values.count())]
    items: list[list[Interval]] = [[] for _ in heads]
    while not values.ended():
        if not 0 < (number := values.count()) <= len(heads):
            raise KaldiError(f"there is no tier {number}")
        items[number - 1] += _item(values, heads[number - 1][0])
    tiers = zip(heads, items, strict=True)
    return Grid(start, end, [Tier(name, sorted(own)) for (keep, name), own in tiers if keep])


def read_grid(path: Path) -> Grid:
    """Read a TextGrid file in any of Praat's forms."""
    with path.open("rb") as file:
        data = _BINARY + file.read() if file.read(len(_BINARY)) == _BINARY else b""
    text = _Text("" if data else read_text(path))
    with about(f"{path}: it is no whole TextGrid"):
        if data:
            return _read_by_tier(_Binary(data))
        if (form := text.label()).startswith("ooTextFile"):
            return _read_by_tier(text)
        if form.startswith("Praat chronological TextGrid"):
            return _read_by_time(text)
        raise KaldiError("its header is wrong")


def _quoted(label: str) -> str:
    return '"' + label.replace('"', '""') + '"'


def _without_gaps(intervals: Sequence[Interval]) -> list[tuple[int, int, str]]:
    """Return the intervals in microseconds, with unlabelled ones in the gaps, and none empty.

    Praat needs a tier to cover its whole time, and loses an interval that has no length.
    """
    time, found = 0, []
    for first, last, label in intervals:
        if (start := int(first * _MICRO + 0.5)) > time:
            found.append((time, start, ""))
        else:
            start = time
        found.append((start, time := max(int(last * _MICRO + 0.5), start + _SHORTEST), label))
    return found


def textgrid_parts(tiers: Sequence[Tier], duration: float, origin: float = 0.0) -> Iterator[str]:
    """Yield the text of a TextGrid in Praat's long form. `origin` is added to every time."""
    filled = [_without_gaps(tier.intervals) for tier in tiers]
    end = max(round(duration * _MICRO), _SHORTEST, *(own[-1][1] for own in filled if own))
    extent = [
        f"xmin = {origin:.6f}" if origin else "xmin = 0",
        f"xmax = {origin + end / _MICRO:.6f}",
    ]
    head = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *extent]
    yield "\n".join([*head, "tiers? <exists>", f"size = {len(tiers)}", "item []:\n"])
    for number, (tier, intervals) in enumerate(zip(tiers, filled, strict=True), 1):
        if (last := intervals[-1][1] if intervals else 0) < end:
            intervals.append((last, end, ""))
        fields = ['class = "IntervalTier"', f"name = {_quoted(tier.name)}", *extent]
        fields.append(f"intervals: size = {len(intervals)}")
        yield f"    item [{number}]:\n" + "".join(f"        {field}\n" for field in fields)
        for first in range(0, len(intervals), _AT_ONCE):
            some = enumerate(intervals[first : first + _AT_ONCE], first + 1)
            yield "".join(
                f"        intervals [{place}]:\n"
                f"            xmin = {origin + start / _MICRO:.6f}\n"
                f"            xmax = {origin + stop / _MICRO:.6f}\n"
                f"            text = {_quoted(label)}\n"
                for place, (start, stop, label) in some
            )


def format_textgrid(tiers: Sequence[Tier], duration: float, origin: float = 0.0) -> str:
    """Return the whole text that `textgrid_parts` yields."""
    return "".join(textgrid_parts(tiers, duration, origin))
