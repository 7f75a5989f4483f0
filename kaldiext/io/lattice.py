"""Lattices as objects to inspect and to build."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Ints


class Arc(NamedTuple):
    """An arc of a compact lattice. Costs are negated log-probabilities, unscaled."""

    source: int
    target: int | None  #: None makes this the final weight of `source`.
    word: int = 0
    graph_cost: float = 0.0
    acoustic_cost: float = 0.0
    transition_ids: Sequence[int] = ()  #: One for each frame.


class BestPath(NamedTuple):
    """A lattice's best path: its word ids, its alignment and its costs."""

    words: Ints
    transition_ids: Ints
    graph_cost: float
    acoustic_cost: float


class Lattice:
    """A compact lattice. It never changes once it is made."""

    def __init__(self, arcs: Iterable[Arc], start: int = 0) -> None:
        arcs = list(arcs)
        num_states = 1 + max((max(arc[0], arc[1] or 0) for arc in arcs), default=-1)
        self.core = _core.Lattice(arcs, start if arcs else -1, num_states)

    @classmethod
    def wrap(cls, lattice: _core.Lattice) -> "Lattice":
        """Make a Lattice around one of the core's lattices, without copying it."""
        self = cls.__new__(cls)
        self.core = lattice
        return self

    @property
    def start(self) -> int | None:
        """The start state, or None if the lattice is empty."""
        return self.core.start if self.core.start >= 0 else None

    @property
    def num_states(self) -> int:
        return self.core.num_states

    @property
    def num_frames(self) -> int:
        return self.core.copy().num_frames()

    @property
    def arcs(self) -> list[Arc]:
        """The arcs and the final weights, ordered by source."""
        return [Arc(*fields[:5], tuple(fields[5])) for fields in self.core.arcs()]

    def best_path(self, acoustic_scale: float = 1.0, lm_scale: float = 1.0) -> BestPath:
        """Return the path of least lm_scale * graph cost + acoustic_scale * acoustic cost."""
        return BestPath(*self.core.copy().best_path(lm_scale, acoustic_scale))

    def __reduce__(self) -> tuple[type["Lattice"], tuple[list[Arc], int]]:
        return Lattice, (self.arcs, self.start or 0)

    def __repr__(self) -> str:
        return f"<Lattice: {self.num_states} states, {self.core.num_arcs} arcs and final weights>"


#: Pass this to forward-backward in place of log-likelihoods to use the lattice's own costs.
OWN_COSTS: Array = np.zeros(0, np.float32)
