"""Kaldi's five discriminative training scripts, with their options, defaults and results."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from kaldiext.base import KaldiError, Name
from kaldiext.criteria import AccuracyName, Criterion
from kaldiext.options import NOT_NEGATIVE, POSITIVE, Alias, NoEffect, Range, ignore
from kaldiext.stages.discriminative import TrainingOptions, training, ubm_design
from kaldiext.stages.inputs import Inputs
from kaldiext.training.feature_step import FeatureStep
from kaldiext.training.loop import LogFormat, ObjectiveLog, TrainingResult
from kaldiext.training.objective import Objective
from kaldiext.training.step import Outcome, Step, StepKind
from kaldiext.training.steps import ModelStep
from kaldiext.training.system import System
from kaldiext.transforms.fmpe import Fmpe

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
class _KaldiOptions(TrainingOptions):
    acwt: Annotated[float, "acoustic scale", POSITIVE] = 0.1
    boost: Annotated[float, "boost of a path for each frame whose phone is wrong"] = 0.0
    cancel: Annotated[
        bool, "MMI: cancel what the numerator and the denominator share on a frame"
    ] = True


@dataclass(frozen=True, kw_only=True)
class TrainMmiOptions(_KaldiOptions):
    num_iters: Iterations = 4
    tau: Tau = 400.0
    weight_tau: WeightTau = 10.0
    drop_frames: DropFrames = False


@dataclass(frozen=True, kw_only=True)
class _MinimumErrorOptions(_KaldiOptions):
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
class TrainMpeOptions(_MinimumErrorOptions):
    accuracy: Annotated[AccuracyName, "phone is the papers' MPE; Kaldi counts frames"] = (
        "phone-frame"
    )


@dataclass(frozen=True, kw_only=True)
class TrainSmbrOptions(_MinimumErrorOptions):
    one_silence_class: Annotated[bool, "any silence matches any other; tends to cut insertions"] = (
        False
    )


@dataclass(frozen=True, kw_only=True)
class _FmmiOptions(_KaldiOptions):
    drop_frames: DropFrames = False
    ngselect: Ngselect = 2


@dataclass(frozen=True, kw_only=True)
class TrainMmiFmmiOptions(_FmmiOptions):
    schedule: Schedule = "fmmi fmmi fmmi fmmi mmi mmi mmi mmi"
    learning_rate: LearningRate = 0.01
    tau: Tau = 400.0
    weight_tau: WeightTau = 10.0
    indirect: Annotated[
        bool, "", NoEffect("Kaldi's script ignores it too; see train_mmi_fmmi_indirect")
    ] = True


@dataclass(frozen=True, kw_only=True)
class TrainMmiFmmiIndirectOptions(_FmmiOptions):
    schedule: Schedule = "fmmi mmi fmmi mmi fmmi mmi fmmi mmi"
    learning_rate: LearningRate = 0.02
    tau: Tau = 200.0


def _model_log(label: str, acwt: float) -> LogFormat:
    def describe(iteration: int, kind: StepKind, outcome: Outcome) -> ObjectiveLog:
        objective = outcome.totals.mean
        change = acwt * (outcome.gain or 0) / max(outcome.totals.units, 1)
        line = (
            f"Iteration {iteration}: objf was {objective:.7g}, {label} auxf change was {change:.7g}"
        )
        return ObjectiveLog(objective, change, line)

    return describe


def _fmmi_log(with_weights: bool) -> LogFormat:
    """These scripts report the signed posteriors times the log-likelihoods, with no scale."""

    def describe(iteration: int, kind: StepKind, outcome: Outcome) -> ObjectiveLog:
        gain = (outcome.gain or 0) - (0 if with_weights else outcome.details.get("weight_gain", 0))
        objective, change = (
            total / outcome.totals.frames for total in (outcome.totals.weighted_loglike, gain)
        )
        origin = " from fMMI" if kind is StepKind.FEATURES else ""
        line = (
            f"On iter {iteration}, objf was {objective:.7g}, auxf improvement{origin} was "
            f"{change:.7g}"
        )
        return ObjectiveLog(objective, change, line)

    return describe


def _mmi(inputs: Inputs, options: TrainMmiOptions | _FmmiOptions) -> Criterion:
    return Criterion(
        accuracy=None,
        acoustic_scale=options.acwt,
        boost=options.boost,
        silence_phones=inputs.lang.silence,
        drop_frames=options.drop_frames,
    )


def train_mmi(
    data: Name,
    lang: Name,
    ali_dir: Name,
    denlat_dir: Name,
    exp_dir: Name,
    options: TrainMmiOptions | None = None,
) -> TrainingResult:
    """MMI or boosted MMI training of the model."""
    options, inputs = options or TrainMmiOptions(), Inputs(data, lang, ali_dir, [denlat_dir])
    criterion = _mmi(inputs, options)
    step = ModelStep(
        objective=Objective(criterion),
        tau=options.tau,
        prior="d",
        weight_tau=options.weight_tau,
        cancel=options.cancel,
    )
    log_format = _model_log("MMI", options.acwt)
    with training("train_mmi", inputs, exp_dir, options, criterion) as run:
        return run.run(System(inputs.model), [step] * options.num_iters, log_format)


def _minimum_error(
    label: str, inputs: Inputs, exp_dir: Name, options: _MinimumErrorOptions, criterion: Criterion
) -> TrainingResult:
    prior: Literal["model", "ml"] = "model" if options.smooth_to_model else "ml"
    step = ModelStep(
        objective=Objective(criterion), tau=options.tau, prior=prior, weight_tau=options.weight_tau
    )
    steps, log_format = [step] * options.num_iters, _model_log(label, options.acwt)
    with training(f"train_{label.lower()}", inputs, exp_dir, options, criterion) as run:
        return run.run(System(inputs.model), steps, log_format)


def train_mpe(
    data: Name,
    lang: Name,
    ali_dir: Name,
    denlat_dir: Name,
    exp_dir: Name,
    options: TrainMpeOptions | None = None,
) -> TrainingResult:
    """Minimum phone error training of the model."""
    options, inputs = options or TrainMpeOptions(), Inputs(data, lang, ali_dir, [denlat_dir])
    by_frame = options.accuracy in ("phone-frame", "state-frame")
    criterion = Criterion(
        accuracy=options.accuracy,
        acoustic_scale=options.acwt,
        boost=options.boost,
        silence_phones=inputs.lang.silence,
        count_silence=by_frame,  # Kaldi's script names the silences for boosting alone.
        phone_map={} if by_frame else inputs.lang.base_phones(),
    )
    return _minimum_error("MPE", inputs, exp_dir, options, criterion)


def train_smbr(
    data: Name,
    lang: Name,
    ali_dir: Name,
    denlat_dir: Name,
    exp_dir: Name,
    options: TrainSmbrOptions | None = None,
) -> TrainingResult:
    """State-level minimum Bayes risk training of the model."""
    options, inputs = options or TrainSmbrOptions(), Inputs(data, lang, ali_dir, [denlat_dir])
    criterion = Criterion(
        accuracy="state-frame",
        acoustic_scale=options.acwt,
        boost=options.boost,
        silence_phones=inputs.lang.silence,
        one_silence_class=options.one_silence_class,
    )
    return _minimum_error("sMBR", inputs, exp_dir, options, criterion)


def _fmmi(
    inputs: Inputs,
    ubm_dir: Name,
    exp_dir: Name,
    options: TrainMmiFmmiOptions | TrainMmiFmmiIndirectOptions,
) -> TrainingResult:
    criterion, direct = _mmi(inputs, options), isinstance(options, TrainMmiFmmiOptions)
    weight_tau = options.weight_tau if isinstance(options, TrainMmiFmmiOptions) else 0.0
    kinds: dict[str, Step] = {
        "fmmi": FeatureStep(
            objective=Objective(criterion),
            learning_rate=options.learning_rate,
            model_update="none" if direct else "rescale",
        ),
        "mmi": ModelStep(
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
    name = "train_mmi_fmmi" if direct else "train_mmi_fmmi_indirect"
    log_format = _fmmi_log(with_weights=direct)
    system = System(inputs.model, Fmpe(inputs.ubm(Path(ubm_dir)), ngselect=options.ngselect))
    with training(name, inputs, exp_dir, options, criterion, [Path(ubm_dir)]) as run:
        run.files.append(Path(ubm_dir, "final.dubm"))
        return run.run(system, steps, log_format, options.ngselect, design=ubm_design)


def train_mmi_fmmi(
    data: Name,
    lang: Name,
    ali_dir: Name,
    ubm_dir: Name,
    denlat_dir: Name,
    exp_dir: Name,
    options: TrainMmiFmmiOptions | None = None,
) -> TrainingResult:
    """Feature-space MMI by the direct differential, and then MMI."""
    return _fmmi(
        Inputs(data, lang, ali_dir, [denlat_dir]),
        ubm_dir,
        exp_dir,
        options or TrainMmiFmmiOptions(),
    )


def train_mmi_fmmi_indirect(
    data: Name,
    lang: Name,
    ali_dir: Name,
    ubm_dir: Name,
    denlat_dir: Name,
    exp_dir: Name,
    options: TrainMmiFmmiIndirectOptions | None = None,
) -> TrainingResult:
    """Feature-space MMI with the indirect differential, in turns with MMI."""
    inputs = Inputs(data, lang, ali_dir, [denlat_dir])
    return _fmmi(inputs, ubm_dir, exp_dir, options or TrainMmiFmmiIndirectOptions())
