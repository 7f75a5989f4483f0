"""One path for each utterance, from a folder of alignments or of lattices."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from kaldiext._core import Kind
from kaldiext.base import Ints, KaldiError
from kaldiext.experiment.models import model_dir_of
from kaldiext.io.tables import entries
from kaldiext.io.text import job_files
from kaldiext.runtime.options import POSITIVE, Options, ignore

LmWeight = Annotated[float, "LM weight for the best paths of lattices", POSITIVE]


class BestPaths:
    """Reads each utterance's path from a folder's ali.N.gz, or else the best in its lat.N.gz."""

    def __init__(self, folder: Path, lm_weight: float, options: Options) -> None:
        self.aligned, self._weight = (folder / "ali.1.gz").exists(), lm_weight
        if self.aligned:
            ignore(options, f"{folder} has alignments", "lmwt")
        elif not (folder / "lat.1.gz").exists():
            raise KaldiError(f"{folder}: it has neither ali.1.gz nor lat.1.gz")
        self.files = job_files(folder, "ali.{}.gz" if self.aligned else "lat.{}.gz")
        self.model_dir = folder if (folder / "final.mdl").exists() else model_dir_of(folder)

    def read(self, path: Path) -> Iterator[tuple[str, Ints, Ints | None]]:
        """Yield each key of one of `files`, its transition-ids, and its words if from a lattice."""
        if self.aligned:
            yield from ((key, ids, None) for key, ids in entries(path, Kind.INT_VECTOR))
            return
        for key, lattice in entries(path, Kind.LATTICE):
            best = lattice.best_path(self._weight, 1.0) if lattice.num_states else None
            if best:
                yield key, best.transition_ids, best.words
