"""Held-out control: keep a step only if it helps speakers who are not being trained on."""

from typing import Any

from kaldiext.criteria import Criterion
from kaldiext.training.corpus import Corpus
from kaldiext.training.objective import Objective
from kaldiext.training.passes import ObjectivePass
from kaldiext.training.shard import HELD_OUT
from kaldiext.training.system import System

#: Held-out speakers are judged by their expected share of right states, with no boost, at about the
#: acoustic scale of decoding. The training criterion itself will not do: the starting model has seen
#: those speakers, and MMI's objective on them goes on rising while the error rate rises too.
MONITOR = Criterion(accuracy="state-frame", acoustic_scale=0.065, count_silence=True)
#: A rise in their errors of under this share is a tie, and goes to the later iteration. As the model
#: moves, it loses a little of what it had memorised of them, even while new speakers gain.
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


class Control:
    """Its state is in the loop's memory, so that it lasts through an interruption."""

    def measure(self, corpus: Corpus, system: System) -> float:
        return corpus.run(
            ObjectivePass(system, Objective(MONITOR)), "held-out", corpus.part(HELD_OUT)
        ).mean

    def start(self, memory: dict[str, Any], iteration: int, value: float) -> None:
        memory["control"] = {
            "best": iteration,
            "value": value,
            "first": value,
            "peak": value,
            "failures": {},
        }

    def size(self, memory: dict[str, Any], kind: str) -> float:
        """Of the next step of this kind; 0 if there is to be none."""
        failures = memory["control"]["failures"].get(kind, 0)
        return 0.5**failures if failures < PATIENCE else 0.0

    def accepts(self, memory: dict[str, Any], kind: str, iteration: int, value: float) -> bool:
        state = memory["control"]
        if value > max(state["first"], state["peak"] - TOLERANCE * (1 - state["peak"])):
            state.update(best=iteration, value=value, peak=max(value, state["peak"]))
        else:
            state["failures"][kind] = state["failures"].get(kind, 0) + 1
        return state["best"] == iteration
