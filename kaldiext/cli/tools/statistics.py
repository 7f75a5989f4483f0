"""Tools that gather and combine GMM statistics."""

from collections.abc import Callable
from typing import Annotated

import numpy as np

from kaldiext._core import Kind
from kaldiext.base import Array, about, log
from kaldiext.cli.tools.common import (
    BATCH_FRAMES,
    Binary,
    Lookup,
    Posterior,
    ToolRun,
    aligned_posterior,
    checked_features,
    checked_posterior,
    signed_pairs,
    sum_files,
)
from kaldiext.models.acoustic import AcousticModel, diagonal
from kaldiext.models.ebw import ismooth, model_stats
from kaldiext.models.stats import MEANS, VARIANCES, WEIGHTS, GmmStats, parse_flags
from kaldiext.runtime.options import NOT_NEGATIVE
from kaldiext.runtime.parallel import batches


def _gather(
    run: ToolRun, model_in: str, features_in: str, table: Lookup, convert: Callable[..., Posterior]
) -> tuple[GmmStats, GmmStats, int]:
    """Return the GMM statistics of the positive and the negative weights, and the frame count."""
    model = AcousticModel.read(model_in)
    gmm, transitions = diagonal(model.gmm), model.transitions
    both, frames = (GmmStats.zeros(gmm), GmmStats.zeros(gmm)), 0
    for stats in both:
        stats.transition_counts = np.zeros(transitions.num_ids + 1)

    def read(key: str, x: Array) -> tuple[Array, Posterior]:
        checked_features(x, gmm.dim, model_in)
        return x, convert(table[key], len(x), transitions)

    utterances = run.each(features_in, Kind.MATRIX, read)
    for batch in batches(utterances, lambda item: len(item[0]), BATCH_FRAMES):
        xs, posteriors = zip(*batch, strict=True)
        pairs, *pair_weights = signed_pairs(transitions, posteriors)
        scores, phi = gmm.score(pairs, np.concatenate(xs))
        ids, signed = (np.concatenate([posterior[i] for posterior in posteriors]) for i in (1, 2))
        for stats, weights, sign in zip(both, pair_weights, (1, -1), strict=True):
            stats.add(scores, weights, phi)
            stats.loglike += scores.total(weights)
            stats.frames += float(weights.sum(dtype=np.float64))
            stats.transition_counts += np.bincount(
                ids, np.maximum(sign * signed, 0), transitions.num_ids + 1
            )
        frames += len(phi[0])
    return *both, frames


def gmm_acc_stats_ali(
    model_in: str,
    feature_rspecifier: str,
    alignments_rspecifier: str,
    stats_out: str,
    *,
    binary: Binary = True,
) -> None:
    """Gather ML statistics along alignments."""
    with ToolRun() as run:
        alignments = run.lookup(alignments_rspecifier, Kind.INT_VECTOR, "alignment")
        stats, _, frames = _gather(run, model_in, feature_rspecifier, alignments, aligned_posterior)
    log.info(
        f"Overall avg like per frame (Gaussian only) = {stats.loglike / frames:g} over "
        f"{frames} frames."
    )
    stats.write(stats_out, binary)


def gmm_acc_stats2(
    model: str,
    feature_rspecifier: str,
    posteriors_rspecifier: str,
    num_stats_out: str,
    den_stats_out: str,
    *,
    binary: Binary = True,
    update_flags: Annotated[str, "the parameters to keep statistics for, from mvwt"] = "mvwt",
) -> None:
    """Gather numerator statistics from positive posteriors, and denominator from negative."""
    flags = parse_flags(update_flags) | WEIGHTS
    with ToolRun() as run:
        posteriors = run.lookup(posteriors_rspecifier, Kind.POSTERIOR, "posteriors")
        num, den, frames = _gather(run, model, feature_rspecifier, posteriors, checked_posterior)
    # Kaldi's scripts read this sentence, by the position of its words.
    log.info(
        "Overall weighted acoustic likelihood per frame was "
        f"{(num.loglike - den.loglike) / frames:g} "
        f"over {frames} frames; average weight per frame was {(num.frames - den.frames) / frames:g}"
    )
    for stats, target in ((num, num_stats_out), (den, den_stats_out)):
        stats.flags = flags | MEANS if flags & VARIANCES else flags
        stats.write(target, binary)


def gmm_sum_accs(stats_out: str, stats_in: str, *more_stats_in: str, binary: Binary = True) -> None:
    """Add files of GMM statistics."""
    total = sum_files(GmmStats.read, stats_in, *more_stats_in)
    total.write(stats_out, binary)
    log.info(f"Summed {1 + len(more_stats_in)} stats, total count {total.frames:g}")


def gmm_ismooth_stats(
    src_in: str,
    dst_stats_in: str,
    stats_out: str,
    *,
    binary: Binary = False,
    tau: Annotated[float, "frames to add to each Gaussian", NOT_NEGATIVE] = 100.0,
    smooth_from_model: Annotated[bool, "<src-in> is a model, not statistics"] = False,
) -> None:
    """I-smooth statistics toward other statistics or toward a model."""
    if smooth_from_model:
        prior = model_stats(diagonal(AcousticModel.read(src_in).gmm))
        stats = GmmStats.read(dst_stats_in)
    else:
        prior = GmmStats.read(src_in)
        stats = prior if src_in == dst_stats_in else GmmStats.read(dst_stats_in)
    with about(src_in):
        smoothed = ismooth(stats, prior, tau)
    smoothed.write(stats_out, binary)
    before, after = stats.occupancy.sum(), smoothed.occupancy.sum()
    log.info(f"Smoothed stats with tau = {tau:g}, count changed from {before:g} to {after:g}")
