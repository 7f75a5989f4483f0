"""Decoding word lattices into timed words, for scoring."""

from collections.abc import Callable, Sequence

from kaldiext import _core
from kaldiext.base import BadUtterance
from kaldiext.scoring.confusion import Word, decode_words
from kaldiext.scoring.sweep import Setting

#: Each system's lattice of one utterance, with the system's weight.
Systems = Sequence[tuple[_core.WordLattice, float]]


def words_at(systems: Systems, setting: Setting, minimise: bool = True) -> list[Word]:
    """Decode an utterance's lattices at one LM weight and insertion penalty.

    Returns the words of least expected error, or unless `minimise` the first system's best path.
    """
    weight, penalty = setting.numbers
    return decode_words([(each.penalised(penalty), w) for each, w in systems], weight, minimise)


def timed_lattice(
    lattice: _core.Lattice,
    transitions: _core.TransitionModel,
    lexicon: _core.Lexicon,
    warn: Callable[[str], None],
) -> _core.WordLattice:
    """Return the lattice with each word at its own time, which a compact lattice does not give.

    If the words cannot be aligned with the lexicon, it warns and returns rough times.
    """
    try:
        return _core.WordLattice(lattice, transitions, lexicon)
    except BadUtterance as error:
        plain = _core.WordLattice(lattice, None, None)
        warn(f"its word times are only rough, because {error}")
        return plain
