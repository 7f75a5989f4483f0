"""Estimating how the training speakers differ, for perturbation."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import numpy as np

from kaldiext.adaptation.fmllr import estimate_fmllr, fmllr_problem
from kaldiext.adaptation.moments import Moments
from kaldiext.corpus.corpus import Corpus
from kaldiext.corpus.perturbation import Perturbation
from kaldiext.corpus.shard import Batch, aligned_pairs
from kaldiext.models.acoustic import AcousticModel, diagonal
from kaldiext.training.passes.speakers import SpeakerStats

MOST_SPEAKERS, LEAST_SPEAKERS = 64, 4
ENOUGH_FRAMES, LEAST_FRAMES = 30000, 2000  # Of one speaker.


@dataclass(frozen=True)
class _SpreadPass:
    """Estimates each speaker's fMLLR transform from the utterances in `keys`."""

    model: AcousticModel
    keys: frozenset[str]
    frames: Mapping[str, int]  #: Each speaker's frames in those utterances.

    def start(self) -> SpeakerStats:
        return SpeakerStats(self.frames, partial(estimate_fmllr, least_count=0, sweeps=8))

    def add(self, batch: Batch, stats: SpeakerStats) -> None:
        gmm = diagonal(self.model.gmm)
        xs, alignments = batch.split(batch.x), batch.split(batch.alignment)
        utterances = zip(batch.shard.keys, batch.speakers, xs, alignments, strict=True)
        chosen = (utterance for utterance in utterances if utterance[0] in self.keys)
        for speaker, run in groupby(chosen, lambda utterance: utterance[1]):
            x, alignment = map(np.concatenate, list(zip(*run, strict=True))[2:])
            pairs, ones = aligned_pairs(self.model.transitions, alignment)
            moments = Moments.zeros(gmm)
            moments.add(gmm, gmm.score(pairs, x)[0], ones, x)
            stats.add(speaker, fmllr_problem(gmm, moments), len(x))


def estimate_perturbation(
    corpus: Corpus, model: AcousticModel, strength: float, seed: int
) -> Perturbation | None:
    """Return a perturbation with `strength` times the spread of the speakers' fMLLR transforms.

    Return None if too few speakers have enough speech for a transform.
    """
    lengths = {
        (s, k): int(n)
        for shard in corpus.part()
        for s, k, n in zip(shard.speakers, shard.keys, np.diff(shard.offsets), strict=True)
    }
    frames: Counter[str] = Counter()
    chosen: dict[str, str] = {}
    for (speaker, key), length in sorted(lengths.items()):
        if frames[speaker] < ENOUGH_FRAMES:
            frames[speaker] += length
            chosen[key] = speaker
    speakers = [speaker for speaker, count in frames.items() if count >= LEAST_FRAMES]
    speakers = speakers[:: -(-len(speakers) // MOST_SPEAKERS) or 1]
    if len(speakers) < LEAST_SPEAKERS:
        return None
    keys = frozenset(key for key, speaker in chosen.items() if speaker in speakers)
    shards = [shard for shard in corpus.part() if not keys.isdisjoint(shard.keys)]
    expected: Counter[str] = Counter()  # With several sets of lattices, an utterance comes again.
    for key in (key for shard in shards for key in shard.keys if key in keys):
        expected[chosen[key]] += lengths[chosen[key], key]
    solved = corpus.run(_SpreadPass(model, keys, expected), "speakers", shards).solved
    usable = [solved[speaker][0] for speaker in speakers if speaker in solved]
    return Perturbation.like(usable, strength, seed) if len(usable) >= LEAST_SPEAKERS else None
