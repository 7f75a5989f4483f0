"""Praat's TextGrid files, as text in the long or the short form.

Both forms are one sequence of numbers and quoted strings, and all else in them is comment. They are
read as that sequence, so that nothing in a label can be taken for the file's structure.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from kaldiext.base import KaldiError, about
from kaldiext.io.text import read_text, to_int, to_seconds

_TOKEN = re.compile(r'"[^"]*(?:""[^"]*)*"|![^\n]*|\[[^\]\n"]*\]|[^\s"=\[]+')


class Interval(NamedTuple):
    start: float
    end: float
    label: str


class Tier(NamedTuple):
    name: str
    intervals: Sequence[Interval]  #: Those with a label, in order and with no overlap.


class _Values:
    def __init__(self, text: str) -> None:
        tokens = (match[0] for match in _TOKEN.finditer(text))
        self._values = (token for token in tokens if token[0] in '"+-.0123456789')

    def take(self, quoted: bool) -> str:
        value = next(self._values, "")
        if not value or (value[0] == '"') != quoted:
            found = repr(value[:40]) if value else "the end of the file"
            raise KaldiError(f"expected {'a label' if quoted else 'a number'}, found {found}")
        return value[1:-1].replace('""', '"') if quoted else value

    def time(self) -> float:
        return to_seconds(self.take(False), "a time")

    def count(self) -> range:
        """The number of parts, which follows the start and the end of their whole."""
        self.time(), self.time()
        return range(to_int(self.take(False), "a size"))


def read_textgrid(path: Path) -> list[Tier]:
    """The interval tiers."""
    with path.open("rb") as file:
        if file.read(12) == b"ooBinaryFile":
            raise KaldiError(f"{path}: it is in Praat's binary form; save it as a text file")
    values, tiers = _Values(read_text(path)), []
    with about(f"{path}: it is no whole TextGrid"):
        if not values.take(True).startswith("ooTextFile") or values.take(True) != "TextGrid":
            raise KaldiError("its header is wrong")
        for _ in values.count():
            kind, name = values.take(True), values.take(True)
            if kind == "IntervalTier":
                read = [
                    Interval(values.time(), values.time(), values.take(True))
                    for _ in values.count()
                ]
                tiers.append(Tier(name, [each for each in read if each.label.strip()]))
            else:
                for _ in values.count():
                    values.time(), values.take(True)
    return tiers


def _quoted(label: str) -> str:
    return '"' + label.replace('"', '""') + '"'


def _without_gaps(intervals: Sequence[Interval], end: float) -> Iterator[Interval]:
    """Praat needs a tier to cover its whole time, and loses an interval that has no length."""
    time = 0.0
    for each in intervals:
        start = max(round(each.start, 6), time)
        if start > time:
            yield Interval(time, start, "")
        time = max(round(each.end, 6), round(start + 1e-4, 6))
        yield Interval(start, time, each.label)
    if time < end:
        yield Interval(time, end, "")


def format_textgrid(tiers: Sequence[Tier], duration: float) -> str:
    """In the long form."""
    ends = (each.end for tier in tiers for each in _without_gaps(tier.intervals, 0))
    end = max(round(duration, 6), 1e-4, *ends)
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', ""]
    lines += ["xmin = 0", f"xmax = {end:.6f}", "tiers? <exists>", f"size = {len(tiers)}"]
    lines.append("item []:")
    for number, tier in enumerate(tiers, 1):
        intervals = list(_without_gaps(tier.intervals, end))
        fields = ['class = "IntervalTier"', f"name = {_quoted(tier.name)}", "xmin = 0"]
        fields += [f"xmax = {end:.6f}", f"intervals: size = {len(intervals)}"]
        for place, (start, stop, label) in enumerate(intervals, 1):
            fields += [f"intervals [{place}]:", f"    xmin = {start:.6f}", f"    xmax = {stop:.6f}"]
            fields.append(f"    text = {_quoted(label)}")
        lines += [f"    item [{number}]:", *(" " * 8 + field for field in fields)]
    return "\n".join(lines) + "\n"
