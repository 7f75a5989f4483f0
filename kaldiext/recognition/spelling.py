"""From transcripts as people write them to the words of a lexicon."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

from kaldiext.runtime.characters import as_seen, split_at_spaces

RESERVED = re.compile(r"</?s>|<eps>|#[0-9]+")
_MARKER = re.compile(r"\[.*\]|<.*>|\{.*\}")  # Such as [laughs]. It is not the word inside it.
_TOKEN = re.compile(r"\[[^\[\]]{1,80}\]\S*|\S+")
_APOSTROPHES = str.maketrans("\u2018\u2019\u2010\u2011", "''--")
_HANGUL = re.compile("[\uac00-\ud7a3]+")
_ACCENTED = re.compile(".[\u0300-\u036f\u1dc0-\u1dff]*")
_MOST_PUNCTUATION = 3  # At each end of a token, that may belong to a word such as 'tis or Mr.


class Token(NamedTuple):
    word: str  #: As the lexicon spells it, or else as the transcript does, less its punctuation.
    known: bool


def fold(word: str) -> str:
    """The same for words that differ only in case, or in how they are typed."""
    return word.lower() if word.isascii() else as_seen(word).translate(_APOSTROPHES).casefold()


def _is_spoken(character: str) -> bool:
    return unicodedata.category(character)[0] in "LMN"


def _bare(token: str) -> tuple[int, int]:
    """Where it starts and ends without the punctuation around it."""
    spoken = [place for place, character in enumerate(token) if _is_spoken(character)]
    return (spoken[0], spoken[-1] + 1) if spoken else (0, 0)


def _parts(word: str, keep: str) -> list[str]:
    """Split at punctuation, other than that in `keep`."""
    return "".join(c if _is_spoken(c) or fold(c) in keep else " " for c in word).split()


def _split(text: str) -> list[str]:
    return _TOKEN.findall(" ".join(split_at_spaces(" ".join(text.split()))))


class Spelling:
    """Finds tokens among known words: as they stand, in any case, and without punctuation."""

    def __init__(self, words: Iterable[str]) -> None:
        self._words = {w for w in words if w[0] not in "<#" or not RESERVED.fullmatch(w)}

    @cached_property
    def _folded(self) -> dict[str, str]:
        """Of words that differ only in case, the one in small letters is the likeliest."""
        return {fold(word): word for word in sorted(self._words)}

    def find(self, token: str) -> str | None:
        return token if token in self._words else self._folded.get(fold(token))

    def tokens(self, text: str) -> list[Token]:
        return [found for token in _split(text) for found in self._resolve(token)]

    def _resolve(self, token: str) -> Iterator[Token]:
        if token in self._words and any(map(_is_spoken, token)):
            yield Token(token, True)
            return
        token = as_seen(token)
        if marker := _MARKER.match(token):
            if not RESERVED.fullmatch(marker[0]):
                word = self.find(name := marker[0].replace(" ", "_"))
                yield Token(word or name, bool(word))
            return
        start, end = _bare(token)
        if start == end:
            return
        firsts = range(max(start - _MOST_PUNCTUATION, 0), start + 1)
        lasts = range(min(end + _MOST_PUNCTUATION, len(token)), end - 1, -1)
        if word := next(filter(None, (self.find(token[a:b]) for a in firsts for b in lasts)), None):
            yield Token(word, True)
            return
        bare = token[start:end]
        for parts in (_parts(bare, "'-"), _parts(bare.replace("--", " "), "'-"), _parts(bare, "'")):
            if parts[1:] and any(self.find(part.strip("'-")) for part in parts):
                yield from (found for part in parts for found in self._resolve(part))
                return
        yield Token(bare, False)


def written_words(text: str) -> Iterator[str]:
    """The words of a text, for a model that spells: without punctuation, markers or numbers."""
    for token in map(as_seen, _split(text)):
        if not _MARKER.match(token):
            words = (part[slice(*_bare(part))] for part in _parts(token, "'"))
            yield from (word for word in words if any(map(str.isalpha, word)))


def commonest_spellings(counts: Counter[str]) -> list[str]:
    """One of each group of words that differ only in case."""
    ordered = sorted(counts, key=lambda word: (counts[word], word))
    return list({fold(word): word for word in ordered}.values())


def graphemes(word: str) -> tuple[str, ...]:
    """Each letter with its accents. Hangul's syllables are taken apart."""
    letters = unicodedata.normalize("NFC", fold(word))
    return tuple(
        _ACCENTED.findall(_HANGUL.sub(lambda m: unicodedata.normalize("NFD", m[0]), letters))
    )


def format_counts(counts: Counter[str]) -> str:
    return "".join(f"{word}\t{count}\n" for word, count in counts.most_common())


def describe_missing(counts: Counter[str], listing: object) -> str:
    commonest = ", ".join(f"{word} ({count})" for word, count in counts.most_common(10))
    return f"{len(counts)} words are not in the lexicon: {commonest}. {listing} has them all"
