"""Kaldi's train_mono.sh: monophone training from a flat start."""

from dataclasses import dataclass
from typing import Annotated

from kaldiext.base import Name
from kaldiext.experiment.jobs import Jobs
from kaldiext.experiment.training.ml import MlPlan
from kaldiext.experiment.training.ml_inputs import MlInputs
from kaldiext.experiment.training.ml_options import (
    DeltaOpts,
    MaxIterInc,
    MlOptions,
    NormalisingOptions,
    NumIters,
    RealignIters,
    checked,
)
from kaldiext.features.context import DeltaOptions
from kaldiext.runtime.options import POSITIVE, Range
from kaldiext.stages.ml.shared import ml_training
from kaldiext.training.loop import TrainingResult


@dataclass(frozen=True, kw_only=True)
class TrainMonoOptions(NormalisingOptions, MlOptions):
    nj: Jobs = 4
    totgauss: Annotated[int, "Gaussians to reach", Range(1)] = 1000
    num_iters: NumIters = 40
    max_iter_inc: MaxIterInc = 30
    realign_iters: RealignIters = "1 2 3 4 5 6 7 8 9 10 12 14 16 18 20 23 26 29 32 35 38"
    initial_beam: Annotated[float, "the beam of iteration 1", POSITIVE] = 6.0
    regular_beam: Annotated[float, "the beam after that", POSITIVE] = 10.0
    delta_opts: DeltaOpts = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        checked(DeltaOptions, self.delta_opts, "--delta-opts")
        self.search(1)

    def beam_for(self, iteration: int) -> float:
        return self.initial_beam if iteration == 1 else self.regular_beam


def train_mono(
    data: Name, lang: Name, exp_dir: Name, options: TrainMonoOptions | None = None
) -> TrainingResult:
    """Train monophones from a flat start, on features with deltas."""
    options = options or TrainMonoOptions()
    inputs = MlInputs(data, lang, None, options.nj)
    with ml_training("train_mono", inputs, exp_dir, options) as run:
        run.load({"cmvn_opts": options.cmvn_text(), "delta_opts": options.delta_opts})
        return run.train(MlPlan(options.totgauss, None))
