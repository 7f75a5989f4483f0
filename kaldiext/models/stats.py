"""Statistics of Gaussians: counts, and sums of expanded features."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Ints, KaldiError, Name, aligned
from kaldiext.models.mixtures import Expanded, Mixtures

MEANS, VARIANCES, WEIGHTS, TRANSITIONS = 1, 2, 4, 8  # Kaldi's flags.
ALL = MEANS | VARIANCES | WEIGHTS | TRANSITIONS


@dataclass(eq=False)
class GmmStats:
    """Each Gaussian's accumulated occupancy gamma, and its sum of gamma * phi, in float64.

    Phi is the expanded features. For a diagonal model, `sums` is [sum of y, sum of y^2].
    """

    offsets: Ints
    occupancy: Array
    sums: Array
    loglike: float = 0.0
    frames: float = 0.0
    transition_counts: Array = field(default_factory=lambda: np.zeros(0))
    flags: int = ALL

    @classmethod
    def zeros(cls, gmm: Mixtures, width: int | None = None) -> "GmmStats":
        """Return empty statistics for `gmm`. `width` replaces its expanded dimension."""
        shape = gmm.num_gaussians, gmm.expanded_dim if width is None else width
        sums = aligned(shape, np.float64, zeroed=True)
        return cls(gmm.offsets, np.zeros(gmm.num_gaussians), sums)

    def add(self, scores: _core.Scores, weights: Array, phi: Expanded) -> None:
        """Add a batch. A Gaussian's gamma on a frame is the pair's weight times its own posterior.

        `weights` has a number of either sign for each pair of `scores`. `phi` has a row for each
        frame, and need not be the features that were scored.
        """
        scores.accumulate(weights, phi, self.occupancy, self.sums)

    def halves(self, rows: slice | Array = slice(None)) -> tuple[Array, Array]:
        """Return a diagonal model's sums of y and of y^2, as views."""
        dim = self.sums.shape[1] // 2
        return self.sums[rows, :dim], self.sums[rows, dim:]

    def moments(self, rows: slice | Array = slice(None)) -> tuple[Array, Array]:
        """Return the ML means and variances of these Gaussians, or zeros where there is no data."""
        count = self.occupancy[rows, None]
        scale = np.divide(1, count, out=np.zeros_like(count), where=count != 0)
        first, second = self.halves(rows)
        means = first * scale
        return means, second * scale - means * means

    def pooled(self) -> "GmmStats":
        """Return statistics with one Gaussian for each mixture: the sum of its Gaussians'."""
        occupancy, sums = (
            np.add.reduceat(each, self.offsets[:-1]) for each in (self.occupancy, self.sums)
        )
        return GmmStats(np.arange(len(self.offsets), dtype=np.int32), occupancy, sums)

    def check_fits(self, other: "GmmStats | Mixtures") -> None:
        """Raise KaldiError unless `other` has the same mixture sizes and dimension."""
        width = other.sums.shape[1] if isinstance(other, GmmStats) else other.expanded_dim
        if not np.array_equal(self.offsets, other.offsets) or self.sums.shape[1] != width:
            raise KaldiError(
                f"the statistics are for {len(self.offsets) - 1} pdfs and {self.offsets[-1]} "
                f"Gaussians of dimension {self.sums.shape[1] // 2}, not for "
                f"{len(other.offsets) - 1} "
                f"and {other.offsets[-1]} of dimension {width // 2}: they come from another model"
            )

    def __iadd__(self, other: "GmmStats") -> "GmmStats":
        other.check_fits(self)
        if self.flags != other.flags or len(self.transition_counts) != len(other.transition_counts):
            raise KaldiError("the statistics differ in their flags or their transition counts")
        self.occupancy += other.occupancy
        self.sums += other.sums
        self.transition_counts += other.transition_counts
        self.loglike += other.loglike
        self.frames += other.frames
        return self

    def plus(self, scale: float | Array, other: "GmmStats") -> "GmmStats":
        """Return these counts and sums plus `scale` (one, or one per Gaussian) times `other`'s."""
        other.check_fits(self)
        sums = np.reshape(scale, (-1, 1)) * other.sums
        sums += self.sums
        return replace(self, occupancy=self.occupancy + scale * other.occupancy, sums=sums)

    def _compact(self) -> tuple[Callable[..., "GmmStats"], tuple[object, ...]]:
        """Pickle as a job's result: only the rows of the sums that have data, in float32."""
        used = self.sums.any(axis=1)
        return _spread, (vars(self) | {"sums": self.sums.astype(np.float32)[used]}, used)

    @classmethod
    def read(cls, source: Name) -> "GmmStats":
        """Read Kaldi's accumulator file for a diagonal model."""
        offsets, flags, dim, occupancy, *halves, counts, loglike, frames = _core.read_gmm_stats(
            source
        )
        sums = np.zeros((len(occupancy), 2 * dim))
        for start, half in zip((0, dim), halves, strict=True):
            if half.size:
                sums[:, start : start + dim] = half
        if not (np.isfinite(sums).all() and np.isfinite(occupancy).all()):
            raise KaldiError(f"{source}: the statistics hold NaN or infinite values")
        return cls(offsets, occupancy, sums, loglike, frames, counts, flags)

    def write(self, target: Name, binary: bool = True) -> None:
        """Write Kaldi's accumulator file, with the sums that `flags` asks for."""
        first, second = self.halves()
        _core.write_gmm_stats(
            target,
            self.offsets,
            self.flags,
            first.shape[1],
            self.occupancy,
            first if self.flags & MEANS else first[:0],
            second if self.flags & VARIANCES else second[:0],
            self.transition_counts,
            self.loglike,
            self.frames,
            binary,
        )


def _spread(fields: dict[str, Any], used: Array) -> GmmStats:
    sums = np.zeros((len(used), fields["sums"].shape[1]))
    sums[used] = fields["sums"]
    return GmmStats(**fields | {"sums": sums})


def parse_flags(text: str) -> int:
    """Return the bit mask for Kaldi's --update-flags: letters from "mvwt", or "a" for all."""
    letters = {"m": MEANS, "v": VARIANCES, "w": WEIGHTS, "t": TRANSITIONS, "a": ALL}
    flags = 0
    for letter in text:
        if letter not in letters:
            raise KaldiError(f"--update-flags takes letters from mvwt, not {letter!r}")
        flags |= letters[letter]
    return flags
