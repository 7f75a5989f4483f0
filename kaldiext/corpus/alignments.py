"""Alignments by key, however they are split into jobs, without holding them in memory."""

import os
from pathlib import Path

import numpy as np

from kaldiext._core import Kind
from kaldiext.base import Ints, KaldiError
from kaldiext.io.tables import entries
from kaldiext.runtime.parallel import check_cancelled, each


class Alignments:
    """Looks up alignments by key, after unpacking the archives into plain files `prefix`.N."""

    def __init__(self, files: list[Path], prefix: Path) -> None:
        self.folder = files[0].parent
        self._paths = [f"{prefix}.{job}" for job in range(len(files))]
        self._places: dict[str, tuple[int, int, int]] = {}

        def unpack(job: int) -> list[tuple[str, tuple[int, int, int]]]:
            places = []
            with open(self._paths[job], "wb") as file:
                for key, ids in entries(files[job], Kind.INT_VECTOR):
                    check_cancelled()
                    places.append((key, (job, file.tell(), len(ids))))
                    file.write(ids.data)
            return places

        for path, places in zip(files, each(unpack, range(len(files))), strict=True):
            for key, place in places:
                if self._places.setdefault(key, place) is not place:
                    raise KaldiError(f"{path}: key {key!r} appears twice among the alignments")

    def length(self, key: str) -> int:
        """Return the utterance's number of aligned frames, or 0 if it has no alignment."""
        return self._places[key][2] if key in self._places else 0

    def get(self, key: str) -> Ints | None:
        if key not in self._places:
            return None
        job, offset, length = self._places[key]
        file = os.open(self._paths[job], os.O_RDONLY)
        try:
            return np.frombuffer(os.pread(file, 4 * length, offset), np.int32)
        finally:
            os.close(file)
