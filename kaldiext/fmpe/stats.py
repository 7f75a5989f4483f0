"""The gradient of an fMPE projection."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, KaldiError, Name
from kaldiext.runtime.parallel import blocks

#: What to gather: the gradient's two parts, or those and one kind of count (section 3.5).
Wanted: TypeAlias = Literal["parts", "occupancy", "effective"]

_BLOCK = 1 << 16  # Elements in one piece of an update.


def row_blocks(matrix: Array) -> tuple[int, int]:
    """Return the size and the step with which parallel.blocks goes through the matrix's rows."""
    return len(matrix), max(1, _BLOCK // matrix.shape[1])


@dataclass(eq=False)
class FmpeStats:
    """The accumulated gradient dF/dM of an fMPE projection M.

    p and n are its positive and negative parts (the fMPE paper's equations 6 and 7).
    """

    gradient: Array  #: p - n
    magnitude: Array  #: p + n
    checks: Array  #: (8, dim): see _core.accumulate_checks.
    #: For each element, the sum of the squares of the gradient's terms. Empty unless wanted.
    squares: Array = field(default_factory=lambda: np.zeros((0, 0), np.float32))
    #: For each row, the sum of |h|. Empty unless wanted.
    counts: Array = field(default_factory=lambda: np.zeros(0))
    contexts: "FmpeStats | None" = None  #: The same statistics for trained context weights.

    @classmethod
    def zeros(cls, shape: tuple[int, ...], dim: int, wanted: Wanted = "parts") -> "FmpeStats":
        """Return empty statistics for a projection of `shape`, on features of dimension `dim`."""
        squares = _core.zeros(*(shape if wanted == "effective" else (0, 0)))
        counts = np.zeros(shape[0] if wanted == "occupancy" else 0)
        return cls(_core.zeros(*shape), _core.zeros(*shape), np.zeros((8, dim)), squares, counts)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if self.gradient.shape != shape:
            raise KaldiError(
                f"the statistics are for a projection of {self.gradient.shape}, not {shape}: "
                "they come from another transform"
            )

    def __iadd__(self, other: "FmpeStats") -> "FmpeStats":
        other.check_shape(self.gradient.shape)

        def add(rows: slice) -> None:
            self.gradient[rows] += other.gradient[rows]
            self.magnitude[rows] += other.magnitude[rows]
            self.squares[rows] += other.squares[rows]

        blocks(add, *row_blocks(self.gradient))
        self.checks += other.checks
        self.counts += other.counts
        if self.contexts and other.contexts:
            self.contexts += other.contexts
        return self

    def invariances(self) -> tuple[Array, Array] | None:
        """Return the shift and scale checks (equations 14 and 15), or None with no indirect term.

        For each dimension: how far the direct and indirect terms are from cancelling, as a share
        of their absolute values summed over frames. Both should be within about 0.01 of zero.
        """
        if not self.checks.any():
            return None
        parts = self.checks.reshape(2, 4, -1)
        net = parts[:, 0] - parts[:, 1] + parts[:, 2] - parts[:, 3]
        shift, scale = net / np.maximum(parts.sum(axis=1), 1e-30)
        return shift, scale

    @classmethod
    def read(cls, source: Name) -> "FmpeStats":
        parts, checks = _core.read_fmpe_stats(source)
        positive, negative = np.hsplit(parts, 2)
        if parts.min(initial=0) < 0:
            raise KaldiError(f"{source}: fMPE statistics cannot be negative")
        return cls(positive - negative, positive + negative, checks)

    def write(self, target: Name, binary: bool = True) -> None:
        parts = np.hstack([self.magnitude + self.gradient, self.magnitude - self.gradient])
        _core.write_fmpe_stats(target, np.maximum(parts / 2, 0), self.checks, binary)


def describe_checks(stats: FmpeStats) -> list[str]:
    """Return lines for the log that report the shift and scale checks."""
    checks = stats.invariances()
    if checks is None:
        return ["no shift or scale check: there is no indirect differential"]
    return [
        f"{name} check, which should be within 0.01 of zero: worst {abs(values).max():.4f}; "
        f"by dimension {' '.join(f'{value:.4f}' for value in values)}"
        for name, values in zip(("shift", "scale"), checks, strict=True)
    ]
