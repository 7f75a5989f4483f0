"""Guessing words' pronunciations with a joint-sequence model that is learnt from a lexicon.

A graphone is a letter with the phones that it stands for. Expectation-maximisation finds the
graphones, each entry is aligned as a sequence of them, and two Kneser-Ney n-gram models of those
sequences, one for each direction, score a new word's readings. csrc/transcripts has the details.
"""

import zlib
from bisect import bisect_left
from collections.abc import Iterable
from functools import partial
from itertools import chain, islice

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Ints, KaldiError, offsets_of
from kaldiext.runtime.parallel import blocks, each
from kaldiext.system.phone_table import PhoneTable
from kaldiext.transcripts.alphabet import spell, spell_all
from kaldiext.transcripts.orthography import fold

MOST_LETTERS = _core.MOST_LETTERS  #: A longer word is neither learnt from nor pronounced.
MOST_ENTRIES = 500_000  #: A larger lexicon is sampled.
LEAST_PROBABILITY = 0.02  #: Of a guess, relative to the word's best.

_ITERATIONS = 8  # Of expectation-maximisation (EM).
_SAMPLE = 60_000  # EM sees about this many letters, shared out over the alphabet,
_FOR_LETTER = 30, 800  # but with each letter's share within these bounds.
_LEAST_SHARE = 1e-4  # Of a letter's occurrences, for a graphone to be kept.
_ORDER = 8
_PATHS, _BEAM = 32, 4.0  # The search's width: a number of paths, and a logarithm to base 10.
_BATCH = 20_000  # Words that share n-gram models.

_Guesses = list[tuple[tuple[str, ...], float]]


def _discounts(order: int) -> Array:
    """Return what counts of 0 to 10 lose. The values were chosen on held-out words.

    The usual estimates would need the counts of all the n-grams, and only some are counted.
    """
    return (0.75 if order <= 3 else 0.9) * np.arange(11) ** 0.6


def _at_most(table: PhoneTable, size: int) -> PhoneTable:
    """Return the table, or a sample of about `size` rows that does not depend on their order."""
    if len(table.words) <= size:
        return table
    ranks = np.array([zlib.crc32(fold(w).encode("utf-8", "surrogatepass")) for w in table.words])
    return table.without(ranks > np.partition(ranks, size - 1)[size - 1])


def _length_weights(letters: Ints, phones: Ints) -> list[float]:
    """Return a weight for graphones of 0, 1, 2 ... phones, given the entries' lengths.

    It favours the usual number for a letter, which a small lexicon needs. There is room for 3 to 8
    phones: as many as nearly all the entries need.
    """
    most = int(np.clip(np.ceil(np.quantile(phones / letters, 0.98)), 3, 8))
    usual = max(phones.sum() / letters.sum(), 1)
    return [0.3 ** abs(n - usual) for n in range(most + 1)]


class PronunciationGuesser:
    """Guesses pronunciations from a lexicon's table. Threads may share it."""

    def __init__(self, lexicon: PhoneTable) -> None:
        spellings, phones, begin, names = _at_most(lexicon, MOST_ENTRIES)
        words, used = spell_all(spellings), np.flatnonzero(np.bincount(phones))
        self._phones = sorted({names[number] for number in used})
        phones = np.array([bisect_left(self._phones, name) for name in names], np.int32)[phones]
        self._turkic, self._letters = words.turkic, dict[str, int]()
        sizes, lengths = np.diff(words.begin), np.diff(begin)
        usable = words.plain & (sizes > 0) & (sizes <= MOST_LETTERS) & (lengths > 0)
        spelled = _core.SpelledLexicon(words.letters, words.begin, phones, begin)
        entries = spelled.shuffled(np.flatnonzero(usable).astype(np.int32))
        if not len(entries):
            return
        sample = spelled.sample(entries, int(np.clip(_SAMPLE // len(words.alphabet), *_FOR_LETTER)))
        weights = _length_weights(sizes[entries], lengths[entries])
        self._graphones = _core.Graphones(spelled, sample, weights, _ITERATIONS, _LEAST_SHARE)
        entries.sort()  # In the order of memory.
        align = partial(self._graphones.align, spelled)
        self._tokens = np.concatenate(blocks(lambda part: align(entries[part]), len(entries), 8192))
        if len(self._tokens):
            self._letters = {words.alphabet[n]: n for n in self._graphones.letters()[2:].tolist()}

    def guess(
        self, words: Iterable[str], most: int = 3
    ) -> dict[str, list[tuple[tuple[str, ...], float]]]:
        """Return up to `most` pronunciations of each word.

        They come best first, each with its probability relative to the best. A word is absent if it
        has over MOST_LETTERS letters, or a digit, sign or letter that the lexicon does not teach. A
        word's guesses do not depend on its case, the other words, the lexicon's order or the
        threads. Each call estimates the n-grams that its words need, so give many words at once.
        """
        if most < 1:
            raise KaldiError(f"the number of pronunciations must be at least 1, and is {most}")
        spelled = (
            (word, spell(word, self._letters, self._turkic)) for word in dict.fromkeys(words)
        )
        usable = (pair for pair in spelled if 0 < len(pair[1]) <= MOST_LETTERS)
        result = dict[str, _Guesses]()
        while batch := dict(islice(usable, _BATCH)):
            found = self._guess(list(batch.values()), min(most, _PATHS))
            result |= {word: guesses for word, guesses in zip(batch, found, strict=True) if guesses}
        return result

    def _model(self, words: list[list[int]], backward: bool) -> _core.Ngrams:
        """Estimate the n-grams that these words need, for one direction of reading."""
        letters = np.fromiter(chain.from_iterable(words), np.int32)
        begin = offsets_of([len(word) for word in words])
        model = self._graphones.count(self._tokens, letters, begin, _ORDER, backward)
        for order in range(1, _ORDER + 1):
            model.smooth(order, _discounts(order), True, 0, 1)
        return model

    def _guess(self, words: list[list[int]], most: int) -> Iterable[_Guesses]:
        forward, backward = each(partial(self._model, words), (False, True))

        def guess(word: list[int]) -> _Guesses:
            found = self._graphones.guess(
                forward, backward, np.array(word, np.int32), most, LEAST_PROBABILITY, _PATHS, _BEAM
            )
            return [(tuple(self._phones[n] for n in phones), share) for phones, share in found]

        return chain.from_iterable(blocks(lambda s: list(map(guess, words[s])), len(words), 256))
