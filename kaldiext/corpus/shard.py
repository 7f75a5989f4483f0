"""A shard: a few minutes of utterances, which one thread works on at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import TypeVar

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Ints, KaldiError, offsets_of
from kaldiext.corpus.cache import Cache
from kaldiext.corpus.perturbation import Perturbation
from kaldiext.criteria.lattices import Utterances
from kaldiext.features.transform import Frames, Transform

V = TypeVar("V")
#: The parts of a corpus. Held-out speakers come from the training data, and validation ones do not.
TRAIN, HELD_OUT, VALID = "train", "held-out", "validation"


@dataclass(frozen=True, eq=False)
class Shard:
    """Describes a few minutes of utterances, whose features and lattices are in the cache."""

    name: str
    part: str
    keys: list[str]
    speakers: list[str]
    offsets: Ints
    pairs: int  #: The number of (frame, pdf) pairs in the lattices that were read.
    digest: int  #: A checksum of the features, whatever the utterances' order.
    fold: int | None = None  #: The cross-validation fold of all its speakers.
    may_round: bool = False  #: Whether products may be taken in 16 bits.

    @property
    def frames(self) -> int:
        return int(self.offsets[-1])

    @property
    def cost(self) -> int:
        """An estimate of the work of a pass over this shard, in arbitrary units."""
        return 4 * self.frames + self.pairs

    @cached_property
    def speaker_runs(self) -> list[tuple[str, slice]]:
        """Each run of consecutive utterances by one speaker, as (speaker, slice of frames)."""
        runs, first = [], 0
        for speaker, own in groupby(self.speakers):
            last = first + len(list(own))
            runs.append((speaker, slice(int(self.offsets[first]), int(self.offsets[last]))))
            first = last
        return runs


class Batch(Utterances):
    """An open shard, which reads its features and lattices from the cache and then holds them."""

    def __init__(
        self, shard: Shard, cache: Cache, perturbation: Perturbation | None = None
    ) -> None:
        super().__init__(None, shard.offsets, shard.speakers)
        self.shard, self.may_round = shard, shard.may_round
        self._cache = cache
        self._perturbation = perturbation if shard.part == TRAIN else None
        self._lattices: _core.LatticeBatch | None = None

    @property
    def x(self) -> Array:
        perturbation, keys = self._perturbation, self.shard.keys
        if self._x is None and perturbation and perturbation.base:
            raw = Frames(self._cache.get(f"{self.shard.name}.raw"), self.offsets, self.speakers)
            self._x = self.memo("perturbed", "", lambda: perturbation.apply(raw, keys))
        elif self._x is None and perturbation:
            self._x = perturbation.apply(self.unperturbed(), keys)
        elif self._x is None:
            self._x = self._cache.get(f"{self.shard.name}.x")
        return super().x

    @property
    def speakers_change(self) -> bool:
        """Whether the perturbation is drawn anew after the current feature step."""
        return self._perturbation is not None and self._perturbation.ends

    def unperturbed(self) -> "Batch":
        """Return this batch without speaker perturbation."""
        return Batch(self.shard, self._cache) if self._perturbation else self

    @property
    def lattices(self) -> _core.LatticeBatch:
        if self._lattices is None:
            self._lattices = self._cache.get(f"{self.shard.name}.lattices", self.alignment_token)
        if self._lattices is None:
            raise KaldiError("this step needs lattices, and there are none for these alignments")
        return self._lattices

    @property
    def plain_lattices(self) -> _core.LatticeBatch:
        """The lattices without the criterion's boost. Training shards give their usual ones."""
        found: _core.LatticeBatch | None = self._cache.get(f"{self.shard.name}.plain")
        return self.lattices if found is None else found

    def keep_plain(self, lattices: _core.LatticeBatch) -> None:
        """Cache the unboosted lattices that `plain_lattices` returns."""
        self._cache.put(f"{self.shard.name}.plain", lattices)

    @property
    def alignment(self) -> Ints:
        ids: Ints = self._cache.get(f"{self.shard.name}.alignment")
        return ids

    def replace(self, alignment: Ints, lattices: _core.LatticeBatch | None = None) -> None:
        """Store another alignment for all later passes, with lattices compiled against it.

        The old lattices hold accuracies against the old alignment, so they go if that changes.
        """
        self._cache.put(f"{self.shard.name}.alignment", alignment)
        self._lattices = lattices
        if lattices is not None:
            self._cache.put(f"{self.shard.name}.lattices", lattices, self.alignment_token)

    def given_lattices(self) -> list[_core.Lattice]:
        """Return copies of the lattices as first read. The source must have `keeps_lattices`."""
        parts = self.kept("given")
        size = len(parts) // len(self.shard.keys)
        return [_core.Lattice.restore([*parts[i : i + size]]) for i in range(0, len(parts), size)]

    def keep(self, name: str, arrays: tuple[Array, ...]) -> None:
        """Cache arrays under a name, for all later passes over this shard."""
        self._cache.put(f"{self.shard.name}.{name}", arrays)

    def kept(self, name: str) -> tuple[Array, ...]:
        """Return the arrays that `keep` cached under this name."""
        arrays: tuple[Array, ...] = self._cache.get(f"{self.shard.name}.{name}")
        return arrays

    def memo(self, name: str, token: str, compute: Callable[[], V], keep: bool = True) -> V:
        token += self._perturbation.token if self._perturbation else ""

        def stored() -> V:
            value: V | None = self._cache.get(f"{self.shard.name}.{name}", token)
            if value is None:
                value = compute()
                if keep:
                    self._cache.put(f"{self.shard.name}.{name}", value, token)
            return value

        return super().memo(name, token, stored)

    def rows(self, name: str, token: str, compute: Callable[[], Array], keep: bool = True) -> Array:
        """Return a cached or computed matrix with a row per frame, in 16 bits if `may_round`."""
        if not self.may_round:
            return self.memo(name, token, compute, keep)

        def unpacked() -> Array:
            return _core.unpack_rows(*self._packed(name, token, compute, keep))

        return super().memo(f"unpacked {name}", token, unpacked)

    def keep_rows(self, name: str, token: str, compute: Callable[[], Array]) -> None:
        """Compute and cache a matrix with a row per frame, for a later pass's `rows`."""
        (self._packed if self.may_round else self.memo)(name, token, compute, True)

    def _packed(
        self, name: str, token: str, compute: Callable[[], Array], keep: bool
    ) -> tuple[Array, ...]:
        return self.memo(name, token, lambda: tuple(_core.pack_rows(compute())), keep)

    def features(self, transform: Transform | None, keep: bool = True) -> Array:
        """Return the transformed features. With `keep`, cache them in place of any others."""
        if transform is None or transform.is_identity:
            return self.x
        return self.rows("y", transform.token, lambda: transform.forward(self), keep)


def aligned_pairs(transitions: _core.TransitionModel, alignment: Ints) -> tuple[_core.Pairs, Array]:
    """Return an alignment's (frame, pdf) pairs, each with a weight of 1. Ids of 0 are skipped."""
    if alignment.all():
        offsets = np.arange(len(alignment) + 1, dtype=np.int32)
    else:
        offsets, alignment = offsets_of(alignment != 0), alignment[alignment != 0]
    pairs = _core.group_pairs(transitions, offsets, alignment).pairs
    return pairs, np.ones(len(alignment), np.float32)
