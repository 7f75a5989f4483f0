"""One fMLLR transform for each speaker, as Kaldi's scripts estimate it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import chain, groupby
from typing import Any, Literal

import numpy as np

from kaldiext import _core
from kaldiext.adaptation.fmllr import TransformStats, fmllr_problem
from kaldiext.adaptation.moments import Moments
from kaldiext.adaptation.speakers import compose
from kaldiext.adaptation.unsupervised import MIN_FRAMES, too_few_frames
from kaldiext.base import Array, Ints
from kaldiext.models.diagonal import DiagGmm
from kaldiext.runtime.additive import add_up

UpdateType = Literal["full", "diag", "offset", "none"]


@dataclass(frozen=True, eq=False)
class FmllrEstimator:
    gmm: DiagGmm  #: The model that the transformed features are for.
    id_weights: Array  #: What a frame counts for, by its transition-id.
    update_type: UpdateType

    def stats(
        self, judge: DiagGmm, x: Array, pairs: _core.Pairs, pair_of: Ints, ids: Ints, weights: Any
    ) -> TransformStats:
        """From weights on transition-ids, each of which belongs to one of the pairs.

        `judge` has the same Gaussians, but fits x as it is. It shares each frame out among them.
        """
        totals = np.bincount(pair_of, weights * self.id_weights[ids], len(pairs))
        moments = Moments.zeros(self.gmm)
        moments.add(self.gmm, judge.score(pairs, x)[0], totals.astype(np.float32), x)
        return fmllr_problem(self.gmm, moments)

    def transforms(
        self, parts: Iterable[tuple[str, TransformStats | None]], earlier: Mapping[str, Array]
    ) -> tuple[dict[str, Array], list[str]]:
        """Each speaker's transform, after any `earlier` one, and warnings.

        A speaker's parts come together, so only one speaker's statistics are held at a time.
        """
        found, warnings, dim = dict(earlier), [], self.gmm.dim
        for speaker, own in groupby(parts, lambda part: part[0]):
            empty = TransformStats(0, np.zeros((dim, dim + 1)), np.zeros((dim, dim + 1, dim + 1)))
            stats = add_up(chain([empty], (part for _, part in own if part)))
            usable = stats.count >= MIN_FRAMES and stats.is_well_posed()
            if not usable:
                warnings.append(too_few_frames(speaker, stats.count))
            update = solve(stats, self.update_type if usable else "none")
            found[speaker] = compose(update, earlier.get(speaker, np.eye(dim)))
        return found, warnings


def solve(stats: TransformStats, update_type: UpdateType, sweeps: int = 40) -> Array:
    """The best [A b] in which A is full, diagonal or the identity."""
    if update_type == "full":
        return stats.solve(sweeps=sweeps)
    dim = len(stats.linear)
    matrix = np.eye(dim, dim + 1)
    for i, (linear, quadratic) in enumerate(zip(stats.linear, stats.quadratic, strict=True)):
        if update_type == "diag":
            free = [i, dim]
            row = TransformStats(
                stats.count, linear[None, free], quadratic[np.ix_(free, free)][None]
            )
            matrix[i, free] = row.solve(sweeps=1)[0]
        elif update_type == "offset":
            matrix[i, dim] = (linear[dim] - quadratic[dim, i]) / quadratic[dim, dim]
    return matrix
