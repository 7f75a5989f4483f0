"""Counting n-grams within a limit on memory. csrc/lm/counts.h has the method."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Ints
from kaldiext.runtime.parallel import num_threads, stream

# Bytes: for the program, for each word of the vocabulary, and for each token that is being sorted.
_FOR_RUN, _FOR_WORD, _FOR_TOKEN = 80 << 20, 350, 48
_MOST_FOR_SORTING = 320 << 20  # Larger batches gain nothing.


class Counts(NamedTuple):
    """The counted n-grams of a text, with the counts of counts that smoothing needs."""

    ngrams: _core.Ngrams  #: The n-grams, with counts in place of probabilities.
    frequencies: Array  #: At [order - 1, count], the number of n-grams with that count.
    in_memory: bool


class Counter:
    """Counts n-grams in about `memory` bytes, by sorting batches of tokens into a file.

    Temporary files go to `folder`. They have no names, so none outlives the process.
    """

    def __init__(self, order: int, memory: int, folder: Path) -> None:
        self._order, self._folder = order, folder
        sorting = min(memory // 5, _MOST_FOR_SORTING)
        #: Tokens to sort at a time.
        self.batch_size = max(sorting // (_FOR_TOKEN * (num_threads() + 1)), 1000)
        self._room = memory - sorting - _FOR_RUN
        self._file, self._batches = TemporaryFile(dir=folder), list[int]()  # noqa: SIM115

    def _overlapping(self, batches: Iterable[Ints]) -> Iterator[tuple[Ints, int, int]]:
        """Yield overlapping batches of tokens, each with the range whose windows are whole."""
        tokens, first = np.zeros(0, np.int32), 0
        for batch in batches:
            tokens = np.concatenate([tokens, batch])
            if (last := len(tokens) - self._order + 1) > first:
                yield tokens, first, last
                tokens, first = tokens[last - 1 :], 1
        yield tokens, first, len(tokens)

    def add(self, batches: Iterable[Ints]) -> None:
        """Sort the n-gram windows of a text, given as batches of word numbers, into the file."""
        work = self._overlapping(batches)
        for rows in stream(lambda each: _core.sorted_windows(*each, self._order), work):
            self._file.write(rows.ravel().data)
            self._batches.append(len(rows))
            del rows
            _core.return_freed_memory()  # Else the threads' heaps grow to several times the need.

    def finish(self, words: list[str], cutoffs: Sequence[int], continuations: bool) -> Counts:
        """Merge the batches into counts, which stay in files if they do not fit in memory.

        `continuations` asks for Kneser-Ney's continuation counts at the lower orders.
        """
        with self._file as file:
            file.flush()
            windows = _core.SortedWindows(
                file.fileno(), self._batches, len(words), cutoffs, continuations
            )
            sizes, frequencies = windows.census()
            room = self._room - _FOR_WORD * len(words)
            fits = 17 * sum(sizes) - 8 * sizes[-1] <= max(room, 0)
            ngrams = windows.count(sizes, self._folder, 0 if fits else max(room * 3 // 4, 8 << 20))
        ngrams.set_words(words)
        return Counts(ngrams, frequencies, fits)
