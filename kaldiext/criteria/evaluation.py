"""One utterance's posteriors, objective and gradient."""

from dataclasses import dataclass
from typing import Any

from kaldiext.base import Array, KaldiError
from kaldiext.criteria.criterion import Criterion, accuracy_measure, apply_criterion
from kaldiext.criteria.differential import Weighted, direct_differential
from kaldiext.criteria.lattices import compile_one, slot_posterior
from kaldiext.features.pipeline import check_values
from kaldiext.io.lattice import OWN_COSTS, Lattice
from kaldiext.io.values import as_array, sparse_posterior
from kaldiext.models.acoustic import AcousticModel


@dataclass(frozen=True)
class Evaluation:
    """A criterion's objective, posteriors and feature gradient on one utterance."""

    #: The utterance's total, which training maximises. See Criterion.
    objective: float
    #: What the objective is reported per: reference phones that are not silence, or frames.
    units: int
    #: A SciPy CSR array, (frames, transition-ids + 1): the derivative of the objective by each
    #: *scaled* log-likelihood, as Kaldi's tools write it. Each row sums to zero.
    posteriors: Any
    #: (frames, dim): the derivative of the objective by the features, with the model held fixed.
    gradient: Array


def evaluate(
    model: AcousticModel,
    features: Any,
    lattice: Lattice,
    alignment: Any,
    criterion: Criterion | None = None,
) -> Evaluation:
    """Rescore the lattice with the model and features, and apply the criterion (default: MPE)."""
    criterion, transitions = criterion or Criterion(), model.transitions
    y, reference = as_array(features, 2), as_array(alignment, 1, integers=True)
    check_values(y)
    core, measure = lattice.core.copy(), accuracy_measure(criterion, transitions)
    batch = compile_one(transitions, core, measure, reference, len(y))
    scores, _ = model.gmm.score(batch.pairs, y)
    weights = apply_criterion(criterion, batch, scores.loglikes)
    slots = weights.slots
    if criterion.accuracy is None:
        firsts = batch.slot_offsets[:-1]
        kept = slots[firsts].astype("float32") != 0 if criterion.drop_frames else slots[firsts] >= 0
        slots = -slots
        slots[firsts] += 1
        slots *= kept.repeat(batch.slot_offsets[1:] - firsts)
    posteriors = sparse_posterior(*slot_posterior(batch, slots), transitions.num_ids + 1)
    direct = direct_differential(model.gmm, y, [Weighted(scores, weights.signed)])
    gradient = criterion.acoustic_scale * direct
    return Evaluation(float(weights.objectives[0]), int(batch.units[0]), posteriors, gradient)


def lattice_posteriors(lattice: Lattice, acoustic_scale: float = 1.0, lm_scale: float = 1.0) -> Any:
    """Return the posterior of each transition-id on each frame under the lattice's own costs.

    The result is a SciPy CSR array with a row for each frame, as from lattice-to-post.
    """
    if not abs(acoustic_scale) + abs(lm_scale) < float("inf"):
        raise KaldiError("the scales must be finite")
    batch = compile_one(None, lattice.core.copy())
    slots = batch.forward_backward(OWN_COSTS, acoustic_scale, lm_scale).slot_weights
    return sparse_posterior(*slot_posterior(batch, slots))
