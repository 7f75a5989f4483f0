"""The training loop. Every stage that iterates on a system is a list of steps for it."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kaldiext.io.text import write_text
from kaldiext.training.checkpoints import Checkpoints
from kaldiext.training.control import Control
from kaldiext.training.corpus import Corpus
from kaldiext.training.perturbation import Perturbation
from kaldiext.training.steps import Outcome, Step, Turn
from kaldiext.training.system import System

#: From an iteration's number, kind and outcome: its objective, its predicted change, and the line
#: for objf.N.log. Kaldi's scripts differ in how they scale the two numbers.
Wording = Callable[[int, str, Outcome], tuple[float, float | None, str]]


def plain_wording(kappa: float) -> Wording:
    def wording(iteration: int, kind: str, outcome: Outcome) -> tuple[float, float | None, str]:
        line = f"Iteration {iteration} ({kind}): objf was {outcome.totals.mean:.6g},"
        if outcome.gain is None:
            return outcome.totals.mean, None, f"{line} over {outcome.totals.frames:.0f} frames"
        change = (
            (1 if kind.startswith("ML") else kappa) * outcome.gain / max(outcome.totals.units, 1)
        )
        return outcome.totals.mean, change, f"{line} predicted change {change:.4g}"

    return wording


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


@dataclass(frozen=True)
class Loop:
    corpus: Corpus
    steps: Sequence[Step]
    checkpoints: Checkpoints
    wording: Wording
    control: Control | None = None
    perturbation: Perturbation | None = None
    finish: Callable[[System], None] | None = None  #: Writes more files, before final.mdl appears.

    def run(self, system: System, first: int = 0) -> TrainingResult:
        """Run the steps from iteration `first`.

        Past 0, the system is read from that one's files.
        """
        saved, journal = self.checkpoints, self.corpus.journal
        if saved.resume():
            journal.say(f"Resuming: {saved.iteration} iterations are already done")
        else:
            with journal.phase("write"):
                saved.restart(first)
                if first == 0:
                    saved.save(0, system)
            saved.memory.setdefault("position", first)
        if saved.iteration > 0:
            system = saved.load(self._best())
        for position in range(saved.memory["position"], len(self.steps)):
            system = self._take_step(position, system)
        saved.commit()
        if self.finish:
            self.finish(system)
        saved.finish(self._best())
        if self.control and "control" in saved.memory:
            why = (
                "no step helped the held-out speakers, so it is the starting model"
                if self._best() == 0
                else "the last that the held-out speakers did well on"
            )
            journal.say(f"final.mdl is {self._best()}.mdl: {why}")
        return TrainingResult(saved.folder, self._best(), saved.records)

    def _best(self) -> int:
        memory = self.checkpoints.memory
        return (
            memory["control"]["best"]
            if self.control and "control" in memory
            else self.checkpoints.iteration
        )

    def _perturb(self, position: int) -> None:
        """New speakers are drawn after each feature step, so a model step shares the next one's
        work."""
        if self.perturbation:
            before = sum(step.kind == "features" for step in self.steps[:position])
            later = any(step.kind == "features" for step in self.steps[position:])
            self.corpus.perturbation = replace(
                self.perturbation, round=before if later else len(self.steps) + position
            )

    def _take_step(self, position: int, system: System) -> System:
        """Returns the system to go on from. Likelihood steps are not subject to the control."""
        step, saved, journal = self.steps[position], self.checkpoints, self.corpus.journal
        iteration, memory = saved.iteration, saved.memory
        control = None if step.kind.startswith(("ML", "pretraining")) else self.control
        if control and "control" in memory:
            control.prepare(self.corpus, lambda: saved.load(memory["control"]["start"]))
        elif control:
            control.prepare(self.corpus, lambda: system)
            control.start(memory, iteration, self.corpus, system)
        memory["position"], source = position + 1, self._best()
        size = control.size(memory, step.kind) if control else 1.0
        if not size:
            return system
        journal.note(f"\nIteration {iteration}")
        self._perturb(position)
        outcome = step(self.corpus, system, Turn(iteration, memory, size))
        objective, predicted, line = self.wording(iteration, step.kind, outcome)
        record = {
            "iteration": iteration,
            "kind": step.kind,
            "source": source,
            "objective": objective,
            "predicted": predicted,
        }
        kept, verdict = True, ""
        if control:
            before = memory["control"]["value"]
            value, kept = control.judge(
                memory, step.kind, iteration + 1, self.corpus, outcome.system
            )
            record |= {"held_out_before": before, "held_out": value, "kept": kept}
            verdict = f"; held-out {value:.6g}" + ("" if kept else ": worse, so the step is undone")
        with journal.phase("write"):
            saved.save(iteration + 1, outcome.system, (source, system))
            write_text(saved.folder / f"objf.{iteration}.log", line + "\n")
        seconds = journal.take_seconds()
        saved.records.append(
            record | outcome.details | {"seconds": seconds, "memory": copy.deepcopy(memory)}
        )
        saved.commit()
        setup = sum(seconds.get(name, 0) for name in ("load", "setup"))
        journal.say(f"{line}{verdict} ({sum(seconds.values()) - setup:.1f} s)")
        return outcome.system if kept else system
