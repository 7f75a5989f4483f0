"""Kaldi's train_mmi_fmmi_indirect.sh: feature-space MMI with the indirect differential."""

from dataclasses import dataclass
from pathlib import Path

from kaldiext.base import Name
from kaldiext.experiment.training.inputs import Inputs
from kaldiext.stages.train.shared.kaldi import FmmiOptions, LearningRate, Schedule, Tau, train_fmmi
from kaldiext.training.loop import TrainingResult


@dataclass(frozen=True, kw_only=True)
class TrainMmiFmmiIndirectOptions(FmmiOptions):
    schedule: Schedule = "fmmi mmi fmmi mmi fmmi mmi fmmi mmi"
    learning_rate: LearningRate = 0.02
    tau: Tau = 200.0


def train_mmi_fmmi_indirect(
    data: Name, lang: Name, ali_dir: Name, ubm_dir: Name, denlat_dir: Name, exp_dir: Name,
    options: TrainMmiFmmiIndirectOptions | None = None,
) -> TrainingResult:  # fmt: skip
    """Feature-space MMI with the indirect differential, in turns with MMI."""
    inputs = Inputs(data, lang, ali_dir, [denlat_dir])
    options = options or TrainMmiFmmiIndirectOptions()
    return train_fmmi(inputs, Path(ubm_dir), exp_dir, options, weight_tau=0.0, indirect=True)
