"""The step of ML training, from a flat start to SAT."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kaldiext.adaptation.speakers import SpeakerTransforms
from kaldiext.base import Array, KaldiError
from kaldiext.corpus.corpus import Corpus
from kaldiext.corpus.shard import Batch, aligned_pairs
from kaldiext.criteria.objective import Totals
from kaldiext.features.spliced import Spliced
from kaldiext.features.transform import Transform
from kaldiext.hmm.transitions import update_transitions
from kaldiext.models.acoustic import AcousticModel, diagonal
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.mixing import Growth, reestimate
from kaldiext.models.ml import FLOORS, Floors
from kaldiext.models.stats import GmmStats
from kaldiext.system.system import System
from kaldiext.training.step import Step, StepContext, StepKind, StepResult

#: For the step from a flat model, in which each pdf has one Gaussian.
FIRST_FLOORS = Floors(variance=0.01, occupancy=3)


def flat_model(sample: Array, pdfs: int) -> DiagGmm:
    """Return a flat-start model, in which every pdf has the mean and variance of `sample`."""
    means = np.tile(sample.mean(axis=0, dtype=np.float64), (pdfs, 1))
    variances = np.tile(sample.var(axis=0, dtype=np.float64), (pdfs, 1))
    floored = np.maximum(variances, FIRST_FLOORS.variance)
    return DiagGmm(np.ones(pdfs), means, floored, np.arange(pdfs + 1))


@dataclass(frozen=True)
class CountingPass:
    """Accumulates a diagonal model's ML statistics and transition counts along the alignments."""

    system: System

    def start(self) -> GmmStats:
        counts = np.zeros(self.system.model.transitions.num_ids + 1)
        return replace(GmmStats.zeros(self.system.gmm), transition_counts=counts)

    def add(self, batch: Batch, stats: GmmStats) -> None:
        ids, y = batch.alignment, batch.features(self.system.transform)
        pairs, _ = aligned_pairs(self.system.model.transitions, ids)
        stats.loglike += self.system.gmm.scorer.accumulate(pairs, y, stats.occupancy, stats.sums)
        stats.frames += len(pairs)
        stats.transition_counts += np.bincount(ids, None, len(stats.transition_counts))


def log_jacobian(corpus: Corpus, transform: Transform | None) -> float:
    """Return the transform's mean log-Jacobian per frame, which makes likelihoods comparable."""
    if isinstance(transform, Spliced):
        matrix = transform.matrix.astype(np.float64)
        return float(np.linalg.slogdet(matrix @ matrix.T)[1] / 2)
    if isinstance(transform, SpeakerTransforms):
        logs = transform.log_determinants
        total = sum(frames * logs.get(s, 0) for s, frames in corpus.speaker_frames().items())
        return total / corpus.frames()
    return 0.0


@dataclass(frozen=True)
class MlStep(Step):
    """Runs one iteration of ML training, as Kaldi's scripts do.

    It may first align the corpus again, and then change the features' transform. It re-estimates
    the model and the transitions, and splits Gaussians.
    """

    growth: Growth
    floors: Floors = FLOORS
    align: Callable[[System], None] | None = None
    adapt: Callable[[System], System] | None = None
    variance_tau: float = 0
    kind = StepKind.ML_MODEL

    def __call__(self, corpus: Corpus, system: System, context: StepContext) -> StepResult:
        if self.align:
            self.align(system)
        if self.adapt:
            system = self.adapt(system)
        stats = corpus.run(CountingPass(system), "statistics")
        if not stats.frames:
            raise KaldiError("no utterance has an alignment")
        with corpus.journal.phase("update"):
            old = diagonal(system.gmm)
            gmm = reestimate(old, stats, self.floors, self.growth, self.variance_tau)
            transitions = update_transitions(system.model.transitions, stats.transition_counts)
        loglike = stats.loglike + stats.frames * log_jacobian(corpus, system.transform)
        totals = Totals(loglike, stats.frames, stats.frames)
        new = replace(system, model=AcousticModel(transitions, gmm))
        return StepResult(new, totals, None, {"gaussians": gmm.num_gaussians})
