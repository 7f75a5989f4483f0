"""Texts as word numbers, with <s> and </s> around each sentence."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Literal

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Ints, KaldiError, Name, log
from kaldiext.io.text import read_fields
from kaldiext.io.vocabulary import Vocabulary
from kaldiext.lm.arpa import BOUNDS
from kaldiext.runtime.characters import RAW_BYTE, quote, split_at_spaces

UNKNOWN = ("<unk>", "<UNK>")  # One word, in whichever spelling comes first.
Keys = Annotated[
    Literal["auto", "true", "false"],
    "whether each line starts with a key, which is no word; auto: if it is a data folder's text",
]
_ALIASES = {"<S>": "<s>", "</S>": "</s>", "<unk>": "<UNK>", "<UNK>": "<unk>"}


def read_vocabulary(source: Name) -> list[str]:
    """Read the first word of each line of a word list, a lexicon or words.txt."""
    firsts = (row[0] for row in read_fields(source))
    words = [w for first in firsts for w in split_at_spaces(first)[:1]]
    words = [word for word in words if not re.fullmatch("<eps>|#[0-9]+", word)]
    if not set(words) - set(BOUNDS):
        raise KaldiError(f"{source}: it has no words")
    return words


class Numbering:
    """Numbers words: first <s>, </s> and the `known` ones, and then others as they occur."""

    def __init__(self, known: Iterable[str] = (), source: object = "") -> None:
        self.words: list[str] = []
        self._numbers: dict[str, int] = {}
        for word in (*BOUNDS, *known):
            self.number(word)
        self.num_known = len(self.words)
        self._known = Vocabulary(self.words, source)
        self._check_encoding(source, 0)

    def _check_encoding(self, source: object, first: int) -> None:
        if raw := next(filter(RAW_BYTE.search, self.words[first:]), ""):
            log.warning(f"{source}: {quote(raw)} is kept byte for byte, and matches no UTF-8 word")

    def number(self, word: str) -> int:
        """Return the word's number, giving it the next one if the word is new."""
        word = _ALIASES[word] if _ALIASES.get(word) in self._numbers else word
        if self._numbers.setdefault(word, len(self.words)) == len(self.words):
            self.words.append(word)
        return self._numbers[word]

    def _spell(self, token: str) -> list[int]:
        plain = token.isascii() and token.isprintable()
        return [self.number(word) for word in ([token] if plain else self._known.resolve(token))]

    def read(self, sources: Sequence[Name], keys: str, size: int) -> Iterator[Ints]:
        """Yield the texts as word numbers, about `size` at a time.

        A source may be a data folder, for its text. `keys` says whether lines start with a key.
        """
        reader = _core.TextReader(self._spell)
        for source in _find_texts(sources):
            path = Path(source)
            in_data = path.name == "text" and os.path.exists(path.parent / "utt2spk")
            first, found = len(self.words), False
            try:
                reader.open(source, keys == "true" or (keys == "auto" and in_data))
                while len(numbers := reader.read(size)):
                    found = True
                    yield numbers
            except KaldiError as error:
                raise KaldiError(f"{source}: line {reader.line_number()}: {error}") from None
            if not found:
                raise KaldiError(f"{source}: it has no words")
            self._check_encoding(source, first)

    def describe_unknown(self, counts: Array) -> str:
        """Return a message's clause that lists the commonest unknown words, by their `counts`."""
        unknown = counts[self.num_known :]
        top = (self.words[self.num_known + i] for i in np.argsort(-unknown, kind="stable")[:5])
        return f"; the commonest are {', '.join(map(quote, top))}" if len(unknown) else ""


def _find_texts(sources: Sequence[Name]) -> list[Name]:
    """Return the text of each source, refusing a missing file before any is read."""
    texts = [Path(source, "text") if os.path.isdir(source) else source for source in sources]
    for text in texts:
        is_stream = isinstance(text, str) and (text == "-" or text.rstrip().endswith("|"))
        if not is_stream and not os.path.exists(text):
            raise KaldiError(f"{text}: no such file")
    return texts


class TrainingText:
    """The text that a language model is trained on, which is read once.

    With a vocabulary, every word outside it becomes the unknown word.
    """

    def __init__(self, sources: Sequence[Name], vocabulary: Name, keys: str) -> None:
        self._sources, self._vocabulary, self._keys = sources, vocabulary, keys
        known = [*read_vocabulary(vocabulary), UNKNOWN[0]] if vocabulary else []
        self._numbering, self._counts = Numbering(known, vocabulary), np.zeros(0, np.int64)

    def batches(self, size: int) -> Iterator[Ints]:
        """Yield the text as word numbers, about `size` at a time, and count its words."""
        numbering = self._numbering
        for numbers in numbering.read(self._sources, self._keys, size):
            counts = np.bincount(numbers, minlength=len(numbering.words))
            counts[: len(self._counts)] += self._counts
            self._counts = counts
            if self._vocabulary:
                numbers[numbers >= numbering.num_known] = numbering.number(UNKNOWN[0])
            yield numbers

    def words(self) -> list[str]:
        """Return the model's vocabulary. Call this after the text has been read."""
        self._numbering.number(UNKNOWN[0])
        return self._numbering.words[: self._numbering.num_known if self._vocabulary else None]

    def describe(self) -> str:
        """Return a summary of what was read. Raises KaldiError if no word was in vocabulary."""
        counts, numbering = self._counts, self._numbering
        total, unknown = counts[len(BOUNDS) :].sum(), counts[numbering.num_known :].sum()
        text = f"Read {counts[0]} sentences and {total} words"
        if not self._vocabulary:
            return text
        examples = numbering.describe_unknown(counts)
        if unknown == total:
            raise KaldiError(f"{self._vocabulary}: it has none of the text's words{examples}")
        return f"{text}. {100 * unknown / total:.2f}% are not in {self._vocabulary}{examples}"
