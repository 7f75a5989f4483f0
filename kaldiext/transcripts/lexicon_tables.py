"""Reading a large lexicon quickly, for a command that will look up few of its words.

The columns are decided from a sample of the lines. Most lines are then seen to be plain: a word,
any decimal numbers, and phones that the sample has. Those are kept as arrays until they are needed.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress, count
from pathlib import Path

import numpy as np

from kaldiext.base import offsets_of
from kaldiext.io.text import numbered_lines, read_text
from kaldiext.runtime.characters import RAW_BYTE, as_seen, split_at_spaces
from kaldiext.system.lexicon import Entry, LazyPronunciations, by_word, table_of
from kaldiext.system.phone_table import PhoneTable
from kaldiext.transcripts.dictionary import read_dictionary
from kaldiext.transcripts.lexicon_columns import Lines, Warn
from kaldiext.transcripts.lexicons import mfa_numbers, plain_phone, read_entries

_SAMPLED, _AGREEING = 1000, 0.95  # Lines, and the share of those that must be plain.
_NUMBERS = r"(?:0\.0*[1-9][0-9]*|1\.0+|1(?=\t))[ \t]+(?:(?:[0-9]+\.[0-9]+[ \t]+){3})?"
#: It matches every line, as a word, numbers and phones. One that is not plain lacks a part.
_PLAIN = re.compile(
    rf"""^([^\s,;"#<(][^\s,;"(]*(?=(?:\([0-9]+\))?[ \t])|)(?:\([0-9]+\))?[ \t]*((?:{_NUMBERS})?)"""
    r"([^\t\n]*$|).*",
    re.M,
)


def _plain_entry(word: str, numbers: str, phones: Sequence[str]) -> Entry:
    values = [float(number) for number in numbers.split()]
    return Entry(word, tuple(phones), *(mfa_numbers(values) if values[1:] else values))


class LexiconTable(LazyPronunciations):
    """The entries of a lexicon file or a dict folder, by word. Faulty lines are warned of."""

    def __init__(self, path: Path, warn: Warn) -> None:
        self._plain, self._numbers = PhoneTable.of([]), list[str]()  # The plain lines.
        entries = read_dictionary(path).entries if path.is_dir() else self._read(path, warn)
        self._others, words = by_word(entries), self._plain.words
        # A word is known by its last row, and `_rows` has the rows in the order of those.
        self._last = dict(zip(words, count()))
        lasts = np.fromiter(map(self._last.__getitem__, words), np.int32, len(words))
        self._rows, self._begin = np.argsort(lasts, kind="stable"), offsets_of(np.bincount(lasts))
        self._last |= {word: -1 for word in self._others if word not in self._last}
        used = compress(self._plain.names, np.bincount(self._plain.phones).tolist())
        self.phones = {*used, *(phone for entry in entries for phone in entry.phones)}

    def _read(self, path: Path, warn: Warn) -> list[Entry]:
        """Keep the file's plain lines, and return the entries of the others."""
        lines = (text := read_text(path)).split("\n")
        if (
            len(lines) <= 2 * _SAMPLED
            or "\0" in text
            or (not text.isascii() and RAW_BYTE.search(text))
        ):
            return read_entries(path, numbered_lines(path), warn)

        def numbered(places: Iterable[int]) -> Lines:
            return [(i + 1, lines[i].strip(" \t\v\f")) for i in places if split_at_spaces(lines[i])]

        cells = _PLAIN.split(text)
        words, numbers, texts = cells[1::4], cells[2::4], cells[3::4]
        sampled = numbered(range(0, len(lines), len(lines) // _SAMPLED))
        sample = set(read_entries(path, sampled, lambda _: None)) if sampled else set()
        rows = {n: (words[n - 1], numbers[n - 1], texts[n - 1].split()) for n, _ in sampled}
        agreeing = {n: entry for n, row in rows.items() if (entry := _plain_entry(*row)) in sample}
        if len(agreeing) <= _AGREEING * len(sampled):
            return read_entries(path, numbered_lines(path), warn)
        usual = {p for entry in agreeing.values() for p in entry.phones if plain_phone(p) == p}
        table = PhoneTable.of_texts(words, texts)
        is_other = table.has_any({*table.names} - usual) | (np.diff(table.begin) == 0)
        is_other[
            [i for i, w in enumerate(words) if not (w and (w.isascii() or w == as_seen(w)))]
        ] = 1
        self._plain = table.without(is_other)
        self._numbers = list(compress(numbers, (~is_other).tolist()))
        # The sample goes with the other lines, to decide their columns.
        lines_read = sorted({*sampled, *numbered(np.flatnonzero(is_other).tolist())})
        repeated = {entry for n, entry in agreeing.items() if not is_other[n - 1]}
        return [entry for entry in read_entries(path, lines_read, warn) if entry not in repeated]

    def __getitem__(self, word: str) -> list[Entry]:
        (_, phones, begin, names), last = self._plain, self._last[word]
        entries = []
        for row in self._rows[self._begin[last] : self._begin[last + 1]] if last >= 0 else ():
            own = [names[phone] for phone in phones[begin[row] : begin[row + 1]].tolist()]
            entries.append(_plain_entry(word, self._numbers[row], own))
        return list({e.phones: e for e in (*entries, *self._others.get(word, ()))}.values())

    def table(self) -> PhoneTable:
        return self._plain.joined(table_of(self._others))

    def __contains__(self, word: object) -> bool:
        return word in self._last

    def __iter__(self) -> Iterator[str]:
        return iter(self._last)

    def __len__(self) -> int:
        return len(self._last)
