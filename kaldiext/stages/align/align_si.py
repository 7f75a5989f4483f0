"""Kaldi's align_si.sh: forced alignment that estimates no speaker transforms."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import Name
from kaldiext.experiment.jobs import split
from kaldiext.experiment.loading import Experiment, warn_genders_unused
from kaldiext.experiment.models import publish_alignments
from kaldiext.experiment.workspace import workspace
from kaldiext.features.pipeline import Features
from kaldiext.recognition.table_alignment import AlignStageOptions
from kaldiext.recognition.tables import TableJob, search_table


@dataclass(frozen=True, kw_only=True)
class AlignSiOptions(AlignStageOptions):
    transform_dir: Annotated[str, "a folder with the speakers' transforms, trans.N"] = ""


def align_si(
    data: Name, lang: Name, src_dir: Name, align_dir: Name, options: AlignSiOptions | None = None
) -> Path:
    """Align the data with its transcripts, by the system in <src-dir>."""
    options = options or AlignSiOptions()
    source = Path(src_dir)
    transform_dirs = [Path(options.transform_dir)] if options.transform_dir else []
    model, features = Experiment(source, lang=lang).load(), Features(data, source, *transform_dirs)
    model.systems.final()
    warn_genders_unused(model)
    inputs = [Path(data), Path(lang), source, *transform_dirs]
    with workspace("align_si", align_dir, options, inputs) as space:
        if model.needs_transforms and not transform_dirs:
            space.journal.warn(
                f"{source}: the model is speaker-adaptively trained (SAT), but is aligning without "
                "transforms. Use align_fmllr or --transform-dir"
            )
        align, shares = options.prepare(space, model, Path(data), split(features, options.nj))
        staged = space.staging()
        search_table(space, TableJob([align], features, staged, "alignment"), shares)
        keys = [share.keys for share in shares]
        publish_alignments(space, staged, Path(lang), features, keys, features.transforms)
        return space.folder
