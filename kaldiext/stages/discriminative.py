"""From checked inputs and a list of steps to a finished experiment folder."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import KaldiError, Name
from kaldiext.criteria import Criterion
from kaldiext.stages.inputs import Inputs
from kaldiext.stages.workspace import StageOptions, require_files, workspace
from kaldiext.training.checkpoints import Checkpoints, read_system
from kaldiext.training.loop import TrainingResult, Wording, train
from kaldiext.training.passes import System
from kaldiext.training.steps import Step
from kaldiext.transforms.fmpe import Fmpe


@dataclass(frozen=True, kw_only=True)
class TrainingOptions(StageOptions):
    stage: Annotated[int, "start at this iteration, from its files in the output folder"] = 0


def run_training(
    name: str,
    inputs: Inputs,
    exp_dir: Name,
    options: TrainingOptions,
    criterion: Criterion,
    steps: Sequence[Step],
    wording: Wording,
    ubm_dir: Path | None = None,
    ngselect: int = 2,
) -> TrainingResult:
    """With a `ubm_dir`, the system starts with an fMPE transform of zero."""
    system = System(inputs.model, ubm_dir and Fmpe(inputs.ubm(ubm_dir), ngselect=ngselect))
    first = max(options.stage, 0)
    if first > len(steps):
        raise KaldiError(f"--stage is {first}, but there are only {len(steps)} iterations")
    with workspace(
        name, exp_dir, options, inputs.folders + ([ubm_dir] if ubm_dir else [])
    ) as space:
        if first > 0:
            require_files(
                *(space.folder / f"{first}.{s}" for s in (("mdl", "fmpe") if ubm_dir else ("mdl",)))
            )
            system = read_system(space.folder, first, ngselect)
        corpus = space.corpus()
        corpus.load(inputs.sources(space, criterion), options.max_skipped)
        files = inputs.files() + ([ubm_dir / "final.dubm"] if ubm_dir else [])
        checkpoints = Checkpoints(space.folder, space.fingerprint(corpus, files, criterion))
        inputs.carry_over(space.folder)
        return train(corpus, system, steps, checkpoints, wording, first, ngselect)
