"""One job of an array, in its own process.

A job may be killed anywhere and started again, by the queue or by the launcher. So it works in a
folder of its own, which one rename makes the job's outcome. Only then do its files replace the
shared ones, and a later start merely finishes moving them.

Tasks and results are pickled in the stage's own work folder, and only that run reads them.
"""

import contextlib
import logging
import os
import pickle
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kaldiext import _core
from kaldiext.base import KaldiError
from kaldiext.runtime.parallel import threads


class _Compacting(pickle.Pickler):
    """Pickles a job's result, using a class's `_compact` method: a `__reduce__` that may round."""

    def reducer_override(self, value: Any) -> Any:
        compact = getattr(type(value), "_compact", None)
        return compact(value) if compact else NotImplemented


def dump(value: Any, path: Path, compact: bool = False) -> None:
    """Pickle a value to a file. With `compact`, classes that define `_compact` may be rounded."""
    try:
        with path.open("wb") as file:
            (_Compacting if compact else pickle.Pickler)(file, pickle.HIGHEST_PROTOCOL).dump(value)
    except OSError as error:
        raise KaldiError(f"{path}: {error.strerror}") from None


def load(path: Path) -> Any:
    with path.open("rb") as file:
        return pickle.load(file)


@dataclass(frozen=True)
class ArrayFolder:
    """Names the files through which the launcher and an array's jobs communicate.

    The folder lies in the stage's work folder.
    """

    path: Path

    @property
    def task(self) -> Path:
        return self.path / "task"

    def argument(self, job: int) -> Path:
        return self.path / f"argument.{job}"

    def outcome(self, job: int) -> Path:
        """Return the folder that holds a job's result and files once an attempt has succeeded."""
        return self.path / f"outcome.{job}"

    def result(self, job: int) -> Path:
        return self.outcome(job) / "result"

    def ended(self, job: int) -> Path:
        """Return the file that marks a job as complete, with its files moved into place."""
        return self.path / f"ended.{job}"

    def refused(self, job: int) -> Path:
        """Return the file that marks a job as failed on bad input, which a retry would not mend."""
        return self.path / f"refused.{job}"


def _attempt(array: ArrayFolder, job: int) -> None:
    """Run the job's task in a new folder, and rename that folder to be the job's outcome."""
    attempt = array.path / f"attempt.{job}.{os.urandom(6).hex()}"
    for folder in (attempt, attempt / "files"):
        folder.mkdir()
    task, count = load(array.task)
    with threads(count):
        result = task(load(array.argument(job)), attempt / "files")
    dump(result, attempt / "result", compact=True)
    try:
        attempt.rename(array.outcome(job))
    except OSError:
        if not array.outcome(job).exists():  # Otherwise another copy of the job came first.
            raise


def run_job(folder: str, number: str) -> None:
    """Run job `number` of the array in `folder`. This is the entry point of a job's process."""
    array, job = ArrayFolder(Path(folder)), int(number)
    logging.basicConfig(format="%(levelname)s: %(message)s")
    _core.keep_freed_memory()
    try:
        if not array.outcome(job).exists():
            _attempt(array, job)
        for file in list((array.outcome(job) / "files").iterdir()):
            with contextlib.suppress(FileNotFoundError):
                file.replace(array.path.parent / file.name)
        array.ended(job).touch()
    except (KaldiError, OSError) as error:
        if isinstance(error, KaldiError):
            with contextlib.suppress(OSError):
                array.refused(job).touch()
        sys.exit(f"error: {error}")
