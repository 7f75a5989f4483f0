"""The train_nn_fmmi command, which trains a neural feature transform on a sequence criterion."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np

from kaldiext.base import KaldiError, Name
from kaldiext.criteria.objective import Objective
from kaldiext.experiment.training.discriminative import (
    DiscriminativeRun,
    HeldOut,
    Plan,
    TrainingOptions,
    training,
)
from kaldiext.experiment.training.inputs import Inputs
from kaldiext.features.transform import Transform
from kaldiext.fmpe.transform import feature_cholesky
from kaldiext.models.acoustic import diagonal
from kaldiext.neural.network import Network
from kaldiext.runtime.extras import require
from kaldiext.runtime.options import NOT_NEGATIVE, POSITIVE, Range, ignore
from kaldiext.stages.train.shared.objective import (
    CriterionName,
    ObjectiveOptions,
    PerturbOptions,
    check_schedule,
)
from kaldiext.system.system import System
from kaldiext.training.loop import TrainingResult, plain_log
from kaldiext.training.step import Step

SHARD_FRAMES = 1024  # Two shards, of whole utterances, make one step of sequence training.


@dataclass(frozen=True, kw_only=True)
class TrainNnFmmiOptions(ObjectiveOptions, PerturbOptions, TrainingOptions):
    criterion: CriterionName = "mpe"
    init: Annotated[
        Literal["pretrain", "random", "stack"],
        "pretrain learns the linear transform's offsets, and replaces it; random starts from "
        "<ali-dir>'s model with no transform; stack puts the network on top of the linear "
        "transform",
    ] = "stack"
    context: Annotated[int, "frames on either side", Range(0, 50)] = 8
    hidden_layers: Annotated[int, "the paper has 4", Range(1, 16)] = 2
    hidden_dim: Annotated[
        int, "0 follows the amount of data, up to the paper's 1024", Range(0, 1 << 14)
    ] = 0
    activation: Annotated[Literal["tanh", "relu"], "of the hidden layers"] = "tanh"
    pretrain_epochs: Annotated[
        int, "epochs once all layers are there; each layer before gets one", Range(1)
    ] = 2
    pretrain_rate: Annotated[float, "Adam's first learning rate in pretraining", POSITIVE] = 1e-3
    schedule: Annotated[
        str, "what follows: f is an epoch of the network, and m updates the model"
    ] = "ffffm"
    learning_rate: Annotated[float, "Adam's first learning rate in sequence training", POSITIVE] = (
        5e-4
    )
    dropout: Annotated[float, "of hidden units, in sequence training", Range(0, 0.9)] = 0.0
    weight_decay: Annotated[float, "AdamW's, in sequence training", NOT_NEGATIVE] = 0.0
    indirect: Annotated[
        bool, "add the indirect differential, and let the model follow each epoch"
    ] = True
    device: Annotated[str, "for PyTorch, such as cpu or cuda:0"] = "cpu"
    held_out: HeldOut = 0.05
    sends_jobs = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_schedule(self, self.schedule, "learning_rate", "dropout", "weight_decay", "indirect")
        if self.init != "pretrain":
            ignore(self, "it is for --init pretrain", "pretrain_epochs", "pretrain_rate")


def hidden_dim_for(frames: int) -> int:
    """Return the default width of a hidden layer for this number of training frames.

    It is 256 units for four hours, and grows as the square root of the data, from 64 to 1,024.
    """
    return int(np.clip(round(4 * (frames / 1.5e6) ** 0.5) * 64, 64, 1024))


def _plan(
    run: DiscriminativeRun,
    options: TrainNnFmmiOptions,
    teacher: Transform | None,
    objective: Objective,
) -> tuple[Network, list[Step]]:
    """Return a random network and its training steps. Pretraining imitates `teacher`, if any."""
    from kaldiext.training.steps.neural import PretrainStep, SequenceStep

    spread = np.linalg.norm(feature_cholesky(diagonal(run.inputs.model.gmm)), axis=1)
    width = options.hidden_dim or hidden_dim_for(run.corpus.frames())
    depth = 1 if teacher else options.hidden_layers
    random = np.random.default_rng(options.seed)
    network = Network.random(spread, options.context, width, depth, options.activation, random)
    steps: list[Step] = []
    shared: dict[str, Any] = {"spread": spread, "device": options.device, "seed": options.seed}
    if teacher:
        first = PretrainStep(
            learning_rate=options.pretrain_rate, teacher=teacher, depth=1, **shared
        )
        full = options.hidden_layers
        depths = [*range(1, full), *[full] * options.pretrain_epochs]
        steps += [replace(first, depth=depth) for depth in depths]
    letters = options.schedule.replace(" ", "")
    epochs = max(letters.count("f"), 1)
    for position, letter in enumerate(letters):
        done = letters[:position].count("f")
        epoch = SequenceStep(
            **shared,
            learning_rate=options.learning_rate,
            objective=objective,
            indirect=options.indirect,
            dropout=options.dropout,
            weight_decay=options.weight_decay,
            start=1 - done / epochs,
            end=1 - (done + 1) / epochs,
        )
        steps.append(epoch if letter == "f" else options.make_model_step(objective))
    return network, steps


def train_nn_fmmi(
    data: Name, lang: Name, ali_dir: Name, linear_fmpe_dir: Name, denlat_dir: Name, exp_dir: Name,
    options: TrainNnFmmiOptions | None = None,
) -> TrainingResult:  # fmt: skip
    """Train a neural feature transform on a sequence criterion, and then the model.

    The network is trained in this process, whatever --cmd says.
    """
    options = options or TrainNnFmmiOptions()
    require("torch", "torch", "train_nn_fmmi")
    from kaldiext.neural.module import check_device

    check_device(options.device)
    source = Path(ali_dir if options.init == "random" else linear_fmpe_dir)
    inputs = Inputs(data, lang, ali_dir, [denlat_dir], source_dir=source)
    if options.init != "random" and inputs.base is None:
        raise KaldiError(f"{inputs.model_dir / 'final.fmpe'}: no such file")
    teacher = None
    if options.init == "pretrain":
        teacher, inputs.base = inputs.base, None
    criterion = options.make_criterion(inputs, options.criterion)
    with training(
        "train_nn_fmmi", inputs, exp_dir, options, criterion, local=True, shard_frames=SHARD_FRAMES
    ) as run:
        with run.space.journal.phase("setup"):
            objective = options.make_objective(run, criterion)
            perturbation = options.make_perturbation(run)
            network, steps = _plan(run, options, teacher, objective)

        def design(stored: Transform) -> dict[str, object]:
            assert isinstance(stored, Network)
            depth = {} if teacher else {"hidden_layers": len(stored.layers) - 1}  # Or it grows.
            shape = {"context": stored.context, "hidden_dim": len(stored.layers[0][1])}
            return {**shape, "activation": stored.activation, **depth}

        system, log_format = System(inputs.model, network), plain_log(options.acwt)
        return run.train(Plan(system, steps, log_format, perturbation=perturbation, design=design))
