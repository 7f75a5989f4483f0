"""A Network, as something that PyTorch can train."""

import numpy as np
import torch

from kaldiext.base import Array, KaldiError
from kaldiext.features.transform import Frames
from kaldiext.neural.network import Network, window_rows


def check_device(name: str) -> None:
    """Raise KaldiError unless PyTorch can use the named device."""
    try:
        torch.zeros(1, device=name)
    except (RuntimeError, AssertionError) as error:
        raise KaldiError(f"--device {name}: {str(error).splitlines()[0]}") from None


class Trainable(torch.nn.Module):
    """A Network as a PyTorch module, for training.

    The module divides its inputs by `spread`, which a Network has folded into its first layer.
    """

    def __init__(self, network: Network, spread: Array, dropout: float, device: str) -> None:
        super().__init__()
        self._context = network.context
        self._activation = network.activation
        self._dropout = dropout
        self._device = torch.device(device)
        self._spread = spread.astype(np.float32)
        self._tiled = np.tile(self._spread, 2 * network.context + 1)[:, None]
        weights = [w * self._tiled if i == 0 else w for i, (w, _) in enumerate(network.layers)]
        self.weights = torch.nn.ParameterList(torch.tensor(w, device=device) for w in weights)
        self.biases = torch.nn.ParameterList(
            torch.tensor(b, device=device) for _, b in network.layers
        )

    def tensor(self, array: Array) -> torch.Tensor:
        """Return the array as a tensor on the module's device."""
        return torch.from_numpy(array).to(self._device)

    def inputs(self, frames: Frames) -> tuple[torch.Tensor, torch.Tensor]:
        """Return `forward`'s arguments: the scaled features, and each frame's window of rows."""
        windows = window_rows(frames.offsets, self._context)
        return self.tensor(frames.x / self._spread), self.tensor(windows)

    def forward(self, x: torch.Tensor, windows: torch.Tensor) -> torch.Tensor:
        values = x.index_select(0, windows.reshape(-1)).reshape(len(windows), -1)
        for index, (weights, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            if index:
                values = torch.tanh(values) if self._activation == "tanh" else torch.relu(values)
                # One mask for a run of frames costs almost nothing.
                if self.training and self._dropout:
                    keep = torch.rand(values.shape[1], device=self._device) >= self._dropout
                    weights = weights * (keep / (1 - self._dropout))[:, None]
            values = torch.addmm(bias, values, weights)
        return values

    def export(self) -> Network:
        """Return the current weights as a Network, which needs no PyTorch."""
        weights, biases = (
            [p.detach().cpu().numpy() for p in group] for group in (self.weights, self.biases)
        )
        weights[0] = weights[0] / self._tiled
        return Network(list(zip(weights, biases, strict=True)), self._context, self._activation)
