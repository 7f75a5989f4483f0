"""Per-speaker fMLLR statistics, which are solved as soon as they are complete."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from kaldiext.adaptation.fmllr import TransformStats
from kaldiext.base import Array
from kaldiext.criteria.objective import Totals

#: Gives a speaker's transform from the statistics, or None if they are too few.
Solver = Callable[[TransformStats], Array | None]


@dataclass(eq=False)
class SpeakerStats:
    """Accumulates fMLLR statistics, and solves each speaker's once all of their frames are in.

    The statistics are then dropped, because a speaker's take 0.5 MB at 40 dimensions.
    """

    expected: Mapping[str, int]  #: Each speaker's frames.
    solve: Solver
    pending: dict[str, tuple[TransformStats, int]] = field(default_factory=dict)
    #: Each speaker's [A b], and its gain over the identity.
    solved: dict[str, tuple[Array, float]] = field(default_factory=dict)
    totals: Totals = field(default_factory=Totals)

    def add(self, speaker: str, problem: TransformStats, frames: int) -> None:
        """Add the statistics of `frames` more frames, and solve if the speaker is now complete."""
        if earlier := self.pending.pop(speaker, None):
            problem += earlier[0]
            frames += earlier[1]
        if frames < self.expected[speaker]:
            self.pending[speaker] = problem, frames
        elif (matrix := self.solve(problem)) is not None:
            gain = problem.value(matrix) - problem.value(np.eye(*matrix.shape))
            self.solved[speaker] = matrix, gain

    def __iadd__(self, other: "SpeakerStats") -> "SpeakerStats":
        for speaker, (problem, frames) in other.pending.items():
            self.add(speaker, problem, frames)
        self.solved |= other.solved
        self.totals += other.totals
        return self
