"""The caches of a corpus: in memory up to a budget, and on disk past it.

The files are private to one run of one stage, so they have no version.
"""

import os
import pickle
import threading
from pathlib import Path
from typing import Any

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, KaldiError, aligned
from kaldiext.runtime.memory import memory

Value = Any  # An array, a tuple of arrays, or a LatticeBatch.


def _parts(value: Value) -> list[Array]:
    if isinstance(value, _core.LatticeBatch):
        return value.dump()
    return list(value) if isinstance(value, tuple) else [value]


class Cache:
    """Stores one value for each name, which is found only under the token that it was put with.

    What came first stays in memory. Passes read everything in turn, so evicting would gain nothing.
    A name that `folder` lacks is looked for in `under`, which is never written.
    """

    def __init__(self, folder: Path, budget: int, under: Path | None = None) -> None:
        self.folder, self._under = folder, under
        self._budget = self._free = budget
        self._held: dict[str, tuple[str, Value, int]] = {}
        self._lock = threading.Lock()

    @classmethod
    def within_limit(cls, folder: Path) -> "Cache":
        """Return a cache whose memory budget is what --max-memory has left."""
        limit = memory()
        limit.watch(cache := cls(folder, max(limit.room(), 0)))
        return cache

    def put(self, name: str, value: Value, token: str = "") -> None:
        size = sum(part.nbytes for part in _parts(value))
        with self._lock:
            self._free += self._held.pop(name, ("", None, 0))[2]
            if self._budget and size <= self._free:
                self._free -= size
                self._held[name] = token, value, size
                return
        self._write(name, value, token)

    def _write(self, name: str, value: Value, token: str) -> None:
        parts = _parts(value)
        head = token, type(value).__name__, [(part.dtype.str, part.shape) for part in parts]
        path = self.folder / name
        try:  # Writing over the old bytes is faster than allocating new pages for them.
            with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
                pickle.dump(head, file)
                for part in parts:
                    file.write(np.ascontiguousarray(part).data if part.size else b"")
        except OSError as error:
            raise KaldiError(f"{path}: {error.strerror}") from None

    def spill(self, size: int) -> int:
        """Move at least `size` bytes to disk if possible, newest first, and return how many moved.

        The budget shrinks to what is still in memory.
        """
        spilled = 0
        with self._lock:
            while spilled < size and self._held:
                name, (token, value, own) = next(reversed(self._held.items()))
                try:
                    self._write(name, value, token)
                except KaldiError:  # The next `put` that needs the disk will say so.
                    break
                del self._held[name]
                spilled += own
            self._budget -= self._free + spilled
            self._free = 0
        return spilled

    def release(self, suffix: str) -> None:
        """Free the memory of the values whose names end in `suffix`."""
        with self._lock:
            for name in [name for name in self._held if name.endswith(suffix)]:
                self._free += self._held.pop(name)[2]

    def clear(self) -> None:
        """Free the memory. What is on disk stays until a value of the same name replaces it."""
        with self._lock:
            self._free = self._budget
            self._held.clear()

    def get(self, name: str, token: str = "") -> Value:
        """Return the value stored under this name and token, or None."""
        held = self._held.get(name)
        if held is not None:
            return held[1] if held[0] == token else None
        path = self.folder / name
        if self._under and not path.exists():
            path = self._under / name
        try:
            file = path.open("rb")
        except FileNotFoundError:
            return None
        with file:
            stored, kind, layout = pickle.load(file)
            if stored != token:
                return None
            parts = [aligned(shape, dtype) for dtype, shape in layout]
            if any(file.readinto(part.data) != part.nbytes for part in parts if part.size):
                raise KaldiError(f"{path}: the cache file is truncated")
        if kind == "LatticeBatch":
            return _core.LatticeBatch.restore(parts)
        return tuple(parts) if kind == "tuple" else parts[0]
