"""What the stages that use a trained system share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import KaldiError
from kaldiext.experiment.workspace import StageOptions
from kaldiext.features.pipeline import Features
from kaldiext.features.speakers import needs_transforms
from kaldiext.fmpe.transform import Fmpe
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


def open_system(model_dir: Path, options: SystemOptions, iteration: str = "") -> System:
    system = read_system(model_dir, iteration or options.iter, options.ngselect)
    if not (isinstance(system.transform, Fmpe) and system.transform.fits_kaldi):
        ignore(options, f"{model_dir} has no fMPE transform in Kaldi's format", "ngselect")
    return system


def open_features(data: Path, model_dir: Path, options: SystemOptions, hint: str = "") -> Features:
    if needs_transforms(model_dir) and not options.transform_dir:
        raise KaldiError(
            f"{model_dir}: the model is speaker-adaptively trained (SAT) and needs its transforms: "
            f"give --transform-dir a folder with trans.N for {data}{hint}"
        )
    return Features(data, model_dir, options.transform_path)
