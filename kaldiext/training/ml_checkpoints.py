"""Checkpoints of ML training, which has many iterations, and alignments that change."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from kaldiext.features.context import SpliceOptions
from kaldiext.features.pipeline import read_options
from kaldiext.features.spliced import Spliced
from kaldiext.io.tables import read_object
from kaldiext.runtime.replacing import discard
from kaldiext.system.system import System
from kaldiext.training.checkpoints import SUFFIXES, Checkpoints, Fingerprint, link
from kaldiext.training.state import TrainingState


class MlCheckpoints(Checkpoints):
    """Keeps the checkpoints of only the newest iteration and the last that aligned the corpus.

    Alignments are not stored on the way, because that iteration's system gives them again.
    """

    def __init__(self, folder: Path, fingerprint: Fingerprint, aligning: Collection[int]) -> None:
        super().__init__(folder, fingerprint)
        self.aligning = aligning

    def last_aligning(self, iteration: int) -> int | None:
        """Return the last iteration before this one that aligned the corpus, or None."""
        return max((each for each in self.aligning if each < iteration), default=None)

    def load(self, iteration: int) -> System:
        system, path = super().load(iteration), self.folder / f"{iteration}.mat"
        if not path.exists():
            return system
        splice = read_options(self.folder / "splice_opts", SpliceOptions)
        transform = Spliced(read_object(path), splice.left_context, splice.right_context)
        return replace(system, transform=transform)

    def kept_files(self, last: int) -> list[Path]:
        numbers = {last, self.last_aligning(last)} - {None}
        paths = [self.folder / f"{n}.{suffix}" for n in numbers for suffix in SUFFIXES]
        targets = (self.folder / path.readlink() for path in paths if path.is_symlink())
        return [*paths, *targets, self.folder / "tree"]

    def commit(self, state: TrainingState) -> None:
        super().commit(state)
        kept = self.kept_files(self.iteration)
        for path in (path for suffix in SUFFIXES for path in self.folder.glob(f"[0-9]*.{suffix}")):
            if path.stem.isdecimal() and path not in kept:
                discard(path)

    def finish(self, iteration: int) -> None:
        if (self.folder / f"{iteration}.mat").exists():
            link(self.folder / "final.mat", f"{iteration}.mat")
        super().finish(iteration)
