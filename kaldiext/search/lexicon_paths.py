"""Reading the pronunciations back out of an L.fst that Kaldi's prepare_lang.sh, or ours, built."""

from math import exp, inf

import numpy as np

from kaldiext._core import Fst
from kaldiext.base import Array, Ints, KaldiError, offsets_of
from kaldiext.search.lexicon import Path, Silence
from kaldiext.system.lexicon import SilenceOdds

_LONGEST = 1000  # Arcs. A longer chain is a loop, such as that of a phone model for unknown words.


class LexiconPaths:
    """Finds a word's paths in L.fst, which is the reverse of LexiconBuilder. Threads may share it.

    `pause` is the optional silence's phone.
    """

    def __init__(self, fst: Fst, pause: int) -> None:
        start, finals, self._arcs, self._costs = fst.arrays()
        said = np.flatnonzero(self._arcs[:, 2])
        self._said = said[np.argsort(self._arcs[said, 2], kind="stable")]
        self._words = self._arcs[self._said, 2]
        self._firsts = np.searchsorted(self._arcs[:, 0], np.arange(len(finals) + 1, dtype=np.int32))
        # Words start after speech in one state. A pause leads through another, or to it.
        self._speech, self._paused, self._no_pause = start, -1, 0.0
        self.silence = Silence(pause, 0.0)
        if finals[start] < inf:
            return
        arcs = self._leaving(start)
        skips = [(to, cost) for phone, to, cost in arcs if not phone and finals[to] < inf]
        if not skips:
            raise KaldiError("it is not laid out as prepare_lang lays it out")
        self._speech, skip = skips[0]
        source, phone, word, to = self._arcs.T
        # Older releases of Kaldi leave the start by the pause itself, and not through its state.
        pauses = source[(phone == pause) & (word == 0) & (to == self._speech) & (source != start)]
        others = (state for _, state, _ in arcs if state != self._speech)
        self._paused = next(others, int(pauses.min()) if len(pauses) else -1)
        if self._paused >= 0 and finals[self._paused] < inf:
            ends = (exp(-finals[state]) for state in (self._paused, self._speech))
            self.silence = Silence(pause, 0.5, SilenceOdds(1 - exp(-skip), *ends))
        else:
            self.silence, self._no_pause = Silence(pause, 1 - exp(-skip)), skip

    def _leaving(self, state: int) -> list[tuple[int, int, float]]:
        """Return the phone, the next state and the cost of each of a state's arcs."""
        rows = slice(*self._firsts[state : state + 2].tolist())
        arcs = zip(self._arcs[rows].tolist(), self._costs[rows].tolist(), strict=True)
        return [(phone, to, cost) for (_, phone, _, to), cost in arcs]

    def _chain(self, phone: int, state: int) -> tuple[list[int], float]:
        """Follow a word's first arc to its end, with no pause. Return its phones and their cost."""
        phones, total = [phone], 0.0
        while state != self._speech:
            onward = [arc for arc in self._leaving(state) if arc[1] != self._paused]
            if len(onward) != 1 or len(phones) > _LONGEST:
                return [], 0.0
            phone, state, cost = onward[0]
            phones.append(phone)
            total += cost
        return list(filter(None, phones)), total

    def all(self) -> tuple[Ints, Ints, Ints]:
        """Return each pronunciation's word, all their phones in a row, and where each begins."""
        arcs, paused = self._arcs, self._paused
        rows = self._said[(arcs[self._said, 0] == self._speech) & (arcs[self._said, 3] != paused)]
        words, owners, steps = arcs[rows, 2], np.arange(len(rows)), list[tuple[Array, Array]]()
        while len(rows) and len(steps) < _LONGEST:
            steps.append((owners, arcs[rows, 1]))
            going = (states := arcs[rows, 3]) != self._speech
            owners, rows = owners[going], self._firsts[states[going]]
            rows += arcs.take(rows, 0, mode="clip")[:, 3] == paused
            rows = rows.clip(max=len(arcs) - 1)  # In a damaged FST, a chain may just stop.
        sizes, ended = np.zeros(len(words), np.int32), np.ones(len(words), bool)
        ended[owners] = False
        steps = [
            (own[used], phones[used])
            for own, phones in steps
            if len(used := np.flatnonzero(ended[own] & (phones > 0)))
        ]
        for own, _ in steps:
            sizes[own] += 1
        flat, places = np.zeros(sizes.sum(), np.int32), offsets_of(sizes)
        for own, phones in steps:
            flat[places[own]] = phones
            places[own] += 1
        return words[sizes > 0], flat, offsets_of(sizes[sizes > 0])

    def of(self, word: int) -> list[Path]:
        """Return a word's pronunciations. Raises KaldiError if they are no chains of phones."""
        first, last = np.searchsorted(self._words, np.array([word, word + 1], np.int32))
        rows = self._said[first:last]
        arcs = list(zip(self._arcs[rows].tolist(), self._costs[rows].tolist(), strict=True))
        after_pause = {to: cost for (state, _, _, to), cost in arcs if state == self._paused}
        paths = []
        for (state, phone, _, to), cost in arcs:
            if state != self._speech or to == self._paused:
                continue
            phones, rest = self._chain(phone, to)
            if phones and self.silence.odds:
                odds = SilenceOdds(1 - exp(-rest), exp(-after_pause.get(to, cost)), exp(-cost))
                paths.append(Path(word, phones, 1.0, odds))
            elif phones:
                paths.append(Path(word, phones, exp(self._no_pause - cost - rest), None))
        if arcs and not paths:
            raise KaldiError(f"word {word} is not laid out as prepare_lang lays it out")
        return paths
