"""Reading a large lexicon quickly, for a command that will look up few of its words.

The columns are decided from a sample of the lines. Most lines are then seen to be plain: a word,
any decimal numbers, and phones that the sample has. Those are kept as text until they are needed.
"""

import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from kaldiext.io.text import numbered_lines
from kaldiext.runtime.characters import RAW_BYTE, as_seen
from kaldiext.system.lexicon import Entry, LazyPronunciations, Pairs, by_word, pairs_of
from kaldiext.transcripts.dictionary import read_dictionary
from kaldiext.transcripts.lexicon_columns import Warn
from kaldiext.transcripts.lexicons import mfa_numbers, plain_phone, read_entries

_SAMPLED, _AGREEING = 1000, 0.95  # Lines, and the share of those that must be plain.
_PLAIN = re.compile(
    r"""^(?:([^\s,;"#<(][^\s,;"(]*)(?:\([0-9]+\))?[ \t]+"""
    r"((?:(?:0\.0*[1-9][0-9]*|1\.0+|1(?=\t))[ \t]+(?:(?:[0-9]+\.[0-9]+[ \t]+){3})?)?)"
    r"([^\t\n]+)|.*)$",
    re.M,
)


def _plain_entry(word: str, numbers: str, phones: str) -> Entry:
    values = [float(number) for number in numbers.split()]
    return Entry(word, tuple(phones.split()), *(mfa_numbers(values) if values[1:] else values))


class LexiconTable(LazyPronunciations):
    """The entries of a lexicon file or a dict folder, by word. Faulty lines are warned of."""

    def __init__(self, path: Path, warn: Warn) -> None:
        self._rows: list[tuple[str, str, str]] = []  # A plain line's word, numbers and phones.
        self._last: dict[str, int] = {}  # Each word's last row, or -1.
        self._earlier: list[int] = []  # For each row, the same word's row before it, or -1.
        self.phones: set[str] = set()
        entries = read_dictionary(path).entries if path.is_dir() else self._read(path, warn)
        self._others = by_word(entries)
        self._last |= {word: -1 for word in self._others if word not in self._last}
        self.phones.update(phone for entry in entries for phone in entry.phones)

    def _read(self, path: Path, warn: Warn) -> list[Entry]:
        """Keep the file's plain lines, and return the entries of the others."""
        lines = numbered_lines(path)
        if len(lines) <= 2 * _SAMPLED:
            return read_entries(path, lines, warn)
        text = "\n".join([line for _, line in lines])
        rows, sampled = _PLAIN.findall(text), range(0, len(lines), len(lines) // _SAMPLED)
        sample = set(read_entries(path, [lines[i] for i in sampled], lambda _: None))
        plain = [_plain_entry(*rows[i]) for i in sampled if rows[i][0]]
        agreeing = [entry for entry in plain if entry in sample]
        if len(agreeing) < _AGREEING * len(sampled) or RAW_BYTE.search(text):
            return read_entries(path, lines, warn)
        self.phones = {p for entry in agreeing for p in entry.phones if plain_phone(p) == p}
        are_known, last, others = self.phones.issuperset, self._last, set[int]()
        for place, row in enumerate(rows):
            word = row[0]
            if word and are_known(row[2].split()) and (word.isascii() or word == as_seen(word)):
                self._earlier.append(last.get(word, -1))
                last[word] = len(self._rows)
                self._rows.append(row)
            else:
                others.add(place)
        entries = read_entries(path, [lines[i] for i in sorted({*others, *sampled})], warn)
        repeated = {_plain_entry(*rows[i]) for i in sampled if i not in others}
        return [entry for entry in entries if entry not in repeated]

    def __getitem__(self, word: str) -> list[Entry]:
        row, plain, found = self._last[word], list[Entry](), dict[tuple[str, ...], Entry]()
        while row >= 0:
            plain.append(_plain_entry(*self._rows[row]))
            row = self._earlier[row]
        for entry in (*reversed(plain), *self._others.get(word, ())):
            found.setdefault(entry.phones, entry)
        return list(found.values())

    def pairs(self) -> Pairs:
        plain = ((word, phones.split()) for word, _, phones in self._rows)
        return chain(plain, pairs_of(self._others))

    def __contains__(self, word: object) -> bool:
        return word in self._last

    def __iter__(self) -> Iterator[str]:
        return iter(self._last)

    def __len__(self) -> int:
        return len(self._last)
