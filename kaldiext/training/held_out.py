"""Counting phone errors for held-out control, and choosing the held-out speakers."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from kaldiext.adaptation.unsupervised import VITERBI
from kaldiext.base import Array, BadUtterance, Ints
from kaldiext.corpus.shard import Batch
from kaldiext.runtime.additive import Additive
from kaldiext.scoring.wer import count_errors
from kaldiext.search.decoding import Search, SearchOptions, scored
from kaldiext.system.system import System
from kaldiext.training.graphs import Graphs

#: Speakers can show that a step helps only if they have this much speech, and this many phones
#: that the starting model gets wrong.
LEAST_FRAMES, LEAST_ERRORS = 1000, 5
WANTED_ERRORS = 20  # Where speakers are chosen by their errors, they can as well have more.
#: Errors on lattices are averaged over these, because the best weight rises as training goes on.
LM_WEIGHTS = (10, 14, 20, 28)
_SEARCH = SearchOptions(
    acoustic_scale=1 / 20,
    beam=8.0,
    max_active=2000,
    lattice_beam=0.01,
    determinize_lattice=False,
    allow_partial=True,
)


@dataclass(eq=False)
class Evidence(Additive):
    """Counts, for each speaker, the frames that have a lattice and the best paths' phone errors."""

    frames: Counter[str] = field(default_factory=Counter)
    errors: Counter[str] = field(default_factory=Counter)  #: Summed over LM_WEIGHTS.
    phones: int = 0  #: The reference phones of all the speakers.
    searched_phones: int = 0  #: The reference phones of the utterances that were decoded too.
    search_errors: int = 0

    def of(self, speakers: Collection[str]) -> tuple[int, float]:
        """Return these speakers' total frames, and their errors averaged over the LM weights."""
        errors = sum(self.errors[s] for s in speakers) / len(LM_WEIGHTS)
        return sum(self.frames[s] for s in speakers), errors

    def error_rate(self) -> float:
        """Return the phone error rate on the lattices, averaged with that of any decoding."""
        rate = self.of(self.frames)[1] / max(self.phones, 1)
        if not self.searched_phones:
            return rate
        return (rate + self.search_errors / self.searched_phones) / 2

    def is_enough(self, speakers: Collection[str], least_errors: int = LEAST_ERRORS) -> bool:
        """Tell whether these speakers have enough frames and errors to show that a step helps."""
        frames, errors = self.of(speakers)
        return frames >= LEAST_FRAMES and errors >= least_errors


@dataclass(frozen=True)
class EvidencePass:
    """Counts a system's phone errors against the alignments, by lattice rescoring and decoding."""

    system: System
    silence: Collection[int]
    graphs: Graphs | None = None  #: With these, the speech is decoded too.
    unsearched: frozenset[str] = frozenset()  #: Utterances that are not decoded.
    any_order = True

    def start(self) -> Evidence:
        return Evidence()

    @cached_property
    def _phone_of_id(self) -> Ints:
        return self.system.model.transitions.phones

    def _phones(self, ids: Ints) -> list[int]:
        """Return a path's non-silence phones without times, so a moved boundary is no error."""
        phones = self._phone_of_id[ids]
        runs: list[int] = phones[np.diff(phones, prepend=-1) != 0].tolist()
        return [phone for phone in runs if phone not in self.silence]

    def _decode(self, search: Search, y: Array, may_round: bool) -> list[int]:
        try:
            lattice = search.run(scored(self.system.gmm, y, may_round)).lattice
        except BadUtterance:
            return []
        return self._phones(lattice.best_path(1, _SEARCH.acoustic_scale)[1])

    def add(self, batch: Batch, stats: Evidence) -> None:
        lattices, y = batch.plain_lattices, batch.features(self.system.transform)
        scores, _ = self.system.gmm.score(lattices.pairs, y)
        frames = np.repeat(np.arange(len(batch.x)), np.diff(lattices.slot_offsets))
        references = list(map(self._phones, batch.split(batch.alignment)))
        stats.phones += sum(map(len, references))
        for speaker, own in batch.shard.speaker_runs:
            stats.frames[speaker] += own.stop - own.start
        for weight in LM_WEIGHTS:
            slots = lattices.posteriors(scores.loglikes, VITERBI / weight, VITERBI)
            best = lattices.slot_ids[np.lexsort((-slots, frames))[lattices.slot_offsets[:-1]]]
            paths = zip(batch.speakers, references, batch.split(best), strict=True)
            for speaker, reference, path in paths:
                stats.errors[speaker] += count_errors(reference, self._phones(path)).errors
        if self.graphs:
            search = Search(self.graphs.denominator(), _SEARCH)
            for key, reference, rows in zip(
                batch.shard.keys, references, batch.split(y), strict=True
            ):
                if key not in self.unsearched:
                    found = self._decode(search, rows, batch.may_round)
                    stats.searched_phones += len(reference)
                    stats.search_errors += count_errors(reference, found).errors


def _spread(speakers: Sequence[str], count: int) -> frozenset[str]:
    return frozenset(speakers[(2 * i + 1) * len(speakers) // (2 * count)] for i in range(count))


def choose_held_out(frames: Mapping[str, int], share: float) -> frozenset[str]:
    """Choose about `share` of the speakers to hold out, evenly spread in sorted order.

    The result is empty if they would have over a third of the frames.
    """
    chosen = _spread(sorted(frames), max(1, round(share * len(frames))))
    return chosen if 3 * sum(frames[s] for s in chosen) <= sum(frames.values()) else frozenset()


def choose_by_evidence(evidence: Evidence, share: float) -> frozenset[str]:
    """Choose at least `share` of the speakers to hold out, from those who have phone errors.

    More are taken until they have enough frames and errors to measure a step by. The result is
    empty if that would take from training over a third of the frames or of the errors.
    """
    speakers = sorted(+evidence.errors)
    all_frames, all_errors = evidence.of(evidence.frames)
    least = min(max(1, round(share * len(evidence.frames))), len(speakers))
    for count in range(max(least, 1), min(least + 100, len(speakers)) + 1):
        chosen = _spread(speakers, count)
        frames, errors = evidence.of(chosen)
        fits = 3 * frames <= all_frames and 3 * errors <= all_errors
        if fits and evidence.is_enough(chosen, WANTED_ERRORS):
            return chosen
    return frozenset()
