"""Criteria: from scored lattices and their references to an objective and signed weights."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, KaldiError

AccuracyName: TypeAlias = Literal["phone", "phone-frame", "state-frame"]

_ACCURACIES = {
    None: _core.Accuracy.NONE,
    "phone": _core.Accuracy.PHONE,
    "phone-frame": _core.Accuracy.PHONE_FRAME,
    "state-frame": _core.Accuracy.STATE_FRAME,
}


@dataclass(frozen=True, kw_only=True)
class Criterion:
    """What training maximises. A path has probability exp(kappa loglike - lm_scale graph), scaled
    to sum to one over the lattice, where kappa is `acoustic_scale`.

    With an `accuracy`, the objective is the paths' expected accuracy: "phone" is MPE,
    "phone-frame" is Kaldi's MPE, and "state-frame" is sMBR. With None it is MMI: kappa times the
    alignment's log-likelihood, less the log of the lattice's total. That leaves out the
    reference's graph cost, which is a constant.
    """

    accuracy: AccuracyName | None = "phone"
    acoustic_scale: float = 0.1
    lm_scale: float = 1.0
    #: Taken off a path's graph cost for each frame whose phone is wrong and is not silence.
    boost: float = 0.0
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


def make_judge(
    criterion: Criterion, transitions: _core.TransitionModel, max_silence_error: float = 0.0
) -> _core.Judge:
    """The part of a criterion that is compiled into the lattices."""
    return _core.Judge(
        transitions,
        _ACCURACIES[criterion.accuracy],
        criterion.boost,
        max_silence_error,
        criterion.count_silence,
        criterion.one_silence_class,
        list(criterion.silence_phones),
        list(criterion.phone_map.items()),
    )


@dataclass(frozen=True)
class Weights:
    """A criterion's result on a batch. Neither the weights nor the slots include kappa."""

    objectives: Array  #: For each utterance.
    numerator: Array  #: For each pair, not negative.
    denominator: Array
    slots: Array  #: As forward-backward gives them: for MMI, the denominator alone.

    @property
    def signed(self) -> Array:
        """d objective / d (kappa loglike), for each pair."""
        return np.asarray(self.numerator - self.denominator)


def weigh(
    criterion: Criterion, batch: _core.LatticeBatch, loglikes: Array, cancel: bool = True
) -> Weights:
    """Apply the criterion, which the batch was compiled for, to each pair's log-likelihood."""
    kappa = criterion.acoustic_scale
    log_totals, objectives, slots = batch.forward_backward(loglikes, kappa, criterion.lm_scale)
    if criterion.accuracy is None:
        firsts = batch.slot_offsets[:-1]
        reference = loglikes[batch.pair_of_slot[firsts]].astype(np.float64)
        if criterion.drop_frames:  # As in Kaldi, the lattice's mean stands in on a dropped frame.
            expected = np.add.reduceat(slots * loglikes[batch.pair_of_slot], firsts)
            reference = np.where(slots[firsts].astype(np.float32) == 0, expected, reference)
        objectives = kappa * np.add.reduceat(reference, batch.frame_offsets[:-1]) - log_totals
    return Weights(objectives, *batch.pair_weights(slots, cancel, criterion.drop_frames), slots)
