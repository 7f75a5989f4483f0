"""A TimeDelay and its pdfs' centres, as something that PyTorch can train."""

from dataclasses import replace

import numpy as np
import torch
from torch.nn import Parameter, ParameterList
from torch.nn.functional import batch_norm

from kaldiext.base import Array, KaldiError
from kaldiext.neural.time_delay import BYPASS, Hidden, TimeDelay

_EPSILON = 1e-5  # Under each variance.
_MOMENTUM = 0.02


class TrainableTimeDelay(torch.nn.Module):
    """A TimeDelay network and a centre for each pdf, as a PyTorch module for training.

    A pdf's log-likelihood is -|outputs - centre|^2 / 2, less what all pdfs share. In training mode,
    each batch is normalised by its own moments, and units are dropped out.
    """

    def __init__(self, network: TimeDelay, centres: Array, dropout: float, device: str) -> None:
        super().__init__()
        self._network, self._dropout, self._device = network, dropout, torch.device(device)
        weights, biases, means, deviations = (
            [self._own(part) for part in parts] for parts in zip(*network.hidden, strict=True)
        )
        self.weights, self.biases = ParameterList(weights), ParameterList(biases)
        self._means, self._variances = means, [(d * d - _EPSILON).relu() for d in deviations]
        self.output, self.output_bias, self.centres = (
            Parameter(self._own(part)) for part in (network.output, network.output_bias, centres)
        )

    def _own(self, array: Array) -> torch.Tensor:
        return torch.tensor(array, dtype=torch.float32, device=self._device)

    def tensor(self, array: Array) -> torch.Tensor:
        """Return the array as a tensor on the module's device."""
        return torch.from_numpy(np.ascontiguousarray(array)).to(self._device)

    def forward(self, groups: torch.Tensor) -> torch.Tensor:
        """Map scaled features, (time, sequences, GROUP * dim), to outputs, (frames, outputs).

        Frames are ordered by time, sequence and place in the group. Time has lost the reach at
        either end.
        """
        sequences, values = groups.shape[1], groups.flatten(0, 1)
        for index, delay in enumerate((0, *self._network.delays)):
            count, width = len(values) - 2 * delay * sequences, values.shape[1]
            taps = [values[i * delay * sequences :][:count] for i in range(3 if delay else 1)]
            first, *rest = self.weights[index].split(width)
            units = torch.addmm(self.biases[index], taps[0], first)
            for tap, weights in zip(taps[1:], rest, strict=True):
                units.addmm_(tap, weights)
            moments = self._means[index], self._variances[index]
            units = batch_norm(
                units.relu_(), *moments, training=self.training, momentum=_MOMENTUM, eps=_EPSILON
            )
            if self.training and self._dropout:  # A unit's gain is the same all along a sequence.
                gains = torch.empty(sequences, units.shape[1], device=self._device)
                gains.uniform_(1 - 2 * self._dropout, 1 + 2 * self._dropout)
                units = (units.view(-1, *gains.shape) * gains).flatten(0, 1)
            values = torch.add(units, taps[1], alpha=BYPASS) if delay else units
        return torch.addmm(self.output_bias, values, self.output).view(-1, self._network.outputs)

    def loglikes(self, outputs: torch.Tensor, offsets: torch.Tensor) -> torch.Tensor:
        """Return the outputs' log-likelihoods, (frames, pdfs), plus each pdf's `offsets`."""
        return torch.addmm(offsets - self.centres.square().sum(1) / 2, outputs, self.centres.T)

    def export(self) -> tuple[TimeDelay, Array]:
        """Return the network and the centres in NumPy. Raises KaldiError if training diverged."""

        def array(tensor: torch.Tensor) -> Array:
            if not tensor.isfinite().all():
                raise KaldiError("the network diverged; lower its learning rate")
            return tensor.detach().cpu().numpy()

        deviations = [(variance + _EPSILON).sqrt() for variance in self._variances]
        layers = zip(self.weights, self.biases, self._means, deviations, strict=True)
        network = replace(
            self._network,
            hidden=[Hidden(*map(array, layer)) for layer in layers],
            output=array(self.output),
            output_bias=array(self.output_bias),
        )
        return network, array(self.centres)
