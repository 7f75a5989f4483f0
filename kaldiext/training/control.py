"""Held-out control: keep a step only if it helps speakers who are not being trained on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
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
#: In lenient control, a rise in their errors of under this share is a tie, and is kept.
TOLERANCE = 0.05
#: Lenient control's acoustic scale. At a lower one, forgetting handicaps the starting model so much
#: that a system ruined by too long a step can beat it on the graph costs alone.
SHARP_SCALE = 0.2
#: In strict control, a step must remove this share of the errors of speakers that the model has
#: seen. On them, smaller gains go on after the WER has begun to rise.
MARGIN = 0.01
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
    would count against every step that trades memory for generality, such as flooring variances.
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
    """Its verdicts are in the loop's memory, so that they last through an interruption.

    Strict control keeps only a step that beats the best so far, by MARGIN on seen speakers.
    Lenient control allows ties, and first has the model forget the held-out speakers. It is for
    minimum-error training that floors variances or perturbs speakers. It would miss MMI's
    overtraining, which comes in small steps.
    """

    def __init__(self, seen: bool, lenient: bool, retrains: bool) -> None:
        """`seen` is whether the starting model was trained on the held-out speakers, and
        `retrains` whether steps estimate it afresh, which forgets them."""
        self._retrains = retrains
        self._forgets = seen and lenient
        self._tolerance = TOLERANCE if lenient else -MARGIN if seen else 0.0
        self._criterion = replace(MONITOR, acoustic_scale=SHARP_SCALE) if lenient else MONITOR
        self._forgetting: Forgetting | None = None

    def prepare(self, corpus: Corpus, first: Callable[[], System]) -> None:
        """`first` gives the system that the control started from."""
        if self._forgets and self._forgetting is None:
            corpus.perturbation = None
            self._forgetting = Forgetting.estimate(corpus, first())

    def _measure(self, corpus: Corpus, system: System, forget: bool) -> float:
        with corpus.journal.phase("held-out"):
            if self._forgetting and forget:
                system = system.with_gmm(self._forgetting.apply(system.gmm))
            work = ObjectivePass(system, Objective(self._criterion))
            return corpus.run(work, "held-out", corpus.part(HELD_OUT)).mean

    def start(self, memory: dict[str, Any], iteration: int, corpus: Corpus, system: System) -> None:
        value = self._measure(corpus, system, True)
        state = {"start": iteration, "best": iteration, "failures": {}}
        memory["control"] = state | dict.fromkeys(("value", "first", "peak"), value)

    def size(self, memory: dict[str, Any], kind: str) -> float:
        """Of the next step of this kind; 0 if there is to be none."""
        failures = memory["control"]["failures"].get(kind, 0)
        return 0.5**failures if failures < PATIENCE else 0.0

    def judge(
        self, memory: dict[str, Any], kind: str, iteration: int, corpus: Corpus, system: System
    ) -> tuple[float, bool]:
        """The held-out objective after a step, and whether the step is kept."""
        state, value = memory["control"], self._measure(corpus, system, not self._retrains)
        if value > max(state["first"], state["peak"] - self._tolerance * (1 - state["peak"])):
            state.update(best=iteration, value=value, peak=max(value, state["peak"]))
        else:
            state["failures"][kind] = state["failures"].get(kind, 0) + 1
        return value, state["best"] == iteration
