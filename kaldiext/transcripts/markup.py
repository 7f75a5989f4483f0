"""Separating a transcript's words from its markers, such as [laughs], and tags, such as <i>."""

import html
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from kaldiext.runtime.characters import split_at_spaces

RESERVED = re.compile(r"</?s>|<eps>|#[0-9]+")
# In "a < b and c > d" there is no marker.
_BRACKETS = re.compile(r"\[[^\[\]]{0,80}\]|\{[^{}]{0,80}\}|<(?! )[^<>]{1,200}(?<! )>")
_TAG = re.compile(r"<(/?)([^\s/>]+)")
_TIME = re.compile(r".[0-9]+(:[0-9]{2})+([.,][0-9]+)?.")
_ENTITY = re.compile(r"&(amp|quot|apos|nbsp|#[0-9]{2,6}|#x[0-9a-fA-F]{2,5});")
_LONGEST_WORD = 100


class Chunk(NamedTuple):
    """A piece of a transcript: a marker such as [laughs], or else text between spaces."""

    text: str
    is_marker: bool = False
    start: int = 0  #: Its place in the transcript's `plain_text`.


def _is_tag(found: str, closed: set[str]) -> bool:
    """Tell whether bracketed text is layout or a time, and so stands for no sound."""
    if tag := _TAG.match(found):
        is_layout = tag[1] or found.endswith("/>") or tag[2].lower() in closed
        return bool(is_layout or RESERVED.fullmatch(found) or _TIME.fullmatch(found))
    return bool(_TIME.fullmatch(found))


def plain_text(text: str) -> str:
    """Return a text with HTML's entities resolved, and one space or line break between words."""
    text = _ENTITY.sub(lambda entity: html.unescape(entity[0]), text)
    lines = (" ".join(split_at_spaces(" ".join(line.split()))) for line in text.splitlines())
    return "\n".join(filter(None, lines))


def _between_spaces(text: str, first: int, last: int) -> Iterator[Chunk]:
    for piece in text[first:last].split(" "):
        if piece:
            yield Chunk(piece, False, first)
        first += len(piece) + 1


def chunks(text: str, is_word: Callable[[str], object] = lambda word: False) -> Iterator[Chunk]:
    """Split a text at its spaces and around its markers, and drop its tags.

    `is_word` tells of a word that is spelled with brackets, such as th[e]-.
    """
    text = plain_text(text).replace("\n", " ")
    closed = {"br", "i"} | {tag[2].lower() for tag in _TAG.finditer(text) if tag[1]}
    done = place = 0
    while found := _BRACKETS.search(text, place):
        before = text[max(found.start() - _LONGEST_WORD, 0) : found.start()].rpartition(" ")[2]
        rest = text[found.start() : found.start() + _LONGEST_WORD].partition(" ")[0]
        word = (before + rest).rstrip(".,;:?!")
        if word != found[0] and (is_word(word) or is_word(before + rest)):
            place = found.start() + len(rest)
            continue
        yield from _between_spaces(text, done, found.start())
        if not _is_tag(found[0], closed):
            yield Chunk(found[0].replace(" ", "_"), True, found.start())
        done = place = found.end()
    yield from _between_spaces(text, done, len(text))
