"""An acoustic model: transitions, and a mixture for each pdf."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldiext import _core
from kaldiext._core import TransitionModel
from kaldiext.base import Array, KaldiError, Name
from kaldiext.io.bundle import Bundle, contents
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.mixtures import Mixtures
from kaldiext.models.spam import SpamGmm, unpack

_FORMAT, _VERSION = "SPAM model", 1


@dataclass(frozen=True, eq=False)
class AcousticModel:
    """A transition model and a Gaussian mixture for each pdf, as a .mdl file holds them."""

    transitions: TransitionModel
    gmm: Mixtures

    def __post_init__(self) -> None:
        if self.transitions.num_pdfs != self.gmm.num_pdfs:
            raise KaldiError(
                f"the transition model has {self.transitions.num_pdfs} pdfs, "
                f"but there are {self.gmm.num_pdfs} GMMs"
            )

    def loglikes(self, features: Any) -> Array:
        """Return log p(frame | pdf), unscaled, as (frames, pdfs), for features of (frames, dim).

        This is all that a search needs of a model, beside its transitions.
        """
        return self.gmm.loglikes(features)

    @classmethod
    def read(cls, source: Name) -> "AcousticModel":
        """Read Kaldi's diagonal model, binary or text, or our SPAM model."""
        try:
            transitions, arrays = _core.read_model(source)
        except _core.OwnFormat as error:
            return _parse_spam(source, error.data)
        return cls(transitions, DiagGmm.from_arrays(arrays))

    def write(self, target: Name, *, binary: bool = True) -> None:
        """Write the model in Kaldi's format, or a SPAM model in ours, which is always binary."""
        gmm = self.gmm
        if not isinstance(gmm, SpamGmm):
            return _core.write_model(target, self.transitions, diagonal(gmm).arrays(), binary)
        arrays: dict[str, Array] = {
            "transitions": np.frombuffer(_core.transitions_to_bytes(self.transitions), np.uint8),
            "offsets": gmm.offsets,
            "weights": gmm.weights,
            "means": gmm.means,
            "coefficients": gmm.coefficients,
        }
        if gmm.basis is not None:
            arrays["basis"] = gmm.basis
        Bundle(_FORMAT, _VERSION, {}, arrays).write(target)


def _parse_spam(source: Name, data: bytes) -> AcousticModel:
    with contents(source):
        arrays = Bundle.parse(data, _FORMAT, _VERSION).arrays
        means, values, basis = arrays["means"], arrays["coefficients"], arrays.get("basis")
        values = unpack(values, means.shape[1]) if basis is None else values
        transitions = _core.transitions_from_bytes(arrays["transitions"].tobytes())
        return AcousticModel(
            transitions, SpamGmm(arrays["weights"], means, values, basis, arrays["offsets"])
        )


def diagonal(gmm: Mixtures) -> DiagGmm:
    """Return `gmm` as a DiagGmm. Raises KaldiError if it is a SPAM model."""
    if not isinstance(gmm, DiagGmm):
        raise KaldiError("this needs a diagonal-covariance model, not a SPAM model")
    return gmm


def read_transitions(source: Name) -> TransitionModel:
    """Read the transition model that starts any kind of model file."""
    try:
        return _core.read_transitions(source)
    except _core.OwnFormat as error:
        return _parse_spam(source, error.data).transitions
