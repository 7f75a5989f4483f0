"""All of a lexicon's pronunciations as flat arrays, for work on the whole of a large one."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import chain, compress, count
from typing import NamedTuple

import numpy as np

from kaldiext.base import Array, Ints, offsets_of


def _numbered(phones: Iterable[str], *first: str) -> tuple[Ints, list[str]]:
    """Return the phones as numbers, and each number's name. The numbers start with `first`."""
    seen = defaultdict[str, int](count(len(first)).__next__, {p: n for n, p in enumerate(first)})
    return np.fromiter(map(seen.__getitem__, phones), np.int32), list(seen)


class PhoneTable(NamedTuple):
    """A table with a row for each pronunciation. Row i has phones[begin[i] : begin[i + 1]]."""

    words: list[str]
    phones: Ints
    begin: Ints
    names: list[str]  #: Of the phones, by their numbers. Some may be alike, or unused.

    @classmethod
    def of(cls, pairs: Iterable[tuple[str, Sequence[str]]]) -> "PhoneTable":
        """Make the table of some words, each with one pronunciation's phones."""
        rows = list(pairs)
        phones, names = _numbered(chain.from_iterable(own for _, own in rows))
        begin = offsets_of(np.array([len(own) for _, own in rows], np.int32))
        return cls([word for word, _ in rows], phones, begin, names)

    @classmethod
    def of_texts(cls, words: list[str], texts: Iterable[str]) -> "PhoneTable":
        """Make the table of some words, and of texts that have their phones between spaces."""
        phones, names = _numbered(" \0 ".join(chain([""], texts, [""])).split(), "\0")
        ends = np.flatnonzero(phones == 0)
        begin = (ends - np.arange(len(ends))).astype(np.int32)
        return cls(words, phones[phones > 0] - 1, begin, names[1:])

    def has_any(self, names: Collection[str]) -> Array:
        """Tell for each row whether it has one of these phones."""
        chosen = np.array([name in names for name in self.names], bool)
        found = np.zeros(len(self.words), bool)
        if chosen.any():
            found[np.searchsorted(self.begin, np.flatnonzero(chosen[self.phones]), "right") - 1] = 1
        return found

    def without(self, rows: Array) -> "PhoneTable":
        """Return the table less the rows that are marked."""
        if not rows.any():
            return self
        words, sizes = list(compress(self.words, (~rows).tolist())), np.diff(self.begin)
        phones = self.phones[np.repeat(~rows, sizes)]
        return PhoneTable(words, phones, offsets_of(sizes[~rows]), self.names)

    def renamed(self, names: Mapping[str, str]) -> "PhoneTable":
        """Return the table with new names for its phones, less the rows of any that have none."""
        kept = self.without(self.has_any({*self.names} - {*names}))
        return kept._replace(names=[names.get(name, name) for name in self.names])

    def joined(self, other: "PhoneTable") -> "PhoneTable":
        """Return the rows of both tables."""
        phones = np.concatenate([self.phones, other.phones + len(self.names)])
        begin = np.concatenate([self.begin, other.begin[1:] + self.begin[-1]])
        return PhoneTable(self.words + other.words, phones, begin, self.names + other.names)
