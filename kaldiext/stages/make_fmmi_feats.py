"""Kaldi's nnet/make_fmmi_feats.sh."""

import os
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import KaldiError, Name
from kaldiext.experiment import outputs
from kaldiext.io.text import read_text, write_text
from kaldiext.options import Range
from kaldiext.stages.decoding import SystemOptions, open_features, open_system
from kaldiext.stages.feature_job import FeatureJob, Share
from kaldiext.stages.workspace import require_files, streams, workspace
from kaldiext.training.launcher import is_local
from kaldiext.training.roster import Roster


@dataclass(frozen=True, kw_only=True)
class MakeFmmiFeatsOptions(SystemOptions):
    nj: Annotated[int, "archives to write, and jobs with --cmd", Range(1)] = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        streams(self)


def _suffix(fea_dir: Path, target: Path) -> str:
    """Of the archives' names. It is empty, as in Kaldi, unless other data still uses those."""
    marker = fea_dir / "feats_fmmi.owner"
    owner = Path(read_text(marker)) if marker.exists() else target
    if owner != target and (owner / "feats.scp").exists():
        return f"_{zlib.crc32(os.fsencode(target)):08x}"
    write_text(marker, str(target))
    return ""


def make_fmmi_feats(
    tgt_data_dir: Name,
    src_data_dir: Name,
    gmm_dir: Name,
    log_dir: Name,
    fea_dir: Name,
    options: MakeFmmiFeatsOptions | None = None,
) -> Path:
    """Write a copy of a data folder whose features are the transformed ones."""
    options = options or MakeFmmiFeatsOptions()
    target, source, gmm_dir, fea_dir = (
        Path(tgt_data_dir),
        Path(src_data_dir),
        Path(gmm_dir),
        Path(fea_dir).resolve(),
    )
    require_files(gmm_dir / f"{options.iter}.fmpe")
    if target.resolve() == source.resolve():
        raise KaldiError(f"{target}: the output folder is also an input; choose another")
    system = open_system(gmm_dir, options)
    features = open_features(source, gmm_dir, options)
    roster, job = Roster(features, options.max_skipped), FeatureJob(features, system)
    split = job.split(options.nj)
    with workspace("make_fmmi_feats", log_dir, options, [], logs=".") as space:
        for folder in (target, fea_dir):
            folder.mkdir(parents=True, exist_ok=True)
        suffix = _suffix(fea_dir, target.resolve())
        outputs.remove(target, outputs.DATA)
        outputs.remove(fea_dir, [rf"feats_fmmi{suffix}\.N\.(ark|scp)", rf"gselect{suffix}\.N\.gz"])
        shares = [
            Share(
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
        roster.settle(space.journal, (key for key in features if key not in skipped), skipped)
        for path in source.iterdir():
            if (
                path.is_file()
                and path.name not in ("feats.scp", "cmvn.scp")
                and path.name[0] != "."
            ):
                outputs.copy_file(path, target / path.name)
        write_text(
            target / "feats.scp",
            "".join(read_text(share.script) for share in shares if share.script),
        )
        space.journal.say(
            f"Wrote {len(features.keys() - skipped.keys())} utterances of {source} to {target}"
        )
    return target
