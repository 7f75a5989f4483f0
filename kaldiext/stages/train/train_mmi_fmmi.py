"""Kaldi's train_mmi_fmmi.sh: feature-space MMI by the direct differential, and then MMI."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import Name
from kaldiext.experiment.training.inputs import Inputs
from kaldiext.runtime.options import NoEffect
from kaldiext.stages.train.shared.kaldi import FmmiOptions, WeightTau, train_fmmi
from kaldiext.training.loop import TrainingResult


@dataclass(frozen=True, kw_only=True)
class TrainMmiFmmiOptions(FmmiOptions):
    weight_tau: WeightTau = 10.0
    indirect: Annotated[
        bool, "", NoEffect("Kaldi's script ignores it too; see train_mmi_fmmi_indirect")
    ] = True


def train_mmi_fmmi(
    data: Name, lang: Name, ali_dir: Name, ubm_dir: Name, denlat_dir: Name, exp_dir: Name,
    options: TrainMmiFmmiOptions | None = None,
) -> TrainingResult:  # fmt: skip
    """Feature-space MMI by the direct differential, and then MMI."""
    options, inputs = options or TrainMmiFmmiOptions(), Inputs(data, lang, ali_dir, [denlat_dir])
    return train_fmmi(inputs, Path(ubm_dir), exp_dir, options, options.weight_tau, indirect=False)
