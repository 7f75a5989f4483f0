"""Tools for features and transcripts."""

from itertools import chain
from typing import Annotated, Any, Literal

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import Array, KaldiError
from kaldiext.cli.tools.common import Binary, ToolRun
from kaldiext.io.tables import Index, entries, is_table
from kaldiext.io.text import by_first_word
from kaldiext.io.transcripts import part_key
from kaldiext.io.vocabulary import Vocabulary
from kaldiext.runtime.characters import INVISIBLE, quote, split_at_spaces
from kaldiext.runtime.options import NoEffect, Range
from kaldiext.scoring.filters import Transcripts
from kaldiext.scoring.wer import Errors, count_errors, report


def _writes_text(o: Any) -> bool:
    table = is_table(o.feats_out)
    return "t" in o.feats_out.partition(":")[0].split(",") if table else not o.binary


def copy_feats(
    feats_in: str,
    feats_out: str,
    *,
    binary: Annotated[
        Binary,
        NoEffect("a table's specifier says that, as in ark,t:", lambda o: is_table(o.feats_out)),
    ] = True,
    compress: Annotated[
        bool,
        "write compressed matrices",
        NoEffect("text has no compression", lambda o: o.compress and _writes_text(o)),
    ] = False,
    compression_method: Annotated[
        int,
        "Kaldi's methods 1 to 7; 1 chooses by size",
        Range(1, 7),
        NoEffect("it is for --compress=true", lambda o: not o.compress),
    ] = 1,
    write_num_frames: Annotated[str, "a table to write each matrix's length to"] = "",
    htk_in: Annotated[bool, "the input is in HTK's format"] = False,
    sphinx_in: Annotated[
        bool,
        "the input is in Sphinx's format",
        NoEffect("--htk-in overrides it", lambda o: o.htk_in and o.sphinx_in),
    ] = False,
) -> None:
    """Copy a table of matrices, or one matrix, and change its format."""
    kind = Kind.HTK_MATRIX if htk_in else Kind.SPHINX_MATRIX if sphinx_in else Kind.MATRIX
    method = compression_method if compress else 0
    if not (is_table(feats_in) or is_table(feats_out)):
        if write_num_frames:
            raise KaldiError("--write-num-frames is for tables, not single files")
        single = _core.read_object(feats_in, kind)
        _core.write_object(feats_out, single, Kind.MATRIX, binary, method)
        return
    with ToolRun() as run:
        write = run.writer(feats_out, "matrix", compress=method)
        write_length = run.writer(write_num_frames, "int")

        def copy(key: str, matrix: Array) -> None:
            write(key, matrix)
            write_length(key, len(matrix))

        run.all(feats_in, kind, copy)


def _read_both(ref_in: str, hyp_in: str) -> tuple[Transcripts, Transcripts]:
    """Read the references and the hypotheses, matching each side's odd spellings to the other's.

    There is no words.txt here to match them to.
    """
    index, rows, hypotheses = Index(hyp_in, Kind.TOKENS), [], {}
    for key, words in entries(ref_in, Kind.TOKENS):
        # A blank that sticks to the key is told from part of it by which of the two is there.
        bare = next(iter(split_at_spaces(INVISIBLE.sub(" ", key))), key)
        for name in dict.fromkeys((bare, key)):
            if (found := index.find(name)) is not None:
                hypotheses[name] = found
        rows.append(part_key([key, *words], hypotheses))
    index.finish()
    references = by_first_word(rows, ref_in)
    spoken = Vocabulary(chain.from_iterable(hypotheses.values()), hyp_in)
    references = spoken.clean(references, ref_in)
    written = Vocabulary(chain.from_iterable(references.values()), ref_in)
    return references, written.clean(hypotheses, hyp_in)


def compute_wer(
    ref_rspecifier: str,
    hyp_rspecifier: str,
    *,
    mode: Annotated[
        Literal["strict", "present", "all"],
        "a reference with no hypothesis is an error (strict), left out (present) or all "
        "deleted (all)",
    ] = "strict",
    text: Annotated[bool, "", NoEffect("Kaldi's program ignores it too")] = False,
) -> None:
    """Print the word error rate of hypotheses against references."""
    references, hypotheses = _read_both(ref_rspecifier, hyp_rspecifier)
    errors = Errors()
    for key, reference in references.items():
        if key not in hypotheses:
            if mode == "strict":
                raise KaldiError(
                    f"{hyp_rspecifier}, key {quote(key)}: there is no hypothesis, and --mode is "
                    "strict"
                )
            errors += Errors(absent=1)
        if key in hypotheses or mode == "all":
            errors += count_errors(reference, hypotheses.get(key, []))
    if not errors.sentences:
        raise KaldiError(f"{hyp_rspecifier}: no utterance of {ref_rspecifier} has a hypothesis")
    print(report(errors), end="")
