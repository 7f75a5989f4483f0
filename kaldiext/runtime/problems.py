"""Faults in people's files, gathered so that they can all be mended at once."""

from collections import Counter

from kaldiext.base import KaldiError

MOST_ALIKE = 100  # Faults of one kind in one file that are listed. The rest are counted.


class Problems:
    """Collects the faults found in input files, to report them all in one error."""

    def __init__(self) -> None:
        self._found: list[tuple[str, int, str]] = []
        self._counts: Counter[tuple[str, str]] = Counter()

    def add(self, file: object, line: int, cause: str, subject: str = "") -> None:
        """Record a fault at a line, or at 0 for the whole file. `subject` is its key or word."""
        self._counts[str(file), cause] += 1
        if self._counts[str(file), cause] <= MOST_ALIKE:
            self._found.append((str(file), line, f"{subject}: {cause}" if subject else cause))

    def check(self, folder: object, advice: str = "") -> None:
        """Raise a KaldiError that lists the recorded faults, if there are any."""
        if not (total := self._counts.total()):
            return
        lines = [f"{file}{f':{n}' if n else ''}: {text}" for file, n, text in sorted(self._found)]
        lines += (
            f"{file}: and {count - MOST_ALIKE} more like this: {cause}"
            for (file, cause), count in self._counts.items()
            if count > MOST_ALIKE
        )
        head = f"{folder} has {total} problem{'s' * (total > 1)}:"
        raise KaldiError("\n".join([head, *lines, *filter(None, [advice])]))
