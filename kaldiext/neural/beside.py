"""A network's outputs, as further features beside those of a system."""

import numpy as np

from kaldiext.base import Array, KaldiError
from kaldiext.features.transform import Frames, Layer, Transform, new_token
from kaldiext.neural.time_delay import TimeDelay


class Beside(Transform):
    """A transform that appends a network's outputs to the features: [base(x), network(x)].

    With no base, the first part is x itself.
    """

    version = 2

    def __init__(self, base: Transform | None, network: TimeDelay) -> None:
        if base and not base.dim == base.output_dim == network.dim:
            raise KaldiError("the network and the transform beside it differ in dimension")
        self.base, self.network, self.token = base, network, new_token()

    @property
    def dim(self) -> int:
        return self.network.dim

    @property
    def output_dim(self) -> int:
        return self.dim + self.network.outputs

    def forward(self, frames: Frames) -> Array:
        self.check_dim(frames.x)
        first = self.base.forward(frames) if self.base else frames.x
        return np.hstack([first, self.network.forward(frames)])

    def stored_layers(self) -> list[Layer]:
        header, arrays = self.network.stored()
        below = self.base.stored_layers() if self.base else []
        return [*below, ({"type": "beside", **header}, arrays)]

    def __repr__(self) -> str:
        network = self.network
        shape = f"{len(network.hidden)}x{len(network.output)}/{network.outputs}"
        return f"<A time-delay network, {shape}, beside {self.base or 'the features'}>"
