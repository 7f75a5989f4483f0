"""Matching the words of transcripts, as people write them, to the words of a lexicon."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

from kaldiext.runtime.characters import as_seen
from kaldiext.transcripts.markup import RESERVED, Chunk, chunks
from kaldiext.transcripts.orthography import (
    WORD_OR_SIGN,
    Orthography,
    cut,
    fold,
    has_turkic_i,
    is_turkic,
    kinds_of,
)
from kaldiext.transcripts.unspaced import UNSPACED, split_unspaced

_MOST_PUNCTUATION = 3  # At each end of a token, that may belong to a word such as 'tis or Mr.
_LONGEST_WITH_CLITICS = 64
_APOSTROPHES = "'\u2018\u2019\u02bc`\xb4"
_HYPHENS = "-\u2010\u2011"


class Token(NamedTuple):
    """A word of a transcript, and whether the lexicon has it."""

    word: str  #: As the lexicon spells it, or else as the transcript does, less its punctuation.
    known: bool


def _key(word: str, turkic: bool = False) -> str:
    """Return a word's lookup key: `fold`, with every form of apostrophe made the same."""
    word = fold(word, turkic)
    return word if word.isascii() and "`" not in word else re.sub(f"[{_APOSTROPHES}]", "'", word)


def lookup_keys(words: Iterable[str]) -> list[str]:
    """Return the keys by which words are found in any case. It is quick for a whole lexicon."""
    return [word.lower() if word.isascii() and "`" not in word else _key(word) for word in words]


def is_marker(word: str) -> bool:
    """Tell whether a token's word is a marker, such as [laughs] or <unk>."""
    return word[0] in "[<{" and word[-1] in "]>}"


def _splits(word: str) -> Iterator[list[str]]:
    """Yield ever finer parts: at punctuation, at dashes, at hyphens, and around signs."""
    kinds = kinds_of(word)
    joined = "".join(
        "A" if c in _APOSTROPHES else "H" if c in _HYPHENS and kind == "P" else kind
        for c, kind in zip(word, kinds, strict=True)
    )
    yield cut(word, joined, "[^P]+")
    yield cut(word, re.sub("HH+", lambda dash: "P" * len(dash[0]), joined), "[^P]+")
    yield cut(word, joined, "[^PH]+")
    yield cut(word, joined.replace("A", "L"), WORD_OR_SIGN)


class Spelling:
    """Finds tokens among known words: as they stand, in any case, and without punctuation.

    A script without spaces is split into them. With an `orthography`, that alone decides where a
    word starts and ends.
    """

    def __init__(self, words: Iterable[str], orthography: Orthography | None = None) -> None:
        # In their own order, because a lexicon's is quick to sort.
        self._words = {w: 0 for w in words if w[0] not in "<#" or not RESERVED.fullmatch(w)}
        self._orthography = orthography

    @cached_property
    def _folded(self) -> dict[str, str]:
        """The words by case-folded key. Of words that differ only in case, lower case wins."""
        words = sorted(self._words)
        return dict(zip(lookup_keys(words), words, strict=True))

    @cached_property
    def _turkic_folded(self) -> dict[str, str]:
        return {_key(word, True): word for word in sorted(self._words)}

    @cached_property
    def _with_sharp_s(self) -> dict[str, str]:
        return {key.replace("\xdf", "ss"): w for key, w in self._folded.items() if "\xdf" in key}

    @cached_property
    def _turkic(self) -> tuple[bool, bool]:
        """Whether any of the words have Turkish's two kinds of i, and whether many do."""
        some = has_turkic_i("".join(self._words))
        return some, some and is_turkic(self._words)

    def find(self, token: str, turkic: bool = False) -> str | None:
        """Return the token's known spelling, or None. `turkic` says its sentence looks Turkish."""
        if token in self._words:
            return token
        (some, many), key = self._turkic, _key(token)
        other = self._turkic_folded.get(_key(token, True)) if some or turkic else None
        if (other and (turkic or many)) or (turkic and many):
            return other
        if word := self._folded.get(key) or other:
            return word
        # Capitals have SS for a sharp s, in the transcript or in the lexicon.
        if "\xdf" in key and (word := self._folded.get(key.replace("\xdf", "ss"))):
            return word if word.isupper() else None
        return self._with_sharp_s.get(key) if token.isupper() else None

    @cached_property
    def _to_usual_case(self) -> Callable[[str], str]:
        words = [word for word in self._words if not is_marker(word)]
        for has_case, to_case in ((str.isupper, str.upper), (str.islower, str.lower)):
            if sum(map(has_case, words)) > 0.9 * len(words):
                return to_case
        return str

    def in_usual_case(self, word: str) -> str:
        """Return a new word in upper or lower case, if nearly all the known words are so."""
        changed = self._to_usual_case(word)
        return changed if fold(changed) == fold(word) else word

    def tokens(self, text: str) -> list[Token]:
        """Split a text into words, known or not, keeping all that may have been spoken."""
        turkic = has_turkic_i(text)
        return [token for c in chunks(text, self.find) for _, token in self.words_of(c, turkic)]

    def words_of(self, chunk: Chunk, turkic: bool) -> list[tuple[str, Token]]:
        """Split one of a text's chunks into words. Each comes as it is written, and as a token."""
        text, marks, orthography = chunk.text, chunk.is_marker, self._orthography
        if text in self._words and (text.isalpha() or marks or kinds_of(text).strip("P")):
            return [(text, Token(text, True))]
        if not (marks or orthography):
            return self._resolve(as_seen(text), turkic)
        text = as_seen(text)
        parts = orthography.split(text) if orthography and not marks else [text]
        found = ((part, self.find(part, turkic)) for part in parts)
        return [(part, Token(word or part, bool(word))) for part, word in found]

    def coverage(self, text: str) -> float:
        """Return the share of a text's words that are known."""
        tokens = self.tokens(text)
        return sum(known for _, known in tokens) / max(len(tokens), 1)

    def _resolve(self, token: str, turkic: bool) -> list[tuple[str, Token]]:
        kinds = kinds_of(token)
        start, end = len(kinds) - len(kinds.lstrip("P")), len(kinds.rstrip("P"))
        if start >= end:
            return []
        for first in range(max(start - _MOST_PUNCTUATION, 0), start + 1):
            for last in range(min(end + _MOST_PUNCTUATION, len(token)), end - 1, -1):
                if word := self.find(token[first:last], turkic):
                    return [(token[first:last], Token(word, True))]
        bare = token[start:end]
        if UNSPACED.search(bare):
            runs = cut(bare, kinds[start:end], "[^P]+")
            parts = runs if runs[1:] else split_unspaced(bare, self._words)
            if parts[1:]:
                return [each for part in parts for each in self._resolve(part, turkic)]
        clitics = list(self._clitics(bare, turkic))
        whole = [pair for pair in clitics if all(self.find(part, turkic) for part in pair)]
        tried: list[list[str]] = []
        for parts in (*whole[:1], *_splits(bare), *clitics[:1]):
            if parts[1:] and parts not in tried:
                tried.append(parts)
                tokens = [each for part in parts for each in self._resolve(part, turkic)]
                if any(each.known for _, each in tokens):
                    return tokens
        return [(bare, Token(bare, False))]

    def _clitics(self, word: str, turkic: bool) -> Iterator[list[str]]:
        """Yield the word in two, wherever it has a known clitic such as l' or 's."""
        for place, character in enumerate(word if len(word) <= _LONGEST_WITH_CLITICS else ""):
            if character in _APOSTROPHES and 0 < place < len(word) - 1:
                if self.find(word[: place + 1], turkic):
                    yield [word[: place + 1], word[place + 1 :]]
                if self.find(word[place:], turkic):
                    yield [word[:place], word[place:]]


def commonest_spellings(counts: Counter[str], turkic: bool = False) -> list[str]:
    """Return the commonest spelling in each group of words that differ only in case."""
    ordered = sorted(counts, key=lambda word: (counts[word], word))
    return list({fold(word, turkic): word for word in ordered}.values())
