"""Kaldi's utils/subset_data_dir.sh: a data folder with some of another's utterances."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated

from kaldiext._core import Kind
from kaldiext.base import KaldiError, Name, log
from kaldiext.experiment import outputs
from kaldiext.experiment.data.tables import DataTables
from kaldiext.experiment.data.writing import kaldi_order
from kaldiext.io.tables import entries
from kaldiext.io.text import read_fields, to_int
from kaldiext.io.vocabulary import Vocabulary
from kaldiext.runtime.characters import quote
from kaldiext.runtime.options import BARE, Options
from kaldiext.runtime.replacing import replacing


@dataclass(frozen=True, kw_only=True)
class SubsetDataDirOptions(Options):
    first: Annotated[bool, "take the first utterances", BARE] = False
    last: Annotated[bool, "take the last", BARE] = False
    shortest: Annotated[bool, "take those with the fewest frames", BARE] = False
    speakers: Annotated[bool, "take whole speakers, until there are enough", BARE] = False
    per_spk: Annotated[bool, "take so many of each speaker's", BARE] = False
    spk_list: Annotated[str, "take the speakers that start this file's lines"] = ""
    utt_list: Annotated[str, "take the utterances that start this file's lines"] = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        if sum(map(bool, asdict(self).values())) > 1:
            raise KaldiError("give only one way to choose the utterances")


def _spread(keys: list[str], count: int) -> list[str]:
    """Return `count` of the keys, spread evenly by taking half from each half of the list."""
    if count in (0, len(keys)):
        return keys[:count]
    half = len(keys) // 2
    return _spread(keys[:half], count // 2) + _spread(keys[half:], count - count // 2)


def _draws() -> Iterator[str]:
    """Yield the numbers of drand48 from a seed of 0, as text. Kaldi's script shuffles by them."""
    state = 0x330E
    while True:
        state = (state * 0x5DEECE66D + 11) % 2**48
        yield f"{state / 2**48:.15g}"


def _by_length(data: DataTables) -> list[str]:
    if (counts := data.tables.get("utt2num_frames")) is not None:
        path = data.folder / "utt2num_frames"
        frames = {k: to_int(n, f"{path}, key {k!r}") for k, n in counts.items()}
    elif "feats.scp" in data.tables:
        frames = {key: len(x) for key, x in entries(data.folder / "feats.scp", Kind.MATRIX)}
    else:
        raise KaldiError(f"{data.folder}: --shortest needs features; run make_mfcc first")
    return sorted(kaldi_order(frames.keys() & data.speakers.keys()), key=frames.__getitem__)


def _counted(data: DataTables, count: int, options: SubsetDataDirOptions) -> list[str]:
    """Return the keys of the utterances that the options select, with `count` as <num-utt>."""
    keys, groups = kaldi_order(data.speakers), data.by_speaker().values()
    if not 0 < count <= len(keys):
        raise KaldiError(
            f"<num-utt> must be from 1 to the {len(keys)} of {data.folder}, not {count}"
        )
    if options.per_spk:
        return [key for own in groups for key in own[:: max(len(own) // count, 1)][:count]]
    if options.speakers:
        chosen: list[str] = []
        for _, own in sorted(zip(_draws(), groups, strict=False)):
            chosen += own if len(chosen) < count else []
        return chosen
    if options.first or options.shortest:
        return (keys if options.first else _by_length(data))[:count]
    return keys[-count:] if options.last else _spread(keys, count)


def _listed(data: DataTables, path: Path, kind: str) -> list[str]:
    """Return the keys of the utterances selected by a list of `kind`: speakers or utterances."""
    known, names = data.keys(kind), [row[0] for row in read_fields(path)]
    wanted = set(Vocabulary(known, data.folder / "utt2spk").match(names, path).values())
    if absent := wanted - known:
        log.warning(
            f"{path}: {len(absent)} {kind}s, such as {quote(min(absent))}, are not in {data.folder}"
        )
    if not wanted & known:
        raise KaldiError(f"{path}: it names no {kind} of {data.folder}")
    return [key for key, owner in data.owners(kind).items() if owner in wanted]


def subset_data_dir(
    src_dir: Name, num_utt: int | Name, dest_dir: Name = "",
    options: SubsetDataDirOptions | None = None,
) -> Path:  # fmt: skip
    """Write a data folder with some of another's utterances, by default spread evenly.

    With --spk-list or --utt-list, leave out <num-utt>.
    """
    options = options or SubsetDataDirOptions()
    listed = options.spk_list or options.utt_list
    if bool(listed) == bool(dest_dir):
        raise KaldiError(f"expected {'2 arguments with a list' if listed else '3 arguments'}")
    target = Path(dest_dir or str(num_utt))
    outputs.check_apart(target, [Path(src_dir)])
    data = DataTables.read(Path(src_dir))
    if listed:
        keys = _listed(data, Path(listed), "speaker" if options.spk_list else "utterance")
    else:
        keys = _counted(data, to_int(str(num_utt), "<num-utt>"), options)
    with replacing(target, [src_dir, listed]):
        data.subset(keys).write(target, [data.folder])
    log.info(f"Wrote {target}: {len(keys)} of {len(data.speakers)} utterances")
    return target
