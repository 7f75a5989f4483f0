"""Tools that find when the words of lattices are spoken."""

from typing import Annotated

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import BadUtterance, KaldiError, log
from kaldiext.cli.tools.common import AcousticScale, InverseScale, LmScale, ToolRun, chosen_scale
from kaldiext.io.tables import is_table
from kaldiext.io.text import write_text
from kaldiext.models.acoustic import read_transitions
from kaldiext.runtime.options import NOT_NEGATIVE, POSITIVE, NoEffect, Range
from kaldiext.scoring.confusion import network_words
from kaldiext.system.lang import read_word_boundaries

Label = Range(0, 2**31 - 1)


def lattice_align_words(
    word_boundary_file: str,
    model: str,
    lattice_rspecifier: str,
    lattice_wspecifier: str,
    *,
    silence_label: Annotated[int, "the word for arcs of optional silence", Label] = 0,
    partial_word_label: Annotated[int, "the word for phones that end a path unlabelled", Label] = 0,
    reorder: Annotated[bool, "whether self-loops follow their forward transitions"] = True,
    output_error_lats: Annotated[bool, "keep a lattice whose paths end inside words"] = True,
    max_expand: Annotated[
        float,
        "skip a lattice that grows past 1000 states and this factor; 0 is no limit",
        NOT_NEGATIVE,
    ] = 0.0,
    test: Annotated[bool, "", NoEffect("it runs Kaldi's self-test", lambda o: o.test)] = False,
) -> None:
    """Cut the lattices' arcs again, so that each is one word or one silence."""
    transitions, lexicon = read_transitions(model), read_word_boundaries(word_boundary_file)
    labels = silence_label, partial_word_label
    with ToolRun() as run:
        write = run.writer(lattice_wspecifier, "lattice")

        def cut(key: str, lattice: _core.Lattice) -> None:
            limit = int(min(1000 + max_expand * lattice.num_states, 2**62)) if max_expand else 0
            result, whole = _core.cut_at_words(
                transitions, lexicon, lattice, *labels, reorder, limit
            )
            if not whole:
                cause = "a path's words do not fit its phones (is it partial?)"
                if not output_error_lats:
                    raise BadUtterance(cause)
                log.warning(f"utterance {key!r}: {cause}")
            write(key, result)

        run.all(lattice_rspecifier, Kind.LATTICE, cut)


def lattice_to_ctm_conf(
    lattice_rspecifier: str,
    *one_best_and_ctm: str,
    acoustic_scale: AcousticScale = 1.0,
    inv_acoustic_scale: InverseScale = 1.0,
    lm_scale: LmScale = 1.0,
    decode_mbr: Annotated[bool, "choose the words of least expected error"] = True,
    print_silence: Annotated[bool, "give the gaps between words lines too, as word 0"] = False,
    frame_shift: Annotated[float, "seconds between frames", POSITIVE] = 0.01,
    confidence_digits: Annotated[int, "decimal places", Range(0, 17)] = 2,
) -> None:
    """Write words with their times and confidences, from lattices that lattice-align-words cut.

    The last argument is the CTM file. A table of word sequences to start from may come before it.
    """
    if not 1 <= len(one_best_and_ctm) <= 3:
        raise KaldiError(f"expected 2 to 4 arguments, found {len(one_best_and_ctm) + 1}")
    *tables, target = one_best_and_ctm
    if is_table(target):
        raise KaldiError(f"{target}: the CTM is a plain file, such as 1.ctm or -, not a table")
    if len(tables) == 2:
        log.warning(f"{tables[1]} has no effect: the times come from the lattices, as in Kaldi")
    scale, lines = chosen_scale(acoustic_scale, inv_acoustic_scale), []
    with ToolRun() as run:
        starts = run.lookup(tables[0], Kind.INT_VECTOR, "word sequence") if tables else None

        def decode(key: str, lattice: _core.Lattice) -> float:
            words = _core.WordLattice(lattice, None, None).penalised(0.0, lm_scale)
            start = starts[key].tolist() if starts else None
            bins, risk = _core.confusion_network([(words, 1.0)], scale, decode_mbr, start)
            for word, begin, end, confidence in network_words(bins, print_silence):
                numbers = begin * frame_shift, (end - begin) * frame_shift, confidence
                begins, lasts, sure = (f"{each:.{confidence_digits}f}" for each in numbers)
                lines.append(f"{key} 1 {begins} {lasts} {word} {sure}\n")
            return risk

        risk = sum(run.each(lattice_rspecifier, Kind.LATTICE, decode))
    write_text(target, "".join(lines))
    log.info(f"Overall average Bayes Risk per sentence is {risk / run.done:g}")
