"""Kaldi's train_mpe.sh: minimum phone error training of the model."""

from dataclasses import dataclass
from typing import Annotated

from kaldiext.base import Name
from kaldiext.criteria.criterion import AccuracyName, Criterion
from kaldiext.experiment.training.inputs import Inputs
from kaldiext.stages.train.shared.kaldi import MinimumErrorOptions, train_minimum_error
from kaldiext.training.loop import TrainingResult


@dataclass(frozen=True, kw_only=True)
class TrainMpeOptions(MinimumErrorOptions):
    accuracy: Annotated[AccuracyName, "phone is the papers' MPE; Kaldi counts frames"] = (
        "phone-frame"
    )


def train_mpe(
    data: Name, lang: Name, ali_dir: Name, denlat_dir: Name, exp_dir: Name,
    options: TrainMpeOptions | None = None,
) -> TrainingResult:  # fmt: skip
    """Minimum phone error training of the model."""
    options, inputs = options or TrainMpeOptions(), Inputs(data, lang, ali_dir, [denlat_dir])
    by_frame = options.accuracy in ("phone-frame", "state", "state-frame")
    criterion = Criterion(
        accuracy=options.accuracy,
        acoustic_scale=options.acwt,
        boost=options.boost,
        silence_phones=inputs.lang.silence,
        count_silence=by_frame,  # Kaldi's script names the silences for boosting alone.
        phone_map={} if by_frame else inputs.lang.base_phones(),
    )
    return train_minimum_error("MPE", inputs, exp_dir, options, criterion)
