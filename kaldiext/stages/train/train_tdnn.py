"""The train_tdnn command, which appends a time-delay network's outputs to a system's features."""

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from kaldiext.base import Name
from kaldiext.criteria.criterion import Criterion
from kaldiext.experiment.loading import search_defaults
from kaldiext.experiment.outputs import PLAIN_MODEL
from kaldiext.experiment.training.discriminative import (
    CONTROL_OPTIONS,
    DiscriminativeRun,
    Plan,
    TrainingOptions,
    training,
)
from kaldiext.experiment.training.inputs import Inputs
from kaldiext.features.transform import Transform
from kaldiext.fmpe.transform import feature_cholesky
from kaldiext.models.acoustic import AcousticModel, diagonal
from kaldiext.models.streams import with_centres
from kaldiext.neural.beside import Beside
from kaldiext.neural.time_delay import TimeDelay
from kaldiext.runtime.extras import require
from kaldiext.runtime.options import NOT_NEGATIVE, POSITIVE, Range, ignore
from kaldiext.stages.train.shared.objective import PerturbOptions
from kaldiext.system.model import SearchDefaults
from kaldiext.system.system import System
from kaldiext.training.loop import TrainingResult, plain_log
from kaldiext.training.step import Step

SHARD_FRAMES = 4096  # One step of sequence training.
MOST_FRAME_STEPS, LEAST_BATCHES = 8, 200  # Each step ends in a checkpoint, and loses its momentum.
ACOUSTIC_SCALE, LM_SCALE, BOOST, FRAME_WEIGHT = 0.1, 0.7, 0.05, 0.02


@dataclass(frozen=True, kw_only=True)
class TrainTdnnOptions(PerturbOptions, TrainingOptions):
    epochs: Annotated[float, "of training on frames", POSITIVE] = 9.0
    sequence_epochs: Annotated[int, "of training on lattices, after those", NOT_NEGATIVE] = 2
    hidden_layers: Annotated[int, "each after the first sees further in time", Range(1, 16)] = 5
    hidden_dim: Annotated[int, "0 follows the amount of data", Range(0, 4096)] = 0
    outputs: Annotated[int, "features that the network adds to each frame", Range(1, 512)] = 40
    network_weight: Annotated[float, "of its scores, against the system's", POSITIVE] = 1.0
    learning_rate: Annotated[float, "on frames", POSITIVE] = 0.03
    sequence_rate: Annotated[float, "the first learning rate on lattices", POSITIVE] = 0.003
    dropout: Annotated[float, "how far the units' gains vary, on frames", Range(0, 0.5)] = 0.1
    perturb: Annotated[
        float | None,
        "how far the speech is moved toward a random speaker; 1 is as far as the speakers differ. "
        "By default 1, fading past 30 speakers",
        NOT_NEGATIVE,
    ] = None
    device: Annotated[str, "for PyTorch, such as cpu or cuda:0"] = "cpu"
    sends_jobs = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.sequence_epochs:
            ignore(self, "--sequence-epochs is 0", "sequence_rate", *CONTROL_OPTIONS)

    def usual_perturbation(self, speakers: int) -> float:
        return float(min(1, (30 / speakers) ** 0.5))


def width_for(frames: int) -> int:
    """Return the default width of a hidden layer for this number of training frames.

    It is 256 units for four hours, and grows as the cube root of the data, from 96 to 1,024.
    """
    return int(np.clip(round(8 * (frames / 1.5e6) ** (1 / 3)) * 32, 96, 1024))


def _plain_model(inputs: Inputs) -> AcousticModel:
    """Return a model for features without fMPE: <ali-dir>'s if it suits, or else <src-dir>'s."""
    folder = inputs.ali_dir
    fits = (folder / "final.mdl").exists() and not (folder / "final.fmpe").exists()
    return AcousticModel.read(folder / "final.mdl") if fits else inputs.model


def _start(run: DiscriminativeRun, options: TrainTdnnOptions, base: Transform | None) -> System:
    """Return the untrained system, with a random network beside the `base` transform."""
    gmm, random = diagonal(run.inputs.model.gmm), np.random.default_rng(options.seed)
    spread = np.linalg.norm(feature_cholesky(gmm), axis=1)
    width = options.hidden_dim or width_for(run.corpus.frames())
    network = TimeDelay.random(spread, options.hidden_layers, width, options.outputs, random)
    centres = 0.1 * random.standard_normal((gmm.num_pdfs, options.outputs))
    wide = with_centres(gmm, centres, options.network_weight)
    return System(run.inputs.model, Beside(base, network)).with_gmm(wide)


def _steps(run: DiscriminativeRun, options: TrainTdnnOptions) -> list[Step]:
    """Return the steps of training on frames, followed by any on lattices."""
    from kaldiext.training.steps.time_delay import BATCH_FRAMES, FrameStep, LatticeStep

    def spans(count: int) -> list[dict[str, Any]]:
        places = pairwise(np.linspace(0, 1, count + 1).tolist())
        return [{"start": start, "end": end, **shared} for start, end in places]

    counts = run.corpus.pdf_frames(run.inputs.model.transitions) + 1
    shared = {"gmm": diagonal(run.inputs.model.gmm), "weight": options.network_weight}
    shared |= {"log_priors": np.log(counts / counts.sum()).astype(np.float32)}
    shared |= {"device": options.device, "seed": options.seed}
    batches = options.epochs * run.corpus.frames() / BATCH_FRAMES
    parts = int(np.clip(batches / LEAST_BATCHES, 1, MOST_FRAME_STEPS))
    frames: dict[str, Any] = {"epochs": options.epochs / parts, "dropout": options.dropout}
    steps: list[Step] = [
        FrameStep(learning_rate=options.learning_rate, **frames, **span) for span in spans(parts)
    ]
    if run.criterion:
        rest: dict[str, Any] = {"criterion": run.criterion, "frame_weight": FRAME_WEIGHT}
        steps += (
            LatticeStep(learning_rate=options.sequence_rate, **rest, **span)
            for span in spans(options.sequence_epochs)
        )
    return steps


def _design(transform: Transform) -> dict[str, object]:
    """Return the properties of the transform that a resumed run must not change."""
    assert isinstance(transform, Beside)
    network = transform.network
    shape = len(network.hidden), len(network.output), network.outputs
    sizes = dict(zip(("hidden_layers", "hidden_dim", "outputs"), shape, strict=True))
    return {"<src-dir>": transform.apply(np.eye(network.dim))[:, : network.dim], **sizes}


def train_tdnn(
    data: Name, lang: Name, ali_dir: Name, src_dir: Name, denlat_dir: Name, exp_dir: Name,
    options: TrainTdnnOptions | None = None,
) -> TrainingResult:  # fmt: skip
    """Train a time-delay network, and put its outputs beside the features of a system.

    <src-dir> has that system, which is best an fMPE one, and which does not change. The network is
    trained in this process, whatever --cmd says.
    """
    options = options or TrainTdnnOptions()
    require("torch", "torch", "train_tdnn")
    from kaldiext.neural.module import check_device

    check_device(options.device)
    lattices = [denlat_dir] if options.sequence_epochs else []
    inputs = Inputs(data, lang, ali_dir, lattices, source_dir=Path(src_dir))
    diagonal(inputs.model.gmm)  # Any other model is refused before the long work.
    base, inputs.base = inputs.base, None
    defaults = search_defaults(Path(src_dir)) if base else SearchDefaults()
    criterion = Criterion(
        acoustic_scale=ACOUSTIC_SCALE,
        lm_scale=LM_SCALE,
        boost=BOOST,
        boost_states=True,
        silence_phones=inputs.lang.silence,
        phone_map=inputs.lang.base_phones(),
    )
    sequence = criterion if lattices else None
    with training(
        "train_tdnn", inputs, exp_dir, options, sequence, local=True, shard_frames=SHARD_FRAMES
    ) as run:
        with run.space.journal.phase("setup"):
            plain = _plain_model(inputs)
            run.files.append(inputs.ali_dir / "final.mdl")
            perturbation = options.make_perturbation(run, plain)
            system, steps = _start(run, options, base), _steps(run, options)
        plan = Plan(
            system,
            steps,
            plain_log(ACOUSTIC_SCALE),
            perturbation=perturbation,
            finish=lambda _: plain.write(run.space.folder / PLAIN_MODEL),
            design=_design,
            lm_weight=defaults.transformed_lm_weight + 8 * options.network_weight,
        )
        return run.train(plan)
