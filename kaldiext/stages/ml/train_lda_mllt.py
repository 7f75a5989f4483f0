"""Kaldi's train_lda_mllt.sh: triphone training on spliced frames, projected by LDA and MLLT."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np

from kaldiext.base import Array, KaldiError, Name
from kaldiext.experiment.training.ml import MlPlan, MlRun
from kaldiext.experiment.training.ml_inputs import MlInputs
from kaldiext.experiment.training.ml_options import (
    NormalisingOptions,
    TrainTree,
    TreeOptions,
    checked,
    iterations,
)
from kaldiext.features.context import SpliceOptions
from kaldiext.features.pipeline import read_options
from kaldiext.features.spliced import Spliced
from kaldiext.io.tables import read_object, write_object
from kaldiext.runtime.options import Range, ignore
from kaldiext.stages.ml.shared import ml_training
from kaldiext.system.system import System
from kaldiext.training.loop import TrainingResult
from kaldiext.training.passes.lda import LdaPass, Sample, estimate_lda, update_mllt

MOST_SPLICED = 2000  # Dimensions. LDA's time grows with their cube.


@dataclass(frozen=True, kw_only=True)
class TrainLdaMlltOptions(NormalisingOptions, TreeOptions):
    splice_opts: Annotated[str, "options, as splice-feats takes them"] = ""
    dim: Annotated[int, "the dimension to project to", Range(1)] = 40
    mllt_iters: Annotated[str, "the iterations that estimate MLLT"] = "2 4 6 12"
    use_lda_mat: Annotated[str, "a matrix to start from, in place of estimating LDA"] = ""
    train_tree: TrainTree = True
    randprune: Annotated[float, "LDA and MLLT take one frame in so many", Range(0, 1000)] = 4.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checked(SpliceOptions, self.splice_opts, "--splice-opts")
        iterations(self.mllt_iters, "--mllt-iters")
        if self.use_lda_mat:
            ignore(self, "--use-lda-mat has its own", "dim")


def _sample(id_weights: Array, options: TrainLdaMlltOptions) -> Sample:
    return Sample(id_weights, max(round(options.randprune), 1))


def _first_projection(run: MlRun, width: int, options: TrainLdaMlltOptions) -> Spliced:
    """Estimate the LDA projection, or read --use-lda-mat. `width` is the unspliced dimension."""
    splice = read_options(run.staged / "splice_opts", SpliceOptions)
    size = width * (splice.left_context + 1 + splice.right_context)
    if options.use_lda_mat:
        matrix = read_object(Path(options.use_lda_mat))
        fits = 0 < len(matrix) <= size and matrix.shape[1] in (size, size + 1)
        if not (fits and np.isfinite(matrix).all()):
            raise KaldiError(f"{options.use_lda_mat}: it is no projection of {size} dimensions")
    elif not options.dim <= size <= MOST_SPLICED:
        raise KaldiError(
            f"the spliced features have dimension {size}, which must be from --dim, {options.dim}, "
            f"to {MOST_SPLICED}"
        )
    else:
        assert run.inputs.transitions
        sample = _sample(run.inputs.id_weights(0), options)
        work = LdaPass(run.inputs.transitions, sample, splice, size)
        matrix = estimate_lda(run.corpus.run(work, "LDA"))
        write_object(run.staged / "full.mat", matrix)
        matrix = matrix[: options.dim]
    return Spliced(matrix, splice.left_context, splice.right_context)


def train_lda_mllt(
    num_leaves: int, tot_gauss: int, data: Name, lang: Name, ali_dir: Name, exp_dir: Name,
    options: TrainLdaMlltOptions | None = None,
) -> TrainingResult:  # fmt: skip
    """Grow a tree and train its model on spliced frames, projected by LDA and MLLT."""
    options, inputs = options or TrainLdaMlltOptions(), MlInputs(data, lang, ali_dir)
    tree = options.tree_for(num_leaves, tot_gauss, ali_dir, exp_dir)
    with ml_training("train_lda_mllt", inputs, exp_dir, options) as run:
        inputs.warn_of_normalisation(options.cmvn_text(), run.space.journal)
        files = {"cmvn_opts": options.cmvn_text(), "splice_opts": options.splice_opts}
        width = run.load(files, normalised_only=True)

        def mllt(system: System) -> System:
            speech = inputs.lang.id_weights(system.model.transitions, 0)
            return update_mllt(run.corpus, system, _sample(speech, options))

        first = partial(_first_projection, run, width, options)
        when = iterations(options.mllt_iters, "")
        run.files += [Path(options.use_lda_mat)] if options.use_lda_mat else []
        return run.train(MlPlan(tot_gauss, tree, num_leaves, first, mllt, when))
