"""What the stages that use a trained system share."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

from kaldiext.base import KaldiError
from kaldiext.experiment.workspace import StageOptions
from kaldiext.features.pipeline import Features
from kaldiext.features.speakers import needs_transforms
from kaldiext.fmpe.transform import Fmpe
from kaldiext.models.acoustic import AcousticModel
from kaldiext.runtime.options import Range, ignore
from kaldiext.training.checkpoints import read_system
from kaldiext.training.system import System


@dataclass(frozen=True, kw_only=True)
class SystemOptions(StageOptions):
    iter: Annotated[str, "which N.mdl and N.fmpe to use"] = "final"
    transform_dir: Annotated[str, "a folder with the speakers' transforms, trans.N"] = ""
    ngselect: Annotated[
        int | None, "Gaussians of the UBM on each frame; by default as in training, or 2", Range(1)
    ] = None

    @property
    def transform_path(self) -> Path | None:
        return Path(self.transform_dir) if self.transform_dir else None


def check_selection(system: System, source: object, options: SystemOptions) -> System:
    if not (isinstance(system.transform, Fmpe) and system.transform.fits_kaldi):
        ignore(options, f"{source} has no fMPE transform in Kaldi's format", "ngselect")
    return system


def open_system(model_dir: Path, options: SystemOptions) -> System:
    system = read_system(model_dir, options.iter, options.ngselect)
    return check_selection(system, model_dir, options)


def system_at(model: Path, model_dir: Path, ngselect: int | None = None) -> System:
    """A model that an option names. It takes the transform beside it, or else the folder's.

    An .alimdl is for features that have had no transform at all.
    """
    if model.suffix == ".mdl" and model.with_suffix(".fmpe").exists():
        return read_system(model.parent, model.stem, ngselect)
    if model.suffix == ".alimdl" or not (model_dir / "final.fmpe").exists():
        return System(AcousticModel.read(model))
    return replace(read_system(model_dir, ngselect=ngselect), model=AcousticModel.read(model))


def open_features(data: Path, model_dir: Path, options: SystemOptions, hint: str = "") -> Features:
    if needs_transforms(model_dir) and not options.transform_dir:
        raise KaldiError(
            f"{model_dir}: the model is speaker-adaptively trained (SAT) and needs its transforms: "
            f"give --transform-dir a folder with trans.N for {data}{hint}"
        )
    return Features(data, model_dir, options.transform_path)
