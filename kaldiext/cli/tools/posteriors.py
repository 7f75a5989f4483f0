"""Tools that turn lattices into posteriors."""

from typing import Annotated, Literal

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import log
from kaldiext.cli.tools.common import LmScale, SilencePhones, ToolRun
from kaldiext.criteria.criterion import Criterion, accuracy_measure
from kaldiext.criteria.lattices import compile_one, slot_posterior
from kaldiext.io.lattice import OWN_COSTS
from kaldiext.io.text import parse_id_list, read_map, to_int
from kaldiext.models.acoustic import read_transitions
from kaldiext.runtime.options import POSITIVE, NoEffect

AcousticScale = Annotated[float, "scale of the acoustic costs", POSITIVE]
OneSilenceClass = Annotated[bool, "any silence matches any other; tends to cut insertions"]


def lattice_to_post(
    lats_rspecifier: str,
    posts_wspecifier: str,
    loglikes_wspecifier: str = "",
    *,
    acoustic_scale: AcousticScale = 1.0,
    lm_scale: LmScale = 1.0,
) -> None:
    """Write the posterior of each transition-id on each frame."""
    with ToolRun() as run:
        write = run.writer(posts_wspecifier, "posterior")
        write_loglike = run.writer(loglikes_wspecifier, "float")

        def compute(key: str, lattice: _core.Lattice) -> tuple[float, float, int]:
            batch = compile_one(None, lattice)
            (loglike,), (acoustic,), weights = batch.forward_backward(
                OWN_COSTS, acoustic_scale, lm_scale
            )
            write(key, slot_posterior(batch, weights))
            write_loglike(key, float(loglike))
            return loglike, acoustic_scale * acoustic, batch.units[0]

        loglike, acoustic, frames = run.totals(lats_rspecifier, Kind.LATTICE, compute)
    # Kaldi's scripts read this sentence.
    log.info(
        f"Overall average log-like/frame is {loglike / frames:g} over {frames:.0f} frames.  "
        f"Average acoustic like/frame is {acoustic / frames:g}"
    )


def lattice_to_mpe_post(
    model: str,
    ali_rspecifier: str,
    lats_rspecifier: str,
    posts_wspecifier: str,
    *,
    accuracy: Annotated[
        Literal["phone", "phone-frame", "state-frame"],
        "phone is the papers' MPE; Kaldi counts frames",
    ] = "phone-frame",
    acoustic_scale: AcousticScale = 1.0,
    lm_scale: LmScale = 1.0,
    silence_phones: SilencePhones = "",
    one_silence_class: Annotated[
        OneSilenceClass, NoEffect("it is for the frame accuracies", lambda o: o.accuracy == "phone")
    ] = False,
    phone_map: Annotated[
        str,
        "a file of phone and class ids, to compare classes such as base phones",
        NoEffect("states are compared", lambda o: o.accuracy == "state-frame"),
    ] = "",
) -> None:
    """Write minimum phone error posteriors, which are signed and lack the acoustic scale."""
    classes = read_map(phone_map) if phone_map else {}
    criterion = Criterion(
        accuracy=accuracy,
        acoustic_scale=acoustic_scale,
        lm_scale=lm_scale,
        silence_phones=parse_id_list(silence_phones, "--silence-phones"),
        one_silence_class=one_silence_class,
        phone_map={to_int(old, phone_map): to_int(new, phone_map) for old, new in classes.items()},
    )
    transitions = read_transitions(model)
    measure = accuracy_measure(criterion, transitions)
    with ToolRun() as run:
        alignments = run.lookup(ali_rspecifier, Kind.INT_VECTOR, "alignment")
        write = run.writer(posts_wspecifier, "posterior")

        def compute(key: str, lattice: _core.Lattice) -> tuple[float, int]:
            batch = compile_one(transitions, lattice, measure, alignments[key])
            _, (correct,), weights = batch.forward_backward(OWN_COSTS, acoustic_scale, lm_scale)
            write(key, slot_posterior(batch, weights))
            return correct, batch.units[0]

        correct, units = run.totals(lats_rspecifier, Kind.LATTICE, compute)
    unit = "phone" if accuracy == "phone" else "frame"
    log.info(
        f"Overall average {unit}-accuracy is {correct / max(units, 1):g} over {units:.0f} {unit}s."
    )


def lattice_to_smbr_post(
    model: str,
    ali_rspecifier: str,
    lats_rspecifier: str,
    posts_wspecifier: str,
    *,
    acoustic_scale: AcousticScale = 1.0,
    lm_scale: LmScale = 1.0,
    silence_phones: SilencePhones = "",
    one_silence_class: OneSilenceClass = False,
) -> None:
    """Write state-level minimum Bayes risk posteriors, which are signed."""
    lattice_to_mpe_post(
        model,
        ali_rspecifier,
        lats_rspecifier,
        posts_wspecifier,
        accuracy="state-frame",
        acoustic_scale=acoustic_scale,
        lm_scale=lm_scale,
        silence_phones=silence_phones,
        one_silence_class=one_silence_class,
    )
