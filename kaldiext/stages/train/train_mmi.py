"""Kaldi's train_mmi.sh: MMI or boosted MMI training of the model."""

from dataclasses import dataclass

from kaldiext.base import Name
from kaldiext.criteria.objective import Objective
from kaldiext.experiment.training.discriminative import Plan, training
from kaldiext.experiment.training.inputs import Inputs
from kaldiext.stages.train.shared.kaldi import (
    DropFrames,
    Iterations,
    KaldiOptions,
    Tau,
    WeightTau,
    mmi_criterion,
    model_log,
)
from kaldiext.system.system import System
from kaldiext.training.loop import TrainingResult
from kaldiext.training.steps.model import EbwStep


@dataclass(frozen=True, kw_only=True)
class TrainMmiOptions(KaldiOptions):
    num_iters: Iterations = 4
    tau: Tau = 400.0
    weight_tau: WeightTau = 10.0
    drop_frames: DropFrames = False


def train_mmi(
    data: Name, lang: Name, ali_dir: Name, denlat_dir: Name, exp_dir: Name,
    options: TrainMmiOptions | None = None,
) -> TrainingResult:  # fmt: skip
    """MMI or boosted MMI training of the model."""
    options, inputs = options or TrainMmiOptions(), Inputs(data, lang, ali_dir, [denlat_dir])
    criterion = mmi_criterion(inputs, options, options.drop_frames)
    step = EbwStep(
        objective=Objective(criterion),
        tau=options.tau,
        prior="d",
        weight_tau=options.weight_tau,
        cancel=options.cancel,
    )
    log_format = model_log("MMI", options.acwt)
    with training("train_mmi", inputs, exp_dir, options, criterion) as run:
        return run.train(Plan(System(inputs.model), [step] * options.num_iters, log_format))
