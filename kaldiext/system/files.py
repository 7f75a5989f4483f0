"""Reading a transform of any kind, and one iteration's system."""

import os
from pathlib import Path

from kaldiext import _core
from kaldiext.base import KaldiError, Name
from kaldiext.features.stack import Stack, stack
from kaldiext.features.transform import FORMAT, VERSION, Transform
from kaldiext.fmpe.transform import Fmpe
from kaldiext.io.bundle import Bundle, contents
from kaldiext.io.text import read_text, to_int
from kaldiext.models.acoustic import AcousticModel
from kaldiext.models.diagonal import DiagGmm
from kaldiext.neural.beside import Beside
from kaldiext.neural.network import Network
from kaldiext.neural.time_delay import TimeDelay
from kaldiext.system.system import System


def _own_format(source: Name, error: _core.OwnFormat) -> Transform:
    with contents(source):
        bundle = Bundle.parse(error.data, FORMAT, VERSION)
        parts: list[Transform] = []
        for index, header in enumerate(bundle.header["layers"]):
            prefix = f"{index}/"
            arrays = {
                k.removeprefix(prefix): a for k, a in bundle.arrays.items() if k.startswith(prefix)
            }
            kind = header["type"]
            if kind == "beside":  # It takes the input of all that came before it.
                parts = [Beside(stack(*parts), TimeDelay.from_layer(header, arrays))]
            elif kind in ("fmpe", "network"):
                parts.append((Fmpe if kind == "fmpe" else Network).from_layer(header, arrays))
            else:
                raise KaldiError(f"a layer has the unknown type {kind!r}: upgrade kaldiext")
        return parts[0] if len(parts) == 1 else Stack(parts)


def read_transform(source: Name, *, ngselect: int = 2) -> Transform:
    """Read a .fmpe file, in Kaldi's format or ours.

    Kaldi's format does not record `ngselect`, which must be what training used.
    """
    try:
        return Fmpe.from_kaldi(_core.read_fmpe(source), ngselect)
    except _core.OwnFormat as error:
        return _own_format(source, error)


def read_ubm(source: Name) -> DiagGmm:
    """Read a UBM from its own file, or from the first layer of an fMPE transform."""
    try:
        return DiagGmm.read(source)
    except _core.OwnFormat as error:
        transform = _own_format(source, error)
    below = transform.base if isinstance(transform, Beside) else transform
    first = below.parts[0] if isinstance(below, Stack) else below
    if not isinstance(first, Fmpe):
        raise KaldiError(f"{source}: this transform is a network, and has no Gaussians to select")
    return first.ubm


def read_ngselect(folder: Path) -> int | None:
    """Return the number of Gaussians per frame in the folder's ngselect file, or None."""
    path = folder / "ngselect"
    return to_int(read_text(path).strip(), path) if path.exists() else None


def read_system(
    folder: Path, iteration: int | str = "final", ngselect: int | None = None
) -> System:
    """Read N.mdl, and N.fmpe if there is one. `ngselect` defaults to the folder's, or else 2."""
    model, path = AcousticModel.read(folder / f"{iteration}.mdl"), folder / f"{iteration}.fmpe"
    if not os.path.lexists(path):
        if (folder / "final.fmpe").exists():
            raise KaldiError(f"{path}: no such file, though the folder's models take fMPE features")
        return System(model)
    transform = read_transform(path, ngselect=ngselect or read_ngselect(folder) or 2)
    if transform.output_dim != model.gmm.dim:
        raise KaldiError(
            f"{path}: it has dimension {transform.output_dim}, but the model has {model.gmm.dim}"
        )
    return System(model, transform)
