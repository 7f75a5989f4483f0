"""Re-estimating transition probabilities."""

import numpy as np

from kaldiext import _core
from kaldiext.base import Array

FLOOR = 0.01
LEAST_COUNT = 5  # A state with fewer frames keeps its probabilities.


def update_transitions(old: _core.TransitionModel, counts: Array) -> _core.TransitionModel:
    """Return the model with ML transition probabilities, from `counts` by transition-id."""
    states, log_probs = _core.transition_arrays(old)
    enough = np.bincount(states, counts[1:])[states] >= LEAST_COUNT
    probabilities = np.where(enough, counts[1:], 1.0)
    for _ in range(3):  # The floor and the sum of 1 then both hold closely.
        totals = np.bincount(states, probabilities)[states]
        probabilities = np.maximum(probabilities / totals, FLOOR)
    return _core.with_log_probs(old, np.where(enough, np.log(probabilities), log_probs))
