"""Kaldi's train_deltas.sh: triphone training on features with deltas."""

from dataclasses import dataclass

from kaldiext.base import Name
from kaldiext.experiment.training.ml import MlPlan
from kaldiext.experiment.training.ml_inputs import MlInputs
from kaldiext.experiment.training.ml_options import (
    DeltaOpts,
    NormalisingOptions,
    TreeOptions,
    checked,
)
from kaldiext.features.context import DeltaOptions
from kaldiext.stages.ml.shared import ml_training
from kaldiext.training.loop import TrainingResult


@dataclass(frozen=True, kw_only=True)
class TrainDeltasOptions(NormalisingOptions, TreeOptions):
    delta_opts: DeltaOpts = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        checked(DeltaOptions, self.delta_opts, "--delta-opts")


def train_deltas(
    num_leaves: int, tot_gauss: int, data: Name, lang: Name, ali_dir: Name, exp_dir: Name,
    options: TrainDeltasOptions | None = None,
) -> TrainingResult:  # fmt: skip
    """Grow a tree of phones in context, and train its model on features with deltas."""
    options, inputs = options or TrainDeltasOptions(), MlInputs(data, lang, ali_dir)
    tree = options.tree_for(num_leaves, tot_gauss, ali_dir, exp_dir)
    with ml_training("train_deltas", inputs, exp_dir, options) as run:
        inputs.warn_of_normalisation(options.cmvn_text(), run.space.journal)
        run.load({"cmvn_opts": options.cmvn_text(), "delta_opts": options.delta_opts})
        return run.train(MlPlan(tot_gauss, tree, num_leaves))
