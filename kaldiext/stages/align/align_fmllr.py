"""Kaldi's align_fmllr.sh: forced alignment with an fMLLR transform for each speaker."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

from kaldiext.adaptation.fmllr import FmllrUpdateType
from kaldiext.adaptation.unsupervised import single_estimate
from kaldiext.base import Name
from kaldiext.experiment.jobs import split
from kaldiext.experiment.loading import Experiment, load_for_fmllr, warn_genders_unused
from kaldiext.experiment.models import publish_alignments
from kaldiext.experiment.workspace import workspace
from kaldiext.features.pipeline import Features
from kaldiext.recognition.adapting import Fmllr
from kaldiext.recognition.table_alignment import AlignStageOptions
from kaldiext.recognition.tables import TableJob, search_table
from kaldiext.runtime.additive import Keyed
from kaldiext.runtime.options import Range, ignore


@dataclass(frozen=True, kw_only=True)
class AlignFmllrOptions(AlignStageOptions):
    fmllr_update_type: FmllrUpdateType = "full"
    stage: Annotated[int, "3 keeps the transforms that <align-dir> has", Range(-100, 3)] = 0
    keeps_caches = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stage == 3:
            ignore(self, "--stage 3 estimates no transforms", "fmllr_update_type", "max_memory")


def align_fmllr(
    data: Name, lang: Name, src_dir: Name, align_dir: Name, options: AlignFmllrOptions | None = None
) -> Path:
    """Align the data with an fMLLR transform for each speaker, and write those as trans.N."""
    options = options or AlignFmllrOptions()
    source = Path(src_dir)
    model = load_for_fmllr(Experiment(source, lang=lang))
    warn_genders_unused(model)
    features = Features(data, source, align_dir if options.stage == 3 else None)
    shares = split(features, options.nj, whole_speakers=True)
    with workspace("align_fmllr", align_dir, options, [Path(data), Path(lang), source]) as space:
        align, shares = options.prepare(space, model, Path(data), shares)
        passes = [
            replace(align, role="unadapted"),
            Fmllr(model, single_estimate(options.fmllr_update_type), model.lang),
            replace(align, role="adaptation"),
        ]
        if options.stage == 3:
            passes = passes[2:]
        job = TableJob(passes, features, space.staging(), "alignment")
        done, keys = search_table(space, job, shares), [share.keys for share in shares]
        # Training needs a transform even for a speaker none of whose utterances could be aligned.
        done.transforms = Keyed(dict.fromkeys(features.speakers.values()) | done.transforms)
        transforms = features.transforms or done.matrices(model.systems.unadapted().dim)
        publish_alignments(space, job.target, Path(lang), features, keys, transforms)
        return space.folder
