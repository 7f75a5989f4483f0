"""A shard: a few minutes of utterances, which one thread works on at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Ints
from kaldiext.training.perturbation import Perturbation
from kaldiext.training.store import Store
from kaldiext.transforms.base import Frames, Transform

V = TypeVar("V")
TRAIN, HELD_OUT = "train", "held-out"


@dataclass(frozen=True, eq=False)
class Shard:
    """What is known of a shard without opening it."""

    name: str
    part: str  #: TRAIN or HELD_OUT.
    keys: list[str]
    speakers: list[str]
    offsets: Ints
    cost: int  #: In proportion to the work of a pass.
    digest: int  #: Of the features, whatever their order.

    @property
    def frames(self) -> int:
        return int(self.offsets[-1])


class Batch(Frames):
    """An open shard. What it reads from the store, it holds until it is dropped."""

    def __init__(
        self, shard: Shard, store: Store, perturbation: Perturbation | None = None
    ) -> None:
        super().__init__(None, shard.offsets, shard.speakers)
        self.shard = shard
        self._store = store
        self._perturbation = perturbation if shard.part == TRAIN else None
        self._lattices: _core.LatticeBatch | None = None

    @property
    def x(self) -> Array:
        perturbation, keys = self._perturbation, self.shard.keys
        if self._x is None and perturbation and perturbation.base:
            raw = Frames(self._store.get(f"{self.shard.name}.raw"), self.offsets, self.speakers)
            self._x = self.memo("perturbed", "", lambda: perturbation.apply(raw, keys))
        elif self._x is None and perturbation:
            self._x = perturbation.apply(self.unperturbed(), keys)
        elif self._x is None:
            self._x = self._store.get(f"{self.shard.name}.x")
        return super().x

    def unperturbed(self) -> "Batch":
        return Batch(self.shard, self._store) if self._perturbation else self

    @property
    def lattices(self) -> _core.LatticeBatch:
        if self._lattices is None:
            self._lattices = self._store.get(f"{self.shard.name}.lattices")
        return self._lattices

    @property
    def alignment(self) -> Ints:
        ids: Ints = self._store.get(f"{self.shard.name}.alignment")
        return ids

    def memo(self, name: str, token: str, compute: Callable[[], V]) -> V:
        token += self._perturbation.token if self._perturbation else ""

        def stored() -> V:
            value: V | None = self._store.get(f"{self.shard.name}.{name}", token)
            if value is None:
                value = compute()
                self._store.put(f"{self.shard.name}.{name}", value, token)
            return value

        return super().memo(name, token, stored)

    def features(self, transform: Transform | None) -> Array:
        """y. The last transform's result is cached."""
        if transform is None or transform._is_identity:
            return self.x
        return self.memo("y", transform._token, lambda: transform._apply(self))


def aligned_pairs(transitions: _core.TransitionModel, alignment: Ints) -> tuple[_core.Pairs, Array]:
    """The pairs of an alignment, and a weight of 1 for each."""
    offsets = np.arange(len(alignment) + 1, dtype=np.int32)
    return _core.group_pairs(transitions, offsets, alignment)[0], np.ones(
        len(alignment), np.float32
    )
