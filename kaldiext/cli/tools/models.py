"""Tools that copy, apply and update models."""

from dataclasses import replace
from typing import Annotated

import numpy as np

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import Array, KaldiError, about, log
from kaldiext.cli.tools.common import Binary, ToolRun, checked_features
from kaldiext.models import ebw, ml
from kaldiext.models.acoustic import AcousticModel, diagonal, read_transitions
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.stats import MEANS, VARIANCES, WEIGHTS, GmmStats, parse_flags
from kaldiext.runtime.options import FRACTION, NOT_NEGATIVE, POSITIVE, NoEffect

MinVariance = Annotated[float, "the floor on variances", POSITIVE]
MinOccupancy = Annotated[float, "a Gaussian with no more frames is left alone", NOT_NEGATIVE]


def _read(
    model_in: str, *stats_in: tuple[str, int]
) -> tuple[AcousticModel, DiagGmm, list[GmmStats]]:
    """Read a model and statistics that must fit it, each given as (file name, required flags)."""
    model = AcousticModel.read(model_in)
    with about(model_in):
        gmm = diagonal(model.gmm)
    stats = [GmmStats.read(name) for name, _ in stats_in]
    for (name, flags), each in zip(stats_in, stats, strict=True):
        with about(name):
            each.check_fits(gmm)
            if flags & ~each.flags:
                raise KaldiError(
                    "the statistics lack the means or variances that this update needs"
                )
    return model, gmm, stats


def _require_data(name: str, *stats: GmmStats) -> None:
    if not any(each.occupancy.any() for each in stats):
        raise KaldiError(
            f"{name}: the statistics are of no frames, so there is nothing to update from"
        )


def gmm_copy(
    model_in: str,
    model_out: str,
    *,
    binary: Binary = True,
    copy_am: Annotated[bool, "the file has GMMs, to be copied"] = True,
    copy_tm: Annotated[bool, "the file has a transition model, to be copied"] = True,
) -> None:
    """Copy a model, and change its format."""
    if copy_am and copy_tm:
        AcousticModel.read(model_in).write(model_out, binary=binary)
    elif copy_am:
        gmm = DiagGmm.from_arrays(_core.read_pdfs(model_in))
        _core.write_model(model_out, None, gmm.arrays(), binary)
    else:
        _core.write_model(model_out, read_transitions(model_in) if copy_tm else None, None, binary)


def gmm_compute_likes(model_in: str, features_rspecifier: str, likes_wspecifier: str) -> None:
    """Write every pdf's log-likelihood on every frame, as latgen-faster-mapped takes them."""
    gmm = AcousticModel.read(model_in).gmm
    with ToolRun() as run:
        write = run.writer(likes_wspecifier, "matrix")

        def compute(key: str, x: Array) -> None:
            write(key, gmm.loglikes(checked_features(x, gmm.dim, model_in)))

        run.all(features_rspecifier, Kind.MATRIX, compute)


def gmm_est_gaussians_ebw(
    model_in: str,
    stats_num_in: str,
    stats_den_in: str,
    model_out: str,
    *,
    binary: Binary = False,
    update_flags: Annotated[str, "m for the means, or mv for the variances too"] = "mv",
    E: Annotated[float, "D is at least E times the denominator count", NOT_NEGATIVE] = 2.0,
    tau: Annotated[float, "frames of smoothing toward the model", NOT_NEGATIVE] = 0.0,
) -> None:
    """Update the means and variances by Extended Baum-Welch."""
    flags = parse_flags(update_flags) & (MEANS | VARIANCES)
    if flags == VARIANCES:
        raise KaldiError("--update-flags: the variances cannot be updated without the means")
    model, gmm, (num, den) = _read(model_in, (stats_num_in, flags), (stats_den_in, 0))
    _require_data(stats_num_in, num, den)
    if den.flags & flags not in (0, flags):  # With only counts, the numerator holds the difference.
        raise KaldiError(f"{stats_den_in}: the statistics lack the variances")
    if flags:
        update = ebw.update_gaussians(
            gmm, num, den, e=E, tau=tau, variances=bool(flags & VARIANCES)
        )
        updated = DiagGmm(gmm.weights, update.means, update.variances, gmm.offsets)
        model = replace(model, gmm=updated)
        count = max(den.occupancy.sum(), 1e-10)
        # Kaldi's scripts read this sentence and the weights', by the position of their words.
        log.info(
            f"Overall auxf impr/frame from Gaussian update is {update.improvement / count:g} "
            f"over {count:g} frames; floored D for {update.raised} Gaussians."
        )
    model.write(model_out, binary=binary)


def gmm_est_weights_ebw(
    model_in: str,
    stats_num_in: str,
    stats_den_in: str,
    model_out: str,
    *,
    binary: Binary = False,
    update_flags: Annotated[str, "nothing is updated unless this has w"] = "w",
    weight_tau: Annotated[float, "frames of smoothing toward the old weights", NOT_NEGATIVE] = 0.0,
    min_num_count_weight_update: Annotated[
        float,
        "with no smoothing, a pdf with fewer frames is left alone",
        NoEffect("--weight-tau is above 0", lambda o: o.weight_tau),
    ] = 10.0,
    min_gaussian_weight: Annotated[float, "the floor on weights", FRACTION] = 1e-5,
) -> None:
    """Update the mixture weights by Extended Baum-Welch."""
    model, gmm, (num, den) = _read(model_in, (stats_num_in, 0), (stats_den_in, 0))
    _require_data(stats_num_in, num, den)
    if parse_flags(update_flags) & WEIGHTS:
        weights, gain = ebw.update_weights(
            gmm.weights,
            gmm.offsets,
            num.occupancy,
            den.occupancy,
            tau=weight_tau,
            min_count=min_num_count_weight_update,
            min_weight=min_gaussian_weight,
        )
        model = replace(model, gmm=DiagGmm(weights, *gmm.moments(), gmm.offsets))
        count = max(num.occupancy.sum() + weight_tau * gmm.num_pdfs, 1e-10)
        log.info(
            f"Overall auxf impr/frame from weight update is {gain / count:g} over {count:g} frames."
        )
    model.write(model_out, binary=binary)


def gmm_get_stats_deriv(
    model_in: str,
    num_stats_in: str,
    den_stats_in: str,
    ml_stats_in: str,
    deriv_out: str,
    *,
    binary: Binary = True,
    min_variance: MinVariance = 0.001,
    min_gaussian_occupancy: MinOccupancy = 10.0,
) -> None:
    """Write the objective's derivative by the ML statistics, for the indirect differential."""
    both = MEANS | VARIANCES
    _, gmm, (num, den, ml_stats) = _read(
        model_in, (num_stats_in, both), (den_stats_in, 0), (ml_stats_in, both)
    )
    floors = ml.Floors(min_variance, min_gaussian_occupancy)
    derivative = ml.stats_derivative(gmm, num.plus(-1, den), ml_stats, floors)
    GmmStats(gmm.offsets, np.zeros(gmm.num_gaussians), derivative).write(deriv_out, binary)


def gmm_est_rescale(
    model_in: str,
    old_stats_in: str,
    new_stats_in: str,
    model_out: str,
    *,
    binary: Binary = True,
    min_variance: MinVariance = 0.001,
    min_gaussian_occupancy: MinOccupancy = 10.0,
) -> None:
    """Shift and scale a model to follow a change of features."""
    both = MEANS | VARIANCES
    model, gmm, (old, new) = _read(model_in, (old_stats_in, both), (new_stats_in, both))
    _require_data(new_stats_in, new)
    floors = ml.Floors(min_variance, min_gaussian_occupancy)
    replace(model, gmm=ml.rescale(gmm, old, new, floors)).write(model_out, binary=binary)
