"""Compiling lattices, and rescoring them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from zlib_ng import zlib_ng

from kaldiext import _core
from kaldiext.base import Array, Ints
from kaldiext.features.transform import Frames
from kaldiext.models.mixtures import Mixtures

NO_REFERENCE: Ints = np.zeros(0, np.int32)


class Utterances(Frames, ABC):
    """A batch of frames with the alignment and lattices that a criterion needs, such as Batch."""

    @property
    @abstractmethod
    def alignment(self) -> Ints:
        """The reference's transition-id on each frame."""

    @property
    @abstractmethod
    def lattices(self) -> _core.LatticeBatch:
        """The lattices of competing hypotheses, compiled against the alignment."""

    @abstractmethod
    def unperturbed(self) -> "Utterances":
        """Return the same utterances without any perturbation of their features."""

    @property
    def alignment_token(self) -> str:
        """A checksum of the alignment, as the cache key of whatever is derived from it."""
        return f"/{zlib_ng.crc32(self.alignment.data)}"


def compile_one(
    transitions: _core.TransitionModel | None,
    lattice: _core.Lattice,
    measure: _core.AccuracyMeasure | None = None,
    reference: Ints = NO_REFERENCE,
    num_frames: int = -1,
) -> _core.LatticeBatch:
    """Compile one lattice into a batch. The lattice is trimmed and sorted in place."""
    compiler = _core.BatchCompiler(transitions, measure)
    compiler.add(lattice, reference, NO_REFERENCE, num_frames)
    return compiler.finish()


def rescore_batch(
    batch: _core.LatticeBatch,
    lattices: Sequence[_core.Lattice],
    gmm: Mixtures,
    y: Array,
    old_scale: float = 0.0,
) -> None:
    """Replace the lattices' acoustic costs with the model's on y, plus `old_scale` times the old.

    `batch` must have been compiled from `lattices`, with no reference.
    """
    scores, _ = gmm.score(batch.pairs, y)
    batch.rescore(scores.loglikes, old_scale, list(lattices))


def slot_posterior(batch: _core.LatticeBatch, weights: Array) -> tuple[Ints, Ints, Array]:
    """Convert slot weights to a posterior: (frame offsets, transition-ids, weights).

    Each frame's transition-ids are in order, and zero weights are left out.
    """
    weights = weights.astype(np.float32)
    frames = np.repeat(np.arange(len(batch.slot_offsets) - 1), np.diff(batch.slot_offsets))
    kept = np.flatnonzero(weights)
    kept = kept[np.argsort(frames[kept] << 32 | batch.slot_ids[kept], kind="stable")]
    offsets = np.searchsorted(frames[kept], np.arange(len(batch.slot_offsets)))
    return offsets.astype(np.int32), batch.slot_ids[kept], weights[kept]
