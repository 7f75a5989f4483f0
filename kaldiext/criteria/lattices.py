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
    """Frames with what a criterion needs beside them. The corpus's Batch is one."""

    @property
    @abstractmethod
    def alignment(self) -> Ints:
        """The reference's transition-id on each frame."""

    @property
    @abstractmethod
    def lattices(self) -> _core.LatticeBatch:
        """The competitors, compiled against that alignment."""

    @abstractmethod
    def unperturbed(self) -> "Utterances": ...

    @property
    def alignment_token(self) -> str:
        """What was made from the alignment is cached under this, and so goes when that changes."""
        return f"/{zlib_ng.crc32(self.alignment.data)}"


def compile_one(
    transitions: _core.TransitionModel | None,
    lattice: _core.Lattice,
    measure: _core.AccuracyMeasure | None = None,
    reference: Ints = NO_REFERENCE,
    num_frames: int = -1,
) -> _core.LatticeBatch:
    """A batch of one. The lattice is trimmed and sorted in place."""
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
    """Replace the acoustic costs of the lattices that were compiled, with no reference."""
    scores, _ = gmm.score(batch.pairs, y)
    batch.rescore(scores.loglikes, old_scale, list(lattices))


def slot_posterior(batch: _core.LatticeBatch, weights: Array) -> tuple[Ints, Ints, Array]:
    """Slot weights as a posterior over transition-ids, in order and without zeros."""
    weights = weights.astype(np.float32)
    frames = np.repeat(np.arange(len(batch.slot_offsets) - 1), np.diff(batch.slot_offsets))
    kept = np.flatnonzero(weights)
    kept = kept[np.argsort(frames[kept] << 32 | batch.slot_ids[kept], kind="stable")]
    offsets = np.searchsorted(frames[kept], np.arange(len(batch.slot_offsets)))
    return offsets.astype(np.int32), batch.slot_ids[kept], weights[kept]
