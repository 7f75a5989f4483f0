"""The models that align_fmllr and decode_fmllr estimate transforms with."""

from pathlib import Path
from typing import Annotated

import numpy as np

from kaldiext.adaptation.estimation import UpdateType
from kaldiext.base import KaldiError
from kaldiext.experiment.models import check_same_tree
from kaldiext.models.acoustic import AcousticModel
from kaldiext.models.diagonal import DiagGmm

FmllrUpdateType = Annotated[UpdateType, "which part of the transform is estimated"]


def unadapted_model(model_dir: Path) -> Path:
    """The folder's model for features that have no transform yet."""
    path = model_dir / "final.alimdl"
    return path if path.exists() else model_dir / "final.mdl"


def read_fmllr_models(first: Path, second: Path) -> tuple[AcousticModel, AcousticModel]:
    """The model for the features as they are, and the one for them once they are transformed."""
    instead = (
        "Get the transforms from the ML system's folder, and give them to decode or align_si as "
        "--transform-dir; or use decode --adapt"
    )
    if (path := second.parent / "final.fmpe").exists():
        raise KaldiError(f"{path}: fMLLR cannot be estimated through this transform. {instead}")
    models = AcousticModel.read(first), AcousticModel.read(second)
    for path, model in zip((first, second), models, strict=True):
        if not isinstance(model.gmm, DiagGmm):
            raise KaldiError(f"{path}: this needs a diagonal model, not a SPAM model. {instead}")
    check_same_tree(models[0].transitions, first, second)
    if not np.array_equal(models[0].gmm.offsets, models[1].gmm.offsets):
        raise KaldiError(f"{first}: its Gaussians are not those of {second}")
    return models
