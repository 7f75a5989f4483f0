"""An acoustic model: transitions, and a mixture for each pdf."""

from dataclasses import dataclass

from kaldiext import _core
from kaldiext._core import TransitionModel
from kaldiext.base import KaldiError, Name
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.mixtures import Mixtures


@dataclass(frozen=True, eq=False)
class AcousticModel:
    """What a .mdl file holds."""

    transitions: TransitionModel
    gmm: Mixtures

    def __post_init__(self) -> None:
        if self.transitions.num_pdfs != self.gmm.num_pdfs:
            raise KaldiError(
                f"the transition model has {self.transitions.num_pdfs} pdfs, "
                f"but there are {self.gmm.num_pdfs} GMMs"
            )

    @classmethod
    def read(cls, source: Name) -> "AcousticModel":
        transitions, arrays = _core.read_model(source)
        return cls(transitions, DiagGmm._from_arrays(arrays))

    def write(self, target: Name, *, binary: bool = True) -> None:
        _core.write_model(target, self.transitions, diagonal(self.gmm)._arrays(), binary)


def diagonal(gmm: Mixtures) -> DiagGmm:
    if not isinstance(gmm, DiagGmm):
        raise KaldiError("this needs a diagonal-covariance model, not a SPAM model")
    return gmm


def read_transitions(source: Name) -> TransitionModel:
    """The transition model that starts any kind of model file."""
    return _core.read_transitions(source)
