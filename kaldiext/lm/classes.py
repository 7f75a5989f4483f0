"""Class n-grams: P(word | history) = P(word | its class) P(class | the history's classes)."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Ints, KaldiError, Name
from kaldiext.io.text import numbered_lines, read_symbols, split_line, write_text
from kaldiext.lm.arpa import BOUNDS, find_labels, read_arpa, write_arpa
from kaldiext.runtime.characters import quote
from kaldiext.runtime.progress import progress
from kaldiext.runtime.replacing import discard

_UNSEEN = 0.5  # The count of a word that the text lacks.
_SETTLED = 0.005  # The exchange stops once a smaller share of the words moves.
_MEMBERS, _NGRAMS = "classes", "classes.arpa.gz"


def find_classes(bigrams: _core.Ngrams, size: int, least_count: int, sweeps: int) -> Ints:
    """Cluster words by the exchange algorithm on bigram counts, and return each one's class.

    <s> and </s> are classes 0 and 1. Words with a count under `least_count` share one class.
    """
    counts = bigrams.unigrams()
    counts[: len(BOUNDS)] = 0
    words = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts >= least_count)]
    size = min(size, len(words))
    classes = np.full(len(counts), size, np.int32)
    classes[words] = np.arange(len(words)) % max(size, 1)
    classes[: len(BOUNDS)] = size + 1, size + 2
    with progress("exchange", sweeps, "sweeps") as advance:
        for _ in range(sweeps):
            if bigrams.exchange(words.astype(np.int32), size, classes) <= _SETTLED * len(words):
                break
            advance(1)
    classes[: len(BOUNDS)] = -2, -1
    return np.unique(classes, return_inverse=True)[1].astype(np.int32)


def shares_in_classes(counts: Array, classes: Ints) -> Array:
    """Return each word's probability within its class, from the words' counts."""
    counts = np.maximum(counts, _UNSEEN, dtype=np.float64)
    return counts / np.bincount(classes, counts)[classes]


@dataclass(frozen=True, eq=False)
class ClassModel:
    """A class n-gram model. A word n-gram model is the case with a class for each word."""

    ngrams: _core.Ngrams
    words: list[str]  #: The vocabulary, which starts with <s> and </s>.
    classes: Ints  #: Each word's class, as an index into the vocabulary of `ngrams`.
    shares: Array  #: Each word's probability in its class.

    @classmethod
    def of_words(cls, ngrams: _core.Ngrams) -> "ClassModel":
        """Wrap a word n-gram model, with each word in a class of its own."""
        words = ngrams.words()
        return cls(ngrams, words, np.arange(len(words), dtype=np.int32), np.ones(len(words)))

    @classmethod
    def read(cls, folder: Path, warn: Callable[[str], None]) -> "ClassModel":
        """Read a model from a folder's `classes` and `classes.arpa.gz`."""
        ngrams, path = read_arpa(folder / _NGRAMS, warn), folder / _MEMBERS
        numbers = {name: number for number, name in enumerate(ngrams.words())}
        members = {word: (numbers[word], 1.0) for word in BOUNDS}
        for line_number, line in numbered_lines(path):
            try:
                name, text, word = split_line(line)
                share = float(text)
            except ValueError:
                share = 0
            if not 0 < share <= 1:
                raise KaldiError(
                    f"{path}:{line_number}: expected a class, a probability and a word"
                )
            if name not in numbers or name in BOUNDS:
                raise KaldiError(f"{path}:{line_number}: {quote(name)} is no class of {_NGRAMS}")
            if word in members:
                raise KaldiError(f"{path}:{line_number}: {quote(word)} has a class already")
            members[word] = numbers[name], share
        classes, shares = zip(*members.values(), strict=True)
        return cls(ngrams, list(members), np.array(classes, np.int32), np.array(shares))

    def write(self, folder: Path) -> None:
        """Write `classes` and `classes.arpa.gz` to a folder, in SRILM's formats."""
        names, order = self.ngrams.words(), np.lexsort((-self.shares, self.classes))[len(BOUNDS) :]
        discard(folder / _MEMBERS)  # The two files must never be of different runs.
        write_arpa(self.ngrams, folder / _NGRAMS)
        lines = (f"{names[self.classes[i]]} {self.shares[i]:.7g} {self.words[i]}\n" for i in order)
        write_text(folder / _MEMBERS, "".join(lines))

    def for_lattices(
        self, source: Name, words_txt: Path, warn: Callable[[str], None]
    ) -> _core.WordModel:
        """Return the model over the word ids of `words_txt`, for rescoring lattices."""
        labels = find_labels(self.words, source, read_symbols(words_txt), words_txt, warn)
        classes, costs = np.zeros(labels.max() + 1, np.int32), np.zeros(labels.max() + 1)
        own = slice(len(BOUNDS), None)
        classes[labels[own]], costs[labels[own]] = self.classes[own] + 1, -np.log(self.shares[own])
        names = np.arange(1, self.ngrams.sizes()[0] + 1, dtype=np.int32)
        return _core.class_model(self.ngrams, names, classes.tolist(), costs.tolist())
