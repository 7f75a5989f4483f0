"""Reading any transform."""

from kaldiext import _core
from kaldiext.base import Name
from kaldiext.models.diagonal import DiagGmm
from kaldiext.transforms.base import Transform
from kaldiext.transforms.fmpe import Fmpe


def read_transform(source: Name, *, ngselect: int = 2) -> Transform:
    """Read a .fmpe file. Kaldi's format does not record `ngselect`, which must match training."""
    return Fmpe._from_kaldi(_core.read_fmpe(source), ngselect)


def read_ubm(source: Name) -> DiagGmm:
    return DiagGmm.read(source)
