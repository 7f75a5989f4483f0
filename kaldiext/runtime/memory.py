"""The --max-memory limit, which is kept by moving caches to disk as the process grows.

Caches take the memory that the rest of the process leaves. What the rest needs depends on the
stage, the model and the allocator, so it is measured.
"""

import os
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import fields, is_dataclass
from typing import Protocol
from weakref import WeakSet

import numpy as np

from kaldiext import _core
from kaldiext.base import KaldiError
from kaldiext.runtime.limits import available_memory
from kaldiext.runtime.parallel import num_threads

#: The bytes that auto allows, once and per thread, beyond what the process has when the stage
#: starts. The system caches files too, so more would gain little.
_AUTO, _AUTO_FOR_THREAD = 200 << 20, 256 << 20
_LEAST = 256 << 20  # No stage fits in less. Such a limit only moves the caches to disk.
_FULL = 0.95  # Of the limit. The rest is for what is allocated while the caches are written out.
_SLACK = 0.05  # Of the limit. So much more is spilled, so that it is seldom needed again.
_THREADS_SHARE = 0.6  # Of the limit, for the threads' own statistics and temporaries.
_SECONDS = 0.01  # Between measurements.


def parse_size(text: str) -> int:
    """Convert a size such as "500M" to bytes. "auto" is a quarter of available memory, up to 8G."""
    if text == "auto":
        return min(available_memory() // 4, 8 << 30)
    match = re.fullmatch(r"([0-9]+\.?[0-9]*)([KMGT])(?:I?B)?|0", text.upper())
    if not match:
        raise KaldiError(f"--max-memory must be a size such as 500M or 4G, not {text!r}")
    return int(float(match[1]) * 1024 ** (1 + "KMGT".index(match[2]))) if match[1] else 0


def resident() -> int:
    """Return this process's resident memory in bytes, or 0 on a system without /proc."""
    try:
        with open("/proc/self/statm", "rb", buffering=0) as file:
            return int(file.read(100).split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return 0


def size_of(value: object) -> int:
    """Return the size in bytes of an array, or of all the arrays in a dataclass."""
    if is_dataclass(value):
        return sum(size_of(getattr(value, field.name)) for field in fields(value))
    return value.nbytes if isinstance(value, np.ndarray) else 0


class Spills(Protocol):
    """A cache that can move its contents from memory to disk."""

    def spill(self, size: int) -> int:
        """Move at least `size` bytes to disk, or all that there are, and return how many moved."""


class MemoryLimit:
    """Keeps the process under --max-memory, by spilling caches to disk and limiting threads."""

    def __init__(self, text: str = "auto", warn: Callable[[str], None] = lambda _: None) -> None:
        self._text, self._warn = text, warn
        self._size = parse_size(text)
        self._binds = text != "auto" and self._size >= _LEAST
        if text == "auto":
            self._size = resident() + min(self._size, _AUTO + num_threads() * _AUTO_FOR_THREAD)
        self._for_threads = _THREADS_SHARE * (self._size if self._binds else available_memory())
        self._caches: WeakSet[Spills] = WeakSet()
        self._lock, self._ended = threading.Lock(), threading.Event()
        self._watcher: threading.Thread | None = None
        self._peak, self._fewest = 0, num_threads()
        self._trimmed = 0.0

    def room(self) -> int:
        """Return the bytes still free under the limit, or a negative number if it is exceeded."""
        used = resident()
        self._peak = max(self._peak, used)
        return int(_FULL * self._size) - used

    def watch(self, cache: Spills) -> None:
        """Register a cache, to be spilled to disk whenever the process nears the limit."""
        with self._lock:
            self._caches.add(cache)
        self.measure()

    def measure(self) -> None:
        """Start a thread that measures memory and spills caches until `close` is called."""
        with self._lock:
            if self._watcher is None:
                self._watcher = threading.Thread(target=self._watch, daemon=True)
                self._watcher.start()

    def _watch(self) -> None:
        while not self._ended.wait(_SECONDS):
            self.make_room()

    def make_room(self, size: int = 0) -> None:
        """Spill caches until `size` more bytes fit under the limit.

        Call this before an allocation that would outrun the periodic measurements.
        """
        with self._lock:
            if (wanted := size - self.room()) <= 0 or not self._caches:
                return
            spilled, wanted = 0, wanted + int(_SLACK * self._size)
            for cache in self._caches:
                if spilled < wanted:
                    spilled += cache.spill(wanted - spilled)
            # What is handed back must be faulted in again, so a run that cannot fit does it seldom.
            if spilled or (self._binds and (size or time.monotonic() > self._trimmed + 0.2)):
                _core.return_freed_memory()
                self._trimmed = time.monotonic()

    def set_aside(self, size: int) -> None:
        """Reserve `size` bytes for shared data such as models. Fewer threads may then fit."""
        if self._binds:
            self._for_threads = min(self._for_threads, self._size - _LEAST - size)

    def threads_for(self, each: int, wanted: int) -> int:
        """Return how many of the `wanted` threads fit in memory, if each needs `each` bytes.

        The answer does not depend on measured memory, so that a run is repeatable.
        """
        count = max(1, min(wanted, int(self._for_threads // max(each, 1))))
        if count < min(wanted, self._fewest):
            self._fewest = count
            limit = f"--max-memory {self._text}" if self._binds else "the machine's memory"
            self._warn(
                f"each thread needs {each >> 20}M for its statistics, so {limit} allows "
                f"{count} of the {wanted} threads"
            )
        return count

    def close(self) -> None:
        self._ended.set()
        if self._watcher:
            self._watcher.join()

    def report(self) -> None:
        """Warn if the peak memory was more than a tenth over an explicit --max-memory."""
        self.room()
        if self._text != "auto" and 0 < 1.1 * self._size < self._peak:
            self._warn(
                f"the process took {self._peak >> 20}M, which is over --max-memory {self._text}: "
                "only the caches can go to disk"
            )


_limit: ContextVar[MemoryLimit | None] = ContextVar("limit", default=None)


def memory() -> MemoryLimit:
    """Return the memory limit of the running stage or job, or else a new automatic one."""
    return _limit.get() or MemoryLimit()


@contextmanager
def memory_limit(text: str, warn: Callable[[str], None]) -> Iterator[None]:
    """Apply the --max-memory value `text` to the block, and warn afterwards if it was exceeded.

    Enter this inside `threads`, because "auto" depends on the number of threads.
    """
    token = _limit.set(limit := MemoryLimit(text, warn))
    try:
        if text != "auto":
            limit.measure()
        yield
    finally:
        _limit.reset(token)
        limit.close()
    limit.report()
