"""Tools that read lattices, and write lattices or their best paths."""

from typing import Annotated

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import KaldiError, log
from kaldiext.cli.tools.common import (
    AcousticScale,
    LmScale,
    SilencePhones,
    ToolRun,
    WordPrinter,
    WordSymbolTable,
    checked_features,
)
from kaldiext.criteria.criterion import Criterion, accuracy_measure
from kaldiext.criteria.lattices import compile_one, rescore_batch
from kaldiext.io.tables import entries
from kaldiext.io.text import parse_id_list, read_fields
from kaldiext.models.acoustic import AcousticModel, read_transitions
from kaldiext.runtime.characters import as_seen, split_at_spaces
from kaldiext.runtime.options import FRACTION, NoEffect


def lattice_copy(
    lattice_rspecifier: str,
    lattice_wspecifier: str,
    *,
    write_compact: Annotated[bool, "write compact lattices, not state-level ones"] = True,
    include: Annotated[str, "copy only the keys that start this file's lines"] = "",
    exclude: Annotated[str, "leave out the keys that start this file's lines"] = "",
    ignore_missing: Annotated[bool, "succeed even if nothing is copied"] = False,
) -> None:
    """Copy lattices, and change their format."""
    if include and exclude:
        raise KaldiError("give --include or --exclude, not both")
    firsts = [line[0] for line in read_fields(include or exclude)] if include or exclude else []
    listed = {*firsts, *(as_seen(word) for first in firsts for word in split_at_spaces(first)[:1])}
    with ToolRun() as run:
        write = run.writer(lattice_wspecifier, "lattice", compact=write_compact)
        for key, lattice in entries(lattice_rspecifier, Kind.LATTICE):
            if (key in listed or as_seen(key) in listed) == bool(include):
                write(key, lattice)
                run.done += 1
        log.info(f"Done copying {run.done} lattices.")
        if not (run.done or ignore_missing):
            raise KaldiError(f"{lattice_rspecifier}: no lattice was copied")


def lattice_best_path(
    lattice_rspecifier: str,
    transcriptions_wspecifier: str = "",
    alignments_wspecifier: str = "",
    *,
    acoustic_scale: AcousticScale = 1.0,
    lm_scale: LmScale = 1.0,
    word_symbol_table: WordSymbolTable = "",
) -> None:
    """Write the words and the alignment of each lattice's best path."""
    show = WordPrinter(word_symbol_table)
    with ToolRun() as run:
        write_words = run.writer(transcriptions_wspecifier, "alignment")
        write_ids = run.writer(alignments_wspecifier, "alignment")

        def search(key: str, lattice: _core.Lattice) -> tuple[float, float, int]:
            words, ids, graph, acoustic = lattice.best_path(lm_scale, acoustic_scale)
            write_words(key, words)
            write_ids(key, ids)
            show(key, words)
            return lm_scale * graph, acoustic_scale * acoustic, len(ids)

        graph, acoustic, frames = run.totals(lattice_rspecifier, Kind.LATTICE, search)
    graph, acoustic = graph / max(frames, 1), acoustic / max(frames, 1)
    log.info(
        f"Overall cost per frame is {graph + acoustic:g} = {graph:g} [graph] + {acoustic:g} "
        f"[acoustic] over {frames:.0f} frames."
    )


def lattice_boost_ali(
    model: str,
    lats_rspecifier: str,
    ali_rspecifier: str,
    lats_wspecifier: str,
    *,
    b: Annotated[float, "taken off the graph cost for each frame whose phone is wrong"] = 0.05,
    silence_phones: SilencePhones = "",
    max_silence: Annotated[
        float,
        "what a wrong frame of silence counts for",
        FRACTION,
        NoEffect("there are no --silence-phones", lambda o: not o.silence_phones),
    ] = 0.0,
) -> None:
    """Favour each lattice's wrong paths, for boosted MMI."""
    transitions = read_transitions(model)
    silence = parse_id_list(silence_phones, "--silence-phones")
    criterion = Criterion(accuracy=None, boost=b, silence_phones=silence)
    measure = accuracy_measure(criterion, transitions, max_silence)
    with ToolRun() as run:
        alignments = run.lookup(ali_rspecifier, Kind.INT_VECTOR, "alignment")
        write = run.writer(lats_wspecifier, "lattice")

        def boost(key: str, lattice: _core.Lattice) -> None:
            if b:
                _core.boost_lattice(transitions, measure, alignments[key], lattice)
            write(key, lattice)

        run.all(lats_rspecifier, Kind.LATTICE, boost)


def gmm_rescore_lattice(
    model_in: str,
    lattice_rspecifier: str,
    feature_rspecifier: str,
    lattice_wspecifier: str,
    *,
    old_acoustic_scale: Annotated[float, "keep the old acoustic costs at this scale"] = 0.0,
) -> None:
    """Replace the lattices' acoustic costs with a model's."""
    model = AcousticModel.read(model_in)
    with ToolRun() as run:
        features = run.lookup(feature_rspecifier, Kind.MATRIX, "features")
        write = run.writer(lattice_wspecifier, "lattice")

        def rescore(key: str, lattice: _core.Lattice) -> None:
            x = checked_features(features[key], model.gmm.dim, model_in)
            batch = compile_one(model.transitions, lattice, num_frames=len(x))
            rescore_batch(batch, [lattice], model.gmm, x, old_acoustic_scale)
            write(key, lattice)

        run.all(lattice_rspecifier, Kind.LATTICE, rescore)
