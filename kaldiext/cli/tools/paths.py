"""Tools that choose among the paths of lattices, or measure them."""

import zlib
from typing import Annotated

import numpy as np

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import Ints, KaldiError, log
from kaldiext.cli.tools.common import (
    AcousticScale,
    InverseScale,
    ToolRun,
    WordPrinter,
    WordSymbolTable,
    chosen_scale,
)
from kaldiext.io.text import parse_id_list, read_fields, read_symbols
from kaldiext.runtime.options import FRACTION, POSITIVE, NoEffect, Range
from kaldiext.scoring.wer import Errors, count_errors
from kaldiext.search.decoding import Delta, MaxMem, Minimize, narrowed

PruningBeam = Annotated[float, "keep the paths that cost at most this over the best", POSITIVE]
_RANDOM = NoEffect("random paths take no account of costs", lambda o: o.random)


def lattice_prune(
    lattice_rspecifier: str,
    lattice_wspecifier: str,
    *,
    acoustic_scale: AcousticScale = 1.0,
    inv_acoustic_scale: InverseScale = 1.0,
    beam: PruningBeam = 10.0,
) -> None:
    """Keep the arcs that lie on a path within a beam of the best."""
    scale = chosen_scale(acoustic_scale, inv_acoustic_scale)
    with ToolRun() as run:
        write = run.writer(lattice_wspecifier, "lattice")
        run.all(
            lattice_rspecifier,
            Kind.LATTICE,
            lambda key, lattice: write(key, _core.prune(lattice, scale, beam)),
        )


def lattice_determinize_pruned(
    lattice_rspecifier: str,
    lattice_wspecifier: str,
    *,
    acoustic_scale: AcousticScale = 1.0,
    beam: PruningBeam = 10.0,
    write_compact: Annotated[
        bool, "if false, write state-level, with a word's costs on one arc"
    ] = True,
    delta: Delta = 1 / 1024,
    max_mem: MaxMem = 50_000_000,
    max_states: Annotated[int, "narrow the beam to stay near this", Range(-1, 2**62)] = -1,
    max_arcs: Annotated[int, "narrow the beam to stay near this", Range(-1, 2**62)] = -1,
    retry_cutoff: Annotated[
        float, "prune and try again if a limit leaves less than this share of the beam", FRACTION
    ] = 0.5,
    minimize: Minimize = False,
    max_loop: Annotated[int, "", NoEffect("a lattice with a cycle is always refused")] = 0,
) -> None:
    """Keep one path, the best, for each word sequence within a beam."""
    limits = delta, max_mem, max_states, max_arcs, retry_cutoff
    with ToolRun() as run:
        write = run.writer(lattice_wspecifier, "lattice", compact=write_compact)

        def determinize(key: str, lattice: _core.Lattice) -> None:
            result, reached = _core.determinize(lattice, acoustic_scale, beam, *limits)
            if reached < beam:
                log.warning(f"utterance {key!r}: {narrowed(reached, beam)}")
            write(key, result)

        run.all(lattice_rspecifier, Kind.LATTICE, determinize)


def _wildcards(ids: str, names: str, table: str) -> Ints:
    if not names:
        return np.array(parse_id_list(ids, "--wildcard-symbols"), np.int32)
    if ids or not table:
        raise KaldiError("--wildcard-symbols-list needs --word-symbol-table, and no other list")
    symbols, words = read_symbols(table), [word for line in read_fields(names) for word in line]
    if unknown := [word for word in words if word not in symbols]:
        raise KaldiError(f"{names}: {unknown[0]!r} is not in {table}")
    return np.array([symbols[word] for word in words], np.int32)


def lattice_oracle(
    lattice_rspecifier: str,
    reference_rspecifier: str,
    transcriptions_wspecifier: str,
    edit_distance_wspecifier: str = "",
    *,
    word_symbol_table: WordSymbolTable = "",
    wildcard_symbols: Annotated[str, "ids of words that count as no error, as in 1:2"] = "",
    wildcard_symbols_list: Annotated[str, "a file of such words, as words.txt spells them"] = "",
    write_lattices: Annotated[str, "a table for the paths themselves"] = "",
) -> None:
    """Find each lattice's path with the fewest errors, and print the oracle WER."""
    free = _wildcards(wildcard_symbols, wildcard_symbols_list, word_symbol_table)
    show = WordPrinter(word_symbol_table)
    with ToolRun() as run:
        references = run.lookup(reference_rspecifier, Kind.INT_VECTOR, "reference")
        write_words = run.writer(transcriptions_wspecifier, "alignment")
        write_errors = run.writer(edit_distance_wspecifier, "int")
        write_path = run.writer(write_lattices, "lattice")

        def search(key: str, lattice: _core.Lattice) -> Errors:
            path = _core.oracle_path(lattice, reference := references[key], free)
            both = reference, path.best_path(1.0, 1.0).words
            reference, words = (each[(each != 0) & ~np.isin(each, free)] for each in both)
            errors = count_errors(reference.tolist(), words.tolist())
            write_words(key, words)
            write_errors(key, errors.errors)
            write_path(key, path)
            show(f"{key} (oracle)", words)
            return errors

        total = sum(run.each(lattice_rspecifier, Kind.LATTICE, search), Errors())
    log.info(
        f"Overall %WER {total.wer:g} [ {total.errors} / {total.words}, {total.insertions} "
        f"insertions, {total.deletions} deletions, {total.substitutions} substitutions ]"
    )


def lattice_depth(lattice_rspecifier: str, depth_wspecifier: str = "") -> None:
    """Count how many arcs cross a frame, on average."""
    with ToolRun() as run:
        write = run.writer(depth_wspecifier, "float")

        def measure(key: str, lattice: _core.Lattice) -> tuple[int, int]:
            frames = lattice.num_frames()
            write(key, lattice.num_arc_frames / frames if frames else 1.0)
            return lattice.num_arc_frames, frames

        crossings, frames = run.totals(lattice_rspecifier, Kind.LATTICE, measure)
    log.info(f"Overall density is {crossings / max(frames, 1):g} over {frames} frames.")


def lattice_to_nbest(
    lattice_rspecifier: str,
    lattice_wspecifier: str,
    *,
    n: Annotated[int, "paths for each lattice", Range(1, 1_000_000)] = 1,
    acoustic_scale: Annotated[float, "scale of the acoustic costs", _RANDOM] = 1.0,
    lm_scale: Annotated[float, "scale of the graph costs", _RANDOM] = 1.0,
    random: Annotated[bool, "draw the paths at random, with no costs"] = False,
    srand: Annotated[int, "seed", NoEffect("it is for --random", lambda o: not o.random)] = 0,
) -> None:
    """Write each lattice's best paths, as lattices with the keys KEY-1, KEY-2 and so on."""
    with ToolRun() as run:
        write = run.writer(lattice_wspecifier, "lattice")

        def search(key: str, lattice: _core.Lattice) -> None:
            if random:
                paths = _core.random_paths(lattice, n, zlib.crc32(ascii((key, srand)).encode()))
            else:
                paths = _core.best_paths(lattice, lm_scale, acoustic_scale, n)
            for rank, path in enumerate(paths, 1):
                write(f"{key}-{rank}", path)

        run.all(lattice_rspecifier, Kind.LATTICE, search)
