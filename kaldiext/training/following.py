"""How the model follows a change of features. fMPE and the networks share this."""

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
    """The indirect differential is the derivative through this update, so both are made here."""

    #: "rescale" shifts and scales each Gaussian as its ML estimate moves; "ml" takes that estimate.
    method: Literal["rescale", "ml"] = "rescale"
    #: Hold the Gaussian posteriors while the model follows, as the indirect differential assumes.
    single_pass: bool = True
    realign: bool = False

    def derivative(
        self, corpus: Corpus, system: System, objective: Objective, keep_direct: str = ""
    ) -> tuple[Array, GmmStats, Totals]:
        """What indirect_differential needs, the ML statistics for `follow`, and the objective."""
        work = StatsPass(
            system, objective, False, ml=True, realign=self.realign, keep_direct=keep_direct
        )
        stats, gmm = corpus.run(work, "statistics"), diagonal(system.gmm)
        assert stats.ml
        with corpus.journal.phase("update"):
            found = stats_derivative(gmm, stats.difference, stats.ml, rescaling=self.method != "ml")
        return found.astype(np.float32), stats.ml, stats.totals

    def follow(self, corpus: Corpus, old: System, transform: Transform, before: GmmStats) -> System:
        """The system with the new transform, and the model that goes with it."""
        new, gmm = replace(old, transform=transform), diagonal(old.gmm)
        work = MlPass(old, transform) if self.single_pass else MlPass(new)
        after = corpus.run(replace(work, realign=self.realign), "projection")
        with corpus.journal.phase("update"):
            ml = self.method == "ml"
            return new.with_gmm(ml_update(gmm, after) if ml else rescale(gmm, before, after))
