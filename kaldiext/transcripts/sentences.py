"""Splitting a transcript into sentences and words, while keeping how they were written."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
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


def split_text(text: str, spelling: Spelling) -> SplitText:
    """Split a transcript into words, and into sentences at its lines and sentence ends.

    A full stop does not end a sentence after an initial or a title, or before a small letter in a
    text that has capitals.
    """
    plain, turkic, has_capitals = (
        _unwrapped(plain_text(text)),
        has_turkic_i(text),
        not text.islower(),
    )
    tokens, labels, offsets, starts = list[Token](), list[str](), list[int](), list[int]()
    parts: list[str] = []
    size = done = 0  # Of the new text, and of the old one, so far.
    opened: int | None = None  # Where punctuation that belongs to the next word starts.
    new_line, ended = True, False
    for chunk in (
        part for whole in chunks(text, spelling.find) for part in _cut_at_inner_ends(whole)
    ):
        between, done = plain[done : chunk.start], chunk.start + len(chunk.text)
        written, words = (
            plain[chunk.start : done].replace("\n", " "),
            spelling.words_of(chunk, turkic),
        )
        space = " " * bool(parts and re.search(r"\s|<br", between))
        parts += space, written
        start, size = size + len(space), size + len(space) + len(written)
        new_line |= "\n" in between
        if opened is None and (words or new_line or not _TRAILING.fullmatch(written)):
            opened = start
        if words and (
            new_line or (ended and not (has_capitals and _starts_in_lower_case(written)))
        ):
            starts.append(len(tokens))
        place = 0
        for label, token in words:
            place = max(written.find(label, place), place)
            offsets.append(start + place if opened is None else opened)
            labels.append(label)
            tokens.append(token)
            place, opened, new_line, ended = (
                min(place + len(label), len(written)),
                None,
                False,
                False,
            )
        if not (written.isalpha() or _ABBREVIATION.fullmatch(written)):
            ended |= bool(_END.search(written[-10:]))
    return SplitText("".join(parts), tokens, labels, offsets, starts)
