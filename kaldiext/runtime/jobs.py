"""Running a Python task as a JOB=1:N array, and retrying the jobs that fail."""

import os
import shlex
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from kaldiext import _core
from kaldiext.base import KaldiError
from kaldiext.runtime import worker
from kaldiext.runtime.additive import add_up
from kaldiext.runtime.journal import Journal
from kaldiext.runtime.launcher import launch
from kaldiext.runtime.worker import ArrayFolder

A = TypeVar("A")
R = TypeVar("R")

TRIES = 3
#: The launcher sums at most MOST_RESULTS results itself, or any number within FEW_BYTES in all.
MOST_RESULTS, FEW_BYTES = 4, 1 << 18
FAN_IN = 8  # The most results that a job adds up.

# A job imports what the launcher imported, and nothing from the folder that it starts in.
_START = """import sys
sys.path[:] = {path!a}
from importlib.util import module_from_spec, spec_from_file_location
spec = spec_from_file_location("kaldiext", {package!a})
sys.modules["kaldiext"] = module_from_spec(spec)
spec.loader.exec_module(sys.modules["kaldiext"])
from {module} import run_job
run_job(*sys.argv[1:])"""


def _script(array: ArrayFolder, jobs: Sequence[int]) -> bytes:
    """Return a bash script that runs the nth of `jobs`, where n is its argument and starts at 1."""
    path = [os.path.abspath(entry) for entry in sys.path if os.path.realpath(entry) != os.getcwd()]
    package = sys.modules["kaldiext"].__file__
    start = _START.format(path=path, package=package, module=worker.__name__)
    python = shlex.join([sys.executable, "-c", start, str(array.path)])
    lines = [
        "set -e",
        f"cd {shlex.quote(os.getcwd())}",
        f"jobs=(0 {' '.join(map(str, jobs))})",
        f'exec {python} "${{jobs[$1]}}"',
    ]
    return os.fsencode("\n".join(lines) + "\n")


def _without_draft(task: Callable[[A], R], argument: A, draft: Path) -> R:
    return task(argument)


def _sum(results: Sequence[Path], draft: Path | None = None) -> Any:
    return add_up(map(worker.load, results))


@dataclass(frozen=True)
class JobArray:
    """Runs Python tasks as arrays of jobs through `cmd`, such as run.pl or queue.pl."""

    cmd: str
    work: Path
    logs: Path
    journal: Journal
    threads: int = 1

    def map(self, name: str, task: Callable[[A], R], arguments: Sequence[A]) -> Iterator[R]:
        """Run task(argument) as one job per argument, and return an iterator over the results.

        One result is in memory at a time. A task may be run more than once.
        """
        array, results = self._run(name, partial(_without_draft, task), arguments)

        def read() -> Iterator[R]:
            yield from map(worker.load, results)
            shutil.rmtree(array.path, ignore_errors=True)

        return read()

    def total(self, name: str, task: Callable[[A, Path], R], arguments: Sequence[A]) -> R:
        """Run task(argument, draft) as one job per argument, and sum the results in order.

        Further job arrays do most of the adding. The files that a task leaves in the folder `draft`
        go to the work folder, all or none.
        """
        (array, results), level = self._run(name, task, arguments), 0
        while len(results) > MOST_RESULTS and sum(r.stat().st_size for r in results) > FEW_BYTES:
            count, level = max(-(-len(results) // FAN_IN), MOST_RESULTS), level + 1
            ends = [len(results) * part // count for part in range(count + 1)]
            groups = [results[ends[part] : ends[part + 1]] for part in range(count)]
            below, (array, results) = array, self._run(f"{name}.sum{level}", _sum, groups)
            shutil.rmtree(below.path, ignore_errors=True)
        size = sum(result.stat().st_size for result in results)
        self.journal.note(
            f"{name}: {len(arguments)} jobs left {len(results)} files of {size} bytes"
        )
        total: R = _sum(results)
        shutil.rmtree(array.path, ignore_errors=True)
        return total

    def _run(
        self, name: str, task: Callable[[A, Path], Any], arguments: Sequence[A]
    ) -> tuple[ArrayFolder, list[Path]]:
        """Run the jobs, retrying failures, and return the array's folder and its result files."""
        array = ArrayFolder(self.work.resolve() / f"array.{os.urandom(6).hex()}")
        array.path.mkdir()
        worker.dump((task, self.threads), array.task)
        left = jobs = list(range(1, len(arguments) + 1))
        for job, argument in zip(jobs, arguments, strict=True):
            worker.dump(argument, array.argument(job))
        for tries in range(1, TRIES + 1):
            title = name if tries == 1 else f"{name}.try{tries}"
            _core.write_bytes(script := array.path / f"{tries}.sh", _script(array, left))
            launch(self.cmd, script, self.logs, title, len(left), self.threads)
            present = set(array.path.iterdir())  # Listing also refreshes an NFS client's cache.
            places = {j: place for place, j in enumerate(left, 1) if array.ended(j) not in present}
            if not (left := list(places)):
                break
            refused = [places[job] for job in left if array.refused(job) in present]
            failure = f"{len(left)} of {len(jobs)} jobs failed; "
            failure += self._cause(title, refused or list(places.values()))
            if refused or tries == TRIES:
                raise KaldiError(failure)
            self.journal.warn(f"trying again, because {failure}")
        return array, [array.result(job) for job in jobs]

    def _cause(self, name: str, failed: list[int]) -> str:
        """Return a message that names a failed job's log and quotes the error in it."""
        logs = [self.logs / f"{name}.{job}.log" for job in (*failed, "launcher")]
        path = next(log for log in logs if log.exists())
        text = os.fsdecode(path.read_bytes())
        lines = [line for line in text.splitlines() if line[:1] not in "#"]
        cause = [line for line in lines if line.startswith(("error", "ERROR"))][:1] or lines[-1:]
        return ": ".join([f"see {path}", *cause])
