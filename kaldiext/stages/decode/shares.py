"""Work on each utterance of a data folder, whose results go to one archive for each job."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby, islice
from pathlib import Path
from typing import Annotated, Any, TypeVar

from kaldiext.base import Array, Ints
from kaldiext.corpus.skipped import SkippedUtterances
from kaldiext.experiment.splits import split_data, split_exactly
from kaldiext.experiment.workspace import Workspace
from kaldiext.features.pipeline import Features, affine
from kaldiext.io.tables import TableWriter
from kaldiext.io.values import KindName
from kaldiext.runtime.additive import Additive, Keyed, add_up
from kaldiext.runtime.launcher import is_local
from kaldiext.runtime.options import Range
from kaldiext.runtime.parallel import batches, stream
from kaldiext.runtime.progress import progress
from kaldiext.runtime.skips import SkipLog

R = TypeVar("R")
Jobs = Annotated[int, "archives to write, and jobs with --cmd", Range(1)]


@dataclass(frozen=True)
class Share:
    """One job's utterances."""

    number: int
    keys: list[str]
    transcripts: Mapping[str, Ints] = field(default_factory=dict)


@dataclass(eq=False)
class Done(Additive):
    """What one or more jobs did."""

    used: list[str] = field(default_factory=list)
    skipped: Keyed[str] = field(default_factory=Keyed)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  #: For the log alone.
    transforms: Keyed[Array] = field(default_factory=Keyed)  #: By speaker.
    frames: int = 0
    loglike: float = 0.0  #: Of the best paths, with their graph costs, in acoustic units.
    partial: int = 0
    retried: int = 0


def split(features: Features, jobs: int, whole_speakers: bool = False) -> list[Share]:
    """With `whole_speakers`, there are no more jobs than speakers."""
    speakers = features.speakers
    keys = (
        split_data(speakers, jobs)
        if whole_speakers
        else split_exactly(speakers, jobs, features.data)
    )
    return [Share(number, own) for number, own in enumerate(keys, 1)]


def adapted(features: Features, key: str, transforms: Mapping[str, Array]) -> Array:
    """The utterance's features, after its speaker's transform if there is one."""
    x = features.compute(key)
    matrix = transforms.get(features.speakers[key])
    return x if matrix is None else affine(x, matrix)


def write_results(
    title: str,
    shares: Sequence[Share],
    target: Path,
    kind: KindName,
    work: Callable[[str, Done], Any],
    source: object,
    batch: int = 1,
    **options: Any,
) -> Done:
    """Run work(key, done) on all threads, and write what it gives to `target` with {} as the job.

    An utterance for which it raises BadUtterance is skipped. Threads take `batch` at a time.
    """
    total = Done()

    def run(keys: list[str]) -> tuple[list[tuple[str, Any]], Done]:
        done, skips, values = Done(), SkipLog(warn=None), dict.fromkeys(keys)
        for key in keys:
            with skips.utterance(source, key):
                values[key] = work(key, done)
                done.used.append(key)
        done.skipped.update(skips.reasons)
        return list(values.items()), done

    def results(advance: Callable[[int], None]) -> Iterator[tuple[str, Any]]:
        nonlocal total
        keys = (key for share in shares for key in share.keys)
        for values, done in stream(run, batches(keys, lambda key: 1, batch), ahead=8):
            total += done
            advance(len(values))
            yield from values

    with progress(title, sum(len(share.keys) for share in shares), "utterances") as advance:
        found = results(advance)
        for share in shares:
            path = target.with_name(target.name.format(share.number))
            with TableWriter(path, kind, **options) as writer:
                for key, value in islice(found, len(share.keys)):
                    if value is not None:
                        writer.write_core(key, value)
    return total


def speaker_batches(
    items: Iterable[tuple[str, R]], speakers: Mapping[str, str]
) -> Iterator[tuple[str, list[tuple[str, R]]]]:
    """A few utterances of one speaker at a time."""
    for speaker, own in groupby(items, lambda item: speakers[item[0]]):
        yield from ((speaker, batch) for batch in batches(own, lambda item: 1, 32))


def run_shares(
    space: Workspace, features: Features, job: Callable[[list[Share]], Done], shares: list[Share]
) -> Done:
    """Here or on the cluster. It reports each utterance's trouble, and fails if too many fail."""
    unused = SkippedUtterances(features, space.options.max_skipped)
    if is_local(space.options.cmd):
        done = job(shares)
    else:
        done = add_up(space.jobs.map(space.name, job, [[share] for share in shares]))
    for note in done.notes:
        space.journal.note(note)
    space.journal.warn_some(done.warnings)
    lost = dict.fromkeys(features, f"it has no speaker in {features.data / 'utt2spk'}")
    unused.settle(space.journal, done.used, lost | done.skipped)
    counts = {
        "failed": len(unused.keys) - len(done.used),
        "partial": done.partial,
        "retried": done.retried,
    }
    troubles = "".join(f", {count} {name}" for name, count in counts.items() if count)
    space.journal.remark(
        f"Done {len(done.used)} utterances{troubles}. Overall log-likelihood per frame is "
        f"{done.loglike / done.frames:.4f} over {done.frames} frames"
    )
    return done
