"""Lattice criteria as PyTorch losses. The C++ kernels compute them, and their gradients, exactly.

This module needs the extra `torch`. Tensors may be on any device; the lattices stay on the CPU.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, KaldiError, about
from kaldiext.criteria.criterion import Criterion, accuracy_measure, apply_criterion
from kaldiext.criteria.differential import Weighted, direct_differential, whole_differential
from kaldiext.criteria.lattices import NO_REFERENCE
from kaldiext.io.lattice import Lattice
from kaldiext.io.values import as_array
from kaldiext.models.acoustic import AcousticModel, diagonal
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.ml import FLOORS, rescale, stats_derivative
from kaldiext.models.stats import GmmStats
from kaldiext.runtime.extras import require

require("torch", "torch", "kaldiext.torch")

import torch  # noqa: E402

__all__ = ["LatticeBatch", "gmm_loss", "loglike_loss"]


class LatticeBatch:
    """A batch of lattices and their reference alignments, compiled once for a criterion.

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
        compiler = _core.BatchCompiler(transitions, accuracy_measure(self.criterion, transitions))
        for index, (lattice, alignment) in enumerate(zip(lattices, alignments, strict=True)):
            with about(f"lattice {index} of the batch"):
                compiler.add(
                    lattice.core.copy(), as_array(alignment, 1, integers=True), NO_REFERENCE, -1
                )
        self.core = compiler.finish()
        if not len(self.core):
            raise KaldiError("the batch has no lattices")
        pairs = self.core.pairs
        self.pdfs = np.repeat(np.arange(transitions.num_pdfs), np.diff(pairs.offsets))
        self.num_pdfs = transitions.num_pdfs

    @property
    def lengths(self) -> list[int]:
        """The number of frames in each utterance."""
        return np.diff(self.core.frame_offsets).tolist()

    @property
    def units(self) -> int:
        """The loss's usual divisor: the number of reference phones for MPE, else of frames."""
        return int(self.core.units.sum())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"core": self.core.dump()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, core=_core.LatticeBatch.restore(state["core"]))

    def join(
        self, values: torch.Tensor | Sequence[torch.Tensor], width: int, what: str
    ) -> torch.Tensor:
        """Return per-frame values as one (all frames, `width`) tensor, checking their shape.

        They may come joined, padded or as one tensor per utterance. `what` names them in errors.
        """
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
    """An autograd function that negates an objective which NumPy code gives with its gradient."""

    @staticmethod
    def forward(
        ctx: Any, values: torch.Tensor, compute: Callable[[Array], tuple[float, Array]]
    ) -> torch.Tensor:
        dtype = torch.float64 if values.dtype == torch.float64 else torch.float32
        array = values.detach().to("cpu", dtype).contiguous().numpy()
        if not np.isfinite(array).all():
            raise KaldiError("the input of the loss holds NaN or infinite values")
        objective, gradient = compute(array)
        ctx.save_for_backward(torch.from_numpy(-gradient).to(values))
        return values.new_tensor(-objective, dtype=dtype)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor, None]:
        return upstream * ctx.saved_tensors[0], None


def _apply(values: torch.Tensor, compute: Callable[[Array], tuple[float, Array]]) -> torch.Tensor:
    return _Loss.apply(values, compute)  # type: ignore[no-untyped-call]


def _pair_loss(pair_loglikes: torch.Tensor, batch: LatticeBatch) -> torch.Tensor:
    """Return the loss, given the log-likelihood of each (frame, pdf) pair in the lattices."""

    def compute(loglikes: Array) -> tuple[float, Array]:
        weights = apply_criterion(batch.criterion, batch.core, loglikes)
        return float(weights.objectives.sum()), batch.criterion.acoustic_scale * weights.signed

    return _apply(pair_loglikes, compute)


def loglike_loss(
    loglikes: torch.Tensor | Sequence[torch.Tensor], batch: LatticeBatch
) -> torch.Tensor:
    """Return minus the batch's total objective, given any acoustic model's log-likelihoods.

    `loglikes` holds each pdf's unscaled log-likelihood, such as log-posterior less log-prior. It is
    (all frames, pdfs), or padded as (utterances, frames, pdfs), or a tensor for each utterance.
    """
    joined = batch.join(loglikes, batch.num_pdfs, "log-likelihoods")
    frames, pdfs = (
        torch.tensor(each, dtype=torch.long, device=joined.device)
        for each in (batch.core.pairs.frames, batch.pdfs)
    )
    return _pair_loss(joined[frames, pdfs], batch)


def _double_loglikes(
    y: torch.Tensor, gmm: DiagGmm, batch: LatticeBatch, origin: torch.Tensor | None
) -> torch.Tensor:
    """Return each (frame, pdf) pair's log-likelihood, by operations that PyTorch differentiates.

    With `origin`, the Gaussians first follow the change of features from `origin` to `y`.
    """
    weights, means, variances = (y.new_tensor(a.copy()) for a in (gmm.weights, *gmm.moments()))
    sizes = np.diff(gmm.offsets).tolist()

    def joint(x: torch.Tensor) -> torch.Tensor:
        distances = (x[:, None] - means) ** 2 / variances
        return weights.log() - (distances + (2 * np.pi * variances).log()).sum(dim=2) / 2

    frames, pdfs = batch.core.pairs.frames, batch.pdfs
    if origin is not None:
        origin, aligned = origin.detach().to(y), y.new_zeros(len(y), gmm.num_pdfs)
        aligned[frames.copy(), pdfs] = y.new_tensor(batch.core.reference_weights())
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
    """Return minus the batch's total objective under a GMM. Shape `features` as for loglike_loss.

    With `indirect_from`, the features that the model fits now, the model follows the features:
    each Gaussian with over ten frames in the batch shifts and scales as its ML estimate does
    between the two. The gradient is then the direct plus the indirect differential, and passing
    `features.detach()` gives it at the present model. Pass single precision for speed: float64
    features take a plain dense path through a diagonal model, which is meant for checks.
    """
    gmm, lattices, criterion = model.gmm, batch.core, batch.criterion
    joined = batch.join(features, gmm.dim, "features")
    origin = None if indirect_from is None else batch.join(indirect_from, gmm.dim, "features")

    if joined.dtype == torch.float64:
        return _pair_loss(_double_loglikes(joined, diagonal(gmm), batch, origin), batch)

    def compute(y: Array) -> tuple[float, Array]:
        moved, aligned, derivative = gmm, None, None
        if origin is not None:
            x = origin.detach().to("cpu", torch.float32).numpy()
            before, phi = gmm.score(lattices.pairs, x)
            aligned = Weighted(before, lattices.reference_weights())
            old, new = GmmStats.zeros(gmm), GmmStats.zeros(gmm)
            old.add(*aligned, phi)
            new.add(*aligned, gmm.expand(y))
            moved = rescale(diagonal(gmm), old, new)
        scores, phi = moved.score(lattices.pairs, y)
        weights = apply_criterion(criterion, lattices, scores.loglikes)
        if origin is not None:
            signed = GmmStats.zeros(gmm)
            signed.add(scores, weights.signed, phi)
            derivative = stats_derivative(diagonal(moved), signed, new)
        direct = direct_differential(moved, y, [Weighted(scores, weights.signed)])
        gradient = whole_differential(gmm, y, direct, aligned, derivative)
        return float(weights.objectives.sum()), criterion.acoustic_scale * gradient

    return _apply(joined, compute)
