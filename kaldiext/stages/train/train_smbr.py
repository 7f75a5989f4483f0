"""Kaldi's train_smbr.sh: state-level minimum Bayes risk training of the model."""

from dataclasses import dataclass
from typing import Annotated

from kaldiext.base import Name
from kaldiext.criteria.criterion import Criterion
from kaldiext.experiment.training.inputs import Inputs
from kaldiext.stages.train.shared.kaldi import MinimumErrorOptions, train_minimum_error
from kaldiext.training.loop import TrainingResult


@dataclass(frozen=True, kw_only=True)
class TrainSmbrOptions(MinimumErrorOptions):
    one_silence_class: Annotated[bool, "any silence matches any other; tends to cut insertions"] = (
        False
    )


def train_smbr(
    data: Name, lang: Name, ali_dir: Name, denlat_dir: Name, exp_dir: Name,
    options: TrainSmbrOptions | None = None,
) -> TrainingResult:  # fmt: skip
    """State-level minimum Bayes risk training of the model."""
    options, inputs = options or TrainSmbrOptions(), Inputs(data, lang, ali_dir, [denlat_dir])
    criterion = Criterion(
        accuracy="state-frame",
        acoustic_scale=options.acwt,
        boost=options.boost,
        silence_phones=inputs.lang.silence,
        one_silence_class=options.one_silence_class,
    )
    return train_minimum_error("sMBR", inputs, exp_dir, options, criterion)
