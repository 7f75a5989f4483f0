"""Building HCLG. kaldifst composes, determinises and minimises, and the core does the rest."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kaldiext import _core
from kaldiext._core import Fst, Kind, TransitionModel, Tree
from kaldiext.base import KaldiError, Name, about


def read_fst(source: Name) -> Fst:
    """Read an FST in OpenFst's vector or const format."""
    fst: Fst = _core.read_object(source, Kind.FST)
    return fst


class _Library:
    """Wraps kaldifst. FSTs pass to and from it as files, which is far quicker than arc by arc."""

    def __init__(self, work: Path) -> None:
        import kaldifst

        self.functions, self._path = kaldifst, work / "passing.fst"

    def give(self, fst: Fst) -> Any:
        """Convert one of the core's FSTs to kaldifst's type."""
        fst.write(self._path, constant=False)
        return self.functions.StdVectorFst.read(str(self._path))

    def take(self, fst: Any) -> Fst:
        """Convert one of kaldifst's FSTs to the core's type."""
        fst.write(str(self._path))
        return read_fst(self._path)

    def determinize(self, fst: Any) -> None:
        """Determinise in place, with a size limit, as an undeterminisable FST grows for ever."""
        cause = "(do the lexicon and the grammar have their disambiguation symbols?)"
        limit = min(20 * fst.num_states + 100_000, 2**31 - 1)
        try:
            stopped = self.functions.determinize_star(fst, max_states=limit, use_log=True)
        except RuntimeError:
            stopped = True
        if stopped or fst.num_states > limit:
            raise KaldiError(f"the graph cannot be determinised {cause}")


def missing_words(lexicon: Fst, grammar: Fst) -> list[int]:
    """Return the ids of the grammar's words that have no pronunciation in the lexicon."""
    said = np.append(lexicon.arrays().arcs[:, 2], 0)
    return np.setdiff1d(grammar.arrays().arcs[:, 1], said).tolist()


def build_graph(
    lexicon: Fst,
    grammar: Fst,
    disambiguators: Sequence[int],
    tree: Tree,
    transitions: TransitionModel,
    work: Path,
    transition_scale: float = 1.0,
    self_loop_scale: float = 0.1,
    without_word: int | None = None,
) -> Fst:
    """Build HCLG from L_disambig.fst and G.fst, leaving out any paths with `without_word`.

    `work` is a folder for temporary files.
    """
    library = _Library(work)
    fsts = library.functions
    left, right = library.give(lexicon), library.give(grammar)
    fsts.arcsort(left, "olabel")
    fsts.arcsort(right, "ilabel")
    graph = fsts.StdVectorFst(fsts.compose(left, right))
    del left, right
    if not graph.num_states:
        raise KaldiError("the lexicon can say none of the grammar's sentences")
    library.determinize(graph)
    fsts.minimize_encoded(graph)
    ours = library.take(graph)
    ours.push_evenly()

    context = tree.context_width, tree.central_position
    graph, labels = fsts.compose_context(list(disambiguators), *context, library.give(ours))
    ours = library.take(graph)
    if without_word is not None and not (ours := ours.without_word(without_word)).num_states:
        raise KaldiError("no sentence is left without the unknown word")

    with about("the lexicon, the tree and the model"):
        graph = library.give(ours.with_hmms(labels, tree, transitions, transition_scale))
    del ours
    library.determinize(graph)
    graph = library.give(library.take(graph).without_local_epsilons(transitions.num_ids))
    fsts.minimize_encoded(graph)
    return library.take(graph).with_self_loops(transitions, self_loop_scale, reorder=True)
