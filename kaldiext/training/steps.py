"""Steps: each runs some passes, and updates the model or the transform."""

from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

import numpy as np

from kaldiext.criteria import Criterion
from kaldiext.models import ebw
from kaldiext.models.acoustic import diagonal
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.ml import ml_update, rescale, stats_derivative
from kaldiext.training.corpus import Corpus
from kaldiext.training.passes import GradientPass, MlPass, StatsPass, System, Totals
from kaldiext.transforms.fmpe import Fmpe
from kaldiext.transforms.fmpe_stats import FmpeStats, describe_checks, kaldi_step


@dataclass(frozen=True)
class Outcome:
    system: System
    kind: str  #: "features" or "model".
    totals: Totals  #: Before the update.
    gain: float  #: What the update predicts, in total and without the acoustic scale.
    details: dict[str, Any] = field(default_factory=dict)


class Step(Protocol):
    def __call__(self, corpus: Corpus, system: System, memory: dict[str, Any]) -> Outcome:
        """`memory` carries JSON values from one step to the next, and through an interruption."""


@dataclass(frozen=True, kw_only=True)
class ModelStep:
    """One Extended Baum-Welch iteration."""

    criterion: Criterion
    tau: float = 400.0
    #: What the `tau` frames of I-smoothing are drawn from. "d" adds tau to D instead, which is what
    #: Kaldi's MMI scripts do; it differs from "model" only where D must be raised.
    prior: Literal["model", "ml", "d"] = "model"
    weight_tau: float = 10.0
    cancel: bool = True
    e: float = 2.0

    def __call__(self, corpus: Corpus, system: System, memory: dict[str, Any]) -> Outcome:
        work = StatsPass(
            system, self.criterion, separate=True, ml=self.prior == "ml", cancel=self.cancel
        )
        stats = corpus.run(work, "statistics")
        assert stats.denominator
        with corpus.journal.phase("update"):
            gmm, numerator = diagonal(system.gmm), stats.numerator
            update = ebw.update_gaussians(
                gmm,
                ebw.ismooth(numerator, stats.ml, self.tau) if stats.ml else numerator,
                stats.denominator,
                e=self.e,
                tau=self.tau if self.prior == "d" else 0,
                prior_frames=self.tau if self.prior == "model" else 0,
            )
            counts = numerator.occupancy, stats.denominator.occupancy
            weights, weight_gain = ebw.update_weights(
                gmm.weights, gmm.offsets, *counts, tau=self.weight_tau
            )
            new = system.with_gmm(DiagGmm(weights, update.means, update.variances, gmm.offsets))
        corpus.journal.note(
            f"numerator count {counts[0].sum():.6g}, denominator count {counts[1].sum():.6g}; "
            f"D was raised for {update.raised} of {gmm.num_gaussians} Gaussians"
        )
        details = {"weight_gain": weight_gain, "raised": update.raised}
        return Outcome(new, "model", stats.totals, update.improvement + weight_gain, details)


@dataclass(frozen=True, kw_only=True)
class FeatureStep:
    """One fMPE iteration."""

    criterion: Criterion
    learning_rate: float
    l2_weight: float = 100.0
    #: How the model follows the features. "none" also leaves out the indirect differential.
    model_update: Literal["rescale", "ml", "none"] = "rescale"
    #: Hold the Gaussian posteriors while the model follows, as the indirect differential assumes.
    single_pass: bool = False

    def __call__(self, corpus: Corpus, system: System, memory: dict[str, Any]) -> Outcome:
        fmpe, journal = system.transform, corpus.journal
        assert isinstance(fmpe, Fmpe)
        derivative = old_ml = None
        if self.model_update != "none":
            stats = corpus.run(
                StatsPass(system, self.criterion, separate=False, ml=True), "statistics"
            )
            old_ml = stats.ml
            assert old_ml
            with journal.phase("update"):
                rescaling = self.model_update == "rescale"
                derivative = stats_derivative(
                    diagonal(system.gmm), stats.numerator, old_ml, rescaling=rescaling
                )
                derivative = derivative.astype(np.float32)
            del stats
        gradient = corpus.run(GradientPass(system, self.criterion, derivative), "gradient")
        with journal.phase("update"):
            step = kaldi_step(fmpe.projection, gradient.fmpe, self.learning_rate, self.l2_weight)
            new = System(system.model, fmpe._with(projection=step.projection))
        details = {"sign_changes": step.sign_changes, **check_details(gradient.fmpe)}
        for line in describe_checks(gradient.fmpe):
            journal.note(line)
        journal.note(f"{100 * step.sign_changes:.2f}% of the projection's elements changed sign")
        if old_ml:
            new_ml = corpus.run(
                MlPass(system, new.transform) if self.single_pass else MlPass(new), "projection"
            )
            with journal.phase("update"):
                gmm = diagonal(system.gmm)
                rescaling = self.model_update == "rescale"
                new = new.with_gmm(
                    rescale(gmm, old_ml, new_ml) if rescaling else ml_update(gmm, new_ml)
                )
        return Outcome(new, "features", gradient.totals, step.improvement, details)


def check_details(stats: FmpeStats) -> dict[str, float]:
    checks = stats.invariances()
    if checks is None:
        return {}
    return {"shift_check": float(abs(checks[0]).max()), "scale_check": float(abs(checks[1]).max())}
