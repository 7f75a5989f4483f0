"""An ARPA model as G.fst."""

from collections.abc import Callable

import numpy as np

from kaldiext import _core
from kaldiext.base import KaldiError, Name, about
from kaldiext.io.text import read_symbols
from kaldiext.io.vocabulary import Vocabulary
from kaldiext.runtime.characters import quote

_BOUNDS = ("<s>", "</s>")


def read_grammar(source: Name, words_txt: Name, warn: Callable[[str], None]) -> _core.Fst:
    """Its back-off arcs have #0 as input. `warn` is told of n-grams that are left out."""
    model, symbols = _core.Arpa(source), read_symbols(words_txt)
    if "#0" not in symbols:
        raise KaldiError(f"{words_txt}: it has no #0, which marks a grammar's back-off arcs")
    words = model.words()
    if reserved := {"#0", "<eps>"}.intersection(words):
        raise KaldiError(f"{source}: {min(reserved)} cannot be a word of the model")
    # A word that is known as it stands keeps its label, whatever else looks like it.
    spelled = Vocabulary(symbols.keys() - set(words), words_txt).match(
        [word for word in words if word not in symbols], source
    )
    labels = [symbols.get(spelled.get(word, word), 0) for word in words]
    unknown = [w for w, label in zip(words, labels, strict=True) if not label and w not in _BOUNDS]
    if len(unknown) + len(_BOUNDS) >= len(words) and unknown:
        raise KaldiError(
            f"{source}: none of its words, such as {quote(unknown[0])}, is in {words_txt}"
        )
    with about(source):
        grammar = model.grammar(np.array(labels, np.int32), symbols["#0"])
    if unknown:
        warn(
            f"{source}: {len(unknown)} of its {len(words)} words are not in {words_txt}, so "
            f"{grammar.unknown} n-grams are left out. The first is {quote(unknown[0])}"
        )
    if grammar.without_history:
        warn(f"{source}: {grammar.without_history} n-grams are left out: their history is missing")
    if grammar.misplaced:
        warn(f"{source}: {grammar.misplaced} n-grams are left out: they have <s> or </s> inside")
    return grammar.fst
