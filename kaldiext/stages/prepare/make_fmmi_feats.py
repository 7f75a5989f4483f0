"""Kaldi's nnet/make_fmmi_feats.sh."""

from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import KaldiError, Name
from kaldiext.corpus.skipped import SkippedUtterances
from kaldiext.experiment.data import clear_for_features, write_with_features
from kaldiext.experiment.workspace import require_files, streams, workspace
from kaldiext.runtime.launcher import is_local
from kaldiext.runtime.options import Range
from kaldiext.runtime.replacing import adopt
from kaldiext.stages.decode.system import SystemOptions, open_features, open_system
from kaldiext.stages.prepare.feature_job import FeatureJob, JobShare


@dataclass(frozen=True, kw_only=True)
class MakeFmmiFeatsOptions(SystemOptions):
    nj: Annotated[int, "archives to write, and jobs with --cmd", Range(1)] = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        streams(self)


def make_fmmi_feats(
    tgt_data_dir: Name, src_data_dir: Name, gmm_dir: Name, log_dir: Name, fea_dir: Name,
    options: MakeFmmiFeatsOptions | None = None,
) -> Path:  # fmt: skip
    """Write a copy of a data folder whose features are the transformed ones."""
    options = options or MakeFmmiFeatsOptions()
    target = Path(tgt_data_dir)
    source = Path(src_data_dir)
    gmm_dir = Path(gmm_dir)
    fea_dir = Path(fea_dir).resolve()
    require_files(gmm_dir / f"{options.iter}.fmpe")
    if target.resolve() == source.resolve():
        raise KaldiError(f"{target}: the output folder is also an input; choose another")
    system = open_system(gmm_dir, options)
    features = open_features(source, gmm_dir, options)
    unused, job = SkippedUtterances(features, options.max_skipped), FeatureJob(features, system)
    split = job.split(options.nj)
    with workspace(
        "make_fmmi_feats", log_dir, options, [], logs=".", files=[source, gmm_dir]
    ) as space:
        suffix = clear_for_features(target, fea_dir)
        shares = [
            JobShare(
                keys,
                fea_dir / f"feats_fmmi{suffix}.{n}.ark",
                fea_dir / f"feats_fmmi{suffix}.{n}.scp",
                fea_dir / f"gselect{suffix}.{n}.gz",
            )
            for n, keys in enumerate(split, 1)
        ]
        results = (
            map(job, shares)
            if is_local(options.cmd)
            else space.jobs.map("make_fmmi_feats", job, shares)
        )
        skipped = {key: reason for result in results for key, reason in result.items()}
        if not is_local(options.cmd):
            adopt(path for share in shares for path in astuple(share)[1:])
        unused.settle(space.journal, (key for key in features if key not in skipped), skipped)
        write_with_features(target, source, (share.script for share in shares))
        space.journal.say(
            f"Wrote {len(features.keys() - skipped.keys())} utterances of {source} to {target}"
        )
    return target
