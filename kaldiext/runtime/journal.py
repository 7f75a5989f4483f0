"""A stage's log file, its messages to the user, and its clock."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from kaldiext.base import log
from kaldiext.runtime.skips import SHOWN


class Journal:
    """Writes a stage's log file, shows its messages to the user, and times its phases."""

    def __init__(self, path: Path | None = None) -> None:
        self.path = path
        self._timing = False
        self._seconds: dict[str, float] = defaultdict(float)

    def note(self, message: str) -> None:
        """Write a message to the log file only."""
        if self.path:
            with self.path.open("a", encoding="utf-8", errors="surrogateescape") as file:
                file.write(message + "\n")

    def say(self, message: str) -> None:
        """Write a message to the log file, and show it to the user."""
        self.note(message)
        log.info(message)

    def remark(self, message: str) -> None:
        """Log a message and show it on stderr, as scripts read a stage's result from stdout."""
        self.note(message)
        log.info(message, extra={"aside": True})

    def warn(self, message: str) -> None:
        self.note(f"warning: {message}")
        log.warning(message)

    def warn_some(self, messages: Sequence[str]) -> None:
        """Write all the warnings to the log file, and show the user only the first few."""
        for index, message in enumerate(messages):
            (self.warn if index < SHOWN else self.note)(message)
        if len(messages) > SHOWN:
            self.warn(f"{self.path} has all {len(messages)} warnings")

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Add the block's time to the phase `name`. A nested phase counts toward the outer one."""
        start, outermost = time.perf_counter(), not self._timing
        self._timing = True
        try:
            yield
        finally:
            if outermost:
                self._timing = False
                self._seconds[name] += time.perf_counter() - start

    def take_seconds(self) -> dict[str, float]:
        """Return the seconds spent in each phase since the last call."""
        seconds, self._seconds = self._seconds, defaultdict(float)
        return {name: round(value, 4) for name, value in seconds.items()}
