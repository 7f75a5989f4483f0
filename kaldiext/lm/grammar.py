"""An ARPA model as G.fst."""

from collections.abc import Callable

from kaldiext import _core
from kaldiext.base import KaldiError, Name, about
from kaldiext.io.text import read_symbols
from kaldiext.lm.arpa import find_labels, read_arpa


def read_grammar(source: Name, words_txt: Name, warn: Callable[[str], None]) -> _core.Fst:
    """Read an ARPA model as G.fst, whose back-off arcs have #0 as input.

    `warn` is told of n-grams that are left out.
    """
    symbols = read_symbols(words_txt)
    if "#0" not in symbols:
        raise KaldiError(f"{words_txt}: it has no #0, which marks a grammar's back-off arcs")
    model = read_arpa(source, warn)
    labels = find_labels(model.words(), source, symbols, words_txt, warn)
    with about(source):
        grammar = model.grammar(labels, symbols["#0"])
    if grammar.misplaced:
        warn(f"{source}: {grammar.misplaced} n-grams are left out: they have <s> or </s> inside")
    return grammar.fst
