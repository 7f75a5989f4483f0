"""Running stages one after another, showing their overall progress, and resuming after a kill."""

import json
import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from kaldiext import _core
from kaldiext._compat import TASK_KEYS
from kaldiext.base import log
from kaldiext.io.text import read_text, write_text
from kaldiext.runtime import replacing
from kaldiext.runtime.journal import Journal
from kaldiext.runtime.progress import overall
from kaldiext.training.checkpoints import digest

_RECORD, _VERSION = "progress.json", 1


@dataclass(frozen=True, eq=False)
class Task:
    """One unit of a long command's work, which a later run need not do again."""

    name: str  #: What progress.json records it under. It must never change.
    work: Callable[[], object]
    result: Path  #: What the task writes. If that is gone, the task is done again.
    needs: Sequence["Task"] = ()  #: Earlier tasks. If one of those is done again, so is this.
    inputs: object = None  #: What else it depends on.
    title: str = ""  #: What the user sees.
    cost: float = 1.0  #: Its time, in any unit that the tasks share.
    then: Callable[[], object] = lambda: None  #: Called after it, even if it was already done.
    warns: bool = False  #: Whether its stages' warnings are for the user, and not only for the log.

    @property
    def key(self) -> str:
        """The task's key in progress.json: its name, unless an earlier release used another."""
        return TASK_KEYS.get(self.name, self.name)


def duration(seconds: float) -> str:
    """Format a time for the user, in seconds, minutes or hours."""
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def has_record(folder: Path) -> bool:
    """Say whether the folder has a Schedule's progress.json. Another program's does not count."""
    try:
        stored = json.loads(read_text(folder / _RECORD))
        return isinstance(stored["version"], int) and isinstance(stored["done"], dict)
    except (ValueError, KeyError, TypeError):
        return False


@contextmanager
def _diverted(journal: Journal, level: int) -> Iterator[None]:
    """Copy this thread's log messages to the journal's file, and hide those up to `level`."""
    thread = threading.get_ident()

    def divert(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            journal.note(record.getMessage())
        return record.thread != thread or record.levelno > level or hasattr(record, "backup")

    log.addFilter(divert)
    try:
        yield
    finally:
        log.removeFilter(divert)


class Schedule:
    """Runs tasks in a work folder, and records in progress.json those that have finished.

    A task is passed over if it finished with the same inputs, and so did those that it needs.
    """

    def __init__(self, folder: Path, journal: Journal) -> None:
        self._path, self._journal = folder / _RECORD, journal
        self._done: dict[str, str] = {}  # By key, a digest of all that the task depended on.
        self._cost = self._seconds = 0.0  # Of the tasks that this run has taken.
        try:
            stored = json.loads(read_text(self._path))
            self._done = dict(stored["done"]) if stored["version"] == _VERSION else {}
        except (ValueError, KeyError, TypeError):
            self._save()

    def _save(self) -> None:
        record = {"version": _VERSION, "done": self._done}
        write_text(self._path, json.dumps(record, indent=1) + "\n")
        replacing.commit()

    def _mark(self, task: Task) -> str:
        return digest([self._done[need.key] for need in task.needs], task.key, task.inputs)

    def _is_done(self, task: Task) -> bool:
        return self._done.get(task.key) == self._mark(task) and task.result.exists()

    def take(self, task: Task) -> None:
        """Run the task, unless it is up to date. No progress is shown."""
        if not self._is_done(task):
            self._done.pop(task.key, None)
            self._save()
            with _diverted(self._journal, logging.INFO if task.warns else logging.WARNING):
                task.work()
            _core.return_freed_memory()
            self._done[task.key] = self._mark(task)
            self._save()
        task.then()

    def _show(self, task: Task, line: str, before: float, total: float) -> None:
        """Run the task under a progress line. `before` is the cost of the tasks before it.

        The time left follows from the tasks' costs, and from how long the tasks so far took.
        """
        start, rate = time.monotonic(), self._seconds / self._cost if self._cost else 0

        def state() -> tuple[float, str]:
            if not rate:
                return before / total, ""
            done = before + min((time.monotonic() - start) / rate, 0.95 * task.cost)
            return done / total, f", about {duration(rate * (total - done))} left"

        self._journal.say(f"{line} ({100 * before / total:.0f}% done{state()[1]})")
        with overall(state):
            self.take(task)
        self._cost += task.cost
        self._seconds += (seconds := time.monotonic() - start)
        self._journal.note(f"{task.title} took {seconds:.1f} s, for a cost of {task.cost:.1f}")

    def run(self, tasks: Sequence[Task]) -> None:
        """Run the tasks that are not up to date, in order, and show the overall progress."""
        total, before = sum(task.cost for task in tasks), 0.0
        for number, task in enumerate(tasks, 1):
            line = f"[{number}/{len(tasks)}] {task.title}"
            if self._is_done(task):
                self._journal.say(f"{line}: already done")
                task.then()
            else:
                self._show(task, line, before, total)
            before += task.cost
