"""Kaldi's compute_cmvn_stats.sh: each speaker's statistics for mean and variance normalisation."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np

from kaldiext._core import Kind
from kaldiext.base import Array, BadUtterance, KaldiError, Name
from kaldiext.experiment.data.writing import write_cmvn_stats
from kaldiext.experiment.workspace import StageOptions, require_files, workspace
from kaldiext.features.cmvn import cmvn_stats
from kaldiext.features.pipeline import check_values
from kaldiext.io.tables import Index
from kaldiext.io.text import parse_id_list, read_map, read_rows
from kaldiext.io.vocabulary import Vocabulary
from kaldiext.runtime.options import BARE, Options
from kaldiext.runtime.parallel import batches, stream
from kaldiext.runtime.skips import SkipLog, describe

#: Maps an utterance's key to the speaker whose statistics it counts toward.
Owners = dict[str, str]


@dataclass(frozen=True, kw_only=True)
class ComputeCmvnStatsOptions(Options):
    fake: Annotated[bool, "write statistics that change nothing", BARE] = False
    fake_dims: Annotated[str, "do that only for these dimensions, as in 13:14:15"] = ""
    two_channel: Annotated[
        bool, "for telephone calls: a side's frames count 0.01 where the other is louder", BARE
    ] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.fake + bool(self.fake_dims) + self.two_channel > 1:
            raise KaldiError("give only one of --fake, --fake-dims and --two-channel")


def _other_sides(data: Path, keys: Owners) -> dict[str, str]:
    """Map each side of a telephone call to the other side.

    Each side must be one utterance, and its own speaker.
    """
    path, calls = data / "reco2file_and_channel", dict[str, list[str]]()
    sides = read_rows(path, 2)
    for key, speaker in keys.items():
        if key not in sides or key != speaker:
            raise KaldiError(
                f"{path}, key {key!r}: --two-channel needs each utterance to be a whole side of a "
                "call, and its own speaker"
            )
        calls.setdefault(sides[key][0], []).append(key)
    return {a: b for pair in calls.values() if len(pair) == 2 for a, b in (pair, pair[::-1])}


def _sum_by_speaker(
    table: Index, speakers: Owners, others: dict[str, str], source: Path, skips: SkipLog
) -> dict[str, Array]:
    """Return each speaker's CMVN statistics. `others` maps a call's side to its other side."""

    def one(key: str) -> Array:
        if (x := table.find(key)) is None:
            raise BadUtterance("it has no features")
        check_values(x)
        other = table.find(others[key]) if key in others else None
        if other is None or len(other) != len(x):
            return cmvn_stats(x)
        return cmvn_stats(x, np.where(x[:, 0] > other[:, 0], 1, 0.01))

    def some(keys: list[str]) -> dict[str, Array]:
        found = {}
        for key in keys:
            with skips.utterance(source, key):
                found[key] = one(key)
        return found

    totals: dict[str, Array] = {}
    for found in stream(some, batches(speakers, lambda key: 1, 64)):
        for key, stats in found.items():
            if stats.shape != next(iter(totals.values()), stats).shape:
                raise KaldiError(f"{source}, key {key!r}: its dimension is not that of the others")
            totals[speakers[key]] = totals.get(speakers[key], 0) + stats
    return totals


def compute_cmvn_stats(
    data: Name, log_dir: Name = "", cmvn_dir: Name = "",
    options: ComputeCmvnStatsOptions | None = None,
) -> Path:  # fmt: skip
    """Sum each speaker's features for normalisation, and write the data folder's cmvn.scp."""
    options, data = options or ComputeCmvnStatsOptions(), Path(data)
    require_files(source := data / "feats.scp", data / "utt2spk")
    logs = Path(log_dir or data / "log").absolute()
    store = Path(cmvn_dir or data / "data").absolute()
    table, skips = Index(source, Kind.MATRIX), SkipLog(warn=None)
    speakers = Vocabulary(table.keys(), "feats.scp").rekey(read_map(data / "utt2spk"), "utt2spk")
    others = _other_sides(data, speakers) if options.two_channel else {}
    with workspace("compute_cmvn_stats", data, StageOptions(), [], logs=str(logs)) as space:
        totals = _sum_by_speaker(table, speakers, others, source, skips)
        space.journal.warn_some([describe(*item) for item in sorted(skips.reasons.items())])
        if not totals:
            raise KaldiError(f"{source}: no utterance of {data / 'utt2spk'} has usable features")
        dim = next(iter(totals.values())).shape[1] - 1
        faked = range(dim) if options.fake else parse_id_list(options.fake_dims, "--fake-dims")
        if max(faked, default=0) >= dim:
            raise KaldiError(f"--fake-dims: the features have only {dim} dimensions")
        for stats in totals.values():
            stats /= stats[0, -1] if options.fake else 1
            stats[:, list(faked)] = [[0], [stats[0, -1]]]
        write_cmvn_stats(data, store, totals)
        space.journal.say(f"Wrote {data / 'cmvn.scp'}: {len(totals)} speakers")
    return data
