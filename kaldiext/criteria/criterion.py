"""Criteria: from scored lattices and their references to an objective and signed weights."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, KaldiError

AccuracyName: TypeAlias = Literal["phone", "phone-frame", "state", "state-frame", "word"]

_ACCURACIES = {
    None: _core.Accuracy.NONE,
    "phone": _core.Accuracy.PHONE,
    "word": _core.Accuracy.WORD,
    "phone-frame": _core.Accuracy.PHONE_FRAME,
    "state": _core.Accuracy.STATE,
    "state-frame": _core.Accuracy.STATE_FRAME,
}


@dataclass(frozen=True, kw_only=True)
class Criterion:
    """A discriminative training criterion: MMI, or an expected accuracy such as MPE or sMBR.

    A path has probability exp(kappa loglike - lm_scale graph), scaled to sum to one over the
    lattice, where kappa is `acoustic_scale`.

    With an `accuracy`, the objective is the paths' expected accuracy: "phone" is MPE,
    "phone-frame" is Kaldi's MPE, and "state-frame" is sMBR. "state" is sMBR in which each of the
    reference's phones has the same weight, whatever its length. With None it is MMI: kappa times
    the alignment's log-likelihood, less the log of the lattice's total. That leaves out the
    reference's graph cost, which is a constant.
    """

    accuracy: AccuracyName | None = "phone"
    acoustic_scale: float = 0.1
    lm_scale: float = 1.0
    #: Taken off a path's graph cost for each frame whose phone is wrong and is not silence.
    boost: float = 0.0
    #: Boost each frame whose pdf is wrong, instead of each whose phone is wrong.
    boost_states: bool = False
    #: A hypothesised silence earns no accuracy and no boost.
    silence_phones: Collection[int] = ()
    #: Frame accuracies: a right frame of silence earns accuracy after all.
    count_silence: bool = False
    #: Frame accuracies: any silence matches any other, and earns accuracy.
    one_silence_class: bool = False
    #: Maps each phone to the class that is compared, such as its base phone. Empty compares ids.
    phone_map: Mapping[int, int] = field(default_factory=dict)
    #: MMI: ignore frames where the lattice lacks the reference's transition-id.
    drop_frames: bool = False

    def __post_init__(self) -> None:
        if self.accuracy not in _ACCURACIES:
            names = ", ".join(map(repr, _ACCURACIES))
            raise KaldiError(f"the accuracy must be one of {names}, not {self.accuracy!r}")
        if not (
            self.acoustic_scale > 0
            and np.isfinite(self.acoustic_scale + self.lm_scale + self.boost)
        ):
            raise KaldiError("the acoustic scale must be positive, and all scales finite")


def accuracy_measure(
    criterion: Criterion,
    transitions: _core.TransitionModel,
    max_silence_error: float = 0.0,
    lexicon: _core.Lexicon | None = None,
) -> _core.AccuracyMeasure:
    """Return the part of a criterion that is compiled into lattices: arc accuracies and boosts.

    The formula of the phone accuracy is Timeline::accuracy, in csrc/criteria/phones.h.
    """
    if criterion.accuracy == "word" and lexicon is None:
        raise KaldiError(
            "the word accuracy needs a lang folder and transcripts, as the stages have"
        )
    return _core.AccuracyMeasure(
        transitions,
        _ACCURACIES[criterion.accuracy],
        criterion.boost,
        criterion.boost_states,
        max_silence_error,
        criterion.count_silence,
        criterion.one_silence_class,
        list(criterion.silence_phones),
        list(criterion.phone_map.items()),
        lexicon,
    )


@dataclass(frozen=True)
class Weights:
    """A criterion's objectives and (frame, pdf) weights on a batch. No weight includes kappa."""

    objectives: Array  #: The objective of each utterance.
    numerator: Array  #: The positive part of each (frame, pdf) pair's weight.
    denominator: Array
    slots: Array  #: Weights by (frame, transition-id); for MMI, the denominator's alone.

    @property
    def signed(self) -> Array:
        """Each pair's numerator less its denominator, which is d objective / d (kappa loglike)."""
        return self.numerator - self.denominator


def apply_criterion(
    criterion: Criterion, batch: _core.LatticeBatch, loglikes: Array, cancel: bool = True
) -> Weights:
    """Run forward-backward on lattices that were compiled for this criterion.

    `loglikes` has an unscaled log-likelihood for each (frame, pdf) pair of the batch. For minimum
    error, a pair's weight is the sum over the paths through it of P(path) * (accuracy - mean
    accuracy); its positive part is the numerator and its negative part the denominator. For MMI,
    the numerator is 1 on the alignment and the denominator is the lattice's posterior, and `cancel`
    takes off what the two share.
    """
    kappa = criterion.acoustic_scale
    run = batch.forward_backward_double if loglikes.dtype == np.float64 else batch.forward_backward
    log_totals, objectives, slots = run(loglikes, kappa, criterion.lm_scale)
    if criterion.accuracy is None:
        firsts = batch.slot_offsets[:-1]
        reference = loglikes[batch.pair_of_slot[firsts]].astype(np.float64)
        if criterion.drop_frames:  # As in Kaldi, the lattice's mean stands in on a dropped frame.
            expected = np.add.reduceat(slots * loglikes[batch.pair_of_slot], firsts)
            reference = np.where(slots[firsts].astype(np.float32) == 0, expected, reference)
        objectives = kappa * np.add.reduceat(reference, batch.frame_offsets[:-1]) - log_totals
    return Weights(objectives, *batch.pair_weights(slots, cancel, criterion.drop_frames), slots)


def rebalance(frames: Array, numerator: Array, denominator: Array) -> tuple[Array, Array]:
    """Scale each frame's positive and negative weights to their mean total, so that they cancel.

    A frame with weights of one sign only gets none (the fMPE paper's section 4.1).
    """
    positive, negative = np.bincount(frames, numerator), np.bincount(frames, denominator)
    mean = np.where((positive > 0) & (negative > 0), (positive + negative) / 2, 0)
    up, down = (
        (mean / np.maximum(total, 1e-30)).astype(np.float32) for total in (positive, negative)
    )
    return numerator * up[frames], denominator * down[frames]
