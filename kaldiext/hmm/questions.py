"""Automatic questions: sets of phones that sound alike, found by halving them again and again."""

from collections.abc import Collection, Sequence

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Ints

TRIES = 10


def _halve(sums: Array, floor: float, random: np.random.Generator) -> Array:
    """Split rows of statistics into two clusters, and return a mask of one of them.

    From each of several random starts, it makes the best single move until none gains likelihood.
    """
    best, best_value, total = np.arange(len(sums)) == 0, -np.inf, sums.sum(axis=0)
    for _ in range(TRIES if len(sums) > 2 else 0):
        side, value = random.permutation(len(sums)) % 2 == 0, -np.inf
        while True:
            moved = side @ sums + np.where(side, -1, 1)[:, None] * sums
            values = _core.own_loglikes(moved, floor) + _core.own_loglikes(total - moved, floor)
            values[np.where(side, side.sum(), (~side).sum()) == 1] = -np.inf  # No side empties.
            if values.max() <= value + 1e-3:
                break
            value = values.max()
            side[values.argmax()] ^= True
        if value > best_value + 1e-3:
            best, best_value = side, value
    return best


def find_questions(
    events: Ints, sums: Array, centre: int, sets: Sequence[Sequence[int]],
    classes: Collection[int], floor: float,
) -> list[list[int]]:  # fmt: skip
    """Cluster the phones by a tree's statistics, and return the clusters as questions.

    The phones of one of `sets` always stay together. A set is judged by its states whose pdf class
    is in `classes`, or by all its states if none is.
    """
    chosen, pooled = np.isin(events[:, -1], list(classes)), []
    for phones in sets:
        own = np.isin(events[:, centre], phones)
        pooled.append(sums[own & chosen if (own & chosen).any() else own].sum(axis=0))
    by_set, random = np.array(pooled), np.random.default_rng(0)
    clusters = [np.flatnonzero(by_set[:, 0])]
    for members in clusters:  # It grows on the way.
        if len(members) > 1:
            side = _halve(by_set[members], floor, random)
            clusters += members[side], members[~side]
    found = [range(len(sets)), *clusters, *([i] for i in range(len(sets)))]
    return [[phone for i in members for phone in sets[i]] for members in found]
