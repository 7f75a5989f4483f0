"""The fMPE transform."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Name
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.mixtures import frozen
from kaldiext.transforms.base import Frames, Transform, new_token
from kaldiext.transforms.fmpe_stats import FmpeStats
from kaldiext.transforms.selection import Selector

#: Kaldi's default: nine contexts that reach eight frames to either side.
KALDI_CONTEXTS = (
    "0,1.0:-1,1.0:1,1.0:-2,0.5;-3,0.5:2,0.5;3,0.5:-4,0.5;-5,0.5:4,0.5;5,0.5:"
    "-6,0.333;-7,0.333;-8,0.333:6,0.333;7,0.333;8,0.333"
)


def feature_cholesky(ubm: DiagGmm) -> Array:
    """The Cholesky factor of the covariance of all the data that the UBM describes."""
    means, variances = ubm._moments()
    weights = ubm.weights / ubm.weights.sum(dtype=np.float64)
    centred = means - weights @ means
    covariance = (weights * centred.T) @ centred + np.diag(weights @ variances)
    return np.linalg.cholesky(covariance).astype(np.float32)


class Fmpe(Transform):
    """y(t) = x(t) + C sum over contexts of M h(t + offset): the fMPE paper's equation 2.

    h holds, for the `ngselect` likeliest Gaussians of the UBM, the posterior times
    [(x - mean) / deviation, post_scale]. `projection` is M transposed, with dim + 1 rows for each
    Gaussian and dim columns for each context. A new transform has M = 0.
    """

    def __init__(
        self,
        ubm: DiagGmm,
        *,
        contexts: str = KALDI_CONTEXTS,
        post_scale: float = 5.0,
        ngselect: int = 2,
    ) -> None:
        self._selector = Selector(ubm, ngselect)
        self.contexts = contexts
        self.post_scale = float(np.float32(post_scale))
        self._scale = feature_cholesky(ubm)
        self.projection = frozen(_core.zeros(*self._kernel.shape))
        self._token = new_token()

    @property
    def ubm(self) -> DiagGmm:
        return self._selector.ubm

    @property
    def dim(self) -> int:
        return self.ubm.dim

    @property
    def _fits_kaldi(self) -> bool:
        return True

    @cached_property
    def _kernel(self) -> _core.Projection:
        means, variances = self.ubm._moments()
        return _core.Projection(means, variances**-0.5, self.post_scale, self.contexts)

    @cached_property
    def _is_identity(self) -> bool:
        return not (self.projection[:64].any() or self.projection.any())

    def _with(self, **changes: Any) -> "Fmpe":
        """A copy with other attributes."""
        result = copy.copy(self)
        vars(result).pop("_is_identity", None)
        vars(result).update(changes, _token=new_token())
        frozen(result.projection)
        return result

    def _offsets(self, frames: Frames) -> Array:
        selected = self._selector.select(frames)
        raw = self._kernel.apply(self.projection, frames.x, frames.offsets, *selected)
        return _core.splice_and_project(raw, 0, 0, self._scale.T, ())

    def _new_stats(self) -> FmpeStats:
        shape = self.projection.shape
        return FmpeStats(_core.zeros(*shape), _core.zeros(*shape), np.zeros((8, self.dim)))

    def _accumulate(self, frames: Frames, gradient: Array, stats: FmpeStats) -> None:
        """Add dF/dM, given dF/dy."""
        raw = _core.splice_and_project(gradient, 0, 0, self._scale, ())
        selected = self._selector.select(frames)
        self._kernel.accumulate(
            frames.x, frames.offsets, *selected, raw, stats.gradient, stats.magnitude
        )

    @classmethod
    def _from_kaldi(cls, parts: tuple[Any, ...], ngselect: int) -> "Fmpe":
        self = cls.__new__(cls)
        ubm, self.contexts, self.post_scale, projection, self._scale = parts
        self._selector = Selector(DiagGmm._from_arrays(ubm), ngselect)
        self.projection = frozen(projection)
        self._token = new_token()
        return self

    def write(self, target: Name, *, binary: bool = True) -> None:
        parts = self.contexts, self.post_scale, self.projection, self._scale
        _core.write_fmpe(target, self.ubm._arrays(), *parts, binary)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_kernel"}

    def __repr__(self) -> str:
        rows, columns = self.projection.shape
        return f"<Fmpe: {self.ubm.num_gaussians} Gaussians, projection {rows} x {columns}>"
