"""The training loop. Every discriminative stage is a list of steps for it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kaldiext.io.text import write_text
from kaldiext.training.checkpoints import Checkpoints, read_system
from kaldiext.training.corpus import Corpus
from kaldiext.training.passes import System
from kaldiext.training.steps import Outcome, Step

#: From an iteration's number and outcome: its objective, its predicted change, and the line for
#: objf.N.log. Kaldi's scripts differ in how they scale the two numbers.
Wording = Callable[[int, Outcome], tuple[float, float, str]]


@dataclass(frozen=True)
class TrainingResult:
    folder: Path
    #: The iteration that final.mdl points at. 0 is the starting model.
    final_iteration: int
    #: For each iteration, what metrics.jsonl holds.
    metrics: list[dict[str, Any]]

    @property
    def objectives(self) -> list[float]:
        """As objf.N.log gives them: each is measured before that iteration's update."""
        return [record["objective"] for record in self.metrics]


def train(
    corpus: Corpus,
    system: System,
    steps: Sequence[Step],
    checkpoints: Checkpoints,
    wording: Wording,
    first: int = 0,
    ngselect: int = 2,
) -> TrainingResult:
    """Run steps[first:], where `system` is what the first of those starts from."""
    journal, folder = corpus.journal, checkpoints.folder
    if checkpoints.resume():
        journal.say(
            f"Resuming: {checkpoints.iteration} of {len(steps)} iterations are already done"
        )
        system = read_system(folder, checkpoints.iteration, ngselect)
    else:
        with journal.phase("write"):
            checkpoints.restart(first)
            if first == 0:
                checkpoints.save(0, system)
    for iteration in range(checkpoints.iteration, len(steps)):
        journal.note(f"\nIteration {iteration}")
        outcome = steps[iteration](corpus, system, checkpoints.memory)
        objective, predicted, line = wording(iteration, outcome)
        with journal.phase("write"):
            checkpoints.save(iteration + 1, outcome.system, system)
            write_text(folder / f"objf.{iteration}.log", line + "\n")
        record = {
            "iteration": iteration,
            "kind": outcome.kind,
            "objective": objective,
            "predicted": predicted,
        }
        seconds = journal.take_seconds()
        checkpoints.records.append(record | outcome.details | {"seconds": seconds})
        checkpoints.commit()
        journal.say(f"{line} ({sum(seconds.values()) - seconds.get('load', 0):.1f} s)")
        system = outcome.system
    checkpoints.finish(len(steps))
    return TrainingResult(folder, len(steps), checkpoints.records)
