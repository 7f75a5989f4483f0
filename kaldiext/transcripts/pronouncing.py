"""Pronouncing the words that a lexicon lacks: numbers are read out, and the rest are guessed."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated

from kaldiext.base import Deferred
from kaldiext.runtime.options import Options
from kaldiext.system.lexicon import Entry, Pronunciations, table_of
from kaldiext.transcripts.guessing import PronunciationGuesser
from kaldiext.transcripts.numbers import NumberReader
from kaldiext.transcripts.orthography import kinds_of
from kaldiext.transcripts.spelling import Spelling, Token, is_marker

Variant = tuple[tuple[str, ...], float]  #: Phones, and their probability.
_LONGEST = 100  # Characters. A longer token is no word.
_LONGEST_ACRONYM, _ACRONYM = 5, 0.1  # Letters, and the probability that they are named.
_MOST_EXTRAS = 12  # Pronunciations of a token, beyond the likeliest of each of its readings.
# What multiplies a probability for a part's second choice, and for a pause within a number.
_OTHER_VARIANT, _PAUSE = 0.5, 0.2
_JOINERS = re.compile("[-_/\u2010-\u2015]")
LanguageName = Annotated[str, "read out numbers and signs in this language, such as en or de"]


@dataclass(frozen=True, kw_only=True)
class PronouncingOptions(Options):
    """The options for words that the lexicon lacks."""

    guess: Annotated[bool, "guess missing words' pronunciations; false takes them for noise"] = True
    language: LanguageName = ""


class Pronouncer:
    """Makes entries for words that the lexicon `words` lacks. Threads may share it.

    `spelling` finds that lexicon's words. `noises` are its phones that are no speech, with the
    pause first.
    """

    def __init__(
        self, words: Pronunciations, spelling: Spelling, noises: Sequence[str], guess: bool,
        language: str,
    ) -> None:  # fmt: skip
        self._words, self._spelling, self._noises, self._guesses = words, spelling, noises, guess
        self._numbers = NumberReader(language) if language else None
        self._guesser = Deferred(self._learn)

    def _learn(self) -> PronunciationGuesser:
        table = table_of(self._words)
        return PronunciationGuesser(table.without(table.has_any(self._noises)))

    def _readings(self, word: str) -> Iterator[tuple[list[Token], float]]:
        """Yield the words that a token may be said as, with each reading's probability."""
        tokens = self._spelling.tokens
        if is_marker(word) or len(word) > _LONGEST:
            return
        if re.search("[NS]", kinds_of(word)):
            readings = self._numbers.readings(word) if self._numbers else {}
            yield from ((tokens(_JOINERS.sub(" ", text)), p) for text, p in readings.items())
            return
        yield tokens(_JOINERS.sub(" ", word)), 1.0
        if self._guesses and word.isupper() and word.isalpha() and len(word) <= _LONGEST_ACRONYM:
            letters = tokens(" ".join(word))
            if all(known for _, known in letters):
                yield letters, _ACRONYM

    def _in_turn(self, parts: Sequence[Sequence[Variant]], pauses: bool) -> list[Variant]:
        """Return the likeliest pronunciations of some words in a row, the best first."""
        found: list[Variant] = [((), 1.0)]
        for number, own in enumerate(parts):
            if parts[1:]:
                own = [own[0], *((phones, p * _OTHER_VARIANT) for phones, p in own[1:])]
            if pauses and number:
                own = [*own, ((self._noises[0], *own[0][0]), _PAUSE)]
            found = [(a + b, p * q) for a, p in found for b, q in own]
            found = sorted(found, key=lambda variant: -variant[1])[: _MOST_EXTRAS + 1]
        return found

    def _known(self, word: str) -> list[Variant]:
        """Return a known word's pronunciations, the likeliest first and with a probability of 1."""
        entries = sorted(self._words[word], key=lambda entry: -entry.probability)
        return [(entry.phones, entry.probability / entries[0].probability) for entry in entries]

    def pronounce(self, words: Iterable[str]) -> dict[str, list[Entry]]:
        """Return each word's entries, the likeliest first. One that cannot be said has none."""
        readings = {word: list(self._readings(word)) for word in words}
        unknown = {t.word for own in readings.values() for ts, _ in own for t in ts if not t.known}
        guesses = self._guesser().guess(sorted(unknown)) if unknown and self._guesses else {}
        found: dict[str, list[Entry]] = {}
        for word, own in readings.items():
            firsts, extras = list[Variant](), list[Variant]()
            for tokens, weight in own:
                parts = [self._known(w) if known else guesses.get(w, []) for w, known in tokens]
                if parts and all(parts):
                    variants = self._in_turn(parts, any(map(str.isdigit, word)))
                    firsts.append((variants[0][0], weight))
                    extras += ((phones, p * weight) for phones, p in variants[1:])
            extras.sort(key=lambda variant: -variant[1])
            ranked = sorted([*firsts, *extras[:_MOST_EXTRAS]], key=lambda variant: -variant[1])
            entries: dict[tuple[str, ...], Entry] = {}
            for phones, p in ranked:
                entries.setdefault(phones, Entry(word, phones, p / ranked[0][1]))
            found[word] = list(entries.values())
        return found
