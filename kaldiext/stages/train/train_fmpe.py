"""The train_fmpe command, which trains an fMPE transform and the model on top of it, by MPE."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import numpy as np

from kaldiext import _core
from kaldiext.base import Name
from kaldiext.criteria.criterion import AccuracyName
from kaldiext.criteria.frame_competitors import FRAME_SCALE
from kaldiext.criteria.objective import Objective
from kaldiext.experiment.training.discriminative import (
    DiscriminativeRun,
    HeldOut,
    Plan,
    TrainingOptions,
    training,
)
from kaldiext.experiment.training.graphs import graph_files
from kaldiext.experiment.training.inputs import Inputs, SourceOptions
from kaldiext.experiment.workspace import require_files
from kaldiext.features.transform import Transform
from kaldiext.fmpe.transform import Fmpe, feature_cholesky
from kaldiext.models.acoustic import diagonal
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.forgetting import remembers
from kaldiext.runtime.options import (
    NOT_NEGATIVE,
    POSITIVE,
    Range,
    fill_in,
    given,
    ignore,
    names_of,
    split_words,
)
from kaldiext.stages.train.shared.objective import (
    CriterionName,
    ObjectiveOptions,
    PerturbOptions,
    check_schedule,
)
from kaldiext.stages.train.shared.refresh import RefreshOptions
from kaldiext.system.system import System
from kaldiext.training.fmpe_design import (
    NAMED_CONTEXTS,
    build_ubm,
    fmpe_design,
    selector_for,
    ubm_design,
    ubm_size_for,
)
from kaldiext.training.folds import forget_folds
from kaldiext.training.following import ModelUpdate
from kaldiext.training.loop import TrainingResult, plain_log
from kaldiext.training.step import Step
from kaldiext.training.steps.fmpe import FmpeStep


@dataclass(frozen=True)
class Preset:
    """The settings that one --preset selects. The first five are defaults of those options."""

    schedule: str
    accuracy: AccuracyName
    boost: float
    frame_smoothing: float
    folds: int  #: Used only where the model has so little data that it overfits its speakers.
    frame_scale: float  #: The acoustic scale of frame smoothing.
    lm_weight: float | None  #: About the best LM weight for decoding, if not the usual one.
    #: Whether the UBM and the perturbation come from all speakers, so that held-out control
    #: changes nothing but the steps' data.
    sets_up_on_all: bool
    #: Savings on a large corpus: the largest frame stride of frame smoothing, which keeps at least
    #: an hour; the utterance stride of held-out decoding; and the number of feature steps that one
    #: draw of perturbed speakers lasts.
    strides: tuple[int, int, int]


PRESETS = {
    "cross-validated": Preset(
        "lfmfmfmfmfmfmfm", "state", 0.07, 0.2, 10, FRAME_SCALE / 2, 22.0, True, (1, 1, 1)
    ),
    "plain": Preset("fmfmfmfmfm", "state-frame", 0.05, 0.3, 1, FRAME_SCALE, None, False, (4, 2, 3)),
}
_FEATURE_STEP_OPTIONS = (
    *("learning_rate", "l2_weight", "target_improvement", "count_tau", "count_type"),
    *("limit_sign_changes", "model_update", "realign", "data_learning"),
)


@dataclass(frozen=True, kw_only=True)
class TrainFmpeOptions(
    RefreshOptions, ObjectiveOptions, PerturbOptions, SourceOptions, TrainingOptions
):
    criterion: CriterionName = "mpe"
    preset: Annotated[
        Literal["cross-validated", "plain"] | None,
        "a set of defaults; plain is quicker, and less accurate. It is cross-validated, unless "
        "--schedule has no l and there is no --folds",
    ] = None
    schedule: Annotated[
        str,
        "the iterations, in order: f updates the features, m the model, and l the lattices. The "
        "default leaves out its l if the lattices are dense. --preset plain takes fmfmfmfmfm",
    ] = PRESETS["cross-validated"].schedule
    accuracy: Annotated[
        AccuracyName | None,
        "what minimum error counts; phone is the papers' MPE, and word is MWE. By default state, "
        "or state-frame in plain training",
    ] = None  # type: ignore[assignment]
    boost: Annotated[
        float | None,
        "boost of a path for each wrong frame. By default 0.07, or 0.05 in plain training",
        NOT_NEGATIVE,
    ] = None  # type: ignore[assignment]
    frame_smoothing: Annotated[
        float | None,
        "weight of each frame's own discrimination against similar states. By default 0.2, or 0.3 "
        "in plain training",
        NOT_NEGATIVE,
    ] = None  # type: ignore[assignment]
    held_out: HeldOut = 0.05
    folds: Annotated[
        int | None,
        "of speakers; each is scored by the model without it, and 1 turns that off. By default 10, "
        "or 1 in plain training or with over 1,000 frames for each Gaussian",
        Range(1, 50),
    ] = None
    more_denlats: Annotated[
        str, "further lattice folders, whose statistics are averaged with <denlat-dir>'s"
    ] = ""
    features: Annotated[Literal["offset", "posterior"], "the high-dimensional features"] = "offset"
    ubm_size: Annotated[
        int, "Gaussians, if <ubm-dir> is auto; 0 follows the amount of data", Range(0, 1 << 20)
    ] = 0
    ngselect: Annotated[
        int,
        "Gaussians of the UBM on each frame; Kaldi's decode_fmmi.sh needs the same",
        Range(1, 100),
    ] = 2
    post_scale: Annotated[float, "scale of a posterior beside its offsets", POSITIVE] = 5.0
    contexts: Annotated[str, "nine, seven, or an expansion as fmpe-init takes it"] = "nine"
    context_reach: Annotated[
        int, "train the context expansion, over this many frames either way", Range(0, 200)
    ] = 0
    update: Annotated[
        Literal["kaldi", "paper"],
        "kaldi scales offsets by the features' Cholesky factor; paper by the model's "
        "deviations, with no L2 term",
    ] = "kaldi"
    learning_rate: Annotated[float, "of the projection: 1 / E in the paper", POSITIVE] = 0.03
    l2_weight: Annotated[float, "weight of the penalty on the squared projection", NOT_NEGATIVE] = (
        100.0
    )
    target_improvement: Annotated[
        float, "set the learning rate so that the first step predicts this gain", NOT_NEGATIVE
    ] = 0.0
    count_tau: Annotated[
        float, "imaginary counts that slow the learning of rare parameters", NOT_NEGATIVE
    ] = 0.0
    count_type: Annotated[
        Literal["occupancy", "effective"], "the count: of the features, or of the gradient's terms"
    ] = "occupancy"
    limit_sign_changes: Annotated[
        bool, "slow rows and columns in which over 10%, later 5%, change sign"
    ] = False
    model_update: Annotated[
        Literal["rescale", "ml", "none"],
        "how the model follows the features; none also drops the indirect differential",
    ] = "rescale"
    realign: Annotated[bool, "take ML statistics after moving the alignments' state boundaries"] = (
        False
    )
    data_learning: Annotated[
        bool, "estimate how much of each feature step only learns the data"
    ] = False

    def __post_init__(self) -> None:
        preset = PRESETS.get(self.preset_name, PRESETS["plain"])  # A wrong name is refused below.
        if "schedule" not in given(self):
            vars(self)["schedule"] = preset.schedule
        fill_in(
            self,
            accuracy=preset.accuracy,
            boost=preset.boost,
            frame_smoothing=preset.frame_smoothing,
        )
        super().__post_init__()
        check_schedule(self, self.schedule, *_FEATURE_STEP_OPTIONS, l=names_of(RefreshOptions))
        if self.update == "paper":
            ignore(self, "the paper's update has no L2 term", "l2_weight")
        if self.target_improvement:
            ignore(self, "--target-improvement sets the rate", "learning_rate")
        if not self.count_tau:
            ignore(self, "--count-tau is 0", "count_type")
        if self.model_update == "none":
            ignore(self, "--model-update none takes no ML statistics", "realign")
        if self.perturb == 0:
            ignore(self, "only --perturb draws random numbers", "seed")
        _core.parse_contexts(self.context_expansion)

    @property
    def is_plain(self) -> bool:
        """Whether --schedule and --folds select the plain preset, where there is no --preset."""
        return self.folds is None and "l" not in str(self.schedule)

    @property
    def preset_name(self) -> str:
        """The preset in use: --preset, or else the one that --schedule and --folds imply."""
        return self.preset or ("plain" if self.is_plain else "cross-validated")

    def idle(self) -> list[str]:
        unused = [] if "l" in self.schedule else names_of(RefreshOptions)
        unused += ["preset"] * ((self.preset_name == "plain") == self.is_plain)
        return [*unused, "folds"] if self.folds is None else unused

    def count_folds(self, gaussians: int, frames: int) -> int:
        """Return the number of cross-validation folds for a model and a corpus of these sizes."""
        usual = PRESETS[self.preset_name].folds
        return self.folds or (usual if remembers(gaussians, frames) else 1)

    @property
    def context_expansion(self) -> str:
        """The value of --contexts as fmpe-init takes it, with a name such as nine spelled out."""
        return NAMED_CONTEXTS.get(self.contexts, self.contexts)


def _transform(run: DiscriminativeRun, ubm: DiagGmm | None, options: TrainFmpeOptions) -> Fmpe:
    """Return the untrained transform, on the given UBM or on one that is built for the data."""
    inputs, offsets = run.inputs, options.features == "offset"
    model, frames = diagonal(inputs.model.gmm), run.corpus.frames() // len(inputs.lattice_dirs)
    size = options.ubm_size or ubm_size_for(frames, options.features)
    ubm = ubm or build_ubm(run.corpus, model, inputs.pdf_counts(), size, offsets)
    is_kaldis = options.update == "kaldi"
    scale = feature_cholesky(ubm) if is_kaldis else np.diag(np.sqrt(model.variances).mean(axis=0))
    selector, contexts = selector_for(ubm, options.ngselect, offsets), options.context_expansion
    return Fmpe.design(
        selector, contexts, options.post_scale, scale, offsets, options.context_reach
    )


def _feature_step(objective: Objective, options: TrainFmpeOptions) -> FmpeStep:
    method, update = options.model_update, None
    if method != "none":
        update = ModelUpdate(method, method == "rescale", options.realign)
    return FmpeStep(
        objective=objective,
        learning_rate=options.learning_rate,
        l2_weight=options.l2_weight if options.update == "kaldi" else 0.0,
        target=options.target_improvement,
        count_tau=options.count_tau,
        count=options.count_type,
        limit_sign_changes=options.limit_sign_changes,
        model_update=update,
        estimate_data_learning=options.data_learning,
    )


def train_fmpe(
    data: Name, lang: Name, ali_dir: Name, ubm_dir: Name, denlat_dir: Name, exp_dir: Name,
    options: TrainFmpeOptions | None = None,
) -> TrainingResult:  # fmt: skip
    """Train an fMPE transform and the model on top of it, for minimum error.

    <ubm-dir> may be the word auto, to build a UBM of a size that suits the data. With a
    --source-dir that has a transform, the new one is stacked on that.
    """
    options = options or TrainFmpeOptions()
    lattice_dirs = [denlat_dir, *split_words(options.more_denlats)]
    inputs = Inputs(data, lang, ali_dir, lattice_dirs, source_dir=options.source_path(ali_dir))
    folders = [] if ubm_dir == "auto" else [Path(ubm_dir)]
    if folders:
        ignore(options, "<ubm-dir> is not auto", "ubm_size")
    gmm, ubms = diagonal(inputs.model.gmm), [inputs.ubm(folder) for folder in folders]
    criterion = options.make_criterion(inputs, options.criterion)
    refreshes, chosen = "l" in options.schedule, "schedule" in given(options)
    if refreshes and chosen:
        require_files(*graph_files(inputs))
    with training(
        "train_fmpe",
        inputs,
        exp_dir,
        options,
        criterion,
        folders,
        folds=partial(options.count_folds, gmm.num_gaussians),
        keeps_lattices=refreshes,
    ) as run:
        run.files += [folder / "final.dubm" for folder in folders]
        preset, journal = PRESETS[options.preset_name], run.space.journal
        implied = options.is_plain and not options.preset
        why = ", because --schedule has no l and there is no --folds" if implied else ""
        journal.note(f"The preset is {options.preset_name}{why}")
        most_stride, search_stride, lasts = preset.strides if run.corpus.is_large else (1, 1, 1)
        with journal.phase("setup"), run.corpus.with_held_out(preset.sets_up_on_all):
            fmpe = _transform(run, ubms[0] if ubms else None, options)
            system = System(inputs.model, fmpe, forget_folds(run.corpus, System(inputs.model)))
            hours = run.corpus.frames() // len(inputs.lattice_dirs) // 360_000
            stride = min(max(hours, 1), most_stride)
            objective = options.make_objective(run, criterion, preset.frame_scale, stride)
            if perturbation := options.make_perturbation(run):
                perturbation = replace(perturbation, lasts=lasts)
            kinds: dict[str, Step] = {
                "f": _feature_step(objective, options),
                "m": options.make_model_step(objective),
            }
            if refreshes and (step := options.make_refresh_step(run, criterion, not chosen)):
                kinds["l"] = step
        steps = [kinds[letter] for letter in options.schedule if letter in kinds]

        def design(fmpe: Transform) -> dict[str, object]:
            return (ubm_design(fmpe) if ubms else {}) | fmpe_design(fmpe)

        plan = Plan(
            system,
            steps,
            plain_log(options.acwt),
            options.ngselect,
            perturbation,
            design=design,
            lm_weight=preset.lm_weight,
            search_stride=search_stride,
        )
        return run.train(plan)
