"""Words with times and confidences, from confusion networks."""

from collections.abc import Sequence
from typing import NamedTuple

from kaldiext import _core


class Word(NamedTuple):
    word: int
    start: float  #: In frames.
    end: float
    confidence: float  #: The word's posterior at its place in the network.


def decode_words(
    systems: Sequence[tuple[_core.WordLattice, float]], lm_weight: float, minimise: bool = True
) -> list[Word]:
    """The words of least expected error, or else those of the first lattice's best path.

    Several lattices, each with its weight, are combined.
    """
    return network_words(_core.confusion_network(list(systems), 1 / lm_weight, minimise).bins)


def network_words(bins: Sequence[Sequence[_core.ConfusionEntry]], gaps: bool = False) -> list[Word]:
    """The first word of each bin. With `gaps`, a bin that chooses no word gives word 0."""
    words: list[Word] = []
    for word, posterior, start, end in (entries[0] for entries in bins):
        if word or gaps:  # Times are means over paths, so neighbours can overlap a little.
            start = max(start, words[-1].end) if words else start
            words.append(Word(word, start, max(start, end), min(posterior, 1.0)))
    return words
