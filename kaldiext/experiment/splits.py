"""Splitting utterances among jobs, and writing tables that follow the split.

Kaldi's scripts split the data again with utils/split_data.sh, and expect job N's tables to hold
job N's utterances, in order. So our split must be that script's.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, TypeVar

from kaldiext._core import Kind
from kaldiext.base import KaldiError
from kaldiext.experiment.outputs import copy_file
from kaldiext.io.tables import TableWriter, entries
from kaldiext.io.values import KindName, kind_named

T = TypeVar("T")


def _balanced_cuts(sizes: list[int], jobs: int) -> list[int]:
    """Return where to cut groups of these sizes: job j gets groups cuts[j] to cuts[j + 1] - 1.

    The jobs start with equal numbers of groups. Then each in turn hands its last group to the next
    job and its first to the one before, whenever that makes the two more equal, until none does.
    """
    cuts = [-(-job * len(sizes) // jobs) for job in range(jobs + 1)]
    before = [0, *accumulate(sizes)]

    def move(cut: int, step: int) -> bool:
        middle = before[cuts[cut - 1]] + before[cuts[cut + 1]]
        now, then = (abs(2 * before[cuts[cut] + shift] - middle) for shift in (0, step))
        cuts[cut] += step * (then < now)
        return then < now

    moves = [(c, step) for j in range(jobs) for c, step in ((j + 1, -1), (j, 1)) if 0 < c < jobs]
    while sum(move(cut, step) for cut, step in moves):
        pass
    return cuts


def split_data(speakers: Mapping[str, str], jobs: int) -> list[list[str]]:
    """Return each job's utterances, given utt2spk, as Kaldi's split_data.sh divides them.

    Speakers stay whole, so there are fewer jobs if there are fewer speakers.
    """
    by_speaker: dict[str, list[str]] = {}
    for key, speaker in speakers.items():
        by_speaker.setdefault(speaker, []).append(key)
    groups = list(by_speaker.values())
    cuts = _balanced_cuts([len(group) for group in groups], max(min(jobs, len(groups)), 1))
    return [[key for group in groups[a:b] for key in group] for a, b in pairwise(cuts)]


def split_exactly(speakers: Mapping[str, str], jobs: int, data: Path) -> list[list[str]]:
    """Return the utterances of exactly `jobs` jobs. `data` is named in errors.

    The split is split_data's, or with too few speakers, that of split_data.sh --per-utt.
    """
    if jobs > len(speakers):
        raise KaldiError(f"--nj is {jobs}, but {data} has only {len(speakers)} utterances")
    if jobs <= len(set(speakers.values())):
        return split_data(speakers, jobs)
    return equal_parts(list(speakers), jobs)


def equal_parts(items: list[T], jobs: int) -> list[list[T]]:
    """Cut the items into `jobs` consecutive parts. The first take one more, if some remain."""
    size, extra = divmod(len(items), jobs)
    return [items[a:b] for a, b in pairwise(j * size + min(j, extra) for j in range(jobs + 1))]


def job_paths(folder: Path, pattern: str, jobs: int) -> list[Path]:
    """Return the path of each job's file, for a `pattern` such as "ali.{}.gz"."""
    return [folder / pattern.format(job) for job in range(1, jobs + 1)]


def keys_of(path: Path, kind: Kind) -> list[str]:
    """Return the keys of an archive, in order."""
    return [key for key, _ in entries(path, kind)]


def regroup(
    sources: Mapping[Path, Sequence[str]],
    kind: KindName,
    shares: Sequence[Sequence[str]],
    targets: Sequence[Path],
) -> None:
    """Write each share's entries, in order, from archives whose keys `sources` lists.

    A file that already is a share is copied. Entries wait in memory only if they are out of order.
    """
    homes = {key: path for path, keys in sources.items() for key in keys}
    wanted = {key for share in shares for key in share}
    readers: dict[Path, Iterator[tuple[str, Any]]] = {}
    waiting: dict[str, Any] = {}

    def take(key: str) -> Any:
        path = homes[key]
        while key not in waiting:
            if path not in readers:
                readers[path] = entries(path, kind_named(kind))
            found, value = next(readers[path])
            if found in wanted:
                waiting[found] = value
            if found == sources[path][-1]:
                del readers[path]
        return waiting.pop(key)

    for share, target in zip(shares, targets, strict=True):
        keys = [key for key in share if key in homes]
        if keys and keys == list(sources[homes[keys[0]]]):
            copy_file(homes[keys[0]], target)
            continue
        with TableWriter(target, kind) as writer:
            for key in keys:
                writer.write_core(key, take(key))


def write_speaker_transforms(
    folder: Path,
    pattern: str,
    transforms: Mapping[str, Any],
    speakers: Mapping[str, str],
    shares: Sequence[Sequence[str]],
) -> None:
    """Write a file for each job's share, with the transforms of its speakers or its utterances."""
    for path, share in zip(job_paths(folder, pattern, len(shares)), shares, strict=True):
        names = dict.fromkeys(name for key in share for name in (speakers[key], key))
        with TableWriter(path) as writer:
            writer.write_all((name, transforms[name]) for name in names if name in transforms)
