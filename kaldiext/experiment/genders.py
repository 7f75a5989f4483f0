"""A folder's models for each gender, as `train_disc_map --per-gender` leaves them."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from kaldiext.base import Array, log
from kaldiext.experiment.outputs import gender_dirs
from kaldiext.features.pipeline import Features
from kaldiext.features.speakers import read_genders
from kaldiext.models.acoustic import AcousticModel
from kaldiext.models.mixtures import Mixtures

_MOST_FRAMES = 1000  # Of a speaker, that choose a model.


def read_gender_models(model_dir: Path, iteration: str = "final") -> dict[str, Mixtures]:
    """Return each gender's mixtures, if the folder has any."""
    folders = gender_dirs(model_dir).items()
    return {gender: AcousticModel.read(path / f"{iteration}.mdl").gmm for gender, path in folders}


def likeliest_gender(models: Mapping[str, Mixtures], y: Array) -> str:
    """Return the gender whose best pdfs fit a sample of these frames better."""
    sample = y[:: -(-len(y) // _MOST_FRAMES)]
    return max(models, key=lambda gender: models[gender].loglikes(sample).max(axis=1).sum())


def warn_genders_unused(model_dir: Path, why: str = "this stage takes one model") -> None:
    if gender_dirs(model_dir):
        log.warning(f"{model_dir}: its model for each gender is not used, because {why}")


@dataclass(frozen=True)
class GenderModels:
    """Gives each utterance of a data folder the model for its speaker's line of spk2gender."""

    models: Mapping[str, Mixtures]
    genders: Mapping[str, str]  #: By utterance.

    @classmethod
    def read(cls, model_dir: Path, features: Features, iteration: str = "final") -> "GenderModels":
        models, speakers = read_gender_models(model_dir, iteration), features.speakers
        genders = read_genders(features.data, speakers.values(), models)
        return cls(models, {key: genders[speaker] for key, speaker in speakers.items()})

    def group(self, key: str) -> str:
        return self.genders[key]

    def for_group(self, group: str, y: Array) -> tuple[Mixtures, Array]:
        return self.models[group], y
