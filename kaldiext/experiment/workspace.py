"""A stage's output folder, while the stage runs."""

import errno
import fcntl
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar

from zlib_ng import zlib_ng

from kaldiext import _core
from kaldiext.base import KaldiError, Name
from kaldiext.corpus.alignments import Alignments
from kaldiext.corpus.cache import Cache
from kaldiext.corpus.cluster import ClusterCorpus
from kaldiext.corpus.corpus import Corpus, LocalCorpus
from kaldiext.experiment import outputs
from kaldiext.io.text import job_files, write_text
from kaldiext.runtime import replacing
from kaldiext.runtime.jobs import JobArray
from kaldiext.runtime.journal import Journal
from kaldiext.runtime.launcher import is_local
from kaldiext.runtime.memory import memory_limit, parse_size
from kaldiext.runtime.options import FRACTION, NOT_NEGATIVE, Options, ignore, named_files
from kaldiext.runtime.parallel import check_cancelled, each, threads
from kaldiext.version import __version__


@dataclass(frozen=True, kw_only=True)
class StageOptions(Options):
    """The options for how any stage runs. None of them changes its result beyond rounding."""

    cmd: Annotated[
        str, "queue.pl, slurm.pl or the like, to run passes as jobs; run.pl uses threads here"
    ] = "run.pl"
    num_threads: Annotated[
        int, "threads; 0 is every core, or one for each job of --cmd", NOT_NEGATIVE
    ] = 0
    max_memory: Annotated[
        str,
        "memory for the whole process, such as 2G; caches that do not fit go to disk. auto: about "
        "250M, and as much for each thread",
    ] = "auto"
    max_skipped: Annotated[
        float, "fail if a larger share of the utterances is unusable", FRACTION
    ] = 0.2

    keeps_caches: ClassVar[bool] = True  #: If false, --max-memory draws a warning.
    sends_jobs: ClassVar[bool] = True  #: If false, a cluster's --cmd draws a warning.

    def __post_init__(self) -> None:
        super().__post_init__()
        parse_size(self.max_memory)
        if not self.keeps_caches:
            ignore(self, "this run keeps no caches", "max_memory")
        if not (self.sends_jobs or is_local(self.cmd)):
            ignore(self, "this stage does all its work in this process", "cmd")

    def idle(self) -> list[str]:
        """Return the options that this run does not use, which its fingerprint leaves out.

        The earliest checkpoints do not record them.
        """
        return []


def require_files(*paths: Path) -> None:
    """Raise KaldiError for the first of the paths that is not a file."""
    for path in paths:
        if not path.is_file():
            raise KaldiError(f"{path}: no such file")


def _checksum(path: Path) -> int:
    checksum = 0
    if path.exists():
        with path.open("rb") as file:
            while block := file.read(1 << 20):
                check_cancelled()
                checksum = zlib_ng.crc32(block, checksum)
    return checksum


@dataclass(frozen=True)
class Workspace:
    """A running stage's locked output folder, with its options, journal and scratch folder."""

    name: str
    folder: Path
    logs: Path
    options: StageOptions
    journal: Journal
    #: For files that do not outlive the run. Each run has its own, because the jobs of a run that
    #: was killed may still be writing to theirs.
    work: Path

    def corpus(self, local: bool = False) -> Corpus:
        """Return an empty corpus that works on threads, or with --cmd and not `local`, by jobs."""
        if local or is_local(self.options.cmd):
            return LocalCorpus(self.journal, Cache.within_limit(self.work))
        return ClusterCorpus(self.journal, self.jobs, self.options.max_memory)

    @property
    def jobs(self) -> JobArray:
        """A JobArray that sends this stage's work to the cluster through --cmd."""
        count = self.options.num_threads or 1
        return JobArray(self.options.cmd, self.work, self.logs, self.journal, count)

    def publish(self, owned: Iterable[str], staged: Path, jobs: int = 0) -> None:
        """Remove all that the stage owns in its folder, and move the files of `staged` there."""
        if jobs:
            write_text(staged / "num_jobs", f"{jobs}\n")
        outputs.remove(self.folder, owned)
        outputs.move_files(staged, self.folder)

    def staging(self) -> Path:
        """Make and return an empty scratch folder, for files that are to be published together."""
        folder = self.work / os.urandom(6).hex()
        folder.mkdir()
        return folder

    def alignments(self, folder: Path, name: str = "alignments") -> Alignments:
        """Load a folder's ali.N.gz. `name` is for their copy in the scratch folder."""
        with self.journal.phase("load"):
            return Alignments(job_files(folder, "ali.{}.gz"), self.work / name)

    def settings(self) -> dict[str, Any]:
        """Return the options that can change the result, by name, for a fingerprint.

        Options that name input folders are left out: files count by their content, in `checksums`.
        """
        return {
            name: value
            for name, value in asdict(self.options).items()
            if not (hasattr(StageOptions, name) or name.endswith("_dir") or "valid_" in name)
            and name not in self.options.idle()
        }

    def checksums(self, files: Iterable[Path]) -> list[int]:
        """Return the CRC-32 of each file, or 0 for one that does not exist."""
        with self.journal.phase("load"):
            return each(_checksum, files)


@contextmanager
def _lock(folder: Path, journal: Journal) -> Iterator[None]:
    """Lock the folder against other runs. The lock is freed however the process ends."""
    with (folder / ".lock").open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EWOULDBLOCK, errno.EACCES):
                raise KaldiError(f"{folder}: another kaldiext run is using this folder") from None
            journal.warn(
                f"{folder}: cannot lock the folder ({error.strerror}); start no second run in it"
            )
        yield


def _remove(path: Path) -> None:
    with suppress(OSError):  # A folder, which _clean takes.
        path.unlink()


def _clean(folder: Path) -> None:
    """Remove the scratch folders and the half-written files of this run and of killed ones."""
    for path in folder.glob(".work/*"):
        if replacing.SCRATCH.fullmatch(f"/.work/{path.name}"):
            shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        (folder / ".work").rmdir()
    for path in folder.glob(".*.partial"):
        if replacing.PARTIAL.fullmatch(path.name):
            path.unlink(missing_ok=True)


@contextmanager
def workspace(
    name: str, target: Name, options: StageOptions, inputs: Sequence[Path], logs: str = "log",
    files: Iterable[Name] = (), label: str = "",
) -> Iterator[Workspace]:  # fmt: skip
    """Make and lock the output folder, start the threads, and tidy up after.

    `inputs` are folders. They, the input `files` and those that the options name are never
    replaced. With a `label`, only files written under the same label count as ours.
    """
    folder, sources = Path(target), [*inputs, *files, *named_files(options)]
    try:
        outputs.check_apart(folder, inputs)
        (folder / logs).mkdir(parents=True, exist_ok=True)
        journal = Journal(folder / logs / f"{name}.log")
        with _lock(folder, journal):
            _clean(folder)
            try:
                work = folder / ".work" / os.urandom(6).hex()
                work.mkdir(parents=True)
                journal.note(
                    f"kaldiext {__version__} ({_core.instruction_set()}): {name} {options}"
                )
                with (
                    replacing.replacing(folder, sources, label),
                    threads(options.num_threads),
                    memory_limit(options.max_memory, journal.warn),
                ):
                    yield Workspace(name, folder, folder / logs, options, journal, work)
                    each(_remove, work.iterdir())  # Large caches take a while.
            finally:
                _clean(folder)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise KaldiError(f"{error.filename or folder}: {error.strerror}") from None
