"""The train_dsat command, which does discriminative speaker-adaptive training."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Literal

import numpy as np

from kaldiext.adaptation.speakers import SpeakerTransforms, compose
from kaldiext.base import KaldiError, Name
from kaldiext.experiment.outputs import UNADAPTED_MODEL
from kaldiext.experiment.splits import write_speaker_transforms
from kaldiext.experiment.training.discriminative import (
    DiscriminativeRun,
    Plan,
    TrainingOptions,
    training,
)
from kaldiext.experiment.training.inputs import Inputs
from kaldiext.features.speakers import read_speaker_transforms
from kaldiext.models.acoustic import diagonal
from kaldiext.models.ml import rescale
from kaldiext.runtime.options import FRACTION, NOT_NEGATIVE, ignore
from kaldiext.stages.train.shared.objective import ObjectiveOptions, without_lattices
from kaldiext.system.system import System
from kaldiext.training.loop import TrainingResult, plain_log
from kaldiext.training.passes.statistics import MlPass
from kaldiext.training.step import Step
from kaldiext.training.steps.model import EmStep
from kaldiext.training.steps.sat import DiscriminativeFmllrStep, FmllrStep


@dataclass(frozen=True, kw_only=True)
class TrainDsatOptions(ObjectiveOptions, TrainingOptions):
    criterion: Annotated[
        Literal["mpe", "mmi", "h", "ml"],
        "h estimates transforms by the H-criterion, and the model by MMI; ml stops after ML-SAT",
    ] = "mpe"
    ml_iters: Annotated[
        int, "rounds of ML-SAT: the transforms, and then the model twice", NOT_NEGATIVE
    ] = 4
    num_iters: Annotated[
        int, "discriminative rounds: the transforms, and then the model", NOT_NEGATIVE
    ] = 4
    h: Annotated[
        float, "h and mpe: the share of the transforms' objective that is not ML", FRACTION
    ] = 0.5
    silence_weight: Annotated[
        float, "what a frame of silence counts for in the ML transforms", FRACTION
    ] = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.held_out or self.valid_data:
            raise KaldiError(
                "train_dsat has no held-out control: it would leave those speakers with no "
                "transform"
            )
        if not self.h:
            raise KaldiError("--h 0 is plain ML; use --criterion ml")
        if self.criterion == "ml":
            without_lattices(self, "the criterion is ML", "num_iters", "h")
        elif not self.num_iters:
            without_lattices(self, "--num-iters is 0", "h")
        elif self.criterion == "mmi":
            ignore(self, "it is for the criteria h and mpe", "h")


def _first_transforms(inputs: Inputs) -> SpeakerTransforms:
    """Return the fMLLR transforms to start from: those of <ali-dir>, if it has any."""
    found = read_speaker_transforms(inputs.ali_dir) if inputs.adapted else {}
    speakers, dim = set(inputs.speakers.values()), inputs.model.gmm.dim
    if found and speakers.isdisjoint(found):
        raise KaldiError(
            f"{inputs.ali_dir}/trans.*: there is no transform for any speaker of {inputs.data}"
        )
    for speaker, matrix in found.items():
        if matrix.shape not in ((dim, dim), (dim, dim + 1)):
            raise KaldiError(
                f"{inputs.ali_dir}/trans.*, key {speaker!r}: the transform is {matrix.shape}, "
                f"but the model has dimension {dim}"
            )
    matrices = {speaker: compose(matrix, None) for speaker, matrix in found.items()}
    return SpeakerTransforms(matrices, dim)


def _write_for_decoding(run: DiscriminativeRun, system: System) -> None:
    """Write final.alimdl, the model for unadapted features, and the transforms as trans.N."""
    transforms, folder = system.transform, run.space.folder
    assert isinstance(transforms, SpeakerTransforms)
    adapted = run.corpus.run(MlPass(system), "statistics")
    plain = run.corpus.run(MlPass(system, SpeakerTransforms({}, transforms.dim)), "statistics")
    unadapted = system.with_gmm(rescale(diagonal(system.gmm), adapted, plain))
    unadapted.model.write(folder / UNADAPTED_MODEL)
    speakers = run.inputs.speakers
    matrices = {speaker: transforms.of(speaker) for speaker in speakers.values()}
    write_speaker_transforms(folder, "trans.{}", matrices, speakers, run.inputs.shares())


def train_dsat(
    data: Name, lang: Name, ali_dir: Name, denlat_dir: Name, exp_dir: Name,
    options: TrainDsatOptions | None = None,
) -> TrainingResult:  # fmt: skip
    """Speaker-adaptive training by ML, then discriminative training of transforms and model."""
    options = options or TrainDsatOptions()
    inputs = Inputs(data, lang, ali_dir, [] if options.criterion == "ml" else [denlat_dir])
    system = System(inputs.model, _first_transforms(inputs))
    criterion = None
    if options.criterion != "ml":
        criterion = options.make_criterion(inputs, "mpe" if options.criterion == "mpe" else "mmi")
    weights = inputs.lang.id_weights(inputs.model.transitions, options.silence_weight)
    weights = weights.astype(np.float32)
    steps: list[Step] = [FmllrStep(weights), EmStep(), EmStep()] * options.ml_iters
    with training(
        "train_dsat", inputs, exp_dir, options, criterion, transform_dir=None, by_speaker=True
    ) as run:
        run.files += sorted(inputs.ali_dir.glob("trans.[0-9]*"))
        if criterion:
            objective = options.make_objective(run, criterion)
            ml_weight = 0.0 if options.criterion == "mmi" else (1 - options.h) / options.h
            transforms = DiscriminativeFmllrStep(objective, weights, ml_weight, options.ebw_e)
            steps += [transforms, options.make_model_step(objective)] * options.num_iters
        inputs.adapted = True
        log_format, finish = plain_log(options.acwt), partial(_write_for_decoding, run)
        return run.train(Plan(system, steps, log_format, alignments=True, finish=finish))
