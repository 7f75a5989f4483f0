"""Lattice criteria as PyTorch losses. The C++ kernels compute them, and their gradients, exactly.

This module needs the extra `torch`. Tensors may be on any device; the lattices stay on the CPU.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, KaldiError, about
from kaldiext.criteria import Criterion, make_judge, weigh
from kaldiext.extras import require
from kaldiext.io.lattice import Lattice
from kaldiext.io.values import as_array
from kaldiext.lattice.compile import NO_REFERENCE
from kaldiext.models.acoustic import AcousticModel, diagonal
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.gradient import differential
from kaldiext.models.mixtures import Mixtures
from kaldiext.models.ml import FLOORS, rescale, stats_derivative
from kaldiext.models.stats import GmmStats

require("torch", "torch", "kaldiext.torch")

import torch  # noqa: E402

__all__ = ["LatticeBatch", "gmm_loss", "loglike_loss"]


class LatticeBatch:
    """Lattices and their reference alignments, compiled once for a criterion.

    Criterion(accuracy=None) is MMI, and boosted MMI with a `boost`. The accuracies "phone",
    "phone-frame" and "state-frame" give MPE, MPFE and sMBR.
    """

    def __init__(
        self,
        transitions: _core.TransitionModel,
        lattices: Iterable[Lattice],
        alignments: Iterable[Any],
        criterion: Criterion | None = None,
    ) -> None:
        self.criterion = criterion or Criterion()
        compiler = _core.BatchCompiler(transitions, make_judge(self.criterion, transitions))
        for index, (lattice, alignment) in enumerate(zip(lattices, alignments, strict=True)):
            with about(f"lattice {index} of the batch"):
                compiler.add(
                    lattice._core.copy(), as_array(alignment, 1, integers=True), NO_REFERENCE, -1
                )
        self._core = compiler.finish()
        if not len(self._core):
            raise KaldiError("the batch has no lattices")
        pairs = self._core.pairs
        self._pdfs = np.repeat(np.arange(transitions.num_pdfs), np.diff(pairs.offsets))
        self._num_pdfs = transitions.num_pdfs

    @property
    def lengths(self) -> list[int]:
        """Each utterance's frames."""
        return np.diff(self._core.frame_offsets).tolist()

    @property
    def units(self) -> int:
        """What the loss is usually divided by: reference phones for MPE, and else frames."""
        return int(self._core.units.sum())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_core": self._core.dump()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _core=_core.LatticeBatch.restore(state["_core"]))

    def _join(
        self, values: torch.Tensor | Sequence[torch.Tensor], width: int, what: str
    ) -> torch.Tensor:
        lengths = self.lengths
        if not isinstance(values, torch.Tensor):
            if [len(each) for each in values] != lengths:
                raise KaldiError(
                    f"the {what} have {[len(each) for each in values]} frames, but the lattices "
                    f"have {lengths}"
                )
            values = torch.cat(list(values))
        elif values.ndim == 3 and len(values) == len(lengths) and values.shape[1] >= max(lengths):
            values = torch.cat(
                [padded[:length] for padded, length in zip(values, lengths, strict=True)]
            )
        if values.shape != (sum(lengths), width):
            raise KaldiError(
                f"the {what} have shape {tuple(values.shape)}, but the lattices need "
                f"{(sum(lengths), width)}"
            )
        return values


class _Loss(torch.autograd.Function):
    """Minus an objective that NumPy code gives together with its gradient."""

    @staticmethod
    def forward(
        ctx: Any, values: torch.Tensor, compute: Callable[[Array], tuple[float, Array]]
    ) -> torch.Tensor:
        exact = values.dtype == torch.float64
        array = (
            values.detach()
            .to("cpu", torch.float64 if exact else torch.float32)
            .contiguous()
            .numpy()
        )
        if not np.isfinite(array).all():
            raise KaldiError("the input of the loss holds NaN or infinite values")
        objective, gradient = compute(array)
        ctx.save_for_backward(torch.from_numpy(-gradient).to(values))
        return values.new_tensor(-objective, dtype=torch.float64 if exact else torch.float32)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor, None]:
        return upstream * ctx.saved_tensors[0], None


def _apply(values: torch.Tensor, compute: Callable[[Array], tuple[float, Array]]) -> torch.Tensor:
    return _Loss.apply(values, compute)  # type: ignore[no-untyped-call]


def _pair_loss(pair_loglikes: torch.Tensor, batch: LatticeBatch) -> torch.Tensor:
    def compute(loglikes: Array) -> tuple[float, Array]:
        weights = weigh(batch.criterion, batch._core, loglikes)
        return float(weights.objectives.sum()), batch.criterion.acoustic_scale * weights.signed

    return _apply(pair_loglikes, compute)


def loglike_loss(
    loglikes: torch.Tensor | Sequence[torch.Tensor], batch: LatticeBatch
) -> torch.Tensor:
    """Minus the batch's total objective, for any acoustic model.

    `loglikes` holds each pdf's unscaled log-likelihood, such as log-posterior less log-prior. It is
    (all frames, pdfs), or padded as (utterances, frames, pdfs), or a tensor for each utterance.
    """
    joined = batch._join(loglikes, batch._num_pdfs, "log-likelihoods")
    frames, pdfs = (
        torch.tensor(each, dtype=torch.long, device=joined.device)
        for each in (batch._core.pairs.frames, batch._pdfs)
    )
    return _pair_loss(joined[frames, pdfs], batch)


def _double_loglikes(
    y: torch.Tensor, gmm: DiagGmm, batch: LatticeBatch, origin: torch.Tensor | None
) -> torch.Tensor:
    """Each pair's log-likelihood, in operations that PyTorch differentiates."""
    weights, means, variances = (y.new_tensor(a.copy()) for a in (gmm.weights, *gmm._moments()))
    sizes = np.diff(gmm.offsets).tolist()

    def joint(x: torch.Tensor) -> torch.Tensor:
        distances = (x[:, None] - means) ** 2 / variances
        return weights.log() - (distances + (2 * np.pi * variances).log()).sum(dim=2) / 2

    frames, pdfs = batch._core.pairs.frames, batch._pdfs
    if origin is not None:
        origin, aligned = origin.detach().to(y), y.new_zeros(len(y), gmm.num_pdfs)
        aligned[frames.copy(), pdfs] = y.new_tensor(batch._core.reference_weights())
        mixtures = torch.split(joint(origin), sizes, dim=1)
        gamma = torch.hstack([m.softmax(dim=1) * aligned[:, [j]] for j, m in enumerate(mixtures)])
        counts = gamma.sum(dim=0)[:, None]
        shares, enough = gamma.T / counts.clamp(min=1e-10), counts > FLOORS.occupancy
        old_mean, new_mean = shares @ origin, shares @ y
        old_var, new_var = shares @ origin**2 - old_mean**2, shares @ y**2 - new_mean**2
        scaled = variances * new_var / torch.where(enough, old_var, 1)
        means = torch.where(enough, means + new_mean - old_mean, means)
        variances = torch.where(enough, scaled.clamp(min=FLOORS.variance), variances)
    loglikes = torch.stack([m.logsumexp(dim=1) for m in torch.split(joint(y), sizes, dim=1)], dim=1)
    return loglikes[frames.copy(), pdfs]


def gmm_loss(
    features: torch.Tensor | Sequence[torch.Tensor],
    model: AcousticModel,
    batch: LatticeBatch,
    *,
    indirect_from: torch.Tensor | Sequence[torch.Tensor] | None = None,
) -> torch.Tensor:
    """Minus the batch's total objective under a GMM. `features` is shaped as for loglike_loss.

    With `indirect_from`, the features that the model fits now, the model follows the features:
    each Gaussian with over ten frames in the batch shifts and scales as its ML estimate does
    between the two. The gradient is then the direct plus the indirect differential, and passing
    `features.detach()` gives it at the present model. Pass single precision for speed: float64
    features take a plain dense path through a diagonal model, which is meant for checks.
    """
    gmm, lattices, criterion = model.gmm, batch._core, batch.criterion
    joined = batch._join(features, gmm.dim, "features")
    origin = None if indirect_from is None else batch._join(indirect_from, gmm.dim, "features")

    if joined.dtype == torch.float64:
        return _pair_loss(_double_loglikes(joined, diagonal(gmm), batch, origin), batch)

    def direct(current: Mixtures, y: Array) -> tuple[float, Array, _core.Scores, Array]:
        scores, _ = current._score(lattices.pairs, y)
        weights = weigh(criterion, lattices, scores.loglikes)
        return (
            float(weights.objectives.sum()),
            differential(current, scores, weights.signed, current._w, y),
            scores,
            weights.signed,
        )

    def compute(y: Array) -> tuple[float, Array]:
        if origin is None:
            objective, gradient, *_ = direct(gmm, y)
            return objective, criterion.acoustic_scale * gradient
        before, phi = gmm._score(lattices.pairs, origin.detach().to("cpu", torch.float32).numpy())
        aligned = lattices.reference_weights()
        old, new, signed = (GmmStats.zeros(gmm) for _ in range(3))
        old.add(before, aligned, phi)
        new.add(before, aligned, gmm._expand(y))
        moved = rescale(diagonal(gmm), old, new)
        objective, gradient, scores, weights = direct(moved, y)
        signed.add(scores, weights, gmm._expand(y))
        gradient += differential(gmm, before, aligned, stats_derivative(moved, signed, new), y)
        return objective, criterion.acoustic_scale * gradient

    return _apply(joined, compute)
