"""Tools for features and transcripts."""

import re
from typing import Annotated, Literal

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import Array, KaldiError
from kaldiext.cli.tools.common import Binary, Run
from kaldiext.io.tables import entries, find
from kaldiext.lattice.wer import Errors, count_errors, report
from kaldiext.options import Range


def copy_feats(
    feats_in: str,
    feats_out: str,
    *,
    binary: Binary = True,
    compress: Annotated[bool, "write compressed matrices"] = False,
    compression_method: Annotated[
        int, "Kaldi's methods 1 to 7; 1 chooses by size", Range(1, 7)
    ] = 1,
    write_num_frames: Annotated[str, "a table to write each matrix's length to"] = "",
    htk_in: Annotated[bool, "the input is in HTK's format"] = False,
    sphinx_in: Annotated[bool, "the input is in Sphinx's format"] = False,
) -> None:
    """Copy a table of matrices, or one matrix, and change its format."""
    kind = Kind.HTK_MATRIX if htk_in else Kind.SPHINX_MATRIX if sphinx_in else Kind.MATRIX
    method = compression_method if compress else 0
    tables = [
        bool(re.match(r"([a-z]+,)*(ark|scp)(,[a-z]+)*:", name)) for name in (feats_in, feats_out)
    ]
    if not any(tables):
        if write_num_frames:
            raise KaldiError("--write-num-frames is for tables, not single files")
        _core.write_object(
            feats_out, _core.read_object(feats_in, kind), Kind.MATRIX, binary, method
        )
        return
    with Run() as run:
        write = run.writer(feats_out, "matrix", compress=method)
        write_length = run.writer(write_num_frames, "int")

        def copy(key: str, matrix: Array) -> None:
            write(key, matrix)
            write_length(key, len(matrix))

        run.all(feats_in, kind, copy)


def compute_wer(
    ref_rspecifier: str,
    hyp_rspecifier: str,
    *,
    mode: Annotated[
        Literal["strict", "present", "all"],
        "a reference with no hypothesis is an error (strict), left out (present) or all "
        "deleted (all)",
    ] = "strict",
    text: Annotated[bool, "no effect, as in Kaldi"] = False,
) -> None:
    """Print the word error rate of hypotheses against references."""
    hypotheses = _core.TableIndex(hyp_rspecifier, Kind.TOKENS, True)
    errors = Errors()
    for key, reference in entries(ref_rspecifier, Kind.TOKENS):
        hypothesis = find(hypotheses, key)
        if hypothesis is None:
            if mode == "strict":
                raise KaldiError(
                    f"{hyp_rspecifier}, key {key!r}: there is no hypothesis, and --mode is strict"
                )
            errors += Errors(absent=1)
        if hypothesis is not None or mode == "all":
            errors += count_errors(reference, hypothesis or [])
    hypotheses.finish()
    if not errors.sentences:
        raise KaldiError(f"{hyp_rspecifier}: no utterance of {ref_rspecifier} has a hypothesis")
    print(report(errors), end="")
