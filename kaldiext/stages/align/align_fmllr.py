"""Kaldi's align_fmllr.sh."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

import numpy as np

from kaldiext import _core
from kaldiext.adaptation.estimation import FmllrEstimator
from kaldiext.adaptation.fmllr import TransformStats
from kaldiext.base import Name
from kaldiext.experiment.genders import warn_genders_unused
from kaldiext.experiment.lang import Lang
from kaldiext.experiment.workspace import workspace
from kaldiext.features.pipeline import Features
from kaldiext.models.acoustic import diagonal
from kaldiext.runtime.options import Range, ignore
from kaldiext.runtime.parallel import stream
from kaldiext.runtime.skips import SkipLog
from kaldiext.stages.align.align_job import AlignJob, AlignStageOptions, prepare, publish
from kaldiext.stages.decode.fmllr_models import FmllrUpdateType, read_fmllr_models, unadapted_model
from kaldiext.stages.decode.shares import Done, Share, run_shares, speaker_batches, split
from kaldiext.training.system import System


@dataclass(frozen=True, kw_only=True)
class AlignFmllrOptions(AlignStageOptions):
    fmllr_update_type: FmllrUpdateType = "full"
    stage: Annotated[int, "3 keeps the transforms that <align-dir> has", Range(-100, 3)] = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stage == 3:
            ignore(self, "--stage 3 estimates no transforms", "fmllr_update_type")


@dataclass(frozen=True)
class _FmllrJob:
    """Aligns, estimates each speaker's transform on that, and aligns again."""

    estimator: FmllrEstimator
    first: AlignJob
    last: AlignJob

    def __call__(self, shares: list[Share]) -> Done:
        run, model = self.first.aligner(shares), self.first.system.model
        features, skips = self.last.features, SkipLog(warn=None)  # The last pass reports faults.

        def gather(item: tuple[str, list[tuple[str, None]]]) -> tuple[str, TransformStats | None]:
            found = []
            for key, _ in item[1]:
                with skips.utterance(features.data / "feats.scp", key):
                    found.append(run(key))
            if not found:
                return item[0], None
            x, ids = (
                np.concatenate([x for x, _ in found]),
                np.concatenate([a.ids for _, a in found]),
            )
            pairs = _core.group_pairs(model.transitions, np.arange(len(x) + 1, dtype=np.int32), ids)
            return item[0], self.estimator.stats(diagonal(model.gmm), x, *pairs, ids, 1.0)

        keys = ((key, None) for share in shares for key in share.keys)
        parts = stream(gather, speaker_batches(keys, features.speakers))
        transforms, warnings = self.estimator.transforms(parts, {})
        done = replace(self.last, transforms=transforms)(shares)
        done.transforms.update(transforms)
        done.warnings += warnings
        return done


def align_fmllr(
    data: Name, lang: Name, src_dir: Name, align_dir: Name, options: AlignFmllrOptions | None = None
) -> Path:
    """Align the data with an fMLLR transform for each speaker, and write those as trans.N."""
    options = options or AlignFmllrOptions()
    source, language = Path(src_dir), Lang(Path(lang))
    first, last = read_fmllr_models(unadapted_model(source), source / "final.mdl")
    warn_genders_unused(source)
    features = Features(data, source, align_dir if options.stage == 3 else None)
    shares = split(features, options.nj, whole_speakers=True)
    with workspace("align_fmllr", align_dir, options, [Path(data), Path(lang), source]) as space:
        job, shares = prepare(space, features, language, System(last), shares, options)
        weights = language.id_weights(last.transitions, 0.0)
        estimator = FmllrEstimator(diagonal(last.gmm), weights, options.fmllr_update_type)
        both = _FmllrJob(estimator, replace(job, system=System(first)), job)
        done = run_shares(space, features, job if options.stage == 3 else both, shares)
        publish(space, job, shares, features.transforms or done.transforms)
        return space.folder
