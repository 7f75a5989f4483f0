"""Decision trees, which say what pdf each state of a phone has in each context."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldiext import _core
from kaldiext.base import Ints
from kaldiext.hmm.questions import find_questions


@dataclass(frozen=True)
class Root:
    """A root of the decision tree: phones whose states may share pdfs."""

    phones: Sequence[int]
    shared: bool  #: Whether their pdf classes start in one leaf.
    split: bool


@dataclass(frozen=True)
class PhoneSets:
    """The inputs to tree building from a lang folder: topology, sets, roots and questions."""

    topology: _core.Topology
    sets: Sequence[Sequence[int]]  #: The phones of a set are never parted by automatic questions.
    roots: Sequence[Root]
    extra_questions: Sequence[Sequence[int]]

    def listed(self, roots: Sequence[Root]) -> list[tuple[Sequence[int], int, bool]]:
        """Return roots as _core.build_tree takes them: (phones, pdf classes or 0, split).

        The number of pdf classes is 0 for a shared root.
        """
        classes = self.topology.num_classes()
        return [(r.phones, 0 if r.shared else int(classes[r.phones].max()), r.split) for r in roots]


@dataclass(frozen=True)
class TreeSettings:
    """The options of tree building: its size, its context window and its thresholds."""

    most_leaves: int
    width: int = 3
    centre: int = 1
    #: Leaves merge while that loses less log-likelihood; below 0, less than the last split gained.
    merge_below: float = -1.0
    variance_floor: float = 0.01
    question_classes: tuple[int, ...] = (1,)
    least_gain: float = 300.0  #: The log-likelihood that a split must gain.


class ContextStats:
    """Gaussian statistics for each state of each phone in context, which add and pickle."""

    def __init__(self, width: int, dim: int) -> None:
        self.core = _core.TreeStats(width, dim)

    def __iadd__(self, other: "ContextStats") -> "ContextStats":
        self.core.merge(*other.core.arrays())
        return self

    def __getstate__(self) -> Any:
        return self.core.arrays()

    def __setstate__(self, state: Any) -> None:
        events, sums = state
        self.core = _core.TreeStats(events.shape[1] - 1, sums.shape[1] // 2)
        self.core.merge(events, sums)


def monophone_tree(phones: PhoneSets) -> _core.Tree:
    """Return a context-independent tree, with a pdf for each pdf class of each phone set."""
    roots = phones.listed([Root(each, shared=False, split=False) for each in phones.sets])
    events: Ints = np.zeros((0, 2), np.int32)
    return _core.build_tree(events, np.zeros((0, 1)), roots, [], 0, 0, 0, 0, 1, 1)


def grow_tree(stats: ContextStats, phones: PhoneSets, settings: TreeSettings) -> _core.Tree:
    """Build a tree: split leaves by the questions that gain most, then merge similar leaves.

    As in Kaldi, the leaves that are left are a multiple of 8 in number.
    """
    events, sums = stats.core.arrays()
    centre, floor = settings.centre, settings.variance_floor
    found = find_questions(events, sums, centre, phones.sets, settings.question_classes, floor)
    distinct = {tuple(sorted(each)) for each in [*found, *phones.extra_questions]}
    # Of questions that part the seen contexts alike, the first is asked. A wide one gives an unseen
    # phone the pdf of those that sound like it.
    questions = sorted(distinct, key=lambda each: (-len(each), each))
    return _core.build_tree(
        events, sums, phones.listed(phones.roots), questions, centre, settings.most_leaves,
        settings.least_gain, settings.merge_below, 8, floor,
    )  # fmt: skip
