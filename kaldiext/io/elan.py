"""Reading ELAN's annotation files (.eaf): their tiers with times, and their links to media."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from kaldiext.base import KaldiError, about
from kaldiext.io.text import read_text
from kaldiext.io.textgrid import Interval
from kaldiext.runtime.characters import RAW_BYTE, as_seen

#: The linguistic types of the tiers that we compute, with a parent and without one.
INCLUDED_TYPE, INDEPENDENT_TYPE = "kaldiext-included", "kaldiext-independent"
_COMPUTED = re.compile(r"(.* - )?(words|phones|sentences|mismatches)( [0-9]+)?", re.S)
_DEEPEST = 32  # Of elements within elements. The format has five levels.


class ElanTier(NamedTuple):
    """A tier of an ELAN file, with its times in seconds as ELAN shows them."""

    name: str
    #: Annotations that share their times are joined. An end of -1 is the end of the media.
    intervals: list[Interval]
    participant: str
    parent: str  #: The tier that it depends on, or "" for an independent tier.
    is_computed: bool  #: Whether it is the words, phones or the like that kaldiext found.


class _Annotation(NamedTuple):
    """An annotation's text, and the time slots of the time-aligned annotation that it is under."""

    start: str
    end: str
    order: tuple[int, ...]  #: Its place among those that subdivide the same slots.
    label: str


def read_document(path: Path) -> Element:
    """Return the root element of an ELAN file. A file with a DOCTYPE is refused."""
    text, builder, depth = read_text(path).lstrip(), TreeBuilder(), 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > _DEEPEST:
            raise KaldiError(f"its elements are nested over {_DEEPEST} deep")
        builder.start(tag, attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag)

    def refuse(*_: object) -> None:
        raise KaldiError("it has a DOCTYPE, whose entities are never expanded; remove that")

    # Only text that is not Unicode is left to the encoding that the file declares.
    parser = expat.ParserCreate(None if RAW_BYTE.search(text) else "UTF-8")
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = builder.data, refuse
    with about(f"{path}: it cannot be read as an ELAN file"):
        if not text:
            raise KaldiError("it is empty")
        try:
            parser.Parse(text.encode("utf-8", "surrogateescape"), True)
        except (expat.ExpatError, LookupError, ValueError) as error:
            hint = "; save it as UTF-8" * bool(RAW_BYTE.search(text))
            raise KaldiError(f"its XML is damaged: {error}{hint}") from None
        if (root := builder.close()).tag != "ANNOTATION_DOCUMENT":
            raise KaldiError(f"it starts with <{root.tag[:40]}>, and not <ANNOTATION_DOCUMENT>")
    return root


def _by_id(elements: list[Element], attribute: str) -> dict[str, Element]:
    found: dict[str, Element] = {}
    for element in elements:
        if not (name := element.get(attribute)):
            raise KaldiError(f"a <{element.tag}> has no {attribute}")
        if found.setdefault(name, element) is not element:
            raise KaldiError(f"the {attribute} {name!r} appears twice")
    return found


def _milliseconds(text: str, source: str) -> int:
    if not re.fullmatch(r"-?[0-9]{1,12}(\.0*)?", text := as_seen(text).strip()):
        raise KaldiError(f"{source}: expected whole milliseconds, found {text[:40]!r}")
    return int(float(text))


def time_slots(document: Element) -> dict[str, int | None]:
    """Return each time slot's milliseconds, in the file's order. An unaligned slot has None."""
    for header in document.iterfind("HEADER"):
        if (units := header.get("TIME_UNITS", "milliseconds")) != "milliseconds":
            raise KaldiError(f"its times are in {units[:40]!r}, and only milliseconds are read")
    slots: dict[str, int | None] = {}
    for name, slot in _by_id(document.findall("TIME_ORDER/TIME_SLOT"), "TIME_SLOT_ID").items():
        value = slot.get("TIME_VALUE")
        slots[name] = None if value is None else _milliseconds(value, f"time slot {name!r}")
        if (slots[name] or 0) < 0:
            raise KaldiError(f"time slot {name!r} is before 0")
    return slots


def is_computed(tier: Element) -> bool:
    """Tell whether a <TIER> holds the words, phones, sentences or mismatches that we found."""
    is_ours = tier.get("LINGUISTIC_TYPE_REF") in (INCLUDED_TYPE, INDEPENDENT_TYPE)
    return is_ours and bool(_COMPUTED.fullmatch(tier.get("TIER_ID", "")))


def _places(annotations: dict[str, Element]) -> dict[str, int]:
    """Return each annotation's place in its chain of PREVIOUS_ANNOTATION, from 0."""
    places: dict[str, int] = {}
    for name in annotations:
        chain: dict[str, None] = {}
        while name in annotations and name not in places:
            if name in chain:
                raise KaldiError(f"annotation {name!r} follows itself")
            chain[name], name = None, annotations[name].get("PREVIOUS_ANNOTATION", "")
        places |= {each: n for n, each in enumerate(reversed(chain), places.get(name, -1) + 1)}
    return places


def _joined(own: list[_Annotation], slots: dict[str, int | None]) -> Iterator[Interval]:
    """Yield annotations as intervals. Those with no known time between them become one."""
    groups: list[list[_Annotation]] = []
    for each in own:
        last = groups[-1][-1] if groups else None
        if last and (last[:2] == each[:2] or (slots[last.end], slots[each.start]) == (None, None)):
            groups[-1].append(each)
        else:
            groups.append([each])
    for number, group in enumerate(groups):
        start, end = slots[group[0].start], slots[group[-1].end]
        if start is None:
            start = slots[groups[number - 1][-1].end] if number else 0
        if end is None and number + 1 < len(groups):
            end = slots[groups[number + 1][0].start]
        if label := " ".join(each.label for each in group if each.label):
            yield Interval((start or 0) / 1000, -1 if end is None else end / 1000, label)


def elan_tiers(document: Element) -> list[ElanTier]:
    """Return a document's tiers, in order. Raises KaldiError if its references are broken."""
    slots, tiers = time_slots(document), _by_id(document.findall("TIER"), "TIER_ID")
    annotations = _by_id(document.findall("TIER/ANNOTATION/*"), "ANNOTATION_ID")
    places, ranks = _places(annotations), {slot: n for n, slot in enumerate(slots)}

    def placed(element: Element) -> _Annotation:
        label, order = element.findtext("ANNOTATION_VALUE", "").strip(), list[int]()
        name = element.attrib["ANNOTATION_ID"]
        while element.tag == "REF_ANNOTATION":
            order.insert(0, places[element.attrib["ANNOTATION_ID"]])
            if (parent := element.get("ANNOTATION_REF", "")) not in annotations:
                raise KaldiError(f"annotation {name!r} refers to {parent!r}, which is missing")
            if len(order) > _DEEPEST:
                raise KaldiError(f"annotation {name!r} leads to none that has times")
            element = annotations[parent]
        start, end = (element.get(f"TIME_SLOT_REF{side}", "") for side in (1, 2))
        for slot in {start, end}.difference(slots):
            raise KaldiError(f"annotation {name!r} needs time slot {slot!r}, which is missing")
        return _Annotation(start, end, tuple(order), label)

    found = []
    for name, tier in tiers.items():
        if (parent := tier.get("PARENT_REF", "")) and parent not in tiers:
            raise KaldiError(f"tier {name!r} depends on {parent!r}, which is missing")
        own = list(map(placed, tier.iterfind("ANNOTATION/*")))
        own.sort(key=lambda each: (ranks[each.start], each.order))
        intervals, participant = sorted(_joined(own, slots)), tier.get("PARTICIPANT", "").strip()
        found.append(ElanTier(name, intervals, participant, parent, is_computed(tier)))
    return found


def linked_names(link: Element) -> set[str]:
    """Return the names, without folders, that the file of a <MEDIA_DESCRIPTOR> may have."""
    urls = (link.get(attribute, "") for attribute in ("MEDIA_URL", "RELATIVE_MEDIA_URL"))
    names = [re.split(r"[/\\]", url)[-1] for url in urls if url]
    return {as_seen(each).casefold() for name in names for each in (name, unquote(name))}


def media_links(document: Element, media: Path | None = None) -> list[Element]:
    """Return the document's links to media, or only those to a file with the name of `media`."""
    links = document.findall("HEADER/MEDIA_DESCRIPTOR")
    return [x for x in links if not media or as_seen(media.name).casefold() in linked_names(x)]


def time_origin(document: Element, media: Path) -> float:
    """Return the time in `media`, in seconds, at which the annotations' time is 0.

    A file that is not linked by name takes that of the links with its stem, or else its suffix.
    """
    links, own = media_links(document), Path(as_seen(media.name).casefold())

    def sharing(part: str) -> list[Element]:
        wanted = getattr(own, part)
        return [x for x in links if any(getattr(Path(n), part) == wanted for n in linked_names(x))]

    chosen = sharing("name") or sharing("stem") or sharing("suffix") or links
    origins = {_milliseconds(x.get("TIME_ORIGIN", "0"), "TIME_ORIGIN") for x in chosen} or {0}
    if len(origins) > 1:
        raise KaldiError(f"its media start at different times, and none of them is {media.name}")
    return origins.pop() / 1000
