"""A model's lexicon as a value: its words' pronunciations, and how likely a pause is."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from kaldiext.base import Deferred
from kaldiext.system.phone_table import PhoneTable


class SilenceOdds(NamedTuple):
    """The silence probabilities of a pronunciation or a sentence's ends (Chen and others, 2015)."""

    followed: float  #: The probability that silence follows.
    after_silence: float  #: These two multiply its probability, by what comes before it.
    after_speech: float


class Entry(NamedTuple):
    """One pronunciation of a word, with its probability and any silence probabilities."""

    word: str
    phones: tuple[str, ...]
    probability: float = 1.0
    odds: SilenceOdds | None = None

    def line(self, numbers: int) -> str:
        """Return the entry as a lexicon line, with so many numbers between word and phones."""
        values = [self.probability, *(self.odds or ())][:numbers]
        return " ".join([self.word, *(f"{value:.6g}" for value in values), *self.phones]) + "\n"


Pronunciations = Mapping[str, Sequence[Entry]]  #: Each word's entries.


class LazyPronunciations(Pronunciations):
    """A large lexicon, which makes a word's entries only when that word is looked up."""

    @abstractmethod
    def table(self) -> PhoneTable:
        """Return every pronunciation, in far less time than looking each word up would take."""


def by_word(entries: Iterable[Entry]) -> dict[str, list[Entry]]:
    """Group entries by their words, in order."""
    words: dict[str, list[Entry]] = {}
    for entry in entries:
        words.setdefault(entry.word, []).append(entry)
    return words


def table_of(words: Pronunciations) -> PhoneTable:
    """Return every pronunciation in a lexicon."""
    if isinstance(words, LazyPronunciations):
        return words.table()
    return PhoneTable.of((word, entry.phones) for word, own in words.items() for entry in own)


class Pauses(NamedTuple):
    """How likely a pause is."""

    probability: float  #: After a word that has no odds of its own.
    ends: SilenceOdds | None  #: For a sentence's start and end.


@dataclass(frozen=True, eq=False)
class ModelLexicon:
    """The words that a model knows, in its phones without their word-position marks."""

    words: Pronunciations
    unknown: str  #: The word that stands for any other.
    pauses: Deferred[Pauses]
    #: The files whose words have been added. With none, it is what the model's L.fst holds.
    added: Mapping[Path, Pronunciations] = field(default_factory=dict)
