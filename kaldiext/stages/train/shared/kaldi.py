"""What Kaldi's five discriminative training scripts share: options, defaults and log lines."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from kaldiext.base import KaldiError, Name
from kaldiext.criteria.criterion import Criterion
from kaldiext.criteria.objective import Objective
from kaldiext.experiment.training.discriminative import Plan, TrainingOptions, training
from kaldiext.experiment.training.inputs import Inputs
from kaldiext.fmpe.transform import Fmpe
from kaldiext.runtime.options import NOT_NEGATIVE, POSITIVE, Alias, NoEffect, Range, ignore
from kaldiext.system.system import System
from kaldiext.training.fmpe_design import ubm_design
from kaldiext.training.following import ModelUpdate
from kaldiext.training.loop import LogFormat, ObjectiveLog, TrainingResult
from kaldiext.training.step import Step, StepKind, StepResult
from kaldiext.training.steps.fmpe import FmpeStep
from kaldiext.training.steps.model import EbwStep

Iterations = Annotated[int, "iterations of Extended Baum-Welch", NOT_NEGATIVE]
Tau = Annotated[float, "frames of I-smoothing for each Gaussian", NOT_NEGATIVE]
WeightTau = Annotated[float, "frames of smoothing for each pdf's weights", NOT_NEGATIVE]
DropFrames = Annotated[bool, "ignore frames where the lattice lacks the reference's transition-id"]
Schedule = Annotated[str, "the iterations: fmmi updates the features, and mmi the model"]
LearningRate = Annotated[float, "of the projection: 1 / E in the fMPE paper", POSITIVE]
Ngselect = Annotated[
    int, "Gaussians of the UBM on each frame; decoding must use the same", Range(1)
]


@dataclass(frozen=True, kw_only=True)
class KaldiOptions(TrainingOptions):
    """The options that all of Kaldi's discriminative training scripts have."""

    acwt: Annotated[float, "acoustic scale", POSITIVE] = 0.1
    boost: Annotated[float, "boost of a path for each frame whose phone is wrong"] = 0.0
    cancel: Annotated[
        bool, "MMI: cancel what the numerator and the denominator share on a frame"
    ] = True


@dataclass(frozen=True, kw_only=True)
class MinimumErrorOptions(KaldiOptions):
    """The options that train_mpe and train_smbr share."""

    cancel: Annotated[bool, "", NoEffect("minimum-error weights are signed already")] = True
    num_iters: Iterations = 4
    tau: Tau = 400.0
    weight_tau: WeightTau = 0.0  # Kaldi's script declares 10, and never passes it on.
    smooth_to_model: Annotated[
        bool,
        "I-smooth toward the last model, or else toward the ML estimate",
        Alias("smooth_to_mode"),
    ] = True


@dataclass(frozen=True, kw_only=True)
class FmmiOptions(KaldiOptions):
    """The options that train_mmi_fmmi and train_mmi_fmmi_indirect share."""

    drop_frames: DropFrames = False
    ngselect: Ngselect = 2
    schedule: Schedule = "fmmi fmmi fmmi fmmi mmi mmi mmi mmi"
    learning_rate: LearningRate = 0.01
    tau: Tau = 400.0


def model_log(label: str, acwt: float) -> LogFormat:
    """Return the log format of Kaldi's model-space scripts. `label` names the criterion."""

    def describe(iteration: int, kind: StepKind, result: StepResult) -> ObjectiveLog:
        objective = result.totals.mean
        change = acwt * (result.gain or 0) / max(result.totals.units, 1)
        line = (
            f"Iteration {iteration}: objf was {objective:.7g}, {label} auxf change was {change:.7g}"
        )
        return ObjectiveLog(objective, change, line)

    return describe


def _fmmi_log(with_weights: bool) -> LogFormat:
    """Return the log format of Kaldi's fMMI scripts.

    Their objective is the signed posteriors times the log-likelihoods, with no acoustic scale.
    `with_weights` counts the gain from the mixture weights in the auxiliary function's improvement.
    """

    def describe(iteration: int, kind: StepKind, result: StepResult) -> ObjectiveLog:
        gain = (result.gain or 0) - (0 if with_weights else result.details.get("weight_gain", 0))
        objective = result.totals.weighted_loglike / result.totals.frames
        change = gain / result.totals.frames
        origin = " from fMMI" if kind is StepKind.FEATURES else ""
        line = (
            f"On iter {iteration}, objf was {objective:.7g}, auxf improvement{origin} was "
            f"{change:.7g}"
        )
        return ObjectiveLog(objective, change, line)

    return describe


def mmi_criterion(inputs: Inputs, options: KaldiOptions, drop_frames: bool) -> Criterion:
    """Return the MMI criterion, which is boosted MMI if --boost is not 0."""
    return Criterion(
        accuracy=None,
        acoustic_scale=options.acwt,
        boost=options.boost,
        silence_phones=inputs.lang.silence,
        drop_frames=drop_frames,
    )


def train_minimum_error(
    label: str, inputs: Inputs, exp_dir: Name, options: MinimumErrorOptions, criterion: Criterion
) -> TrainingResult:
    """Train the model by Extended Baum-Welch on `criterion`. `label` is "MPE" or "sMBR"."""
    prior: Literal["model", "ml"] = "model" if options.smooth_to_model else "ml"
    step = EbwStep(
        objective=Objective(criterion), tau=options.tau, prior=prior, weight_tau=options.weight_tau
    )
    steps, log_format = [step] * options.num_iters, model_log(label, options.acwt)
    with training(f"train_{label.lower()}", inputs, exp_dir, options, criterion) as run:
        return run.train(Plan(System(inputs.model), steps, log_format))


def train_fmmi(
    inputs: Inputs,
    ubm_dir: Path,
    exp_dir: Name,
    options: FmmiOptions,
    weight_tau: float,
    indirect: bool,
) -> TrainingResult:
    """Train an fMMI transform and the model, in the order of --schedule.

    `indirect` adds the indirect differential, and lets the model follow the features.
    """
    criterion = mmi_criterion(inputs, options, options.drop_frames)
    kinds: dict[str, Step] = {
        "fmmi": FmpeStep(
            objective=Objective(criterion),
            learning_rate=options.learning_rate,
            model_update=ModelUpdate(single_pass=False) if indirect else None,
        ),
        "mmi": EbwStep(
            objective=Objective(criterion),
            tau=options.tau,
            prior="d",
            weight_tau=weight_tau,
            cancel=options.cancel,
        ),
    }
    if unknown := set(options.schedule.split()) - set(kinds):
        raise KaldiError(f"--schedule takes the words fmmi and mmi, not {min(unknown)!r}")
    steps = [kinds[word] for word in options.schedule.split()]
    if kinds["fmmi"] not in steps:
        ignore(options, "--schedule has no fmmi", "learning_rate")
    if kinds["mmi"] not in steps:
        ignore(options, "--schedule has no mmi", "tau", "weight_tau", "cancel")
    name = "train_mmi_fmmi_indirect" if indirect else "train_mmi_fmmi"
    log_format = _fmmi_log(with_weights=not indirect)
    system = System(inputs.model, Fmpe(inputs.ubm(ubm_dir), ngselect=options.ngselect))
    with training(name, inputs, exp_dir, options, criterion, [ubm_dir]) as run:
        run.files.append(ubm_dir / "final.dubm")
        return run.train(Plan(system, steps, log_format, options.ngselect, design=ubm_design))
