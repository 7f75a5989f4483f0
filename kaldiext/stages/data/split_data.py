"""Kaldi's utils/split_data.sh: a data folder in parts, for parallel jobs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import KaldiError, Name, log
from kaldiext.experiment import splits
from kaldiext.experiment.data.tables import DataTables
from kaldiext.runtime.options import BARE, Options
from kaldiext.runtime.replacing import replacing


@dataclass(frozen=True, kw_only=True)
class SplitDataOptions(Options):
    per_utt: Annotated[bool, "let a speaker's utterances go to several parts", BARE] = False


def split_data(data: Name, num_split: int, options: SplitDataOptions | None = None) -> Path:
    """Write a data folder's parts, as split<N>/1 and on. Only Kaldi's scripts need them."""
    options, whole = options or SplitDataOptions(), DataTables.read(Path(data))
    kind = "utterance" if options.per_utt else "speaker"
    if not 0 < num_split <= (most := len(whole.keys(kind))):
        raise KaldiError(
            f"<num-split> must be from 1 to the {most} {kind}s of {data}, not {num_split}"
        )
    if options.per_utt:
        parts = splits.equal_parts(list(whole.speakers), num_split)
    else:
        parts = splits.split_data(whole.speakers, num_split)
    folder = Path(data, f"split{num_split}{'utt' * options.per_utt}")
    with replacing(data):
        for number, keys in enumerate(parts, 1):
            whole.subset(keys).write(folder / str(number), [whole.folder])
    log.info(f"Wrote {folder}")
    return folder
