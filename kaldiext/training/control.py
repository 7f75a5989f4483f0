"""Held-out control: keep a step only if it helps speakers who are not being trained on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldiext.base import Array
from kaldiext.criteria import Criterion
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.mixtures import Mixtures, per_mixture
from kaldiext.models.ml import FLOORS
from kaldiext.training.corpus import Corpus
from kaldiext.training.objective import Objective
from kaldiext.training.passes import MlPass, ObjectivePass
from kaldiext.training.shard import HELD_OUT
from kaldiext.training.system import System

#: Held-out speakers are judged by their expected share of right states, with no boost, at about the
#: acoustic scale of decoding. MMI's own objective on them goes on rising while the WER rises too.
MONITOR = Criterion(accuracy="state-frame", acoustic_scale=0.065, count_silence=True)
#: A rise in their errors of under this share is a tie, and goes to the later iteration. MMI
#: gets no such allowance, because it overtrains by small steps.
TOLERANCE = 0.03
PATIENCE = 2  # Harmful steps of one kind, after which that kind is left out.


def choose_held_out(frames: dict[str, int], share: float) -> frozenset[str]:
    """Speakers, evenly spread through the list, with about `share` of the frames.

    It is empty if that would take over a third of the data.
    """
    speakers, total = sorted(frames), sum(frames.values())
    count = max(1, round(share * len(speakers)))
    chosen = frozenset(speakers[(2 * i + 1) * len(speakers) // (2 * count)] for i in range(count))
    return chosen if 3 * sum(frames[speaker] for speaker in chosen) <= total else frozenset()


@dataclass(frozen=True)
class Forgetting:
    """Takes out of a model what the set-aside speakers had put into its ML estimate.

    The starting model was trained on them, and fits them better than any new speaker. Left in, that
    counts against flooring variances, which trades memory for generality. Other steps are judged
    with it left in: forgetting would also hide their overtraining.
    """

    shift: Array
    variance_ratio: Array
    weight_ratio: Array

    @classmethod
    def estimate(cls, corpus: Corpus, system: System) -> "Forgetting":
        seen = corpus.run(MlPass(system), "held-out")
        both = seen.plus(1, corpus.run(MlPass(system), "held-out", corpus.part(HELD_OUT)))
        dim, enough = system.gmm.dim, (seen.occupancy > FLOORS.occupancy)[:, None]
        means = [
            each.sums[:, :dim] / np.maximum(each.occupancy[:, None], 1e-10) for each in (seen, both)
        ]
        ratio = np.ones_like(means[0])
        if isinstance(system.gmm, DiagGmm):
            without, whole = seen.moments()[1], both.moments()[1]
            np.divide(without, whole, out=ratio, where=enough & (np.minimum(without, whole) > 0))
        return cls(
            np.where(enough, means[0] - means[1], 0),
            ratio,
            (seen.occupancy + 0.1) / (both.occupancy + 0.1),
        )

    def apply(self, gmm: Mixtures) -> Mixtures:
        weights = gmm.weights * self.weight_ratio
        weights /= per_mixture(weights, gmm.offsets)
        if isinstance(gmm, DiagGmm):
            return DiagGmm(
                weights, gmm.means + self.shift, gmm.variances * self.variance_ratio, gmm.offsets
            )
        return gmm._with_means(gmm.means + self.shift, weights)


class Control:
    """Its verdicts are in the loop's memory, so that they last through an interruption."""

    def __init__(self, seen: bool, tolerance: float) -> None:
        self._seen = seen  #: Whether the starting model was trained on the held-out speakers.
        self._tolerance = tolerance

    def measure(self, corpus: Corpus, system: System) -> float:
        with corpus.journal.phase("held-out"):
            work = ObjectivePass(system, Objective(MONITOR))
            return corpus.run(work, "held-out", corpus.part(HELD_OUT)).mean

    def start(self, memory: dict[str, Any], iteration: int, value: float) -> None:
        state = {"start": iteration, "best": iteration, "failures": {}, "floored": False}
        memory["control"] = state | dict.fromkeys(("value", "first", "peak"), value)

    def size(self, memory: dict[str, Any], kind: str) -> float:
        """Of the next step of this kind; 0 if there is to be none."""
        failures = memory["control"]["failures"].get(kind, 0)
        return 0.5**failures if failures < PATIENCE else 0.0

    def excuse_floor(
        self,
        memory: dict[str, Any],
        corpus: Corpus,
        systems: Callable[[], tuple[System, System, System]],
        value: float,
    ) -> None:
        """Judge the first step that floors variances with the held-out speakers forgotten.

        `systems` gives the first system, and those before and after the step. If the step passes,
        later ones are measured from it.
        """
        state = memory["control"]
        if not self._seen or state["floored"]:
            return
        if value <= self._least(state):
            (first, *pair), corpus.perturbation = systems(), None
            forgetting = Forgetting.estimate(corpus, first)
            before, after = (
                self.measure(corpus, s.with_gmm(forgetting.apply(s.gmm))) for s in pair
            )
            if after < before - (TOLERANCE * (1 - before) if state["best"] > state["start"] else 0):
                return
            state.update(peak=value, first=value - 1e-9)
        state["floored"] = True

    def _least(self, state: dict[str, Any]) -> float:
        return max(state["first"], state["peak"] - self._tolerance * (1 - state["peak"]))

    def accepts(self, memory: dict[str, Any], kind: str, iteration: int, value: float) -> bool:
        state = memory["control"]
        if value > self._least(state):
            state.update(best=iteration, value=value, peak=max(value, state["peak"]))
        else:
            state["failures"][kind] = state["failures"].get(kind, 0) + 1
        return state["best"] == iteration
