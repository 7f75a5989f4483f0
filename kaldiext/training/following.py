"""Updating the model after its features have changed, for fMPE and for the networks."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from kaldiext.base import Array
from kaldiext.corpus.corpus import Corpus
from kaldiext.criteria.objective import Objective, Totals
from kaldiext.features.transform import Transform
from kaldiext.models.acoustic import diagonal
from kaldiext.models.ml import ml_update, rescale, stats_derivative
from kaldiext.models.stats import GmmStats
from kaldiext.system.system import System
from kaldiext.training.passes.statistics import MlPass, StatsPass


@dataclass(frozen=True)
class ModelUpdate:
    """Re-estimates the Gaussians after a change of feature transform.

    It also gives the derivative through that update, for the indirect differential.
    """

    #: "rescale" shifts and scales each Gaussian as its ML estimate moves; "ml" takes that estimate.
    method: Literal["rescale", "ml"] = "rescale"
    #: Hold the Gaussian posteriors while the model follows, as the indirect differential assumes.
    single_pass: bool = True
    realign: bool = False

    def derivative(
        self, corpus: Corpus, system: System, objective: Objective, keep_direct: str = ""
    ) -> tuple[Array, GmmStats, Totals]:
        """Run a statistics pass, and return the derivative that `indirect_differential` needs.

        With it come the ML statistics, for `follow`, and the objective's totals. The direct
        differential is cached under the token `keep_direct`, if one is given.
        """
        work = StatsPass(
            system, objective, False, ml=True, realign=self.realign, keep_direct=keep_direct
        )
        stats, gmm = corpus.run(work, "statistics"), diagonal(system.gmm)
        assert stats.ml
        with corpus.journal.phase("update"):
            found = stats_derivative(gmm, stats.difference, stats.ml, rescaling=self.method != "ml")
        return found.astype(np.float32), stats.ml, stats.totals

    def follow(self, corpus: Corpus, old: System, transform: Transform, before: GmmStats) -> System:
        """Return the system with the new transform, and its model updated to match.

        `before` is the ML statistics of the old system's features.
        """
        new, gmm = replace(old, transform=transform), diagonal(old.gmm)
        work = MlPass(old, transform) if self.single_pass else MlPass(new)
        after = corpus.run(replace(work, realign=self.realign), "projection")
        with corpus.journal.phase("update"):
            ml = self.method == "ml"
            return new.with_gmm(ml_update(gmm, after) if ml else rescale(gmm, before, after))
