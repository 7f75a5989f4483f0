"""Steps of speaker-adaptive training."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from kaldiext.adaptation.estimation import UpdateType, solve
from kaldiext.adaptation.fmllr import TransformStats, fmllr_problem, model_problem
from kaldiext.adaptation.moments import Moments
from kaldiext.adaptation.speakers import SpeakerTransforms
from kaldiext.adaptation.unsupervised import MIN_FRAMES
from kaldiext.base import Array
from kaldiext.corpus.corpus import Corpus
from kaldiext.corpus.shard import Batch, aligned_pairs
from kaldiext.criteria.objective import Objective, Totals
from kaldiext.models.acoustic import diagonal
from kaldiext.models.mixtures import PLAIN
from kaldiext.models.stats import GmmStats
from kaldiext.training.passes import score
from kaldiext.training.step import Step, StepContext, StepKind, StepResult
from kaldiext.training.system import System

#: The statistics of a run of one speaker's frames in a batch. It adds to the totals too.
Gather = Callable[[Batch, str, slice, Totals], TransformStats]


@dataclass(eq=False)
class SpeakerStats:
    """A speaker's statistics take 0.5 MB at 40 dimensions. So they are solved, and dropped, as
    soon as all of that speaker's frames are in."""

    expected: Mapping[str, int]  #: Each speaker's frames.
    least_count: float  #: A speaker with less gets no transform.
    solve: Callable[[TransformStats], Array] = TransformStats.solve
    pending: dict[str, tuple[TransformStats, int]] = field(default_factory=dict)
    #: Each speaker's [A b], and its gain over the identity.
    solved: dict[str, tuple[Array, float]] = field(default_factory=dict)
    totals: Totals = field(default_factory=Totals)

    def add(self, speaker: str, problem: TransformStats, frames: int) -> None:
        if earlier := self.pending.pop(speaker, None):
            problem += earlier[0]
            frames += earlier[1]
        if frames < self.expected[speaker]:
            self.pending[speaker] = problem, frames
        elif problem.count >= self.least_count and problem.is_well_posed():
            matrix = self.solve(problem)
            gain = problem.value(matrix) - problem.value(np.eye(*matrix.shape))
            self.solved[speaker] = matrix, gain

    def __iadd__(self, other: "SpeakerStats") -> "SpeakerStats":
        for speaker, (problem, frames) in other.pending.items():
            self.add(speaker, problem, frames)
        self.solved |= other.solved
        self.totals += other.totals
        return self


@dataclass(frozen=True)
class _SpeakerPass:
    expected: Mapping[str, int]
    least_count: float
    gather: Gather
    solve: Callable[[TransformStats], Array]

    def start(self) -> SpeakerStats:
        return SpeakerStats(self.expected, self.least_count, self.solve)

    def add(self, batch: Batch, stats: SpeakerStats) -> None:
        for speaker, frames in batch.shard.speaker_runs:
            problem = self.gather(batch, speaker, frames, stats.totals)
            stats.add(speaker, problem, frames.stop - frames.start)


def _update(
    corpus: Corpus,
    system: System,
    gather: Gather,
    least_count: float,
    solve: Callable[[TransformStats], Array] = TransformStats.solve,
) -> StepResult:
    assert isinstance(system.transform, SpeakerTransforms)
    shards = sorted(corpus.part(), key=lambda shard: shard.speakers[0])
    frames = corpus.speaker_frames()
    work = _SpeakerPass(frames, least_count, gather, solve)
    stats = corpus.run(work, "statistics", shards, in_order=True)
    corpus.journal.note(f"updated {len(stats.solved)} of {len(frames)} speakers' transforms")
    updates = {speaker: matrix for speaker, (matrix, _) in stats.solved.items()}
    gain = sum(gain for _, gain in stats.solved.values())
    return StepResult(replace(system, transform=system.transform.then(updates)), stats.totals, gain)


@dataclass(frozen=True)
class FmllrStep(Step):
    """fMLLR along the alignments: a transform for each speaker, on top of the present one."""

    id_weights: Array  #: What a frame counts for, by its transition-id.
    update_type: UpdateType = "full"
    kind = StepKind.ML_SPEAKER_TRANSFORMS

    def __call__(self, corpus: Corpus, system: System, context: StepContext) -> StepResult:
        solver = partial(solve, update_type=self.update_type, sweeps=20)
        return _update(corpus, system, partial(self._gather, system), MIN_FRAMES, solver)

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
    """The same update from the numerator less the denominator, plus `ml_weight` times the ML
    statistics.

    As in Extended Baum-Welch, each Gaussian adds `e` times its denominator count of frames drawn
    from itself. Those have no gradient at the present transform, and keep the problem concave.
    """

    objective: Objective
    id_weights: Array  #: What a frame counts for in the ML statistics, by its transition-id.
    ml_weight: float = 0.0
    e: float = 2.0
    kind = StepKind.SPEAKER_TRANSFORMS

    def __call__(self, corpus: Corpus, system: System, context: StepContext) -> StepResult:
        return _update(corpus, system, partial(self._gather, system, self.e / context.size), 1)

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
