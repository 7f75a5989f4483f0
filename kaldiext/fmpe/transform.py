"""The fMPE transform."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, KaldiError, Name
from kaldiext.features.transform import Frames, Layer, Transform, new_token
from kaldiext.fmpe.selection import Clusters, Selector
from kaldiext.fmpe.stats import FmpeStats, Wanted
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.mixtures import frozen

#: Kaldi's default, and the fMPE paper's second layout: nine contexts that reach eight frames.
KALDI_CONTEXTS = (
    "0,1.0:-1,1.0:1,1.0:-2,0.5;-3,0.5:2,0.5;3,0.5:-4,0.5;-5,0.5:4,0.5;5,0.5:"
    "-6,0.333;-7,0.333;-8,0.333:6,0.333;7,0.333;8,0.333"
)
#: The paper's first layout (section 3.3).
SEVEN_CONTEXTS = (
    "0,1.0:-1,0.5;-2,0.5:1,0.5;2,0.5:-3,0.333;-4,0.333;-5,0.333:3,0.333;4,0.333;5,0.333:"
    "-6,0.25;-7,0.25;-8,0.25;-9,0.25:6,0.25;7,0.25;8,0.25;9,0.25"
)
_GMM_FIELDS = ("offsets", "gconsts", "weights", "means_invvars", "inv_vars")


def feature_cholesky(ubm: DiagGmm) -> Array:
    """Return the Cholesky factor of the covariance of all the data that the UBM describes."""
    means, variances = ubm.moments()
    weights = ubm.weights / ubm.weights.sum(dtype=np.float64)
    centred = means - weights @ means
    covariance = (weights * centred.T) @ centred + np.diag(weights @ variances)
    return np.linalg.cholesky(covariance).astype(np.float32)


class Fmpe(Transform):
    """The fMPE transform, which adds offsets projected from a UBM's Gaussian posteriors.

    y(t) = x(t) + C sum over contexts of M h(t + offset): the fMPE paper's equation 2.

    h holds, for the `ngselect` likeliest Gaussians of the UBM, the posterior times
    [(x - mean) / deviation, post_scale]. `projection` is M transposed, with dim + 1 rows for each
    Gaussian and dim columns for each context. A new transform has M = 0.
    """

    offset_features = True  # If not, h is the scaled posterior alone.
    context_weights: Array | None = None  # Trained, in place of `contexts`: see fmpe/context.h.

    def __init__(
        self,
        ubm: DiagGmm,
        *,
        contexts: str = KALDI_CONTEXTS,
        post_scale: float = 5.0,
        ngselect: int = 2,
    ) -> None:
        self._set(Selector(ubm, ngselect), contexts, post_scale, feature_cholesky(ubm))

    def _set(
        self,
        selector: Selector,
        contexts: str,
        post_scale: float,
        scale: Array,
        projection: Array | None = None,
    ) -> None:
        self.selector, self.scale, self.token = selector, scale.astype(np.float32), new_token()
        self.contexts = contexts
        self.post_scale = float(np.float32(post_scale))
        shape = self._kernel.shape
        self.projection = frozen(_core.zeros(*shape) if projection is None else projection)
        if self.projection.shape != shape or scale.shape != (self.dim, self.dim):
            raise KaldiError(
                f"the projection is {self.projection.shape}, but its UBM and contexts need {shape}"
            )

    @classmethod
    def design(
        cls,
        selector: Selector,
        contexts: str,
        post_scale: float,
        scale: Array,
        offset_features: bool,
        reach: int,
    ) -> "Fmpe":
        """Return a transform with M = 0, and with options that the constructor does not offer.

        `scale` is C. With a `reach` in frames, the contexts are trained, and start as `contexts`.
        """
        self = cls.__new__(cls)
        self.offset_features = offset_features
        if reach:
            taps, dim = _core.parse_contexts(contexts), selector.ubm.dim
            reach = max(reach, *(abs(offset) for _, offset, _ in taps))
            self.context_weights = _core.zeros(2 * reach + 1, dim * (taps[-1].context + 1))
            for context, offset, weight in taps:
                self.context_weights[reach + offset, context * dim : (context + 1) * dim] += weight
        self._set(selector, contexts, post_scale, scale)
        return self

    @property
    def ubm(self) -> DiagGmm:
        return self.selector.ubm

    @property
    def dim(self) -> int:
        return self.ubm.dim

    @property
    def fits_kaldi(self) -> bool:
        """Whether Kaldi's .fmpe format can hold this transform."""
        return (
            self.offset_features and self.context_weights is None and self.selector.clusters is None
        )

    @cached_property
    def _kernel(self) -> _core.Projection:
        means, variances = self.ubm.moments()
        trained = self.context_weights is not None
        return _core.Projection(
            means, variances**-0.5, self.post_scale, self.contexts, self.offset_features, trained
        )

    @cached_property
    def _rounded(self) -> _core.RoundedProjection:
        return self._kernel.round(self.projection)

    @cached_property
    def is_identity(self) -> bool:
        return not (self.projection[:64].any() or self.projection.any())

    def replaced(self, **changes: Any) -> "Fmpe":
        """Return a copy with the given attributes changed, and a new cache token."""
        result = copy.copy(self)
        vars(result).update(changes, token=new_token())
        frozen(result.projection)
        return result

    def selecting(self, ngselect: int) -> "Fmpe":
        """Return a copy that selects `ngselect` Gaussians on each frame."""
        return self.replaced(selector=replace(self.selector, count=ngselect, token=new_token()))

    def project(self, frames: Frames) -> Array:
        """Return M h for each frame, before the scale C: (frames, dim), summed over contexts.

        With trained contexts it is (frames, contexts * dim), and is not yet summed.
        """
        rounded = self._rounded if frames.may_round else None
        return self._kernel.apply(
            self.projection, rounded, frames.x, frames.offsets, *self.selector.select(frames)
        )

    def offsets_for(self, frames: Frames) -> Array:
        raw = self.project(frames)
        if self.context_weights is not None:
            raw = _core.collapse_contexts(raw, self.context_weights, frames.offsets, self.dim)
        return _core.splice_and_project(raw, 0, 0, self.scale.T, ())

    def new_stats(self, wanted: Wanted = "parts") -> FmpeStats:
        """Return empty statistics for `accumulate_gradient`."""
        stats = FmpeStats.zeros(self.projection.shape, self.dim, wanted)
        if self.context_weights is not None:
            stats.contexts = FmpeStats.zeros(self.context_weights.shape, self.dim)
        return stats

    def accumulate_gradient(self, frames: Frames, gradient: Array, stats: FmpeStats) -> None:
        """Take dF/dy, (frames, dim), back through the transform, and add dF/dM to `stats`.

            dF/dM = sum over frames and contexts of h(t + offset) (C' dF/dy(t))'

        The sign and the scale are those of `gradient`. The same sum over absolute values is added
        too, because it sets each element's learning rate. So is the gradient of any trained
        contexts.
        """
        raw = _core.splice_and_project(gradient, 0, 0, self.scale, ())
        if self.context_weights is not None and stats.contexts:
            if not self.is_identity:
                z = self.project(frames)
                _core.accumulate_context_gradient(z, raw, frames.offsets, stats.contexts.gradient)
                _core.accumulate_context_gradient(
                    np.abs(z, out=z), abs(raw), frames.offsets, stats.contexts.magnitude
                )
            raw = _core.collapse_contexts_back(raw, self.context_weights, frames.offsets)
        totals = stats.gradient, stats.magnitude, stats.squares, stats.counts
        self._kernel.accumulate(
            frames.x, frames.offsets, *self.selector.select(frames), raw, *totals, frames.may_round
        )

    @classmethod
    def from_kaldi(cls, parts: _core.FmpeFile, ngselect: int) -> "Fmpe":
        """Build the transform from the contents of Kaldi's .fmpe file, which lacks `ngselect`."""
        ubm, contexts, post_scale, projection, scale = parts
        self = cls.__new__(cls)
        selector = Selector(DiagGmm.from_arrays(ubm), ngselect)
        self._set(selector, contexts, post_scale, scale, projection)
        return self

    def write(self, target: Name, *, binary: bool = True) -> None:
        if not self.fits_kaldi:
            return super().write(target, binary=binary)
        parts = self.contexts, self.post_scale, self.projection, self.scale
        _core.write_fmpe(target, self.ubm.arrays(), *parts, binary)

    def stored_layers(self) -> list[Layer]:
        clusters = self.selector.clusters
        header = {"type": "fmpe", "contexts": self.contexts, "post_scale": self.post_scale}
        header |= {"ngselect": self.selector.count, "offset_features": self.offset_features}
        arrays: dict[str, Array] = {"projection": self.projection, "scale": self.scale}
        arrays |= _gmm_arrays("ubm", self.ubm)
        if self.context_weights is not None:
            arrays["context_weights"] = self.context_weights
        if clusters:
            header["searched"] = clusters.searched
            arrays["cluster_offsets"] = clusters.offsets
            arrays |= _gmm_arrays("centres", clusters.centres)
        return [(header, arrays)]

    @classmethod
    def from_layer(cls, header: dict[str, Any], arrays: dict[str, Array]) -> "Fmpe":
        """Rebuild the transform from the header and arrays that `stored_layers` gave."""
        clusters = None
        if "searched" in header:
            centres = _gmm("centres", arrays)
            clusters = Clusters(centres, arrays["cluster_offsets"], int(header["searched"]))
        self = cls.__new__(cls)
        self.offset_features = bool(header["offset_features"])
        self.context_weights = arrays.get("context_weights")
        selector = Selector(_gmm("ubm", arrays), int(header["ngselect"]), clusters)
        contexts, post_scale = header["contexts"], header["post_scale"]
        self._set(selector, contexts, post_scale, arrays["scale"], arrays["projection"])
        return self

    def __repr__(self) -> str:
        rows, columns = self.projection.shape
        return f"<Fmpe: {self.ubm.num_gaussians} Gaussians, projection {rows} x {columns}>"


def _gmm_arrays(name: str, gmm: DiagGmm) -> dict[str, Array]:
    arrays = dict(zip(_GMM_FIELDS, gmm.arrays(), strict=True))
    arrays["gconsts"] = np.nan_to_num(gmm.gconsts)  # Minus infinity, for a weight of zero.
    return {f"{name}.{field}": array for field, array in arrays.items()}


def _gmm(name: str, arrays: dict[str, Array]) -> DiagGmm:
    return DiagGmm.from_arrays(tuple(arrays[f"{name}.{field}"] for field in _GMM_FIELDS))
