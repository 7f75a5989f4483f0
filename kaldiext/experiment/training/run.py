"""The training driver: every stage that iterates on a system starts, restarts and resumes here."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Generic, TypeVar

from kaldiext.corpus.corpus import Corpus
from kaldiext.experiment.workspace import Workspace, require_files
from kaldiext.system.system import System
from kaldiext.training.checkpoints import Checkpoints
from kaldiext.training.loop import Loop, TrainingResult

P = TypeVar("P")
C = TypeVar("C", bound=Checkpoints)


class TrainingRun(ABC, Generic[P, C]):
    """One run of a training stage, in its locked output folder.

    The stage loads `corpus`, and then gives `train` a plan. MlRun and DiscriminativeRun supply
    what differs between the two kinds of training. `stage` is the value of --stage.
    """

    def __init__(self, space: Workspace, corpus: Corpus, stage: int, files: list[Path]) -> None:
        self.space, self.corpus, self.first = space, corpus, max(stage, 0)
        self.files = files  #: What the result depends on, other than through the features.

    @abstractmethod
    def _checkpoints(self, plan: P, checksums: list[int], features: int) -> C:
        """Return the folder's checkpoints, under a fingerprint of the plan and of the inputs."""

    @abstractmethod
    def _prepare(self, plan: P, saved: C, start: int, stored: System | None) -> tuple[Loop, System]:
        """Set up the folder and the corpus, and return the loop and the system that it starts with.

        `stored` is the system of iteration `start`, if the run goes on from there.
        """

    def train(self, plan: P) -> TrainingResult:
        """Train by the plan, resuming any run that had the same inputs and options.

        Otherwise, training starts at --stage, or afresh.
        """
        features = sum(shard.digest for shard in self.corpus.shards)
        saved = self._checkpoints(plan, self.space.checksums(self.files), features)
        if start := saved.iteration if saved.resume() else self.first:
            require_files(self.space.folder / f"{start}.mdl")
        loop, system = self._prepare(plan, saved, start, saved.load(start) if start else None)
        return loop.run(system, self.first)
