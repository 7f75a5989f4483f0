"""Kaldi's nnet/make_fmmi_feats.sh: a data folder whose features have had an fMMI transform."""

from dataclasses import astuple, dataclass
from pathlib import Path

from kaldiext.base import KaldiError, Name
from kaldiext.corpus.skipped import SkippedUtterances
from kaldiext.experiment.data.transformed import JobShare, TransformJob
from kaldiext.experiment.data.writing import clear_for_features, write_with_features
from kaldiext.experiment.jobs import Jobs, run_jobs
from kaldiext.experiment.loading import SystemOptions
from kaldiext.experiment.workspace import require_files, workspace


@dataclass(frozen=True, kw_only=True)
class MakeFmmiFeatsOptions(SystemOptions):
    nj: Jobs = 4
    keeps_caches = False


def make_fmmi_feats(
    tgt_data_dir: Name, src_data_dir: Name, gmm_dir: Name, log_dir: Name, fea_dir: Name,
    options: MakeFmmiFeatsOptions | None = None,
) -> Path:  # fmt: skip
    """Write a copy of a data folder whose features are the transformed ones."""
    options = options or MakeFmmiFeatsOptions()
    target, source, gmm_dir = Path(tgt_data_dir), Path(src_data_dir), Path(gmm_dir)
    fea_dir = Path(fea_dir).resolve()
    require_files(gmm_dir / f"{options.iter}.fmpe")
    if target.resolve() == source.resolve():
        raise KaldiError(f"{target}: the output folder is also an input; choose another")
    model = options.load_model(gmm_dir)
    features = options.open_features(source, model)
    unused = SkippedUtterances(features, options.max_skipped)
    job = TransformJob(features, model.systems.final())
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
        written = [path for share in shares for path in astuple(share)[1:]]
        done = run_jobs(space, job, shares, written=written.copy)
        unused.settle(space.journal, done.used, done.skipped)
        write_with_features(target, source, (share.script for share in shares))
        space.journal.say(f"Wrote {len(done.used)} utterances of {source} to {target}")
    return target
