"""Steps of speaker-adaptive training."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kaldiext.adaptation.fmllr import (
    TransformStats,
    UpdateType,
    estimate_fmllr,
    fmllr_problem,
    model_problem,
)
from kaldiext.adaptation.moments import Moments
from kaldiext.adaptation.speakers import SpeakerTransforms
from kaldiext.base import Array
from kaldiext.corpus.corpus import Corpus
from kaldiext.corpus.shard import Batch, aligned_pairs
from kaldiext.criteria.objective import Objective, Totals
from kaldiext.models.acoustic import diagonal
from kaldiext.models.mixtures import PLAIN
from kaldiext.models.stats import GmmStats
from kaldiext.system.system import System
from kaldiext.training.passes.speakers import Solver, SpeakerStats
from kaldiext.training.passes.statistics import score
from kaldiext.training.step import Step, StepContext, StepKind, StepResult

#: The statistics of a run of one speaker's frames in a batch. It adds to the totals too.
Gather = Callable[[Batch, str, slice, Totals], TransformStats]


@dataclass(frozen=True)
class _SpeakerPass:
    """Gathers each speaker's statistics with `gather`, and finds a transform with `solve`."""

    expected: Mapping[str, int]
    gather: Gather
    solve: Solver

    def start(self) -> SpeakerStats:
        return SpeakerStats(self.expected, self.solve)

    def add(self, batch: Batch, stats: SpeakerStats) -> None:
        for speaker, frames in batch.shard.speaker_runs:
            problem = self.gather(batch, speaker, frames, stats.totals)
            stats.add(speaker, problem, frames.stop - frames.start)


def _update(corpus: Corpus, system: System, gather: Gather, solve: Solver) -> StepResult:
    assert isinstance(system.transform, SpeakerTransforms)
    shards = sorted(corpus.part(), key=lambda shard: shard.speakers[0])
    frames = corpus.speaker_frames()
    work = _SpeakerPass(frames, gather, solve)
    stats = corpus.run(work, "statistics", shards, in_order=True)
    corpus.journal.note(f"updated {len(stats.solved)} of {len(frames)} speakers' transforms")
    updates = {speaker: matrix for speaker, (matrix, _) in stats.solved.items()}
    gain = sum(gain for _, gain in stats.solved.values())
    return StepResult(replace(system, transform=system.transform.then(updates)), stats.totals, gain)


@dataclass(frozen=True)
class FmllrStep(Step):
    """Estimates each speaker's fMLLR transform along the alignments, on top of the present one."""

    id_weights: Array  #: What a frame counts for, by its transition-id.
    update_type: UpdateType = "full"
    kind = StepKind.ML_SPEAKER_TRANSFORMS

    def __call__(self, corpus: Corpus, system: System, context: StepContext) -> StepResult:
        solver = partial(estimate_fmllr, update_type=self.update_type)
        return _update(corpus, system, partial(self._gather, system), solver)

    def _gather(
        self, system: System, batch: Batch, speaker: str, frames: slice, totals: Totals
    ) -> TransformStats:
        gmm, moments, transforms = diagonal(system.gmm), Moments.zeros(system.gmm), system.transform
        assert isinstance(transforms, SpeakerTransforms)
        y, ids = batch.features(transforms)[frames], batch.alignment[frames]
        pairs, ones = aligned_pairs(system.model.transitions, ids)
        scores, _ = gmm.score(pairs, y)
        moments.add(gmm, scores, self.id_weights[ids[pairs.frames]], y)
        jacobian = len(y) * np.linalg.slogdet(transforms.of(speaker)[:, :-1])[1]
        totals += Totals(scores.total(ones) + float(jacobian), len(y), len(y))
        return fmllr_problem(gmm, moments)


@dataclass(frozen=True)
class DiscriminativeFmllrStep(Step):
    """Updates each speaker's fMLLR transform discriminatively.

    The statistics are the numerator's less the denominator's, plus `ml_weight` times the ML ones.
    As in Extended Baum-Welch, each Gaussian adds `e` times its denominator count of frames drawn
    from itself. Those have no gradient at the present transform, and keep the problem concave.
    """

    objective: Objective
    id_weights: Array  #: What a frame counts for in the ML statistics, by its transition-id.
    ml_weight: float = 0.0
    e: float = 2.0
    kind = StepKind.SPEAKER_TRANSFORMS

    def __call__(self, corpus: Corpus, system: System, context: StepContext) -> StepResult:
        gather = partial(self._gather, system, self.e / context.size)
        return _update(corpus, system, gather, partial(estimate_fmllr, least_count=1))

    def _gather(
        self, system: System, e: float, batch: Batch, speaker: str, frames: slice, totals: Totals
    ) -> TransformStats:
        assert len(batch.shard.speaker_runs) == 1, "the corpus must be loaded by speaker"
        gmm, moments, lattices = diagonal(system.gmm), Moments.zeros(system.gmm), batch.lattices
        scored = score(batch, system, self.objective.plain(), totals, every_frame=True)
        term, ml = scored.terms[0], lattices.reference_weights()
        ml[lattices.pair_of_slot[lattices.slot_offsets[:-1]]] = self.id_weights[batch.alignment]
        moments.add(gmm, term.scores, term.signed + self.ml_weight * ml, scored.y)
        denominator = GmmStats.zeros(gmm, gmm.dim)
        denominator.add(term.scores, term.denominator, (scored.y, PLAIN))
        problem = fmllr_problem(gmm, moments)
        problem += model_problem(gmm, e * denominator.occupancy)
        return problem
