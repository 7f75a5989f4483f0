"""Kaldi's align_si.sh."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import Name
from kaldiext.experiment.genders import warn_genders_unused
from kaldiext.experiment.lang import Lang
from kaldiext.experiment.workspace import workspace
from kaldiext.features.pipeline import Features
from kaldiext.features.speakers import needs_transforms
from kaldiext.stages.align.align_job import AlignStageOptions, prepare, publish
from kaldiext.stages.decode.shares import run_shares, split
from kaldiext.training.checkpoints import read_system


@dataclass(frozen=True, kw_only=True)
class AlignSiOptions(AlignStageOptions):
    transform_dir: Annotated[str, "a folder with the speakers' transforms, trans.N"] = ""


def align_si(
    data: Name, lang: Name, src_dir: Name, align_dir: Name, options: AlignSiOptions | None = None
) -> Path:
    """Align the data with its transcripts, by the system in <src-dir>."""
    options = options or AlignSiOptions()
    source, transform_dirs = Path(src_dir), [Path(each) for each in [options.transform_dir] if each]
    system, language = read_system(source), Lang(Path(lang))
    warn_genders_unused(source)
    features = Features(data, source, *transform_dirs)
    inputs = [Path(data), Path(lang), source, *transform_dirs]
    with workspace("align_si", align_dir, options, inputs) as space:
        if needs_transforms(source) and not transform_dirs:
            space.journal.warn(
                f"{source}: the model is speaker-adaptively trained (SAT), but is aligning without "
                "transforms. Use align_fmllr or --transform-dir"
            )
        job, shares = prepare(
            space, features, language, system, split(features, options.nj), options
        )
        run_shares(space, features, job, shares)
        publish(space, job, shares, features.transforms)
        return space.folder
