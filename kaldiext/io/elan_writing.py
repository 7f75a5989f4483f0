"""Writing ELAN's annotation files (.eaf), as new documents or by adding tiers to a user's own."""

import heapq
import os
import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from datetime import datetime, timezone
from itertools import count
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from kaldiext.io.elan import (
    INCLUDED_TYPE,
    INDEPENDENT_TYPE,
    is_computed,
    media_links,
    read_document,
    time_slots,
)
from kaldiext.io.textgrid import Interval, Tier

#: The order in which the format's schema wants a document's parts.
_ORDER = (
    *("LICENSE", "HEADER", "TIME_ORDER", "TIER", "LINGUISTIC_TYPE", "LOCALE", "LANGUAGE"),
    *("CONSTRAINT", "CONTROLLED_VOCABULARY", "LEXICON_REF", "REF_LINK_SET", "EXTERNAL_REF"),
)
_CONSTRAINTS = {
    "Time_Subdivision": "Divides its parent's time, with no gaps",
    "Symbolic_Subdivision": "Divides its parent into ordered parts that have no times",
    "Symbolic_Association": "Has one annotation for each of its parent's",
    "Included_In": "Lies within its parent's time, and may have gaps",
}
_MIME_TYPES = {
    ".wav": "audio/x-wav",
    **dict.fromkeys((".mp4", ".m4v"), "video/mp4"),
    **dict.fromkeys((".mpg", ".mpeg"), "video/mpeg"),
    ".mov": "video/quicktime",
}
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_Row = tuple[int, int, str]  # An annotation's start and end in milliseconds, and its text.


def _rows(intervals: Sequence[Interval], origin: float) -> list[_Row]:
    """Return intervals in milliseconds. ELAN needs each to have a length, and none to overlap."""
    time, rows = 0, []
    for start, end, label in intervals:
        first = max(round(1000 * (origin + start)), time)
        rows.append((first, time := max(round(1000 * (origin + end)), first + 1), label))
    return rows


def _within(rows: list[_Row], parents: list[tuple[int, int]]) -> list[_Row] | None:
    """Return the rows, each trimmed to the parent around its middle, or None if one has none."""
    trimmed = []
    for start, end, label in rows:
        middle = (start + end) / 2
        place = bisect_right(parents, middle, key=lambda parent: parent[0]) - 1
        if place < 0 or parents[place][1] <= middle or parents[place][0] >= middle:
            return None
        trimmed.append((max(start, parents[place][0]), min(end, parents[place][1]), label))
    return trimmed


def _relative_url(path: Path, folder: Path) -> str:
    """Return a path as ELAN writes it from `folder`, which is without escapes."""
    relative = os.path.relpath(path.parent.resolve() / path.name, folder.resolve())
    return relative if relative.startswith("../") else f"./{relative}"


def _new_document(media: Path | None) -> Element:
    """Return an empty document. It has the date of its media, so that runs repeat exactly."""
    date = datetime.fromtimestamp(int(media.stat().st_mtime) if media else 0, timezone.utc)
    attributes = {"AUTHOR": "", "DATE": date.isoformat(), "FORMAT": "3.0", "VERSION": "3.0"}
    attributes["xmlns:xsi"] = "http://www.w3.org/2001/XMLSchema-instance"
    attributes["xsi:noNamespaceSchemaLocation"] = "http://www.mpi.nl/tools/elan/EAFv3.0.xsd"
    return Element("ANNOTATION_DOCUMENT", attributes)


class ElanWriter:
    """Builds the text of an ELAN file about `media`, which is to be saved in `folder`.

    It starts from the file `base`, if one is given, less the tiers that we computed for it before.
    `origin` is the document's time at which the media starts, and is added to every time.
    """

    def __init__(
        self, media: Path | None, folder: Path, base: Path | None = None, origin: float = 0.0
    ) -> None:
        self._root = root = read_document(base) if base else _new_document(media)
        self._origin, self._new_slots = origin, list[tuple[int, Element]]()
        self._header = self._part(root, "HEADER")
        self._header.set("TIME_UNITS", "milliseconds")
        self._drop_computed()
        self._slots = time_slots(root)
        self._tiers = {tier.get("TIER_ID", ""): tier for tier in root.iterfind("TIER")}
        self._last_id = self._part(self._header, "PROPERTY", NAME="lastUsedAnnotationId")
        ids = [each.get("ANNOTATION_ID", "") for each in root.iterfind("TIER/ANNOTATION/*")]
        names = [*ids, *self._slots, f"a{(self._last_id.text or '').strip()}"]
        numbers = (re.fullmatch("(?:a|ts)([0-9]{1,18})", name) for name in names)
        self._numbers = count(max((int(each[1]) for each in numbers if each), default=0) + 1)
        if base:
            self._move_links(base.parent, folder)
        if media:
            self._link(media, folder)

    @staticmethod
    def _part(parent: Element, tag: str, **named: str) -> Element:
        """Return the child with this tag and these attributes, which is added if need be."""
        found = (each for each in parent.iterfind(tag) if named.items() <= each.attrib.items())
        return SubElement(parent, tag, named) if (first := next(found, None)) is None else first

    def _drop_computed(self) -> None:
        """Remove our earlier tiers and their time slots, unless the user has built on them."""
        root = self._root
        if root.find("REF_LINK_SET") is not None:
            return
        before = self._used_slots()
        while True:
            parents = {tier.get("PARENT_REF") for tier in root.iterfind("TIER")}
            leaves = (tier for tier in root.iterfind("TIER") if tier.get("TIER_ID") not in parents)
            if not (stale := list(filter(is_computed, leaves))):
                break
            for tier in stale:
                root.remove(tier)
        unused, order = before - self._used_slots(), self._part(root, "TIME_ORDER")
        order[:] = [slot for slot in order if slot.get("TIME_SLOT_ID") not in unused]

    def _used_slots(self) -> set[str | None]:
        aligned = self._root.iter("ALIGNABLE_ANNOTATION")
        return {each.get(f"TIME_SLOT_REF{side}") for each in aligned for side in (1, 2)}

    def _move_links(self, old: Path, new: Path) -> None:
        """Make the relative links of a file from the folder `old` lead the same way from `new`."""
        for link in self._header:
            for attribute in {"RELATIVE_MEDIA_URL", "RELATIVE_LINK_URL"}.intersection(link.attrib):
                if url := re.sub(r"^file:/*(?=\.)", "", link.attrib[attribute]):
                    link.set(attribute, _relative_url(old / url, new))

    def _link(self, media: Path, folder: Path) -> None:
        """Link the document to the media. A link that has the media's name is pointed at it."""
        from_header = media_links(self._root, media)
        link = from_header[0] if from_header else Element("MEDIA_DESCRIPTOR")
        if not from_header:
            self._header.insert(len(media_links(self._root)), link)
            is_video = media.suffix.lower() in (".mkv", ".webm", ".avi", ".wmv", ".flv", ".mts")
            kind = _MIME_TYPES.get(media.suffix.lower(), "video/*" if is_video else "audio/*")
            link.attrib |= {"MEDIA_URL": f"file://{os.path.abspath(media)}", "MIME_TYPE": kind}
            if self._origin:
                link.set("TIME_ORIGIN", str(round(-1000 * self._origin)))
        link.set("RELATIVE_MEDIA_URL", _relative_url(media, folder))

    def _aligned(self, name: str) -> tuple[str, list[tuple[int, int]]]:
        """Return a tier or its nearest ancestor that has times, and its annotations' times."""
        for _ in self._tiers:
            if self._tiers[name].find("ANNOTATION/REF_ANNOTATION") is None:
                break
            name = self._tiers[name].get("PARENT_REF", name)
        spans = []
        for each in self._tiers[name].iter("ALIGNABLE_ANNOTATION"):
            start, end = (self._slots[each.attrib[f"TIME_SLOT_REF{side}"]] for side in (1, 2))
            if start is not None and end is not None:
                spans.append((start, end))
        return name, sorted(spans)

    def add(self, tier: Tier, about: str = "", included: bool = True) -> str:
        """Add a tier, and return its name, which gets a number if it is taken.

        A tier that was computed `about` another has that one's participant. If it is `included`,
        it depends on that one, provided that all its intervals lie within that one's.
        """
        names = (f"{tier.name} {number}" if number > 1 else tier.name for number in count(1))
        name = next(each for each in names if each not in self._tiers)
        rows, kind = _rows(tier.intervals, self._origin), "default-lt"
        element = Element("TIER", TIER_ID=name)
        if about:
            (parent, spans), kind = self._aligned(about), INDEPENDENT_TYPE
            if who := self._tiers[about].get("PARTICIPANT") or self._tiers[parent].get(
                "PARTICIPANT"
            ):
                element.set("PARTICIPANT", who)
            if included and (trimmed := _within(rows, spans)) is not None:
                rows, kind = trimmed, INCLUDED_TYPE
                element.set("PARENT_REF", parent)
        element.set("LINGUISTIC_TYPE_REF", kind)
        declared = self._part(self._root, "LINGUISTIC_TYPE", LINGUISTIC_TYPE_ID=kind)
        declared.attrib |= {"GRAPHIC_REFERENCES": "false", "TIME_ALIGNABLE": "true"}
        if kind == INCLUDED_TYPE:
            declared.set("CONSTRAINTS", "Included_In")
        for start, end, label in rows:
            slots = {"TIME_SLOT_REF1": self._slot(start), "TIME_SLOT_REF2": self._slot(end)}
            attributes = {"ANNOTATION_ID": f"a{next(self._numbers)}", **slots}
            own = SubElement(SubElement(element, "ANNOTATION"), "ALIGNABLE_ANNOTATION", attributes)
            SubElement(own, "ANNOTATION_VALUE").text = label
        self._root.append(element)
        self._tiers[name] = element
        return name

    def _slot(self, time: int) -> str:
        self._slots[name := f"ts{next(self._numbers)}"] = time
        slot = Element("TIME_SLOT", TIME_SLOT_ID=name, TIME_VALUE=str(time))
        self._new_slots.append((time, slot))
        return name

    def _old_slots(self, order: Element) -> Iterator[tuple[int, Element]]:
        """Yield the base's slots with times. An unaligned one stays behind the one before it."""
        time = 0
        for slot in order:
            yield (time := self._slots.get(slot.get("TIME_SLOT_ID", "")) or time), slot

    def text(self) -> str:
        """Return the finished document. Call it once."""
        root, order = self._root, self._part(self._root, "TIME_ORDER")
        new = sorted(self._new_slots, key=lambda each: each[0])
        merged = heapq.merge(self._old_slots(order), new, key=lambda each: each[0])
        order[:] = [slot for _, slot in merged]
        self._last_id.text = str(next(self._numbers) - 1)
        for name, meaning in _CONSTRAINTS.items():
            self._part(root, "CONSTRAINT", STEREOTYPE=name).attrib.setdefault(
                "DESCRIPTION", meaning
            )
        root[:] = sorted(root, key=lambda part: (*_ORDER, part.tag).index(part.tag))
        indent(root, "    ")
        body = _NOT_XML.sub("\ufffd", tostring(root, "unicode"))
        return f'<?xml version="1.0" encoding="UTF-8"?>\n{body}\n'
