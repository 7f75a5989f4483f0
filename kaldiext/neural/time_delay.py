"""A time-delay network (TDNN), computed without PyTorch.

It takes frames in groups of three, and gives a few outputs for each frame of a group. So it runs at
a third of the frame rate. A hidden layer computes

    h(t) = normalise(relu([below(t - delay), below(t), below(t + delay)] W + b)) + BYPASS below(t)

The first layer reads one group, and has no delay and no bypass.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from kaldiext.base import Array, Ints, KaldiError, offsets_of
from kaldiext.features.transform import Frames, Layer

GROUP, BYPASS = 3, 0.66
MOST_DELAY = 100
_BLOCK = 1024  # Groups that are computed together.


class Hidden(NamedTuple):
    """The parameters of a hidden layer: an affine map, and the normalisation after its ReLU."""

    weights: Array  #: (inputs, units)
    bias: Array
    mean: Array  #: Each unit's mean after the ReLU.
    deviation: Array


def layout(offsets: Ints, reach: int) -> tuple[Array, Array]:
    """Lay utterances end to end in groups, with their edges repeated for `reach` groups.

    Returns the frames of each group, (groups, GROUP), and each frame's place among the outputs.
    The outputs lack `reach` groups at either end.
    """
    lengths = np.diff(offsets)
    sizes = GROUP * (-(-lengths // GROUP) + 2 * reach)
    starts = offsets_of(sizes)
    within = np.arange(starts[-1]) - np.repeat(starts[:-1], sizes) - GROUP * reach
    rows = within.clip(0, np.repeat(lengths - 1, sizes)) + np.repeat(offsets[:-1], sizes)
    places = np.arange(offsets[-1]) + np.repeat(starts[:-1] - offsets[:-1], lengths)
    return rows.reshape(-1, GROUP), places


@dataclass(frozen=True, eq=False)
class TimeDelay:
    """The parameters and the NumPy forward pass of a time-delay network (TDNN)."""

    spread: Array  #: The features are divided by this.
    delays: Sequence[int]  #: The delay, in groups, of each hidden layer but the first.
    hidden: Sequence[Hidden]
    output: Array  #: (units, GROUP * outputs)
    output_bias: Array

    def __post_init__(self) -> None:
        width = len(self.output)
        sizes = [GROUP * self.dim, *[3 * width] * len(self.delays)]
        fits = (
            [[part.shape for part in layer] for layer in self.hidden]
            == [[(size, width), *[(width,)] * 3] for size in sizes]
            and self.spread.ndim == 1
            and self.output.shape
            == (width, GROUP * self.outputs)
            == (width, *self.output_bias.shape)
            and all(0 < delay <= MOST_DELAY for delay in self.delays)
            and all((each > 0).all() for each in (self.spread, *(h.deviation for h in self.hidden)))
        )
        if not fits:
            raise KaldiError("the network's layers do not fit together")

    @classmethod
    def random(
        cls, spread: Array, layers: int, width: int, outputs: int, random: "np.random.Generator"
    ) -> "TimeDelay":
        """Return a random network. Its lower layers have a delay of one group, the upper two."""

        def weights(rows: int, columns: int = width) -> Array:
            return (random.standard_normal((rows, columns)) / np.sqrt(3 * rows)).astype(np.float32)

        zeros, delays = np.zeros(width, np.float32), [1 + 2 * i // layers for i in range(1, layers)]
        sizes = [GROUP * len(spread), *[3 * width] * len(delays)]
        hidden = [Hidden(weights(size), zeros, zeros, zeros + 1) for size in sizes]
        last = weights(width, GROUP * outputs)
        return cls(spread.astype(np.float32), delays, hidden, last, 0 * last[0])

    @property
    def dim(self) -> int:
        return len(self.spread)

    @property
    def outputs(self) -> int:
        """The number of outputs for each frame."""
        return len(self.output_bias) // GROUP

    @property
    def reach(self) -> int:
        """The number of groups on either side that an output depends on."""
        return sum(self.delays)

    def _run(self, values: Array) -> Array:
        for delay, layer in zip((0, *self.delays), self.hidden, strict=True):
            count = len(values) - 2 * delay
            taps = [values[i * delay :][:count] for i in range(3)]
            units = (np.hstack(taps) if delay else values) @ layer.weights
            units += layer.bias
            np.maximum(units, 0, out=units)
            units -= layer.mean
            units /= layer.deviation
            values = units + BYPASS * taps[1] if delay else units
        return values @ self.output + self.output_bias

    def forward(self, frames: Frames) -> Array:
        """Return the network's outputs for a batch: (frames, outputs), in float32."""
        rows, places = layout(frames.offsets, self.reach)
        x, count = frames.x / self.spread, len(rows) - 2 * self.reach
        result = np.empty((count, GROUP * self.outputs), np.float32)
        for first, last in pairwise([*range(0, count, _BLOCK), count] if len(x) else ()):
            groups = x[rows[first : last + 2 * self.reach]]
            result[first:last] = self._run(groups.reshape(len(groups), -1))
        return result.reshape(-1, self.outputs)[places]

    def stored(self) -> Layer:
        """Return the header and the arrays that store the network in a file."""
        arrays = {"spread": self.spread, "output": self.output, "output_bias": self.output_bias}
        for i, layer in enumerate(self.hidden):
            arrays |= {f"{name}{i}": array for name, array in layer._asdict().items()}
        return {"delays": list(self.delays)}, arrays

    @classmethod
    def from_layer(cls, header: dict[str, Any], arrays: dict[str, Array]) -> "TimeDelay":
        """Rebuild the network from the header and arrays that `stored` gave."""
        delays = [int(delay) for delay in header["delays"]]
        hidden = [
            Hidden(*(arrays[f"{name}{i}"] for name in Hidden._fields))
            for i in range(len(delays) + 1)
        ]
        return cls(arrays["spread"], delays, hidden, arrays["output"], arrays["output_bias"])
