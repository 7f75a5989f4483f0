"""The Gaussian selection tool."""

from typing import Annotated

import numpy as np

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import Array, BadUtterance, Ints, KaldiError, log
from kaldiext.cli.tools.common import Lookup, ToolRun, checked_features
from kaldiext.io.values import pad_rows, unpad_rows
from kaldiext.runtime.options import Range
from kaldiext.runtime.skips import check_length
from kaldiext.system.files import read_ubm


def read_selection(table: Lookup, key: str, frames: int, gaussians: int) -> Ints:
    """Return an utterance's Gaussian selection from a table, checked and padded with -1."""
    offsets, values = table[key]
    check_length(frames, len(offsets) - 1, "the Gaussian selection has")
    if values.max(initial=0) >= gaussians:
        raise KaldiError(
            f"the selection names Gaussian {values.max()}, but the UBM has {gaussians}"
        )
    if not np.diff(offsets).all():
        raise BadUtterance("a frame has no Gaussian selected")
    return pad_rows(offsets, values)


def gmm_gselect(
    model_in: str,
    feature_rspecifier: str,
    gselect_wspecifier: str,
    *,
    n: Annotated[int, "Gaussians to keep on each frame", Range(1)] = 50,
    gselect: Annotated[str, "a table of earlier selections to choose among"] = "",
    write_likes: Annotated[str, "a table to write each utterance's log-likelihood to"] = "",
) -> None:
    """Write the likeliest Gaussians of a UBM on each frame, best first."""
    ubm = read_ubm(model_in)
    with ToolRun() as run:
        earlier = run.lookup(gselect, Kind.INT_ROWS, "Gaussian selection") if gselect else None
        write = run.writer(gselect_wspecifier, "gselect")
        write_loglike = run.writer(write_likes, "float")

        def select(key: str, x: Array) -> tuple[float, int]:
            checked_features(x, ubm.dim, model_in)
            if earlier is None:
                best, _, loglike = _core.select_gaussians(ubm.scorer, ubm.expand(x), n)
            else:
                candidates = read_selection(earlier, key, len(x), ubm.num_gaussians)
                loglikes = _core.selected_loglikes(ubm.gconsts, ubm.parameters, x, candidates)
                order = np.argsort(-loglikes, axis=1, kind="stable")[:, :n]
                best = np.take_along_axis(candidates, order, 1)
                kept = np.take_along_axis(loglikes, order, 1)
                loglike = float(np.logaddexp.reduce(kept, axis=1, dtype=np.float64).sum())
            write(key, unpad_rows(best))
            write_loglike(key, loglike)
            return loglike, len(x)

        loglike, frames = run.totals(feature_rspecifier, Kind.MATRIX, select)
    log.info(f"Average UBM log-likelihood is {loglike / frames:g} over {frames:.0f} frames.")
