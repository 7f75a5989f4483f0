"""Adapting a system to one speaker by fMLLR and MLLR, from lattices or alignments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from kaldiext import _core
from kaldiext.adaptation.fmllr import (
    MIN_FRAMES,
    UpdateType,
    estimate_fmllr,
    fmllr_problem,
    variance_problem,
)
from kaldiext.adaptation.mllr import RegressionTree, estimate_mllr
from kaldiext.adaptation.moments import Moments
from kaldiext.adaptation.speakers import compose
from kaldiext.adaptation.subspace import JointProblem
from kaldiext.base import Array, Ints
from kaldiext.features.pipeline import affine
from kaldiext.io.lattice import OWN_COSTS
from kaldiext.models.acoustic import diagonal
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.mixtures import PLAIN, Mixtures
from kaldiext.models.spam import SpamGmm
from kaldiext.models.stats import GmmStats
from kaldiext.models.streams import join_streams, split_streams
from kaldiext.runtime.additive import add_up
from kaldiext.runtime.parallel import check_cancelled, stream

LEAST_WEIGHT = 1e-3  # A lattice posterior under this is dropped.
VITERBI = 1e4  # Scaling all costs by this leaves the best path with all the probability.
Stats = TypeVar("Stats")


@dataclass(frozen=True, kw_only=True)
class AdaptationSettings:
    """The settings that say which transforms to estimate for a speaker, and how."""

    fmllr: bool = True
    update_type: UpdateType = "full"
    sweeps: int = 20  #: Passes over the rows of an fMLLR transform, in each estimate.
    classes: int = 0  #: The leaves of MLLR's regression tree. 0 leaves MLLR out.
    min_class_frames: float = 1000.0  #: A class with fewer frames takes its parent's transform.
    full_variance: bool = True  #: Whether MLLR transforms the covariances too.
    iterations: int = 3  #: Estimations of each transform.
    silence_weight: float = 0.01  #: What a frame of silence counts for.
    acoustic_scale: float = 0.05  #: The scale at which lattice posteriors are computed.
    #: What is taken from a lattice: its posteriors or its best path, after it is rescored with the
    #: transforms so far, or else its posteriors under the costs that it was stored with.
    supervision: Literal["lattice", "best-path", "stored"] = "lattice"


def single_estimate(
    update_type: UpdateType = "full", silence_weight: float = 0.0, acoustic_scale: float = 1.0
) -> AdaptationSettings:
    """Return the settings of Kaldi's scripts: one estimate of fMLLR, with no rescoring."""
    return AdaptationSettings(
        update_type=update_type, sweeps=40, iterations=1, silence_weight=silence_weight,
        acoustic_scale=acoustic_scale, supervision="stored",
    )  # fmt: skip


class Supervision(NamedTuple):
    """A block of a speaker's frames, and the transition-ids that each may belong to."""

    x: Array
    pairs: _core.Pairs  #: The (frame, pdf) pairs that those ids use.
    pair_of: Ints  #: The pair of each entry of `ids`.
    ids: Ints
    #: The lattices that give the ids their posteriors. An alignment has none: each id counts 1.
    lattices: _core.LatticeBatch | None = None

    @classmethod
    def of_alignment(cls, transitions: _core.TransitionModel, x: Array, ids: Ints) -> "Supervision":
        offsets = np.arange(len(x) + 1, dtype=np.int32)
        return cls(x, *_core.group_pairs(transitions, offsets, ids), ids)

    @classmethod
    def of_lattices(cls, x: Array, lattices: _core.LatticeBatch) -> "Supervision":
        return cls(x, lattices.pairs, lattices.pair_of_slot, lattices.slot_ids, lattices)

    def posteriors(self, scores: _core.Scores, settings: AdaptationSettings) -> Array | float:
        """Return the weight of each entry of `ids`, given the model's scores of the pairs."""
        if self.lattices is None:
            return 1.0
        if settings.supervision == "stored":
            return self.lattices.posteriors(OWN_COSTS, settings.acoustic_scale, 1.0)
        sharpness = VITERBI if settings.supervision == "best-path" else 1
        scales = sharpness * settings.acoustic_scale, sharpness
        weights = self.lattices.forward_backward(scores.loglikes, *scales).slot_weights
        return np.where(weights < LEAST_WEIGHT, 0, weights)


#: A speaker's supervision. Each function gives one block, or None if that has nothing usable.
Blocks = Sequence[Callable[[], Supervision | None]]


@dataclass(frozen=True)
class SpeakerAdaptation:
    """One speaker's transforms. Each is None until it is estimated."""

    features: Array | None = None  #: The fMLLR transform, [A b].
    means: Array | None = None  #: MLLR's [B c], for each node of the regression tree.
    variances: Array | None = None  #: A square matrix, for the features and the means alike.
    frames: float = 0.0  #: The weighted count of frames that they were estimated from.


class Adapter:
    """Estimates and applies speakers' transforms for the model `gmm`. Threads may share it.

    `posterior_gmm` has the same Gaussians, but fits the features as they are; it scores them until
    there is a transform. Only the first `dim` dimensions are adapted, and any others are a
    network's outputs. `id_weights` is what a frame counts for, by its transition-id.
    """

    def __init__(
        self, gmm: Mixtures, posterior_gmm: Mixtures, dim: int, id_weights: Array,
        settings: AdaptationSettings,
    ) -> None:  # fmt: skip
        self._network: DiagGmm | None
        own, self._network = split_streams(diagonal(gmm), dim) if gmm.dim > dim else (gmm, None)
        self._gmm, self._posterior_gmm = own, own if self._network else posterior_gmm
        self._id_weights, self._settings = id_weights, settings
        self._tree = RegressionTree([-1], np.zeros(own.num_gaussians, np.int32))
        if settings.classes and isinstance(own, DiagGmm):
            self._tree = RegressionTree.build(own, settings.classes)

    def apply(self, adapted: SpeakerAdaptation, y: Array) -> Array:
        """Return the features y under the speaker's transforms, to be scored by `model`."""
        own = self._own(y)
        for matrix in (adapted.features, adapted.variances):
            own = own if matrix is None else affine(own, matrix)
        return np.hstack([own, y[:, self._gmm.dim :]]) if self._network else own

    def _own(self, y: Array) -> Array:
        """Return the dimensions of y that are adapted, without any network's outputs."""
        return np.ascontiguousarray(y[:, : self._gmm.dim]) if self._network else y

    def model(self, adapted: SpeakerAdaptation) -> Mixtures:
        """Return the speaker's own model. With MLLR, it is built anew by each call."""
        own = self._own_model(adapted)
        return join_streams(diagonal(own), self._network) if self._network else own

    def _own_model(self, adapted: SpeakerAdaptation) -> Mixtures:
        """Return the speaker's model of the adapted dimensions alone."""
        if adapted.means is None:
            return self._posterior_gmm if adapted.features is None else self._gmm
        means = self._tree.apply(adapted.means, self._gmm.means)
        return self._gmm.with_means(
            means if adapted.variances is None else means @ adapted.variances.T
        )

    def estimate(self, blocks: Blocks) -> SpeakerAdaptation:
        """Estimate one speaker's transforms. Each iteration scores with the transforms so far."""
        adapted, settings = SpeakerAdaptation(), self._settings
        if isinstance(self._gmm, SpamGmm):
            for _ in range(settings.iterations):
                adapted = self._joint_step(self._gmm, adapted, blocks)
            return adapted
        for _ in range(settings.iterations if settings.fmllr else 0):
            adapted = self._fmllr_step(adapted, blocks)
        for _ in range(settings.iterations if settings.classes else 0):
            adapted = self._mllr_step(adapted, blocks)
        if settings.full_variance and adapted.means is not None:
            gmm = diagonal(self._own_model(adapted))
            problem = variance_problem(gmm, self._moments(adapted, blocks))
            if problem.is_well_posed():
                adapted = replace(adapted, variances=problem.solve())
        return adapted

    def _gather(
        self, adapted: SpeakerAdaptation, blocks: Blocks, start: Callable[[], Stats],
        add: Callable[[Stats, _core.Scores, Array, Array], None],
    ) -> Stats:  # fmt: skip
        """Sum statistics over the blocks. `add` takes the pairs' scores, their weights and y."""
        gmm = self.model(adapted)

        def one(load: Callable[[], Supervision | None]) -> Stats:
            check_cancelled()
            stats = start()
            if block := load():
                scores, _ = gmm.score(block.pairs, y := self.apply(adapted, block.x))
                weights = block.posteriors(scores, self._settings) * self._id_weights[block.ids]
                totals = np.bincount(block.pair_of, weights, len(block.pairs))
                add(stats, scores, totals.astype(np.float32), self._own(y))
            return stats

        return add_up(stream(one, blocks))

    def _moments(self, adapted: SpeakerAdaptation, blocks: Blocks) -> Moments:
        gmm = self._gmm
        return self._gather(
            adapted, blocks, partial(Moments.zeros, gmm), lambda own, *a: own.add(gmm, *a)
        )

    def _fmllr_step(self, adapted: SpeakerAdaptation, blocks: Blocks) -> SpeakerAdaptation:
        problem = fmllr_problem(diagonal(self._gmm), self._moments(adapted, blocks))
        update = estimate_fmllr(problem, self._settings.update_type, self._settings.sweeps)
        features = adapted.features if update is None else compose(update, adapted.features)
        return replace(adapted, features=features, frames=problem.count)

    def _mllr_step(self, adapted: SpeakerAdaptation, blocks: Blocks) -> SpeakerAdaptation:
        start = partial(GmmStats.zeros, self._gmm, self._gmm.dim)
        least = self._settings.min_class_frames
        stats = self._gather(adapted, blocks, start, lambda own, s, w, y: own.add(s, w, (y, PLAIN)))
        frames = float(stats.occupancy.sum())
        if frames < MIN_FRAMES:
            return replace(adapted, frames=frames)
        # Rounding must not put the root under its own count.
        means = estimate_mllr(
            diagonal(self._gmm), stats, self._tree, min(least, frames - 1e-3), least
        )
        return replace(adapted, means=means, frames=frames)

    def _joint_step(
        self, gmm: SpamGmm, adapted: SpeakerAdaptation, blocks: Blocks
    ) -> SpeakerAdaptation:
        """Estimate a SPAM model's fMLLR transform and its one MLLR transform together."""
        moments, dim = self._moments(adapted, blocks), gmm.dim
        fmllr, mllr = self._settings.fmllr, bool(self._settings.classes)
        if moments.count < MIN_FRAMES * (fmllr + mllr):
            return replace(adapted, frames=moments.count)
        means = gmm.means if adapted.means is None else self._tree.apply(adapted.means, gmm.means)
        problem = JointProblem(moments.count, gmm.matrices, moments.joint(gmm, means))
        found, previous = problem.solve(fmllr, mllr), adapted.means
        moved = compose(-found[:, dim + 1 :], None if previous is None else previous[0])
        features = compose(found[:, : dim + 1], adapted.features)
        return SpeakerAdaptation(features, moved[None] if mllr else None, None, moments.count)
