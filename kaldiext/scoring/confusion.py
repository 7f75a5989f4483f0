"""Words with times and confidences, from confusion networks."""

from collections.abc import Sequence
from typing import NamedTuple

from kaldiext import _core


class Word(NamedTuple):
    """A recognised word's id, with its times and its confidence."""

    word: int
    start: float  #: In frames.
    end: float
    confidence: float  #: The word's posterior at its place in the network.


def decode_words(
    systems: Sequence[tuple[_core.WordLattice, float]], lm_weight: float, minimise: bool = True
) -> list[Word]:
    """Return the words of least expected error, or unless `minimise` the best path's.

    `systems` are lattices with their weights, and are combined. The best path is the first one's.
    """
    return network_words(_core.confusion_network(list(systems), 1 / lm_weight, minimise).bins)


def network_words(bins: Sequence[Sequence[_core.ConfusionEntry]], gaps: bool = False) -> list[Word]:
    """Return the first word of each bin of a confusion network.

    A bin that chooses no word is left out, or with `gaps` gives word 0.
    """
    words: list[Word] = []
    for word, posterior, start, end in (entries[0] for entries in bins):
        if word or gaps:  # Times are means over paths, so neighbours can overlap a little.
            start = max(start, words[-1].end) if words else start
            words.append(Word(word, start, max(start, end), min(posterior, 1.0)))
    return words
