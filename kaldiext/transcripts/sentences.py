"""Splitting a transcript into sentences and words, while keeping how they were written."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

from kaldiext.transcripts.markup import Chunk, chunks, plain_text
from kaldiext.transcripts.orthography import has_turkic_i
from kaldiext.transcripts.spelling import Spelling, Token

# These end sentences in Chinese and Japanese, with no space after them.
_WIDE_ENDS = "\u3002\uff01\uff1f\uff61"
# Those of Latin, Greek, Armenian, Arabic, Indic, Tibetan, Burmese, Ethiopic and Khmer scripts too.
_ENDS = f".!?\u2026\u037e\u0589\u061f\u06d4\u0964\u0965\u0f0d\u104b\u1362\u17d4{_WIDE_ENDS}"
_CLOSING = "\"')\\]}_*\xbb\u2019\u201d\u203a\u300d\u300f\uff09"
_END = re.compile(rf"[{_ENDS}][^\w,;:]*_*$")
_INNER_END = re.compile(f"[{_WIDE_ENDS}]+[{_CLOSING}]*(?=[^{_WIDE_ENDS}{_CLOSING}])")
_TRAILING = re.compile(f"[{_ENDS}{_CLOSING},;:]+")
_TITLES = "Mr|Mrs|Ms|Messrs|Dr|Prof|Rev|St|Sr|Sra|Jr|Mme|Mlle|Hr|Fr|Nr|Capt|Col|Gen|Lt|Sgt|Mt|vs"
_ABBREVIATION = re.compile(rf"\W*(?:(?i:{_TITLES})|(?!I\.)[^\W\d]|(?:[^\W\d]{{1,2}}\.)+[^\W\d])\.")
_FULL_LINE = 0.7  # Of the width of wrapped prose. A shorter line ends a paragraph or a heading.


@dataclass(frozen=True)
class SplitText:
    """A transcript as words and sentences. Its lists, but for `starts`, have an item a word."""

    text: str  #: As it was written, on one line and without tags.
    tokens: list[Token]
    labels: list[str]  #: The words as they were written, without the punctuation around them.
    offsets: list[int]  #: Where each word starts in `text`, with any punctuation that opens it.
    starts: list[int]  #: The first word of each sentence.

    def sentences(self) -> Iterator[tuple[int, int]]:
        """Yield each sentence's first word, and the one after its last."""
        return pairwise([*self.starts, len(self.tokens)])

    def excerpt(self, first: int, last: int) -> str:
        """Return the text of the words from `first` to before `last`, with their punctuation."""
        start, end = (self.offsets[i] if i < len(self.offsets) else None for i in (first, last))
        return self.text[start:end].strip() if first < last else ""


def _starts_in_lower_case(text: str) -> bool:
    return next(filter(str.isalnum, text), "").islower()


def _unwrapped(text: str) -> str:
    """Return the text with spaces for the line breaks that only keep prose within a margin."""
    lines = text.split("\n")
    width = sorted(map(len, lines))[len(lines) * 9 // 10]
    full = [len(line) >= _FULL_LINE * width for line in lines]
    running_on = sum(
        is_full and not _END.search(line[-10:]) and _starts_in_lower_case(following)
        for is_full, (line, following) in zip(full, pairwise(lines), strict=False)
    )
    if not running_on or 4 * running_on < len(lines) or not re.search("[.!?,;] ", text):
        return text
    if text == text.lower() or not re.search(f"[{_ENDS}]", text):
        return text
    return "".join(line + "\n "[is_full] for line, is_full in zip(lines, full, strict=True))


def _cut_at_inner_ends(chunk: Chunk) -> Iterator[Chunk]:
    ends = [] if chunk.is_marker else [found.end() for found in _INNER_END.finditer(chunk.text)]
    for first, last in pairwise([0, *ends, len(chunk.text)]):
        yield Chunk(chunk.text[first:last], chunk.is_marker, chunk.start + first)


class _Splitter:
    """Builds a SplitText from a transcript's chunks, which are added in order."""

    def __init__(self, has_capitals: bool) -> None:
        self._has_capitals, self._result = has_capitals, SplitText("", [], [], [], [])
        self._parts, self._size = list[str](), 0  # The new text so far, and its length.
        self._opened: int | None = None  # Where the next word's opening punctuation starts.
        # What has come since the last word: a line break, and a mark that may end a sentence.
        self._is_new_line, self._has_ended = True, False

    def _add_space(self, between: str) -> None:
        """Take what lay between two chunks. A line with no word, such as * * *, is dropped."""
        if "\n" in between and self._is_new_line and self._opened is not None:
            while self._size > self._opened:
                self._size -= len(self._parts.pop())
            self._opened = None
        self._is_new_line |= "\n" in between
        if self._parts and self._parts[-1] != " " and re.search(r"\s|<br", between):
            self._parts.append(" ")
            self._size += 1

    def add(self, between: str, written: str, words: list[tuple[str, Token]]) -> None:
        """Take the text before a chunk, the chunk, and its words."""
        self._add_space(between)
        result, place = self._result, 0
        if self._opened is None and (
            words or self._is_new_line or not _TRAILING.fullmatch(written)
        ):
            self._opened = self._size
        ends = self._has_ended and not (self._has_capitals and _starts_in_lower_case(written))
        if words and (self._is_new_line or ends):
            result.starts.append(len(result.tokens))
        for label, token in words:
            place = max(written.find(label, place), place)
            result.offsets.append(self._size + place if self._opened is None else self._opened)
            result.labels.append(label)
            result.tokens.append(token)
            place = min(place + len(label), len(written))
            self._opened, self._is_new_line, self._has_ended = None, False, False
        if not (written.isalpha() or _ABBREVIATION.fullmatch(written)):
            self._has_ended |= bool(_END.search(written[-10:]))
        self._parts.append(written)
        self._size += len(written)

    def finish(self) -> SplitText:
        self._add_space("\n")
        return replace(self._result, text="".join(self._parts).rstrip())


def split_text(text: str, spelling: Spelling) -> SplitText:
    """Split a transcript into words, and into sentences at its lines and sentence ends.

    A full stop does not end a sentence after an initial or a title, or before a small letter in a
    text that has capitals.
    """
    plain, turkic, done = _unwrapped(plain_text(text)), has_turkic_i(text), 0
    splitter = _Splitter(has_capitals=not text.islower())
    for whole in chunks(text, spelling.find):
        for chunk in _cut_at_inner_ends(whole):
            between, done = plain[done : chunk.start], chunk.start + len(chunk.text)
            written = plain[chunk.start : done].replace("\n", " ")
            splitter.add(between, written, spelling.words_of(chunk, turkic))
    return splitter.finish()
