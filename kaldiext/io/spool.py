"""Keeping the rows of a long array on disk, so that a recording of any length fits in memory."""

import threading
import weakref
from tempfile import SpooledTemporaryFile

import numpy as np

from kaldiext.base import Array

_IN_MEMORY = 16 << 20  # Bytes. A larger array moves to a temporary file.


class Spool:
    """A float32 matrix that grows by rows, and is read by slices of rows. Threads may share it."""

    def __init__(self) -> None:
        self._file = SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._lock, self._rows, self._columns = threading.Lock(), 0, 0
        weakref.finalize(self, self._file.close)

    def append(self, rows: Array) -> None:
        """Add rows at the end."""
        with self._lock:
            self._file.seek(0, 2)
            self._file.write(rows.astype(np.float32, copy=False).tobytes())
            self._rows, self._columns = self._rows + len(rows), rows.shape[1]

    def __len__(self) -> int:
        return self._rows

    def __getitem__(self, rows: slice) -> Array:
        """Return some consecutive rows, as a read-only array."""
        wanted, size = range(self._rows)[rows], 4 * self._columns
        with self._lock:
            self._file.seek(wanted.start * size)
            data = self._file.read(len(wanted) * size)
        return np.frombuffer(data, np.float32).reshape(len(wanted), self._columns)
