"""A Python task as a JOB=1:N array.

Tasks and results are pickled in the stage's own work folder, and only that run reads them.
"""

import logging
import os
import pickle
import shlex
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from kaldiext import _core
from kaldiext.base import KaldiError
from kaldiext.runtime.launcher import launch
from kaldiext.runtime.parallel import threads

A = TypeVar("A")
R = TypeVar("R")

# A job imports what the launcher imported, and nothing from the folder that it starts in.
_START = """import sys
sys.path[:] = {path!a}
from importlib.util import module_from_spec, spec_from_file_location
spec = spec_from_file_location("kaldiext", {package!a})
sys.modules["kaldiext"] = module_from_spec(spec)
spec.loader.exec_module(sys.modules["kaldiext"])
from {module} import run_job
run_job(*sys.argv[1:])"""


def _python_command() -> str:
    path = [os.path.abspath(entry) for entry in sys.path if os.path.realpath(entry) != os.getcwd()]
    start = _START.format(path=path, package=sys.modules["kaldiext"].__file__, module=__name__)
    return shlex.join([sys.executable, "-c", start])


@dataclass(frozen=True)
class JobArray:
    cmd: str
    work: Path
    logs: Path
    threads: int = 1

    def map(self, name: str, task: Callable[[A], R], arguments: Sequence[A]) -> Iterator[R]:
        """task(argument) for each, one result in memory at a time."""
        jobs = range(1, len(arguments) + 1)
        _dump((task, self.threads), self.work / "task")
        for job, argument in zip(jobs, arguments, strict=True):
            _dump(argument, self.work / f"argument.{job}")
        script = [
            "set -eo pipefail",
            f"cd {shlex.quote(os.getcwd())}",
            f"work={shlex.quote(str(self.work.resolve()))}",
            f'{_python_command()} "$work" "$1"',
            'mv "$work/pending.$1" "$work/result.$1"',
        ]
        _core.write_bytes(self.work / "job.sh", os.fsencode("\n".join(script) + "\n"))
        passed = launch(self.cmd, self.work / "job.sh", self.logs, name, len(jobs), self.threads)
        present = set(os.listdir(self.work))  # Listing also refreshes an NFS client's cache.
        failed = [job for job in jobs if f"result.{job}" not in present]
        if failed or not passed:
            raise self._failure(name, failed, len(jobs))
        return (_take(self.work / f"result.{job}") for job in jobs)

    def _failure(self, name: str, failed: list[int], jobs: int) -> KaldiError:
        logs = [self.logs / f"{name}.{job}.log" for job in (*failed, "launcher")]
        path = next(log for log in logs if log.exists())
        lines = [
            line for line in os.fsdecode(path.read_bytes()).splitlines() if line[:1] not in "#"
        ]
        cause = [line for line in lines if line.startswith(("error", "ERROR"))][:1] or lines[-1:]
        what = f"{len(failed)} of {jobs} jobs" if failed else "the --cmd command"
        return KaldiError(": ".join([f"{what} failed; see {path}", *cause]))


def _dump(value: Any, path: Path) -> None:
    _core.write_bytes(path, pickle.dumps(value, pickle.HIGHEST_PROTOCOL))


def _take(path: Path) -> Any:
    data = path.read_bytes()
    path.unlink()
    return pickle.loads(data)


def run_job(folder: str, job: str) -> None:
    """The entry point of a job's process."""
    work = Path(folder)
    logging.basicConfig(format="%(levelname)s: %(message)s")
    _core.keep_freed_memory()
    try:
        task, count = pickle.loads((work / "task").read_bytes())
        with threads(count):
            _dump(
                task(pickle.loads((work / f"argument.{job}").read_bytes())), work / f"pending.{job}"
            )
    except (KaldiError, OSError) as error:
        sys.exit(f"error: {error}")
