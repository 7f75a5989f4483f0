"""The Muon optimiser (Jordan and others, 2024): momentum, with each step made nearly orthogonal.

PyTorch's own works in bfloat16, which most processors only emulate.
"""

from collections.abc import Iterable

import torch

_MOMENTUM, _ITERATIONS = 0.9, 4
_A, _B, _C = 3.4445, -4.775, 2.0315  # A singular value s becomes A s + B s^3 + C s^5.


def orthogonalised(matrix: torch.Tensor) -> torch.Tensor:
    """Return a matrix with the same singular vectors, and all but the least values near 1."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    x = matrix / (matrix.norm() + 1e-20)
    for _ in range(_ITERATIONS):
        square = x @ x.T
        x = torch.addmm(x, torch.addmm(square, square, square, beta=_B, alpha=_C), x, beta=_A)
    return x


class Muon:
    """An optimiser of weight matrices that orthogonalises each step of Nesterov momentum."""

    def __init__(self, matrices: Iterable[torch.Tensor], weight_decay: float) -> None:
        self._pairs = [(matrix, torch.zeros_like(matrix)) for matrix in matrices]
        self._weight_decay = weight_decay

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Update the matrices in place from their gradients, at the learning rate `rate`."""
        for matrix, mean in self._pairs:
            assert matrix.grad is not None
            mean.lerp_(matrix.grad, 1 - _MOMENTUM)
            direction = orthogonalised(matrix.grad.lerp(mean, _MOMENTUM))
            matrix.mul_(1 - rate * self._weight_decay).sub_(direction, alpha=rate)
