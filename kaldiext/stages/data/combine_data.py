"""Kaldi's utils/combine_data.sh: one data folder with the utterances of several."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

from kaldiext.base import KaldiError, Name, log
from kaldiext.experiment import outputs
from kaldiext.experiment.data.tables import KEYS, DataTables, Table
from kaldiext.io.audio import read_audio
from kaldiext.io.text import read_text, to_seconds
from kaldiext.runtime.characters import quote
from kaldiext.runtime.options import Options
from kaldiext.runtime.replacing import label_for, replacing


@dataclass(frozen=True, kw_only=True)
class CombineDataOptions(Options):
    extra_files: Annotated[str, "more files to join; by speaker if they are named spk2*"] = ""
    skip_fix: Annotated[bool, "keep the utterances that some file lacks"] = False


def _whole_segments(data: DataTables) -> Table:
    """Return a segments table in which each recording is one segment."""
    sources, lengths = data.tables.get("wav.scp", {}), data.tables.get("utt2dur", {})
    if not sources and not lengths:
        raise KaldiError(f"{data.folder}: it needs segments, as the others have, or wav.scp")
    return {
        key: f"{key} 0 {lengths.get(key) or read_audio(sources[key]).seconds}"
        for key in data.speakers
        if key in lengths or key in sources
    }


def _check_frame_shifts(parts: list[DataTables]) -> None:
    paths = [part.folder / "frame_shift" for part in parts if "feats.scp" in part.tables]
    shifts = {to_seconds(read_text(path).strip(), path): path for path in paths if path.exists()}
    if len(shifts) > 1:
        raise KaldiError(" and ".join(map(str, shifts.values())) + " differ")


def _join(name: str, parts: list[DataTables], kind: str) -> Table:
    joined: Table = {}
    for part in parts:
        clashes = [k for k, rest in part.tables[name].items() if joined.setdefault(k, rest) != rest]
        where = f"{part.folder / name}: {len(clashes)} keys have other values in an earlier folder"
        if clashes and kind != "speaker":
            raise KaldiError(f"{where}. The first is {quote(clashes[0])}")
        if clashes:
            log.warning(f"{where}, which are kept. The first is {quote(clashes[0])}")
    return joined


def combine_data(
    dest_dir: Name, *src_dirs: Name, options: CombineDataOptions | None = None
) -> Path:
    """Write a data folder with the utterances of several, and the files that all of them have."""
    options, target = options or CombineDataOptions(), Path(dest_dir)
    if not src_dirs:
        raise KaldiError("expected at least one folder to combine")
    outputs.check_apart(target, map(Path, src_dirs))
    kinds = {
        name: {"spk2": "speaker", "reco": "recording"}.get(name[:4], "utterance")
        for name in options.extra_files.split()
    }
    parts = [DataTables.read(Path(folder), kinds | KEYS) for folder in src_dirs]
    _check_frame_shifts(parts)
    names = dict.fromkeys([*(name for part in parts for name in part.tables), *kinds])
    for part in parts:
        if "utt2uniq" in names:
            part.tables.setdefault("utt2uniq", part.owners("utterance"))
        if "segments" in names and "segments" not in part.tables:
            part.tables["segments"] = _whole_segments(part)
    tables = {}
    for name in names:
        if lacking := [part.folder for part in parts if name not in part.tables]:
            log.warning(f"{name} is left out, because {lacking[0]} has none")
        else:
            tables[name] = _join(name, parts, parts[0].kinds[name])
    whole = replace(parts[0], folder=target, tables=tables)
    whole = whole if options.skip_fix else whole.consistent()
    with replacing(target, src_dirs, label_for("combine_data", src_dirs)):
        whole.write(target, [part.folder for part in parts])
    log.info(f"Wrote {target}: {len(whole.speakers)} utterances")
    return target
