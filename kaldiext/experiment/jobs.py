"""The job runner, which splits utterances into shares and runs them here or as cluster jobs."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, TypeVar

from kaldiext.base import Ints
from kaldiext.experiment.splits import split_data, split_exactly
from kaldiext.experiment.workspace import StageOptions, Workspace
from kaldiext.features.pipeline import Features
from kaldiext.runtime.additive import Additive, Keyed, add_up
from kaldiext.runtime.launcher import is_local
from kaldiext.runtime.limits import available_cores
from kaldiext.runtime.options import NOT_NEGATIVE, NoEffect, Range
from kaldiext.runtime.parallel import threads
from kaldiext.runtime.replacing import adopt

Part = TypeVar("Part")
Result = TypeVar("Result", bound="JobResult")
Jobs = Annotated[int, "archives to write, and jobs with --cmd", Range(1)]
JobThreads = Annotated[int, "threads for each of the --nj jobs; 0 is every core", NOT_NEGATIVE]
ParallelOpts = Annotated[str, "", NoEffect("Kaldi's script ignores it too")]


@dataclass(frozen=True)
class Share:
    """The utterances of one job, and for aligning, their transcripts as word ids."""

    number: int  #: From 1, as in lat.1.gz.
    keys: list[str]
    transcripts: Mapping[str, Ints] = field(default_factory=dict)


@dataclass(eq=False)
class JobResult(Additive):
    """A record of which utterances one or more jobs used or skipped, and of their warnings."""

    used: list[str] = field(default_factory=list)
    skipped: Keyed[str] = field(default_factory=Keyed)  #: The reason, by key.
    warnings: list[str] = field(default_factory=list)


def split(features: Features, jobs: int, whole_speakers: bool = False) -> list[Share]:
    """Divide the utterances among the jobs. With `whole_speakers`, there may be fewer jobs."""
    speakers, data = features.speakers, features.data
    keys = split_data(speakers, jobs) if whole_speakers else split_exactly(speakers, jobs, data)
    return [Share(number, own) for number, own in enumerate(keys, 1)]


@contextmanager
def job_threads(options: StageOptions, jobs: int) -> Iterator[None]:
    """Start --num-threads for each job, as Kaldi's decoding scripts do, up to the cores."""
    each = options.num_threads if is_local(options.cmd) else 0
    with threads(max(each, min(each * jobs, available_cores()))):
        yield


def run_jobs(
    space: Workspace, job: Callable[[Sequence[Part]], Result], parts: Sequence[Part],
    name: str = "", written: Callable[[], Iterable[Path]] = list,
) -> Result:  # fmt: skip
    """Run `job` on all the parts in this process, or with --cmd on one part in each cluster job.

    `name` is for the jobs' logs. `written` lists the files that they leave outside the workspace's
    scratch folder, so that those are recorded as ours.
    """
    if is_local(space.options.cmd):
        return job(parts)
    result: Result = add_up(space.jobs.map(name or space.name, job, [[part] for part in parts]))
    adopt(written())
    return result
