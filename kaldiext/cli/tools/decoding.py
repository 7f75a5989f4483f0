"""Tools that decode to lattices."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import Array, about, log
from kaldiext.cli.tools.common import ToolRun, WordPrinter, WordSymbolTable, checked_features
from kaldiext.io.tables import is_table
from kaldiext.models.acoustic import AcousticModel, read_transitions
from kaldiext.runtime.options import Threads
from kaldiext.search.decoding import Search, SearchOptions, in_blocks, scored
from kaldiext.search.graphs import read_fst


@dataclass(frozen=True, kw_only=True)
class LatgenOptions(SearchOptions):
    """The options of gmm-latgen-faster and latgen-faster-mapped."""

    word_symbol_table: WordSymbolTable = ""
    num_threads: Threads = 0


def _generate(
    model: str,
    transitions: _core.TransitionModel,
    loglikes: Callable[[Array], Iterable[Array]],
    names: tuple[str, str, str, str, str],
    options: LatgenOptions,
) -> None:
    """Decode each input matrix to a lattice, scoring it with the function `loglikes`."""
    graphs, matrices, lattices, words, alignments = names
    show, scale = WordPrinter(options.word_symbol_table), options.acoustic_scale

    def search_in(fst: _core.Fst) -> Search:
        with about(f"{graphs}, with {model}"):
            return Search(_core.SearchGraph(fst, transitions, strict=False), options)

    def decode(search: Search, matrix: Array) -> tuple[_core.Decoded, list[str]]:
        decoded = search.run(loglikes(matrix))
        return decoded, search.troubles(decoded)

    with ToolRun(options.num_threads) as run:
        if is_table(graphs):
            table = run.lookup(matrices, Kind.MATRIX, "matrix")
            found = run.on_threads(
                graphs, Kind.FST, lambda fst, x: decode(search_in(fst), x), table
            )
        else:
            search = search_in(read_fst(graphs))
            found = run.on_threads(matrices, Kind.MATRIX, lambda x: decode(search, x))
        write = run.writer(lattices, "lattice", compact=options.determinize_lattice)
        write_words, write_ids = (run.writer(each, "alignment") for each in (words, alignments))
        loglike, frames = 0.0, 0
        for key, (decoded, troubles) in found:
            for trouble in troubles:
                log.warning(f"utterance {key!r}: {trouble}")
            best = decoded.lattice.best_path(1.0, scale)
            write(key, decoded.lattice)
            write_words(key, best.words)
            write_ids(key, best.transition_ids)
            show(key, best.words)
            loglike -= best.graph_cost + scale * best.acoustic_cost
            frames += len(best.transition_ids)
    log.info(f"Overall log-likelihood per frame is {loglike / frames:g} over {frames} frames.")


def gmm_latgen_faster(
    model_in: str, fst_in: str, features_rspecifier: str, lattice_wspecifier: str,
    words_wspecifier: str = "", alignments_wspecifier: str = "", *, options: LatgenOptions,
) -> None:  # fmt: skip
    """Decode features to lattices, with one graph or with a table of them."""
    model = AcousticModel.read(model_in)
    names = fst_in, features_rspecifier, lattice_wspecifier, words_wspecifier, alignments_wspecifier

    def loglikes(x: Array) -> Iterable[Array]:
        return scored(model.gmm, checked_features(x, model.gmm.dim, model_in))

    _generate(model_in, model.transitions, loglikes, names, options)


def latgen_faster_mapped(
    trans_model_in: str, fst_in: str, loglikes_rspecifier: str, lattice_wspecifier: str,
    words_wspecifier: str = "", alignments_wspecifier: str = "", *, options: LatgenOptions,
) -> None:  # fmt: skip
    """Decode matrices of log-likelihoods, which have a column for each pdf, to lattices."""
    names = fst_in, loglikes_rspecifier, lattice_wspecifier, words_wspecifier, alignments_wspecifier
    _generate(trans_model_in, read_transitions(trans_model_in), in_blocks, names, options)
