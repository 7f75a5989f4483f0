"""Discounts, from how many n-grams have each count. A discount is what a count loses."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np

from kaldiext import _core
from kaldiext.base import Array
from kaldiext.lm.counting import Counts
from kaldiext.runtime.parallel import each, num_threads

Smoothing = Literal["kneser-ney", "katz"]
MOST_DISCOUNTED = 7  # Good-Turing trusts higher counts as they are.


def kneser_ney(n: Array) -> list[float] | None:
    """Return the discounts for counts of 1, 2, and 3 or more (Chen and Goodman, 1998).

    n[r] is the number of n-grams with count r. Returns None if that allows no estimate.
    """
    if not n[1:4].all():
        return None
    scale = n[1] / (n[1] + 2 * n[2])
    found = [r - (r + 1) * scale * n[r + 1] / n[r] for r in (1, 2, 3)]
    return found if min(found) > 0 else None


def good_turing(n: Array) -> list[float] | None:
    """Return Katz's (1987) discounts from the counts of counts n, or None if n allows none.

    They cover the counts up to the highest limit at which each keeps a part, and end with 0.
    """
    for limit in range(MOST_DISCOUNTED, 1, -1):
        r, spared = np.arange(1, limit + 1), (limit + 1) * n[limit + 1]
        if n[r].all() and spared < n[1]:
            found = (r - (r + 1) * n[r + 1] / n[r]) / (1 - spared / n[1])
            if ((found > 0) & (found < r)).all():
                return [*found, 0]
    return None


def smooth(counts: Counts, method: Smoothing, say: Callable[[str], None]) -> _core.Ngrams:
    """Turn the counts into a smoothed model, in place, and return the model.

    `say` is told of orders that have too few counts to estimate discounts.
    """
    interpolates = method == "kneser-ney"
    estimate, fixed = (kneser_ney, [0.5, 1, 1.5]) if interpolates else (good_turing, [0.5])
    for order, n in enumerate(counts.frequencies, 1):
        if (found := estimate(n)) is None:
            say(f"The {order}-grams' counts give no discounts, so fixed ones are used: {fixed}")
        # From disk, each thread would need its own share of the lower order in memory.
        parts = 8 * num_threads() if order > 1 and counts.in_memory else 1
        work = partial(counts.ngrams.smooth, order, np.array([0, *(found or fixed)]), interpolates)
        if parts == 1:  # In this thread, which an interrupt can reach.
            work(0, 1)
        else:
            each(partial(work, parts=parts), range(parts))
    if not interpolates:
        counts.ngrams.normalise()
    return counts.ngrams
