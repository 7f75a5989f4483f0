"""Unsupervised adaptation of a system to one speaker, from that speaker's lattices."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from kaldiext import _core
from kaldiext.adaptation.fmllr import fmllr_problem, variance_problem
from kaldiext.adaptation.mllr import RegressionTree, estimate_mllr
from kaldiext.adaptation.moments import Moments
from kaldiext.adaptation.speakers import compose
from kaldiext.adaptation.subspace import JointProblem
from kaldiext.base import Array
from kaldiext.features.pipeline import affine
from kaldiext.models.acoustic import diagonal
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.mixtures import PLAIN, Mixtures
from kaldiext.models.spam import SpamGmm
from kaldiext.models.stats import GmmStats
from kaldiext.models.streams import join_streams, split_streams
from kaldiext.runtime.parallel import check_cancelled

MIN_FRAMES = 500  # For a full transform, as in Kaldi.
LEAST_WEIGHT = 1e-3
VITERBI = 1e4  # Scaling all costs by this leaves the best path with all the probability.
Batches = Iterable[tuple[Array, _core.LatticeBatch]]  # Features, and their compiled lattices.


@dataclass(frozen=True)
class SpeakerAdaptation:
    """One speaker's transforms. Each is None until it is estimated."""

    features: Array | None = None  #: [A b].
    means: Array | None = None  #: [B c] for each node of the regression tree.
    variances: Array | None = None  #: A square matrix, for the features and the means alike.
    frames: float = 0.0


@dataclass(frozen=True)
class Adapter:
    """Estimates and applies one speaker's fMLLR, MLLR and variance transforms."""

    gmm: Mixtures
    #: The model for features that are not yet adapted. For a SAT system it is another one.
    first_gmm: Mixtures
    tree: RegressionTree
    id_weights: Array  #: What a frame counts for, by its transition-id.
    fmllr: bool
    mllr: bool
    full_variance: bool
    acoustic_scale: float
    best_path: bool
    iterations: int
    min_class_frames: float
    #: The model's further dimensions, for a network's outputs. They score, but are not adapted.
    second: DiagGmm | None = None

    def apply(self, adapted: SpeakerAdaptation, y: Array) -> Array:
        own = self._own(y)
        for matrix in (adapted.features, adapted.variances):
            own = own if matrix is None else affine(own, matrix)
        return np.hstack([own, y[:, self.gmm.dim :]]) if self.second else own

    def _own(self, y: Array) -> Array:
        return np.ascontiguousarray(y[:, : self.gmm.dim]) if self.second else y

    def model(self, adapted: SpeakerAdaptation) -> Mixtures:
        own = self._own_model(adapted)
        return join_streams(diagonal(own), self.second) if self.second else own

    def _own_model(self, adapted: SpeakerAdaptation) -> Mixtures:
        if adapted.means is None:
            return self.first_gmm if adapted.features is None else self.gmm
        means = self.tree.apply(adapted.means, self.gmm.means)
        return self.gmm.with_means(
            means if adapted.variances is None else means @ adapted.variances.T
        )

    def estimate(self, open_batches: Callable[[], Batches]) -> SpeakerAdaptation:
        """Each iteration rescores the lattices with the transforms so far."""
        adapted = SpeakerAdaptation()
        if isinstance(self.gmm, SpamGmm):
            for _ in range(self.iterations):
                adapted = self._joint_step(self.gmm, adapted, open_batches())
            return adapted
        for _ in range(self.iterations if self.fmllr else 0):
            adapted = self._fmllr_step(adapted, open_batches())
        for _ in range(self.iterations if self.mllr else 0):
            adapted = self._mllr_step(adapted, open_batches())
        if self.full_variance and adapted.means is not None:
            gmm = diagonal(self._own_model(adapted))
            problem = variance_problem(gmm, self.moments(adapted, open_batches()))
            adapted = replace(
                adapted, variances=problem.solve() if problem.is_well_posed() else None
            )
        return adapted

    def _posteriors(
        self, adapted: SpeakerAdaptation, batches: Batches
    ) -> Iterator[tuple[_core.Scores, Array, Array]]:
        """The scores, each pair's weight and the features."""
        gmm, sharpness = self.model(adapted), VITERBI if self.best_path else 1
        for x, lattices in batches:
            check_cancelled()
            y = self.apply(adapted, x)
            scores, _ = gmm.score(lattices.pairs, y)
            slots = lattices.forward_backward(
                scores.loglikes, sharpness * self.acoustic_scale, sharpness
            ).slot_weights
            slots = np.where(slots < LEAST_WEIGHT, 0, slots * self.id_weights[lattices.slot_ids])
            yield (
                scores,
                np.bincount(lattices.pair_of_slot, slots, len(lattices.pairs)).astype(np.float32),
                self._own(y),
            )

    def moments(self, adapted: SpeakerAdaptation, batches: Batches) -> Moments:
        moments = Moments.zeros(self.gmm)
        for scores, weights, y in self._posteriors(adapted, batches):
            moments.add(self.gmm, scores, weights, y)
        return moments

    def _fmllr_step(self, adapted: SpeakerAdaptation, batches: Batches) -> SpeakerAdaptation:
        problem = fmllr_problem(diagonal(self.gmm), self.moments(adapted, batches))
        if problem.count < MIN_FRAMES or not problem.is_well_posed():
            return replace(adapted, frames=problem.count)
        return replace(
            adapted, features=_after(problem.solve(), adapted.features), frames=problem.count
        )

    def _mllr_step(self, adapted: SpeakerAdaptation, batches: Batches) -> SpeakerAdaptation:
        stats = GmmStats.zeros(self.gmm, self.gmm.dim)
        for scores, weights, y in self._posteriors(adapted, batches):
            stats.add(scores, weights, (y, PLAIN))
        frames = float(stats.occupancy.sum())
        if frames < MIN_FRAMES:
            return replace(adapted, frames=frames)
        means = estimate_mllr(
            diagonal(self.gmm),
            stats,
            self.tree,
            min(self.min_class_frames, frames - 1e-3),  # Rounding must not put the root under it.
            self.min_class_frames,
        )
        return replace(adapted, means=means, frames=frames)

    def _joint_step(
        self, gmm: SpamGmm, adapted: SpeakerAdaptation, batches: Batches
    ) -> SpeakerAdaptation:
        moments, dim = self.moments(adapted, batches), gmm.dim
        if moments.count < MIN_FRAMES * (self.fmllr + self.mllr):
            return replace(adapted, frames=moments.count)
        means = gmm.means if adapted.means is None else self.tree.apply(adapted.means, gmm.means)
        found = JointProblem(moments.count, gmm.matrices, moments.joint(gmm, means)).solve(
            self.fmllr, self.mllr
        )
        features = _after(found[:, : dim + 1], adapted.features)
        previous = None if adapted.means is None else adapted.means[0]
        return SpeakerAdaptation(
            features,
            _after(-found[:, dim + 1 :], previous)[None] if self.mllr else None,
            None,
            moments.count,
        )


def adaptable(
    gmm: Mixtures, dim: int, classes: int
) -> tuple[Mixtures, RegressionTree, DiagGmm | None]:
    """An Adapter's `gmm`, `tree` and `second`, for a system whose features have `dim` dimensions.

    `classes` is for MLLR, or else 0.
    """
    own, second = split_streams(diagonal(gmm), dim) if gmm.dim > dim else (gmm, None)
    if classes and isinstance(own, DiagGmm):
        return own, RegressionTree.build(own, classes), second
    return own, RegressionTree([-1], np.zeros(own.num_gaussians, np.int32)), second


def too_few_frames(speaker: str, frames: float) -> str:
    return (
        f"speaker {speaker!r} is not adapted to: {frames:.0f} frames of speech are too few "
        f"(a transform needs {MIN_FRAMES})"
    )


def _after(update: Array, previous: Array | None) -> Array:
    return compose(update, np.eye(len(update)) if previous is None else previous)
