"""Training mixtures afresh by maximum likelihood, with a chosen number of Gaussians in each."""

import numpy as np

from kaldiext.base import Array
from kaldiext.corpus.corpus import Corpus
from kaldiext.models import sizing
from kaldiext.models.acoustic import AcousticModel, diagonal
from kaldiext.models.clustering import split_gaussians
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.ml import ml_update
from kaldiext.system.system import System
from kaldiext.training.passes.statistics import MlPass, PdfLoglikePass


class MixtureTrainer:
    """Grows a model's mixtures from one Gaussian each, by splitting and EM along the alignments.

    `iterations` of EM follow each round of splitting.
    """

    def __init__(self, corpus: Corpus, model: AcousticModel, iterations: int) -> None:
        self._corpus, self._system, self._iterations = corpus, System(model), iterations
        self._start = self._train(sizing.collapse(diagonal(model.gmm)), 1)
        #: Each pdf's log-likelihood with one Gaussian, and its frames.
        self._loglikes, self.counts = self._pdf_loglikes(self._start)

    def _pdf_loglikes(self, gmm: DiagGmm) -> Array:
        return self._corpus.run(PdfLoglikePass(self._system.with_gmm(gmm)), "statistics")

    def _train(self, gmm: DiagGmm, iterations: int) -> DiagGmm:
        for _ in range(iterations):
            stats = self._corpus.run(MlPass(self._system.with_gmm(gmm)), "statistics")
            gmm = ml_update(gmm, stats)
        self._corpus.journal.say(
            f"{gmm.num_gaussians} Gaussians: log-likelihood per frame was "
            f"{stats.loglike / stats.frames:.4f}"
        )
        return gmm

    def grow(self, wanted: Array, penalty: float | None = None) -> DiagGmm:
        """Return mixtures of the `wanted` sizes.

        With a `penalty`, each has the size up to that which the Bayesian information criterion
        (BIC) prefers.
        """
        best = gmm = self._start
        best_scores = sizing.bic(gmm, self._loglikes, self.counts, penalty or 0)
        while (sizes := np.diff(gmm.offsets)).sum() < wanted.sum():
            larger = split_gaussians(gmm, np.minimum(wanted, sizes + (sizes + 2) // 3))
            gmm = self._train(larger, self._iterations)
            if penalty:
                scores = sizing.bic(gmm, self._pdf_loglikes(gmm)[0], self.counts, penalty)
                best = sizing.choose(scores > best_scores, gmm, best)
                best_scores = np.maximum(scores, best_scores)
                # A state stops growing once it is twice its best size so far.
                most = np.minimum(wanted, 2 * np.diff(best.offsets) + 1)
                wanted = np.maximum(np.diff(gmm.offsets), most)
        return self._train(best if penalty else gmm, self._iterations)
