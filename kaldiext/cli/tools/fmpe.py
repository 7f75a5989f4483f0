"""Tools that make, train and apply fMPE transforms."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import Array, Ints, KaldiError, about, log
from kaldiext.cli.tools.common import (
    BATCH_FRAMES,
    Binary,
    ToolRun,
    aligned_posterior,
    checked_features,
    checked_posterior,
    signed_pairs,
    sum_files,
)
from kaldiext.cli.tools.selection import read_selection
from kaldiext.criteria.differential import Weighted, direct_differential, whole_differential
from kaldiext.features.pipeline import check_values
from kaldiext.features.transform import Frames, Transform
from kaldiext.fmpe.stats import FmpeStats, describe_checks
from kaldiext.fmpe.transform import KALDI_CONTEXTS, Fmpe
from kaldiext.fmpe.update import step
from kaldiext.models.acoustic import AcousticModel
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.stats import GmmStats
from kaldiext.runtime.options import (
    NOT_NEGATIVE,
    POSITIVE,
    NoEffect,
    Range,
    Threads,
    warn_no_effect,
)
from kaldiext.runtime.parallel import batches, stream, threads
from kaldiext.runtime.skips import check_length
from kaldiext.system.files import read_transform


@dataclass(frozen=True)
class _Utterance:
    """An utterance's features and Gaussian selection, with whatever else the tool reads for it."""

    key: str
    x: Array
    selection: Ints | None
    extra: Any


def _read_fmpe(name: str) -> Fmpe:
    transform = read_transform(name)
    if not (isinstance(transform, Fmpe) and transform.fits_kaldi):
        raise KaldiError(f"{name}: this tool trains only transforms in Kaldi's format")
    return transform


def _read_batches(
    run: ToolRun,
    transform: Transform,
    features_in: str,
    gselect_in: str,
    extra: Callable[[str, int], Any] = lambda key, frames: None,
) -> Iterator[list[_Utterance]]:
    """Read utterances in batches, each with the result of extra(key, number of frames).

    Only a transform in Kaldi's format takes its Gaussian selection from `gselect_in`.
    """
    fmpe = transform if isinstance(transform, Fmpe) and transform.fits_kaldi else None
    selections = None
    if fmpe and gselect_in:
        selections = run.lookup(gselect_in, Kind.INT_ROWS, "Gaussian selection")

    def read(key: str, x: Array) -> _Utterance:
        checked_features(x, transform.dim, "the transform")
        selection = None
        if fmpe and selections:
            selection = read_selection(selections, key, len(x), fmpe.ubm.num_gaussians)
        return _Utterance(key, x, selection, extra(key, len(x)))

    return batches(run.each(features_in, Kind.MATRIX, read), lambda item: len(item.x), BATCH_FRAMES)


def _join(transform: Transform, batch: list[_Utterance]) -> Frames:
    """Join a batch's features, and make the transform use any Gaussian selection read with them."""
    frames = Frames.join([item.x for item in batch])
    selections = [item.selection for item in batch if item.selection is not None]
    if selections and isinstance(transform, Fmpe):
        joined = np.full((len(frames.x), max(each.shape[1] for each in selections)), -1, np.int32)
        for rows, selection in zip(frames.split(joined), selections, strict=True):
            rows[:, : selection.shape[1]] = selection
        transform.selector.impose(frames, joined)
    return frames


def fmpe_init(
    diag_gmm_in: str,
    fmpe_out: str,
    *,
    binary: Binary = True,
    post_scale: Annotated[float, "scale of the posterior beside its offsets"] = 5.0,
    context_expansion: Annotated[
        str, "contexts between colons, each of offset,weight terms between semicolons"
    ] = KALDI_CONTEXTS,
) -> None:
    """Make an fMPE transform of zero from a UBM."""
    fmpe = Fmpe(DiagGmm.read(diag_gmm_in), contexts=context_expansion, post_scale=post_scale)
    fmpe.write(fmpe_out, binary=binary)


def fmpe_apply_transform(
    fmpe_in: str,
    feat_rspecifier: str,
    gselect_rspecifier: str,
    feat_wspecifier: str = "",
    *,
    add_to_features: Annotated[bool, "write x plus the offsets, not the offsets alone"] = True,
    ngselect: Annotated[
        int,
        "Gaussians on each frame, if no selection is given",
        Range(1),
        NoEffect("a selection is given", lambda o: o.feat_wspecifier),
    ] = 2,
    num_threads: Threads = 1,
) -> None:
    """Apply a feature transform.

    <gselect-rspecifier> may be left out, and the Gaussians are then selected here. A transform in
    kaldiext's own format always selects its own.
    """
    if not feat_wspecifier:
        gselect_rspecifier, feat_wspecifier = "", gselect_rspecifier
    transform = read_transform(fmpe_in, ngselect=ngselect)
    if ngselect != 2 and not (isinstance(transform, Fmpe) and transform.fits_kaldi):
        warn_no_effect("ngselect", f"{fmpe_in} records its own")

    def apply(batch: list[_Utterance]) -> list[tuple[_Utterance, Array]]:
        frames = _join(transform, batch)
        y = transform.forward(frames) if add_to_features else transform.offsets_for(frames)
        return list(zip(batch, frames.split(y), strict=True))

    with ToolRun() as run, threads(num_threads):
        write = run.writer(feat_wspecifier, "matrix")
        inputs = _read_batches(run, transform, feat_rspecifier, gselect_rspecifier)
        for done in stream(apply, inputs):
            for item, y in done:
                write(item.key, y)


def gmm_fmpe_acc_stats(
    model_in: str,
    fmpe_in: str,
    feature_rspecifier: str,
    gselect_rspecifier: str,
    posteriors_rspecifier: str,
    fmpe_stats_out: str,
    *,
    binary: Binary = True,
    model_derivative: Annotated[
        str, "from gmm-get-stats-deriv, to add the indirect differential"
    ] = "",
    alignments: Annotated[
        str,
        "a table of the alignments that the ML statistics came from. Without it the positive "
        "posteriors stand in, as in Kaldi, which is right only for MMI without cancelling",
        NoEffect("it is for --model-derivative", lambda o: not o.model_derivative),
    ] = "",
) -> None:
    """Gather fMPE statistics from signed posteriors and the features before the transform."""
    model, fmpe = AcousticModel.read(model_in), _read_fmpe(fmpe_in)
    gmm, transitions = model.gmm, model.transitions
    if fmpe.dim != gmm.dim:
        raise KaldiError(f"{fmpe_in}: it has dimension {fmpe.dim}, but {model_in} has {gmm.dim}")
    derivative = GmmStats.read(model_derivative) if model_derivative else None
    if derivative:
        with about(model_derivative):
            derivative.check_fits(gmm)
    stats, loglike, count = fmpe.new_stats(), 0.0, 0
    with ToolRun() as run:
        posteriors = run.lookup(posteriors_rspecifier, Kind.POSTERIOR, "posteriors")
        references = run.lookup(alignments, Kind.INT_VECTOR, "alignment") if alignments else None

        def extra(key: str, frames: int) -> Any:
            posterior = checked_posterior(posteriors[key], frames, transitions)
            return posterior, references and aligned_posterior(references[key], frames, transitions)

        for batch in _read_batches(run, fmpe, feature_rspecifier, gselect_rspecifier, extra):
            frames = _join(fmpe, batch)
            y = fmpe.forward(frames)
            pairs, positive, negative = signed_pairs(transitions, (item.extra[0] for item in batch))
            scores, signed = gmm.score(pairs, y)[0], positive - negative
            aligned = Weighted(scores, positive)
            if derivative and references:
                pairs, ones, _ = signed_pairs(transitions, (item.extra[1] for item in batch))
                aligned = Weighted(gmm.score(pairs, y)[0], ones)
            direct = direct_differential(gmm, y, [Weighted(scores, signed)])
            checks = frames.x, stats.checks  # Kaldi checks against x, where the paper has y.
            gradient = whole_differential(
                gmm, y, direct, aligned, derivative.sums if derivative else None, checks
            )
            fmpe.accumulate_gradient(frames, gradient, stats)
            loglike, count = loglike + scores.total(signed), count + len(y)
    # Kaldi's scripts read this sentence, by the position of its words.
    log.info(
        f"Overall weighted acoustic likelihood per frame is {loglike / count:g} over "
        f"{count} frames."
    )
    stats.write(fmpe_stats_out, binary)


def fmpe_acc_stats(
    fmpe_in: str,
    feat_rspecifier: str,
    feat_diff_rspecifier: str,
    gselect_rspecifier: str,
    stats_out: str,
    *,
    binary: Binary = True,
) -> None:
    """Gather fMPE statistics from feature gradients.

    A gradient of twice the features' width is the direct differential, then the indirect one.
    """
    fmpe = _read_fmpe(fmpe_in)
    stats = fmpe.new_stats()
    with ToolRun() as run:
        gradients = run.lookup(feat_diff_rspecifier, Kind.MATRIX, "gradient")

        def extra(key: str, frames: int) -> Array:
            gradient: Array = gradients[key]
            check_length(frames, len(gradient), "the gradient has")
            check_values(gradient, "the gradients")
            if gradient.shape[1] not in (fmpe.dim, 2 * fmpe.dim):
                raise KaldiError(
                    f"the gradient has dimension {gradient.shape[1]}, not {fmpe.dim} or twice that"
                )
            return gradient

        for batch in _read_batches(run, fmpe, feat_rspecifier, gselect_rspecifier, extra):
            totals = [item.extra[:, : fmpe.dim].copy() for item in batch]
            for item, total in zip(batch, totals, strict=True):
                if item.extra.shape[1] > fmpe.dim:
                    _core.accumulate_checks(item.x, total, item.extra[:, fmpe.dim :], stats.checks)
                    total += item.extra[:, fmpe.dim :]
            fmpe.accumulate_gradient(_join(fmpe, batch), np.concatenate(totals), stats)
    stats.write(stats_out, binary)


def fmpe_sum_accs(accs_out: str, stats_in: str, *more_stats_in: str, binary: Binary = True) -> None:
    """Add files of fMPE statistics."""
    sum_files(FmpeStats.read, stats_in, *more_stats_in).write(accs_out, binary)


def fmpe_est(
    fmpe_in: str,
    stats_in: str,
    fmpe_out: str,
    *,
    binary: Binary = True,
    learning_rate: Annotated[float, "1 / E in the fMPE paper", POSITIVE] = 0.1,
    l2_weight: Annotated[
        float, "weight of the penalty on the squared parameters", NOT_NEGATIVE
    ] = 100.0,
) -> None:
    """Take one step on an fMPE projection."""
    fmpe, stats = _read_fmpe(fmpe_in), FmpeStats.read(stats_in)
    with about(stats_in):
        if not stats.magnitude.any():
            raise KaldiError("the statistics are of no frames, so there is nothing to update from")
        change = step(fmpe.projection, stats, learning_rate, l2_weight)
    for line in describe_checks(stats):
        log.info(line)
    log.info(f"Objf impr (assuming linear) is {change.improvement:g}")  # Kaldi's scripts read this.
    log.info(f"{100 * change.sign_changes:g}% of matrix elements changed sign.")
    fmpe.replaced(projection=change.new).write(fmpe_out, binary=binary)
