"""Building L.fst, which maps phones to words."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import inf, log
from typing import NamedTuple

import numpy as np

from kaldiext._core import Fst
from kaldiext.system.lexicon import SilenceOdds

#: The state that it leaves, its input, its output, the state that it enters, and its cost.
Arc = tuple[int, int, int, int, float]


class Path(NamedTuple):
    """One pronunciation of a word, as a path through L.fst."""

    word: int
    phones: Sequence[int]
    probability: float
    odds: SilenceOdds | None


@dataclass(frozen=True)
class Silence:
    """The optional silence between words: its phone, probability and disambiguation symbol."""

    phone: int
    probability: float  #: Between words, unless there are odds.
    odds: SilenceOdds | None = None  #: For the start and the end of a sentence.
    disambiguator: int = 0


def disambiguate(pronunciations: Sequence[tuple[str, ...]], first: int) -> list[int]:
    """Return each pronunciation's disambiguation symbol, numbered from `first`, or 0 for none.

    With these appended, no pronunciation equals another or is a prefix of one.
    """
    ordered = sorted(set(pronunciations))
    unclear = {a for a, b in pairwise(ordered) if b[: len(a)] == a}
    unclear.update(each for each, count in Counter(pronunciations).items() if count > 1)
    used: Counter[tuple[str, ...]] = Counter()
    numbers = []
    for each in pronunciations:
        numbers.append(first + used[each] if each in unclear else 0)
        used[each] += 1
    return numbers


class LexiconBuilder:
    """Builds L.fst from pronunciations and an optional silence.

    Words start at state 1. With silence probabilities, those after silence start at state 2.
    """

    def __init__(self, paths: Sequence[Path], silence: Silence) -> None:
        self._arcs: list[Arc] = []
        self._states, self._start, self._finals = 3, 0, {1: 0.0}
        if silence.odds:
            self._add_with_odds(paths, silence, silence.odds)
        else:
            self._add_plain(paths, silence)

    def _chain(self, phones: Sequence[int], word: int, costs: dict[int, float]) -> int:
        """Add a chain of arcs for the phones, from each state of `costs`. Return its last state."""
        first = self._states
        self._states += len(phones)
        self._arcs += ((state, phones[0], word, first, cost) for state, cost in costs.items())
        self._arcs += ((first + i, p, 0, first + i + 1, 0) for i, p in enumerate(phones[1:]))
        return self._states - 1

    def _add_plain(self, paths: Sequence[Path], silence: Silence) -> None:
        ends = {1: -log(1 - silence.probability)}
        if silence.probability:
            ends[2] = -log(silence.probability)
            self._arcs += ((0, 0, 0, to, cost) for to, cost in ends.items())
            *before, last = filter(None, (silence.phone, silence.disambiguator))
            self._arcs.append((self._chain(before, 0, {2: 0}) if before else 2, last, 0, 1, 0))
        else:
            self._start = 1
        for word, (*before, last), probability, _ in paths:
            state, cost = 1, -log(probability)
            if before:
                state, word, cost = self._chain(before, word, {1: cost}), 0, 0
            self._arcs += ((state, last, word, to, cost + more) for to, more in ends.items())

    def _add_with_odds(self, paths: Sequence[Path], silence: Silence, ends: SilenceOdds) -> None:
        def leave(state: int, followed: float) -> None:
            self._arcs.append((state, silence.disambiguator, 0, 1, -log(1 - followed)))
            self._arcs.append((state, silence.phone, 0, 2, -log(followed)))

        leave(0, ends.followed)
        self._finals = {1: -log(ends.after_speech), 2: -log(ends.after_silence)}
        for word, phones, probability, odds in paths:
            assert odds
            factors = {1: odds.after_speech, 2: odds.after_silence}
            costs = {state: -log(probability * factor) for state, factor in factors.items()}
            leave(self._chain(phones, word, costs), odds.followed)

    def substitute(self, label: int, fst: Fst) -> None:
        """Put the paths of `fst` in place of the arcs whose input is `label`."""
        start, finals, arcs, weights = fst.arrays()
        for state, _, word, to, cost in [arc for arc in self._arcs if arc[1] == label]:
            first = self._states
            self._states += len(finals)
            self._arcs.append((state, 0, word, first + start, cost))
            rows = zip(arcs.tolist(), weights.tolist(), strict=True)
            self._arcs += ((first + a, phone, 0, first + b, w) for (a, phone, _, b), w in rows)
            self._arcs += ((first + s, 0, 0, to, w) for s, w in enumerate(finals) if w < inf)
        self._arcs = [arc for arc in self._arcs if arc[1] != label]

    def pass_through(self, pairs: Sequence[tuple[int, int]]) -> None:
        """Add a self-loop for each (phone, word) pair of symbols wherever a word may start."""
        states = {arc[0] for arc in self._arcs if arc[2]} | self._finals.keys()
        self._arcs += ((s, phone, word, s, 0) for s in sorted(states) for phone, word in pairs)

    def finish(self) -> Fst:
        """Return the FST, with each state's arcs sorted by word."""
        finals, arcs = np.full(self._states, inf), np.array(self._arcs)
        finals[list(self._finals)] = list(self._finals.values())
        arcs = arcs[np.argsort(arcs[:, 2], kind="stable")]
        rows, used = arcs[:, :4].astype(np.int32), np.zeros(self._states, bool)
        used[rows[:, [0, 3]]] = True  # With no silence, two states are not.
        numbers = np.cumsum(used) - 1
        rows[:, [0, 3]] = numbers[rows[:, [0, 3]]]
        return Fst(numbers[self._start], finals[used], rows, arcs[:, 4] + 0.0)
