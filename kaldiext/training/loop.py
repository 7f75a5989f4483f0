"""The training loop. Every stage that iterates on a system is a list of steps for it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from kaldiext.base import KaldiError
from kaldiext.corpus.corpus import Corpus
from kaldiext.corpus.perturbation import Perturbation
from kaldiext.corpus.shard import HELD_OUT
from kaldiext.io.text import write_text
from kaldiext.models.forgetting import Forgetting
from kaldiext.runtime.parallel import Background
from kaldiext.system.system import System
from kaldiext.training.checkpoints import Checkpoints
from kaldiext.training.control import HeldOutControl, has_proved_itself, settled, step_size
from kaldiext.training.state import TrainingState
from kaldiext.training.step import Maximises, Step, StepContext, StepKind, StepResult


class ObjectiveLog(NamedTuple):
    """One iteration's objective, as it is reported."""

    objective: float
    predicted: float | None  #: The change that the update predicts.
    line: str  #: The line for objf.N.log.


#: Makes the log from an iteration's number, kind and result. Kaldi's scripts differ in scaling.
LogFormat = Callable[[int, StepKind, StepResult], ObjectiveLog]


def plain_log(kappa: float) -> LogFormat:
    """Return the default log format. `kappa`, the acoustic scale, scales discriminative gains."""

    def describe(iteration: int, kind: StepKind, result: StepResult) -> ObjectiveLog:
        totals = result.totals
        line = f"Iteration {iteration} ({kind.label}): objf was {totals.mean:.6g},"
        if result.gain is None:
            return ObjectiveLog(totals.mean, None, f"{line} over {totals.frames:.0f} frames")
        scale = kappa if kind.maximises is Maximises.CRITERION else 1
        change = scale * result.gain / max(totals.units, 1)
        return ObjectiveLog(totals.mean, change, f"{line} predicted change {change:.4g}")

    return describe


@dataclass(frozen=True)
class TrainingResult:
    """The outcome of a training stage: its folder, final iteration and metrics."""

    folder: Path
    #: The iteration that final.mdl points at. 0 is the starting model.
    final_iteration: int
    #: For each iteration, what metrics.jsonl holds.
    metrics: list[dict[str, Any]]

    @property
    def objectives(self) -> list[float]:
        """Each iteration's objective before its update, as objf.N.log gives it."""
        return [record["objective"] for record in self.metrics]


@dataclass
class Loop:
    """Runs training steps in order, owns their state, and saves checkpoints in the background."""

    corpus: Corpus
    steps: Sequence[Step]
    checkpoints: Checkpoints
    log_format: LogFormat
    settings: str  #: A digest of the options that shape the steps.
    control: HeldOutControl | None = None
    perturbation: Perturbation | None = None
    finish: Callable[[System], None] | None = None  #: Writes more files, before final.mdl appears.
    _state: TrainingState = field(default_factory=TrainingState, init=False)
    _folds: Mapping[int, Forgetting] = field(default_factory=dict, init=False)
    _writer: Background = field(default_factory=Background, init=False)

    def run(self, system: System, first: int = 0) -> TrainingResult:
        """Run the steps from iteration `first`. Past 0, the system is read from its files."""
        with closing(self._writer):
            return self._run(system, first)

    def _run(self, system: System, first: int) -> TrainingResult:
        saved, journal = self.checkpoints, self.corpus.journal
        if state := saved.resume():
            journal.say(f"Resuming: {saved.iteration} iterations are already done")
        else:
            with journal.phase("write"):
                state = self._for_new_options(saved.restart(first))
                if first == 0:
                    self._writer.start(partial(saved.save, 0, system))
        self._state, self._folds = state, system.folds
        if saved.iteration > 0:
            system = self._load(self._best())
        if state.position < len(self.steps):
            self._restore_lattices(system)
        for position in range(state.position, len(self.steps)):
            system = self._take_step(position, system)
        if (last := self._state.control) and (final := settled(last)) != last:
            self._state, system = replace(self._state, control=final), self._load(final.best)
        self._writer.wait()
        saved.commit(self._state)
        if self.finish:
            self.finish(system)
        saved.finish(self._best())
        if self._state.control:
            why = (
                "no step helped the held-out speakers, so it is the starting model"
                if self._best() == 0
                else "the held-out speakers did well on it"
            )
            journal.say(f"final.mdl is {self._best()}.mdl: {why}")
        return TrainingResult(saved.folder, self._best(), saved.records)

    def _load(self, iteration: int) -> System:
        self._writer.wait()
        return replace(self.checkpoints.load(iteration), folds=self._folds)

    def _restore_lattices(self, best: System) -> None:
        """Repeat the steps that regenerated lattices, because checkpoints do not hold lattices."""
        for record in self.checkpoints.records:
            if record["kind"] != StepKind.LATTICES.label:
                continue
            iteration, position = record["iteration"], record["memory"]["position"] - 1
            if position >= len(self.steps) or self.steps[position].kind is not StepKind.LATTICES:
                raise KaldiError(
                    f"{self.checkpoints.folder}: iteration {iteration} made fresh lattices, so a "
                    "--schedule that goes on from there must have an l in the same place"
                )
            if self._state.control and iteration >= self._state.control.start:
                self._begin_control(best)  # It began on the alignments before these.
            self.corpus.journal.say(f"Making the lattices of iteration {iteration} again")
            with self.corpus.with_held_out():
                system = self._load(record["source"])
                self.steps[position](self.corpus, system, StepContext(iteration))

    def _for_new_options(self, state: TrainingState) -> TrainingState:
        """Return the state for this run's options, without failures counted under other ones."""
        control = state.control if self.control else None
        if control and state.settings not in (None, self.settings):
            control = replace(control, failures={})
        return replace(state, settings=self.settings, control=control)

    def _best(self) -> int:
        return self._state.control.best if self._state.control else self.checkpoints.iteration

    def _perturb(self, position: int) -> None:
        """Set the corpus's speaker perturbation for the step at `position`.

        It is drawn anew only after a feature step, so a model step shares the next one's work.
        """
        if self.perturbation:
            before = sum(step.kind is StepKind.FEATURES for step in self.steps[:position])
            later = any(step.kind is StepKind.FEATURES for step in self.steps[position:])
            lasts = self.perturbation.lasts
            draw = before // lasts if later or lasts > 1 else len(self.steps) + position
            ends = (before + 1) % lasts == 0
            self.corpus.perturbation = replace(self.perturbation, round=draw, ends=ends)

    def _control_for(self, step: Step, system: System) -> HeldOutControl | None:
        if not self.control or step.kind.maximises is not Maximises.CRITERION:
            return None
        self._begin_control(system)
        return self.control

    def _begin_control(self, system: System) -> None:
        if self.control and not self.control.has_begun:
            if earlier := self._state.control:
                begun = self.control.resume(earlier, self._load(earlier.start), system)
            else:
                begun = self.control.start(self.checkpoints.iteration, system)
            self._state = replace(self._state, control=begun)

    def _take_step(self, position: int, system: System) -> System:
        """Run, validate and checkpoint one step, and return the system to go on from."""
        step, saved, journal = self.steps[position], self.checkpoints, self.corpus.journal
        control = self._control_for(step, system)
        state = self._state = replace(self._state, position=position + 1)
        iteration, source = saved.iteration, self._best()
        size = step_size(state.control, step.kind) if control and state.control else 1.0
        if not size:
            return system
        journal.note(f"\nIteration {iteration}")
        self._perturb(position)
        proved = bool(
            control and state.control and has_proved_itself(state.control, self.steps, position)
        )
        context = StepContext(iteration, state, size)
        if control and not proved:
            result = control.take(step, system, context)
        else:
            with self.corpus.with_held_out(proved or step.kind.is_for_everyone):
                result = step(self.corpus, system, context)
        state = result.state or state
        objective, predicted, line = self.log_format(iteration, step.kind, result)
        record = {"iteration": iteration, "kind": step.kind.label, "source": source}
        record |= {"objective": objective, "predicted": predicted}
        kept, remark = True, ""
        if control and state.control:
            before = state.control.value
            kept, after, updated = control.judge(
                state.control, step.kind, iteration + 1, result.system
            )
            state = replace(state, control=updated)
            record |= {"held_out_before": before, "held_out": after, "kept": kept}
            remark = f"; held-out {after:.4f}"
            if proved and self.corpus.part(HELD_OUT):
                record["held_out_trained"], remark = True, f"{remark}, now trained on"
            if not kept:
                remark += f": worse, so the step is undone, back to {updated.best}.mdl"
        elif step.kind is not StepKind.LATTICES:
            # Control that a restart has carried over would pass this step by.
            state = replace(state, control=None)
        with journal.phase("write"):
            self._writer.wait()
        seconds, self._state = journal.take_seconds(), state
        record |= result.details | {"seconds": seconds, "memory": state.to_json()}
        saved.records.append(record)
        saved.iteration = iteration + 1

        def write() -> None:
            saved.save(iteration + 1, result.system, (source, system))
            write_text(saved.folder / f"objf.{iteration}.log", line + "\n")
            saved.commit(state)

        self._writer.start(write)
        setup = sum(seconds.get(name, 0) for name in ("load", "setup"))
        journal.say(f"{line}{remark} ({sum(seconds.values()) - setup:.1f} s)")
        if kept:
            return result.system
        return system if self._best() == source else self._load(self._best())
