"""Running stages one after another, with their overall progress, and going on after a kill."""

import json
import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from kaldiext import _core
from kaldiext.base import log
from kaldiext.io.text import read_text, write_text
from kaldiext.runtime import replacing
from kaldiext.runtime.journal import Journal
from kaldiext.runtime.progress import overall
from kaldiext.training.checkpoints import digest

_RECORD, _VERSION = "progress.json", 1


class Step(NamedTuple):
    title: str
    work: Callable[[], object]
    result: Path  #: If that is gone, the step is taken again.
    needs: Sequence[str] = ()  #: The titles of earlier steps.
    inputs: object = None  #: What else it depends on.
    cost: float = 1.0  #: Its time, in any unit that the steps share.
    then: Callable[[], object] = lambda: None  #: Follows it, even if it was already done.
    warns: bool = False  #: Whether its stages' warnings are for the user, and not only for the log.


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def has_record(folder: Path) -> bool:
    """Whether a Schedule has worked there. Another program's file of that name does not count."""
    try:
        stored = json.loads(read_text(folder / _RECORD))
        return isinstance(stored["version"], int) and isinstance(stored["done"], dict)
    except (ValueError, KeyError, TypeError):
        return False


@contextmanager
def _diverted(journal: Journal, level: int) -> Iterator[None]:
    """What this thread's stages say up to `level` goes to the journal's file alone."""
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
    """A step is passed over if it was finished with the same inputs, and so were those it needs."""

    def __init__(self, folder: Path, journal: Journal) -> None:
        self._path, self._journal = folder / _RECORD, journal
        self._done: dict[str, str] = {}  # By title, a digest of all that the step depended on.
        self._cost = self._seconds = 0.0  # Of the steps that this run has taken.
        try:
            stored = json.loads(read_text(self._path))
            self._done = dict(stored["done"]) if stored["version"] == _VERSION else {}
        except (ValueError, KeyError, TypeError):
            self._save()

    def _save(self) -> None:
        record = {"version": _VERSION, "done": self._done}
        write_text(self._path, json.dumps(record, indent=1) + "\n")
        replacing.commit()

    def _mark(self, step: Step) -> str:
        return digest([self._done[title] for title in step.needs], step.title, step.inputs)

    def _is_done(self, step: Step) -> bool:
        return self._done.get(step.title) == self._mark(step) and step.result.exists()

    def take(self, step: Step) -> None:
        """Without a word to the user."""
        if not self._is_done(step):
            self._done.pop(step.title, None)
            self._save()
            with _diverted(self._journal, logging.INFO if step.warns else logging.WARNING):
                step.work()
            _core.return_freed_memory()
            self._done[step.title] = self._mark(step)
            self._save()
        step.then()

    def _show(self, step: Step, line: str, before: float, total: float) -> None:
        """The time left follows from the steps' costs, and from how long those so far took."""
        start, rate = time.monotonic(), self._seconds / self._cost if self._cost else 0

        def state() -> tuple[float, str]:
            if not rate:
                return before / total, ""
            done = before + min((time.monotonic() - start) / rate, 0.95 * step.cost)
            return done / total, f", about {duration(rate * (total - done))} left"

        self._journal.say(f"{line} ({100 * before / total:.0f}% done{state()[1]})")
        with overall(state):
            self.take(step)
        self._cost += step.cost
        self._seconds += (seconds := time.monotonic() - start)
        self._journal.note(f"{step.title} took {seconds:.1f} s, for a cost of {step.cost:.1f}")

    def run(self, steps: Sequence[Step]) -> None:
        total, before = sum(step.cost for step in steps), 0.0
        for number, step in enumerate(steps, 1):
            line = f"[{number}/{len(steps)}] {step.title}"
            if self._is_done(step):
                self._journal.say(f"{line}: already done")
                step.then()
            else:
                self._show(step, line, before, total)
            before += step.cost
