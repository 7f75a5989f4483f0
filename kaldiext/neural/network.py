"""A neural network's offsets, computed without PyTorch."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from kaldiext.base import Array, KaldiError
from kaldiext.features.transform import Frames, Layer, Transform, new_token

ACTIVATIONS = ("tanh", "relu")


def window_rows(offsets: Array, context: int) -> Array:
    """Return each frame's rows within `context` on each side, repeating utterances' edges."""
    lengths = np.diff(offsets)
    first, last = (np.repeat(edge, lengths)[:, None] for edge in (offsets[:-1], offsets[1:] - 1))
    return np.clip(np.arange(offsets[-1])[:, None] + np.arange(-context, context + 1), first, last)


class Network(Transform):
    """A feed-forward network that computes each frame's offset from a window of frames.

    The window is x(t - context) ... x(t + context). Each layer is (weights, bias), with weights of
    (inputs, outputs). All but the last are nonlinear.
    """

    def __init__(
        self, layers: Sequence[tuple[Array, Array]], context: int, activation: str = "tanh"
    ) -> None:
        self.layers = [
            (np.array(w, np.float32, order="C"), np.array(b, np.float32)) for w, b in layers
        ]
        self.context, self.activation, self.token = context, activation, new_token()
        fits = layers and all(w.ndim == 2 and b.shape == w.shape[1:] for w, b in self.layers)
        fits = fits and all(a.shape[1] == len(b) for (a, _), (b, _) in pairwise(self.layers))
        fits = fits and activation in ACTIVATIONS
        if not fits or len(self.layers[0][0]) != (2 * context + 1) * self.dim:
            raise KaldiError("the network's layers do not fit together")

    @classmethod
    def random(
        cls,
        spread: Array,
        context: int,
        width: int,
        depth: int,
        activation: str,
        random: "np.random.Generator",
    ) -> "Network":
        """Return a network with random hidden layers, whose offsets start at zero.

        `spread` is the standard deviation of each feature.
        """
        sizes = [(2 * context + 1) * len(spread), *[width] * depth]
        weights = [random.standard_normal(shape) / np.sqrt(shape[0]) for shape in pairwise(sizes)]
        weights[0] /= np.tile(spread, 2 * context + 1)[:, None]
        weights.append(np.zeros((width, len(spread))))
        return cls([(w, np.zeros(w.shape[1])) for w in weights], context, activation)

    def grown(self, random: "np.random.Generator") -> "Network":
        """Return a copy with one more hidden layer, whose weights start near the identity."""
        width = len(self.layers[-1][0])
        new = np.eye(width) + 0.1 * random.standard_normal((width, width)) / np.sqrt(width)
        *hidden, last = self.layers
        return Network([*hidden, (new, np.zeros(width)), last], self.context, self.activation)

    @property
    def dim(self) -> int:
        return len(self.layers[-1][1])

    def offsets_for(self, frames: Frames) -> Array:
        x, windows = frames.x, window_rows(frames.offsets, self.context)
        result = np.empty_like(x)
        for first in range(0, len(x), 1024):
            rows = windows[first : first + 1024]
            values = x[rows].reshape(len(rows), -1)
            for index, (weights, bias) in enumerate(self.layers):
                if index:
                    values = np.tanh(values) if self.activation == "tanh" else np.maximum(values, 0)
                values = values @ weights
                values += bias
            result[first : first + len(rows)] = values
        return result

    def stored_layers(self) -> list[Layer]:
        header = {
            "type": "network",
            "context": self.context,
            "activation": self.activation,
            "depth": len(self.layers),
        }
        arrays: dict[str, Array] = {}
        for i, (weights, bias) in enumerate(self.layers):
            arrays |= {f"weights{i}": weights, f"bias{i}": bias}
        return [(header, arrays)]

    @classmethod
    def from_layer(cls, header: dict[str, Any], arrays: dict[str, Array]) -> "Network":
        """Rebuild the network from the header and arrays that `stored_layers` gave."""
        layers = [(arrays[f"weights{i}"], arrays[f"bias{i}"]) for i in range(header["depth"])]
        return cls(layers, int(header["context"]), header["activation"])

    def __repr__(self) -> str:
        sizes = "/".join(str(len(bias)) for _, bias in self.layers)
        return f"<Network: {2 * self.context + 1}x{self.dim}/{sizes}>"
