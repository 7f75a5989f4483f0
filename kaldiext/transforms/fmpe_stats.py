"""The gradient of an fMPE projection, and the step that it gives."""

from dataclasses import dataclass

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, KaldiError, Name
from kaldiext.parallel import blocks

_BLOCK = 1 << 16  # Elements in one piece of an update.


def row_blocks(matrix: Array) -> tuple[int, int]:
    """The size and the step for parallel.blocks."""
    return len(matrix), max(1, _BLOCK // matrix.shape[1])


@dataclass(eq=False)
class FmpeStats:
    """With p and n the positive and negative parts of dF/dM (the paper's equations 6 and 7)."""

    gradient: Array  #: p - n
    magnitude: Array  #: p + n
    checks: Array  #: (8, dim): see _core.accumulate_checks.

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

        blocks(add, *row_blocks(self.gradient))
        self.checks += other.checks
        return self

    def invariances(self) -> tuple[Array, Array] | None:
        """The shift and scale checks (equations 14 and 15), or None with no indirect differential.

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


@dataclass(frozen=True)
class Step:
    projection: Array
    improvement: float  #: The gradient times the change.
    sign_changes: float  #: The share of the elements that changed sign.


def kaldi_step(old: Array, stats: FmpeStats, learning_rate: float, l2_weight: float) -> Step:
    """Maximise (M - old)(p - n) - (M - old)^2 (p + n) / (2 learning_rate) - l2_weight M^2.

    With no L2 term this is the paper's equations 3 and 4, with E = 1 / learning_rate.
    """
    stats.check_shape(old.shape)
    new = _core.zeros(*old.shape)

    def update(rows: slice) -> tuple[float, int]:
        before, gradient = old[rows], stats.gradient[rows]
        change = gradient - 2 * l2_weight * before
        change /= stats.magnitude[rows] / learning_rate + max(2 * l2_weight, 1e-30)
        after = np.add(before, change, out=new[rows])
        change *= gradient
        return float(change.sum()), int(np.count_nonzero(after * before < 0))

    gains, flips = zip(*blocks(update, *row_blocks(old)), strict=True)
    return Step(new, sum(gains), sum(flips) / old.size)


def describe_checks(stats: FmpeStats) -> list[str]:
    checks = stats.invariances()
    if checks is None:
        return ["no shift or scale check: there is no indirect differential"]
    return [
        f"{name} check, which should be within 0.01 of zero: worst {abs(values).max():.4f}; "
        f"by dimension {' '.join(f'{value:.4f}' for value in values)}"
        for name, values in zip(("shift", "scale"), checks, strict=True)
    ]
