"""Adapting a trained system to new data: ML-MAP, MMI-MAP and MPE-MAP."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal

from kaldiext.base import KaldiError, Name
from kaldiext.experiment.outputs import GENDERS, clear_model
from kaldiext.experiment.training.discriminative import Plan, TrainingOptions, training
from kaldiext.experiment.training.inputs import Inputs, SourceOptions
from kaldiext.experiment.workspace import workspace
from kaldiext.features.speakers import read_genders
from kaldiext.models.acoustic import diagonal
from kaldiext.runtime.options import NOT_NEGATIVE, POSITIVE, NoEffect, ignore
from kaldiext.stages.train.shared.objective import ObjectiveOptions, Tau, without_lattices
from kaldiext.system.system import System
from kaldiext.training.loop import TrainingResult, plain_log
from kaldiext.training.step import Step
from kaldiext.training.steps.model import EmStep

_SmoothToMap = Annotated[Literal["map"], "", NoEffect("it is always the ML-MAP estimate")]


@dataclass(frozen=True, kw_only=True)
class TrainDiscMapOptions(ObjectiveOptions, SourceOptions, TrainingOptions):
    criterion: Annotated[Literal["ml", "mmi", "mpe"], "ml does not read <denlat-dir>"] = "mpe"
    num_iters: Annotated[
        int | None, "iterations; by default 1 for ml, and else 4", NOT_NEGATIVE
    ] = None
    map_tau: Annotated[
        float, "frames for which the source model counts in the ML-MAP estimate", POSITIVE
    ] = 20.0
    update_flags: Annotated[str, "ml: what is adapted, from mvw"] = "mvw"
    per_gender: Annotated[
        bool, "adapt a model to each gender in spk2gender, under gender_f and gender_m"
    ] = False
    tau: Tau = 400.0
    smooth_to: _SmoothToMap = "map"  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.update_flags or set(self.update_flags) - set("mvw"):
            raise KaldiError(f"--update-flags takes letters from mvw, not {self.update_flags!r}")
        if self.criterion == "ml":
            without_lattices(self, "the criterion is ML")
        else:
            ignore(self, "it is for --criterion ml", "update_flags")


def _adapt(
    inputs: Inputs, folder: Path, options: TrainDiscMapOptions, gender: str = ""
) -> TrainingResult:
    """Adapt the model into `folder`, on the speakers of `gender`, or by default on all."""
    source = diagonal(inputs.model.gmm)
    criterion = (
        None if options.criterion == "ml" else options.make_criterion(inputs, options.criterion)
    )
    with training("train_disc_map", inputs, folder, options, criterion, gender=gender) as run:
        step: Step = EmStep(source=source, tau=options.map_tau, update_flags=options.update_flags)
        if criterion:
            ebw = options.make_model_step(options.make_objective(run, criterion))
            step = replace(ebw, map_source=source, map_tau=options.map_tau)
        count = (4 if criterion else 1) if options.num_iters is None else options.num_iters
        return run.train(Plan(System(inputs.model), [step] * count, plain_log(options.acwt)))


def train_disc_map(
    data: Name, lang: Name, ali_dir: Name, denlat_dir: Name, exp_dir: Name,
    options: TrainDiscMapOptions | None = None,
) -> list[TrainingResult]:  # fmt: skip
    """Adapt a system to this data, with the ML-MAP estimate as the I-smoothing prior.

    The system is --source-dir's, and keeps its fMPE transform. There is one result, or one for
    each gender.
    """
    options, folder = options or TrainDiscMapOptions(), Path(exp_dir)
    lattice_dirs = [] if options.criterion == "ml" else [denlat_dir]
    inputs = Inputs(data, lang, ali_dir, lattice_dirs, source_dir=options.source_path(ali_dir))
    if not options.per_gender:
        return [_adapt(inputs, folder, options)]
    counts = Counter(read_genders(inputs.data, inputs.speakers.values(), GENDERS).values())
    genders = sorted(counts)
    with workspace("train_disc_map", folder, options, inputs.folders) as space:
        clear_model(folder, keep_genders=genders)
        results = []
        for gender in genders:
            space.journal.say(f"Gender {gender}: {counts[gender]} speakers")
            results.append(_adapt(inputs, folder / f"gender_{gender}", options, gender))
        with inputs.replacing(folder, inputs.model, genders):
            space.journal.note(
                "final.mdl is the source model; rescore takes each speaker's from gender_*"
            )
        return results
