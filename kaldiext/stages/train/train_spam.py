"""The train_spam command, which trains SPAM (subspace precision) and full-covariance models."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

from kaldiext.base import KaldiError, Name
from kaldiext.experiment.training.discriminative import Plan, TrainingOptions, training
from kaldiext.experiment.training.inputs import Inputs, SourceOptions
from kaldiext.io.text import to_int
from kaldiext.models.acoustic import diagonal
from kaldiext.runtime.options import NOT_NEGATIVE, Range, ignore
from kaldiext.stages.train.shared.objective import CriterionName, ObjectiveOptions, without_lattices
from kaldiext.system.system import System
from kaldiext.training.loop import TrainingResult, plain_log
from kaldiext.training.step import Step
from kaldiext.training.steps.spam import SpamStep


@dataclass(frozen=True, kw_only=True)
class TrainSpamOptions(ObjectiveOptions, SourceOptions, TrainingOptions):
    basis_size: Annotated[str, "D: a number, a multiple of the dimension such as 2d, or full"] = (
        "4d"
    )
    num_iters: Annotated[int, "iterations of EM", Range(1)] = 2
    smoothing: Annotated[
        float, "frames of its own diagonal that each covariance is smoothed with", NOT_NEGATIVE
    ] = 100.0
    refine_basis: Annotated[int, "steps of ML on the basis in each iteration", NOT_NEGATIVE] = 0
    denlat_dir: Annotated[
        str, "lattices, to train the means and weights discriminatively after EM"
    ] = ""
    criterion: CriterionName = "mpe"
    mpe_iters: Annotated[int, "discriminative iterations, with --denlat-dir", NOT_NEGATIVE] = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.denlat_dir:
            without_lattices(self, "there is no --denlat-dir", "criterion", "mpe_iters")
        elif not self.mpe_iters:
            without_lattices(self, "--mpe-iters is 0", "criterion")
        else:
            reason = "discriminative steps leave the covariances alone"
            ignore(self, reason, "variance_floor", "exact_d")
        if self.basis_size == "full":
            ignore(self, "full covariances have no basis", "refine_basis")

    def basis_dimension(self, dim: int) -> int | None:
        """Return the number of basis matrices for `dim` features, or None for full covariances."""
        if self.basis_size == "full":
            return None
        text, most = self.basis_size, dim * (dim + 1) // 2
        if text.endswith("d"):
            size = min(to_int(text[:-1] or "1", "--basis-size") * dim, most)
        else:
            size = to_int(text, "--basis-size")
        if not 1 <= size <= most:
            raise KaldiError(
                f"--basis-size must be from 1 to {most} for dimension {dim}, not {size}"
            )
        return size


def train_spam(
    data: Name, lang: Name, ali_dir: Name, exp_dir: Name, options: TrainSpamOptions | None = None
) -> TrainingResult:
    """Train a SPAM model, whose precisions share a basis, from a diagonal one."""
    options = options or TrainSpamOptions()
    lattice_dirs = [Path(options.denlat_dir)] if options.denlat_dir else []
    inputs = Inputs(data, lang, ali_dir, lattice_dirs, source_dir=options.source_path(ali_dir))
    seed = diagonal(inputs.model.gmm)
    if lattice_dirs and options.smooth_to != "model":
        raise KaldiError("--smooth-to must be model for a SPAM model")
    step = SpamStep(
        seed=seed,
        basis_size=options.basis_dimension(seed.dim),
        smoothing=options.smoothing,
        refinements=options.refine_basis,
        keeps_seed=inputs.base is not None,  # ML would undo what MPE has done to the model.
    )
    steps: list[Step] = [step] * options.num_iters
    criterion = options.make_criterion(inputs, options.criterion) if lattice_dirs else None
    with training("train_spam", inputs, exp_dir, options, criterion) as run:
        if criterion:
            ebw = options.make_model_step(options.make_objective(run, criterion))
            steps += [replace(ebw, variance_floor=0)] * options.mpe_iters
        plan = Plan(System(inputs.model), steps, plain_log(options.acwt), alignments=True)
        return run.train(plan)
