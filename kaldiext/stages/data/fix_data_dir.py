"""Kaldi's utils/fix_data_dir.sh: sorting and filtering a data folder's files so that they agree."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import Name, log
from kaldiext.experiment.data.tables import KEYS, DataTables
from kaldiext.experiment.data.writing import editing
from kaldiext.experiment.workspace import require_files
from kaldiext.runtime.options import Options
from kaldiext.runtime.replacing import replacing


@dataclass(frozen=True, kw_only=True)
class FixDataDirOptions(Options):
    utt_extra_files: Annotated[str, "more files by utterance, to sort and filter"] = ""
    spk_extra_files: Annotated[str, "more files by speaker"] = ""


def fix_data_dir(data: Name, options: FixDataDirOptions | None = None) -> Path:
    """Sort a data folder's files, and keep the utterances that all of them have.

    It writes spk2utt afresh. The old files go to .backup.
    """
    options, folder = options or FixDataDirOptions(), Path(data)
    extra = dict.fromkeys(options.utt_extra_files.split(), "utterance")
    extra |= dict.fromkeys(options.spk_extra_files.split(), "speaker")
    require_files(folder / "utt2spk")
    for name in (name for name in extra if not (folder / name).exists()):
        log.warning(f"{folder / name}: no such file")
    old = DataTables.read(
        folder, extra | KEYS, lambda text: log.warning(f"{text}; the first is kept")
    )
    new = old.consistent()
    with replacing(folder), editing(folder, [*old.tables, "spk2utt"]):
        new.write_tables(folder)
    for name, table in old.tables.items():
        if len(table) > len(new.tables[name]):
            log.info(f"{folder / name}: kept {len(new.tables[name])} of {len(table)} lines")
    log.info(
        f"Kept {len(new.speakers)} of {len(old.speakers)} utterances. The old files are in "
        f"{folder / '.backup'}"
    )
    return folder
