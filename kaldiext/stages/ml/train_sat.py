"""Kaldi's train_sat.sh: speaker-adaptive training of triphones, with fMLLR."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

from kaldiext.adaptation.fmllr import FmllrUpdateType
from kaldiext.adaptation.speakers import SpeakerTransforms, compose
from kaldiext.base import Array, KaldiError, Name, about
from kaldiext.experiment.loading import Experiment, load_for_fmllr
from kaldiext.experiment.outputs import copy_file
from kaldiext.experiment.training.ml import MlPlan
from kaldiext.experiment.training.ml_inputs import MlInputs
from kaldiext.experiment.training.ml_options import Power, TrainTree, TreeOptions, iterations
from kaldiext.features.pipeline import FEATURE_FILES
from kaldiext.features.speakers import read_speaker_transforms
from kaldiext.features.transform import Transform
from kaldiext.hmm.trees import TreeSettings
from kaldiext.io.arguments import parse_option_text
from kaldiext.io.text import parse_id_list
from kaldiext.runtime.options import FRACTION, POSITIVE, NoEffect, Options
from kaldiext.stages.ml.shared import ml_training
from kaldiext.system.system import System
from kaldiext.training.loop import TrainingResult
from kaldiext.training.step import StepContext
from kaldiext.training.steps.sat import FmllrStep


@dataclass(frozen=True, kw_only=True)
class _TreeStats(Options):
    """The options of Kaldi's acc-tree-stats that --tree-stats-opts may give."""

    var_floor: Annotated[float, "", POSITIVE] = 0.01


@dataclass(frozen=True, kw_only=True)
class _ClusterPhones(Options):
    """The options of Kaldi's cluster-phones that --cluster-phones-opts may give."""

    pdf_class_list: Annotated[str, ""] = "1"


@dataclass(frozen=True, kw_only=True)
class TrainSatOptions(TreeOptions):
    power: Power = 0.2
    fmllr_iters: Annotated[str, "the iterations that estimate the transforms"] = "2 4 6 12"
    fmllr_update_type: FmllrUpdateType = "full"
    silence_weight: Annotated[float, "what silence counts for in the transforms", FRACTION] = 0.0
    train_tree: TrainTree = True
    phone_map: Annotated[str, "lines of a phone's id in <ali-dir>, and its id in <lang>"] = ""
    tree_stats_opts: Annotated[str, "--var-floor, as acc-tree-stats takes it"] = ""
    cluster_phones_opts: Annotated[str, "--pdf-class-list, as cluster-phones takes it"] = ""
    compile_questions_opts: Annotated[
        str, "", NoEffect("questions are never refined", lambda o: o.compile_questions_opts)
    ] = ""
    exit_stage: Annotated[
        int,
        "0 stops after the first model",
        NoEffect("only 0 stops the stage", lambda o: o.exit_stage),
    ] = -100

    def __post_init__(self) -> None:
        super().__post_init__()
        iterations(self.fmllr_iters, "--fmllr-iters")

    def tree_settings(self, leaves: int) -> TreeSettings:
        stats = parse_option_text(_TreeStats, self.tree_stats_opts, "--tree-stats-opts")
        cluster = parse_option_text(
            _ClusterPhones, self.cluster_phones_opts, "--cluster-phones-opts"
        )
        settings, floor = super().tree_settings(leaves), _TreeStats(**stats).var_floor
        classes = parse_id_list(_ClusterPhones(**cluster).pdf_class_list, "--pdf-class-list")
        return replace(settings, variance_floor=floor, question_classes=classes)


def _stored_transforms(folder: Path, inputs: MlInputs, dim: int) -> SpeakerTransforms:
    matrices = read_speaker_transforms(folder)
    for speaker in sorted(set(inputs.speakers.values())):
        with about(f"{folder}/trans.*, key {speaker!r}"):
            if speaker not in matrices:
                raise KaldiError("this speaker has no transform")
            if matrices[speaker].shape not in ((dim, dim), (dim, dim + 1)):
                raise KaldiError(f"the transform is not for dimension {dim}")
    own = {s: compose(matrices[s], None) for s in inputs.speakers.values()}
    return SpeakerTransforms(own, dim)


def train_sat(
    num_leaves: int, tot_gauss: int, data: Name, lang: Name, ali_dir: Name, exp_dir: Name,
    options: TrainSatOptions | None = None,
) -> TrainingResult:  # fmt: skip
    """Grow a tree and train its model on <ali-dir>'s features, with fMLLR for each speaker.

    final.alimdl is the same model for features with no transform, for the first pass of decoding.
    """
    options, source = options or TrainSatOptions(), Path(ali_dir)
    inputs = MlInputs(data, lang, ali_dir, phone_map=options.phone_map)
    tree = options.tree_for(num_leaves, tot_gauss, ali_dir, exp_dir)
    old = load_for_fmllr(Experiment(source)).systems.unadapted().model
    dim = old.gmm.dim
    stored = _stored_transforms(source, inputs, dim) if (source / "trans.1").exists() else None
    with ml_training("train_sat", inputs, exp_dir, options) as run:
        for name in (*FEATURE_FILES, "full.mat", "online_cmvn"):
            copy_file(source / name, run.staged / name)
        run.load({}, dim=dim)

        def estimate(system: System, weights: Array) -> System:
            step = FmllrStep(weights, options.fmllr_update_type)
            return step(run.corpus, system, StepContext(0)).system

        def first() -> Transform | None:
            start = System(old, SpeakerTransforms({}, dim))
            return stored or estimate(start, inputs.id_weights(options.silence_weight)).transform

        def again(system: System) -> System:
            weights = inputs.lang.id_weights(system.model.transitions, options.silence_weight)
            return estimate(system, weights)

        when, steps = iterations(options.fmllr_iters, ""), 1 if options.exit_stage == 0 else None
        return run.train(MlPlan(tot_gauss, tree, num_leaves, first, again, when, steps=steps))
