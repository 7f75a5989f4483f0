"""The passes of LDA and MLLT. The corpus holds features after CMVN alone."""

from dataclasses import dataclass

import numpy as np

from kaldiext import _core
from kaldiext.adaptation import hlda
from kaldiext.adaptation.fmllr import variance_problem
from kaldiext.adaptation.moments import Moments
from kaldiext.base import Array, KaldiError
from kaldiext.corpus.corpus import Corpus
from kaldiext.corpus.shard import Batch, aligned_pairs
from kaldiext.features.context import SpliceOptions
from kaldiext.features.spliced import Spliced
from kaldiext.models.acoustic import diagonal
from kaldiext.models.stats import GmmStats
from kaldiext.runtime.additive import Additive
from kaldiext.system.system import System

MLLT_SWEEPS = 200


@dataclass(frozen=True)
class Sample:
    """Selects every `step`-th frame, except those whose transition-id has a weight of 0."""

    id_weights: Array
    step: int

    def pairs(self, batch: Batch, transitions: _core.TransitionModel) -> _core.Pairs:
        """Return the selected (frame, pdf) pairs, whose frames index the rows of x[::step]."""
        ids = batch.alignment[:: self.step]
        return aligned_pairs(transitions, np.where(self.id_weights[ids], ids, 0))[0]


@dataclass(eq=False)
class LdaStats(Additive):
    """The class sums and total scatter from which LDA is estimated."""

    classes: GmmStats  #: Each pdf's count and sum.
    scatter: Array


@dataclass(frozen=True)
class LdaPass:
    """Accumulates LDA statistics of spliced frames, with the aligned pdfs as classes."""

    transitions: _core.TransitionModel
    sample: Sample
    splice: SpliceOptions
    size: int  #: The dimension of a spliced frame.

    def start(self) -> LdaStats:
        pdfs = self.transitions.num_pdfs
        offsets = np.arange(pdfs + 1, dtype=np.int32)
        classes = GmmStats(offsets, np.zeros(pdfs), np.zeros((pdfs, self.size)))
        return LdaStats(classes, np.zeros((self.size, self.size)))

    def add(self, batch: Batch, stats: LdaStats) -> None:
        pairs = self.sample.pairs(batch, self.transitions)
        z = np.concatenate([self.splice.apply(x) for x in batch.split(batch.x)])
        z, counts = z[pairs.frames * self.sample.step].astype(np.float64), np.diff(pairs.offsets)
        stats.classes.occupancy += counts
        stats.classes.sums[counts > 0] += np.add.reduceat(z, pairs.offsets[:-1][counts > 0])
        stats.scatter += z.T @ z


def estimate_lda(stats: LdaStats) -> Array:
    """Return the square LDA matrix, with the rows that best separate the pdfs first."""
    count = stats.classes.occupancy.sum()
    if count <= len(stats.scatter):
        raise KaldiError(f"the alignments have {count:.0f} frames of speech, too few for LDA")
    mean = stats.classes.sums.sum(axis=0) / count
    total = stats.scatter / count - np.outer(mean, mean)
    values = np.linalg.eigvalsh(total)
    if values[0] <= 1e-10 * values[-1]:  # Some dimensions follow from the others.
        total += 1e-3 * max(values.mean(), 1e-10) * np.eye(len(total))
    return hlda.lda(stats.classes, total)


@dataclass(frozen=True)
class _MlltPass:
    """Accumulates MLLT statistics on a sample of the aligned frames."""

    system: System
    sample: Sample

    def start(self) -> Moments:
        return Moments.zeros(self.system.gmm)

    def add(self, batch: Batch, stats: Moments) -> None:
        pairs = self.sample.pairs(batch, self.system.model.transitions)
        gmm, y = self.system.gmm, batch.features(self.system.transform)[:: self.sample.step].copy()
        stats.add(gmm, gmm.score(pairs, y)[0], np.ones(len(pairs), np.float32), y)


def update_mllt(corpus: Corpus, system: System, sample: Sample) -> System:
    """Estimate an MLLT matrix, and return the system with its features and means transformed."""
    gmm, transform = diagonal(system.gmm), system.transform
    assert isinstance(transform, Spliced)
    problem = variance_problem(gmm, corpus.run(_MlltPass(system, sample), "MLLT"))
    if problem.count < 10 * gmm.dim or not problem.is_well_posed():
        corpus.journal.warn(f"{problem.count:.0f} frames of speech do not determine an MLLT matrix")
        return system
    with corpus.journal.phase("update"):
        matrix = problem.solve(sweeps=MLLT_SWEEPS)
        model = system.with_gmm(gmm.with_means(gmm.means @ matrix.T)).model
        return System(model, transform.then(matrix))
