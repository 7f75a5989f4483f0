"""Tools that make alignments, and that read phones and pdfs off them."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import Array, Ints, KaldiError, log
from kaldiext.cli.tools.common import ToolRun, checked_features
from kaldiext.experiment.graphs import graph_compiler
from kaldiext.io.text import write_text
from kaldiext.models.acoustic import AcousticModel, read_transitions
from kaldiext.runtime.options import POSITIVE, NoEffect, Threads
from kaldiext.scoring.ctm import time_digits
from kaldiext.search.aligning import (
    SelfLoopScale,
    TransitionScale,
    ViterbiOptions,
    align,
    frame_loglikes,
)


def compile_train_graphs(
    tree_in: str,
    model_in: str,
    lexicon_fst_in: str,
    transcriptions_rspecifier: str,
    graphs_wspecifier: str,
    *,
    read_disambig_syms: Annotated[str, "a list of the lexicon's disambiguation symbols"] = "",
    transition_scale: TransitionScale = 0.0,
    self_loop_scale: SelfLoopScale = 0.0,
    reorder: Annotated[bool, "put each self-loop after its state's forward transition"] = True,
    batch_size: Annotated[int, "", NoEffect("graphs are made one at a time")] = 250,
    rm_eps: Annotated[bool, "", NoEffect("it would change no path", lambda o: o.rm_eps)] = False,
) -> None:
    """Make each transcript's graph for alignment, by default without transition costs."""
    transitions = read_transitions(model_in)
    compiler = graph_compiler(tree_in, transitions, lexicon_fst_in, read_disambig_syms)
    with ToolRun() as run:
        write = run.writer(graphs_wspecifier, Kind.FST)

        def compile_one(key: str, words: Ints) -> None:
            write(key, compiler.compile(words, transition_scale, self_loop_scale, reorder))

        run.all(transcriptions_rspecifier, Kind.INT_VECTOR, compile_one)


@dataclass(frozen=True, kw_only=True)
class GmmAlignOptions(ViterbiOptions):
    write_per_frame_acoustic_loglikes: Annotated[str, "a table for each frame's score"] = ""
    num_threads: Threads = 0


def gmm_align_compiled(
    model_in: str, graphs_rspecifier: str, feature_rspecifier: str, alignments_wspecifier: str,
    scores_wspecifier: str = "", *, options: GmmAlignOptions,
) -> None:  # fmt: skip
    """Align features with their graphs, to which it adds the model's transition costs."""
    model = AcousticModel.read(model_in)

    def work(graph: _core.Fst, x: Array) -> tuple[_core.Alignment, Array]:
        graph.add_transition_costs(
            model.transitions, options.transition_scale, options.self_loop_scale
        )
        return align(graph, model, checked_features(x, model.gmm.dim, model_in), options), x

    with ToolRun(options.num_threads) as run:
        features = run.lookup(feature_rspecifier, Kind.MATRIX, "features")
        write = run.writer(alignments_wspecifier, "alignment")
        write_score = run.writer(scores_wspecifier, "float")
        write_frames = run.writer(options.write_per_frame_acoustic_loglikes, "vector")
        cost, frames, retried = 0.0, 0, 0
        for key, (found, x) in run.on_threads(graphs_rspecifier, Kind.FST, work, features):
            if found.retried:
                log.warning(f"utterance {key!r} needed the retry beam, {options.retry_beam:g}")
            write(key, found.ids)
            write_score(key, -found.cost)
            if options.write_per_frame_acoustic_loglikes:
                write_frames(key, frame_loglikes(model, x, found.ids))
            cost += found.cost
            frames += len(found.ids)
            retried += found.retried
    loglike = -cost / options.acoustic_scale / frames
    log.info(f"Overall log-likelihood per frame is {loglike:g} over {frames} frames.")
    log.info(f"Retried {retried} out of {run.done + len(run.skips)} utterances.")


def ali_to_phones(
    model: str,
    alignments_rspecifier: str,
    phones_wspecifier: str,
    *,
    per_frame: Annotated[bool, "write each frame's phone"] = False,
    write_lengths: Annotated[bool, "write each phone with its number of frames"] = False,
    ctm_output: Annotated[bool, "write a CTM file, not a table"] = False,
    frame_shift: Annotated[
        float,
        "seconds between frames",
        POSITIVE,
        NoEffect("it is for --ctm-output", lambda o: not o.ctm_output),
    ] = 0.01,
) -> None:
    """Write the phones of each alignment."""
    if per_frame + write_lengths + ctm_output > 1:
        raise KaldiError("give only one of --per-frame, --write-lengths and --ctm-output")
    transitions, digits = read_transitions(model), time_digits(frame_shift)
    lines: list[str] = []
    with ToolRun() as run:
        kind = Kind.INT_PAIRS if write_lengths else Kind.INT_VECTOR
        write = run.writer("" if ctm_output else phones_wspecifier, kind)

        def convert(key: str, ids: Ints) -> None:
            phones, starts, ends = _core.phone_times(transitions, ids).T
            lengths = ends - starts
            if ctm_output:
                rows = zip(starts * frame_shift, lengths * frame_shift, phones, strict=True)
                lines.extend(f"{key} 1 {a:.{digits}f} {b:.{digits}f} {c}\n" for a, b, c in rows)
            elif write_lengths:
                write(key, np.column_stack([phones, lengths]))
            else:
                write(key, np.repeat(phones, lengths) if per_frame else phones)

        run.all(alignments_rspecifier, Kind.INT_VECTOR, convert)
    if ctm_output:
        write_text(phones_wspecifier, "".join(lines))


def ali_to_pdf(model: str, alignments_rspecifier: str, pdfs_wspecifier: str) -> None:
    """Write each frame's pdf, counting from 0."""
    transitions = read_transitions(model)
    pdfs = transitions.pdfs
    with ToolRun() as run:
        write = run.writer(pdfs_wspecifier, "alignment")

        def convert(key: str, ids: Ints) -> None:
            _core.check_transition_ids(transitions, ids)
            write(key, pdfs[ids])

        run.all(alignments_rspecifier, Kind.INT_VECTOR, convert)
