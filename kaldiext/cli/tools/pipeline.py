"""Tools that turn stored features into a model's input: CMVN, deltas, splicing and transforms."""

from collections.abc import Callable
from typing import Annotated

import numpy as np

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import Array, BadUtterance, KaldiError, about, log
from kaldiext.cli.tools.common import Binary, ToolRun
from kaldiext.features.cmvn import CmvnOptions, cmvn_stats, normaliser
from kaldiext.features.context import DeltaOptions, SpliceOptions
from kaldiext.features.pipeline import affine, check_values
from kaldiext.io.tables import entries, is_table, write_object
from kaldiext.runtime.options import NoEffect, ignore
from kaldiext.runtime.skips import check_length


def _convert(run: ToolRun, source: str, target: str, change: Callable[[str, Array], Array]) -> None:
    write = run.writer(target, "matrix")

    def convert(key: str, x: Array) -> None:
        if not x.size:
            raise BadUtterance("the features are empty")
        write(key, change(key, x))

    run.all(source, Kind.MATRIX, convert)


def _matrices(
    run: ToolRun, source: str, kind: Kind, what: str, utt2spk: str
) -> Callable[[str], Array]:
    """Return a function that gives an utterance's matrix, from a table or a one-matrix file."""
    if is_table(source):
        return run.lookup(source, kind, what, utt2spk).__getitem__
    if utt2spk:
        raise KaldiError(f"--utt2spk is given, but {source} is one file and not a table")
    matrix = _core.read_object(source, kind)
    return lambda key: matrix


def compute_cmvn_stats(
    feats_rspecifier: str,
    stats_out: str,
    *,
    spk2utt: Annotated[str, "a table of each speaker's utterances, to sum over"] = "",
    weights: Annotated[str, "a table with a weight for each frame"] = "",
    binary: Annotated[
        Binary, NoEffect("a table's specifier says that", lambda o: is_table(o.stats_out))
    ] = True,
) -> None:
    """Sum features for CMVN: by utterance or speaker into a table, or all into one file."""
    if spk2utt and not is_table(stats_out):
        raise KaldiError(f"--spk2utt is given, but {stats_out} is one file and not a table")
    rows = entries(spk2utt, Kind.TOKENS) if spk2utt else iter(())
    speakers = {key: speaker for speaker, keys in rows for key in keys}
    totals: dict[str, Array] = {}
    with ToolRun() as run:
        table = run.lookup(weights, Kind.VECTOR, "weights") if weights else None
        write = run.writer(stats_out if is_table(stats_out) else "", Kind.DOUBLE_MATRIX)

        def add(key: str, x: Array) -> None:
            if spk2utt and key not in speakers:
                raise BadUtterance(f"it has no speaker in {spk2utt}")
            check_values(x)
            own = table[key] if table else np.ones(len(x))
            check_length(len(x), len(own), "the weights have")
            stats = cmvn_stats(x, own)
            if is_table(stats_out) and not spk2utt:
                return write(key, stats)
            total = totals.setdefault(speakers.get(key, ""), np.zeros_like(stats))
            if total.shape != stats.shape:
                raise KaldiError("its dimension is not that of the features before it")
            total += stats

        run.all(feats_rspecifier, Kind.MATRIX, add)
        for speaker in dict.fromkeys(speakers.values()):
            if speaker in totals:
                write(speaker, totals[speaker])
            else:
                log.warning(f"speaker {speaker!r} has no features in {feats_rspecifier}")
    if not is_table(stats_out):
        write_object(stats_out, totals[""], "double-matrix", binary=binary)


def apply_cmvn(
    cmvn_stats_in: str, feats_rspecifier: str, feats_wspecifier: str, *, options: CmvnOptions
) -> None:
    """Normalise features by a table of statistics, or by one file of them."""
    with ToolRun() as run:
        if not options.norm_means:
            ignore(options, "the features are only copied", "skip_dims", "reverse")
            return _convert(run, feats_rspecifier, feats_wspecifier, lambda key, x: x)
        stats = _matrices(run, cmvn_stats_in, Kind.DOUBLE_MATRIX, "statistics", options.utt2spk)

        def normalise(key: str, x: Array) -> Array:
            own = stats(key)
            with about(cmvn_stats_in):
                return _core.normalise(x, *normaliser(own, options))

        _convert(run, feats_rspecifier, feats_wspecifier, normalise)


def add_deltas(feats_rspecifier: str, feats_wspecifier: str, *, options: DeltaOptions) -> None:
    """Append each frame's derivatives in time."""
    with ToolRun() as run:
        _convert(run, feats_rspecifier, feats_wspecifier, lambda key, x: options.apply(x))


def splice_feats(feats_rspecifier: str, feats_wspecifier: str, *, options: SpliceOptions) -> None:
    """Join each frame with those around it."""
    with ToolRun() as run:
        _convert(run, feats_rspecifier, feats_wspecifier, lambda key, x: options.apply(x))


def transform_feats(
    transform_in: str,
    feats_rspecifier: str,
    feats_wspecifier: str,
    *,
    utt2spk: Annotated[str, "a table of speakers, if the transforms are theirs"] = "",
) -> None:
    """Multiply features by one linear or affine transform, or by those of a table."""
    with ToolRun() as run:
        matrices = _matrices(run, transform_in, Kind.MATRIX, "transform", utt2spk)
        _convert(run, feats_rspecifier, feats_wspecifier, lambda key, x: affine(x, matrices(key)))
