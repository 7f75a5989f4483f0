"""Steps of speaker-adaptive training. The corpus has one speaker in each shard."""

from dataclasses import dataclass, field, replace

import numpy as np

from kaldiext.adaptation.fmllr import RowProblem, fmllr_problem, model_problem
from kaldiext.adaptation.moments import Moments
from kaldiext.base import Array
from kaldiext.models.acoustic import diagonal
from kaldiext.models.mixtures import PLAIN
from kaldiext.models.stats import GmmStats
from kaldiext.parallel import each
from kaldiext.training.adapting import MIN_FRAMES
from kaldiext.training.corpus import Corpus
from kaldiext.training.objective import Objective, Totals
from kaldiext.training.passes import score
from kaldiext.training.shard import Batch, aligned_pairs
from kaldiext.training.steps import Outcome, Turn
from kaldiext.training.system import System
from kaldiext.transforms.speakers import SpeakerTransforms


@dataclass(eq=False)
class SpeakerStats:
    problems: dict[str, RowProblem] = field(default_factory=dict)
    totals: Totals = field(default_factory=Totals)

    def add(self, speaker: str, problem: RowProblem) -> None:
        if self.problems.setdefault(speaker, problem) is not problem:
            self.problems[speaker] += problem

    def __iadd__(self, other: "SpeakerStats") -> "SpeakerStats":
        for speaker, problem in other.problems.items():
            self.add(speaker, problem)
        self.totals += other.totals
        return self


@dataclass(frozen=True)
class TransformStep:
    """One update of each speaker's constrained transform, on top of the present one.

    With no objective this is fMLLR along the alignments. With one, the statistics are the
    numerator less the denominator, plus `ml_weight` times the ML statistics. As in Extended
    Baum-Welch, each Gaussian adds `e` times its denominator count of frames drawn from itself.
    Those have no gradient at the present transform, and keep the problem concave.
    """

    system: System | None = None
    objective: Objective | None = None
    id_weights: Array | None = None  #: For ML: what a frame counts for, by its transition-id.
    ml_weight: float = 0.0
    e: float = 2.0

    @property
    def kind(self) -> str:
        return "transforms" if self.objective else "ML transforms"

    def start(self) -> SpeakerStats:
        return SpeakerStats()

    def _ml_weights(self, batch: Batch) -> Array:
        weights, lattices = batch.lattices.reference_weights(), batch.lattices
        if self.id_weights is not None:
            weights[lattices.pair_of_slot[lattices.slot_offsets[:-1]]] = self.id_weights[
                batch.alignment
            ]
        return weights

    def add(self, batch: Batch, stats: SpeakerStats) -> None:
        assert self.system
        gmm, moments = diagonal(self.system.gmm), Moments.zeros(self.system.gmm)
        if self.objective is None:
            y = batch.features(self.system.transform)
            pairs, ones = aligned_pairs(self.system.model.transitions, batch.alignment)
            scores, _ = gmm._score(pairs, y)
            weights = (
                ones if self.id_weights is None else self.id_weights[batch.alignment[pairs.frames]]
            )
            moments.add(gmm, scores, weights, y)
            transforms = self.system.transform
            assert isinstance(transforms, SpeakerTransforms)
            jacobian = len(y) * np.linalg.slogdet(transforms.of(batch.speakers[0])[:, :-1])[1]
            stats.totals += Totals(scores.total(ones) + float(jacobian), len(y), len(y))
            return stats.add(batch.speakers[0], fmllr_problem(gmm, moments))
        scored = score(batch, self.system, self.objective.plain(), stats.totals)
        term = scored.terms[0]
        moments.add(
            gmm, term.scores, term.signed + self.ml_weight * self._ml_weights(batch), scored.y
        )
        denominator = GmmStats.zeros(gmm, gmm.dim)
        denominator.add(term.scores, term.denominator, (scored.y, PLAIN))
        problem = fmllr_problem(gmm, moments)
        problem += model_problem(gmm, self.e * denominator.occupancy)
        return stats.add(batch.speakers[0], problem)

    def __call__(self, corpus: Corpus, system: System, turn: Turn) -> Outcome:
        assert isinstance(system.transform, SpeakerTransforms)
        stats = corpus.run(replace(self, system=system, e=self.e / turn.size), "statistics")
        usable = {
            s: p
            for s, p in stats.problems.items()
            if p.count >= (MIN_FRAMES if self.objective is None else 1) and p.is_well_posed()
        }
        with corpus.journal.phase("update"):
            updates = dict(zip(usable, each(RowProblem.solve, usable.values()), strict=True))
        identity = np.eye(system.gmm.dim, system.gmm.dim + 1)
        gain = sum(
            problem.value(updates[speaker]) - problem.value(identity)
            for speaker, problem in usable.items()
        )
        corpus.journal.note(f"updated {len(usable)} of {len(stats.problems)} speakers' transforms")
        return Outcome(
            replace(system, transform=system.transform.then(updates)), stats.totals, gain
        )
