"""fMPE and MPE."""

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
from kaldiext.experiment.inputs import Inputs, SourceOptions
from kaldiext.experiment.workspace import require_files
from kaldiext.features.transform import Transform
from kaldiext.fmpe.selection import TWO_LEVELS_FROM, Selector, without_priors
from kaldiext.fmpe.transform import KALDI_CONTEXTS, SEVEN_CONTEXTS, Fmpe, feature_cholesky
from kaldiext.models.acoustic import diagonal
from kaldiext.models.clustering import cluster_model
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
from kaldiext.stages.train.shared.graphs import graph_files
from kaldiext.stages.train.shared.objective import (
    CriterionName,
    ObjectiveOptions,
    PerturbOptions,
    check_schedule,
)
from kaldiext.stages.train.shared.refresh import RefreshOptions
from kaldiext.stages.train.shared.run import (
    HeldOut,
    Training,
    TrainingOptions,
    training,
    ubm_design,
)
from kaldiext.training.folds import forget_folds
from kaldiext.training.following import ModelUpdate
from kaldiext.training.loop import TrainingResult, plain_log
from kaldiext.training.step import Step
from kaldiext.training.steps.fmpe import FmpeStep
from kaldiext.training.system import System
from kaldiext.training.ubm import em_iteration

_CONTEXTS = {"nine": KALDI_CONTEXTS, "seven": SEVEN_CONTEXTS}
_PLAIN = {"accuracy": "state-frame", "boost": 0.05, "frame_smoothing": 0.3}
_CROSS_VALIDATED = {"accuracy": "state", "boost": 0.07, "frame_smoothing": 0.2}
#: Plain training on a large corpus saves time in three ways. Smoothing takes one frame in so many
#: as leave it an hour, up to this. Control decodes one utterance in so many. And a draw of new
#: speakers lasts so many feature steps.
_MOST_SMOOTHING_STRIDE, _SEARCH_STRIDE, _DRAW_LASTS = 4, 2, 3
_LM_WEIGHT = 22.0  # About the best for a system that was not trained plainly.
_FEATURE_STEP_OPTIONS = (
    *("learning_rate", "l2_weight", "target_improvement", "count_tau", "count_type"),
    *("limit_sign_changes", "model_update", "realign", "data_learning"),
)


@dataclass(frozen=True, kw_only=True)
class TrainFmpeOptions(
    RefreshOptions, ObjectiveOptions, PerturbOptions, SourceOptions, TrainingOptions
):
    criterion: CriterionName = "mpe"
    schedule: Annotated[
        str,
        "the iterations, in order: f updates the features, m the model, and l the lattices. The "
        "default leaves out its l if the lattices are dense. With no l and no --folds, training "
        "is plain: quicker, and less accurate",
    ] = "lfmfmfmfmfmfmfm"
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
        fill_in(self, **(_PLAIN if self.is_plain else _CROSS_VALIDATED))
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
        return self.folds is None and "l" not in str(self.schedule)

    def idle(self) -> list[str]:
        unused = [] if "l" in self.schedule else names_of(RefreshOptions)
        return [*unused, "folds"] if self.folds is None else unused

    def count_folds(self, gaussians: int, frames: int) -> int:
        return self.folds or (10 if remembers(gaussians, frames) and not self.is_plain else 1)

    @property
    def context_expansion(self) -> str:
        return _CONTEXTS.get(self.contexts, self.contexts)


def ubm_size_for(frames: int, features: str) -> int:
    """With offsets: 400 Gaussians for four hours, growing as the root of the data, up to 2,048."""
    if features == "posterior":
        return min(max(frames // 200, 64), 100_000)
    return int(np.clip(round(400 * (frames / 1.5e6) ** 0.5 / 8) * 8, 16, 2048))


def _build_ubm(run: Training, options: TrainFmpeOptions) -> DiagGmm:
    corpus = run.corpus
    size = options.ubm_size or ubm_size_for(
        corpus.frames() // len(run.inputs.lattice_dirs), options.features
    )
    ubm = cluster_model(diagonal(run.inputs.model.gmm), run.inputs.pdf_counts(), size)
    for _ in range(3 if options.features == "offset" and size < TWO_LEVELS_FROM else 0):
        ubm, _ = em_iteration(corpus, ubm, share=min(1, 1500 * size / corpus.frames()))
    run.space.journal.say(f"Built a UBM of {size} Gaussians")
    return ubm


def _transform(ubm: DiagGmm, model: DiagGmm, options: TrainFmpeOptions) -> Fmpe:
    offsets = options.features == "offset"
    scale = (
        feature_cholesky(ubm)
        if options.update == "kaldi"
        else np.diag(np.sqrt(model.variances).mean(axis=0))
    )
    ubm = ubm if offsets else without_priors(ubm)
    large = ubm.num_gaussians >= TWO_LEVELS_FROM
    selector = (
        Selector.two_level(ubm, options.ngselect)[0] if large else Selector(ubm, options.ngselect)
    )
    return Fmpe.design(
        selector,
        options.context_expansion,
        options.post_scale,
        scale,
        offsets,
        options.context_reach,
    )


def _design(fmpe: Transform) -> dict[str, object]:
    assert isinstance(fmpe, Fmpe)
    weights, names = fmpe.context_weights, {text: name for name, text in _CONTEXTS.items()}
    return {
        "features": "offset" if fmpe.offset_features else "posterior",
        "ubm_size": fmpe.ubm.num_gaussians,
        "post_scale": f"{fmpe.post_scale:g}",
        "contexts": names.get(fmpe.contexts, fmpe.contexts),
        "context_reach": 0 if weights is None else len(weights) // 2,
        "update": "kaldi" if np.tril(fmpe.scale, -1).any() else "paper",
    }


def _feature_step(objective: Objective, options: TrainFmpeOptions) -> FmpeStep:
    method = options.model_update
    return FmpeStep(
        objective=objective,
        learning_rate=options.learning_rate,
        l2_weight=options.l2_weight if options.update == "kaldi" else 0.0,
        target=options.target_improvement,
        count_tau=options.count_tau,
        count=options.count_type,
        limit_sign_changes=options.limit_sign_changes,
        model_update=None
        if method == "none"
        else ModelUpdate(method, method == "rescale", options.realign),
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
    inputs = Inputs(
        data,
        lang,
        ali_dir,
        [denlat_dir, *split_words(options.more_denlats)],
        source_dir=options.source_path(ali_dir),
    )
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
        # So that control changes nothing but the steps' data, setup has all the speakers.
        with run.space.journal.phase("setup"), run.corpus.with_held_out(not options.is_plain):
            fmpe = _transform(ubms[0] if ubms else _build_ubm(run, options), gmm, options)
            folds = forget_folds(run.corpus, System(inputs.model))
            system = System(inputs.model, fmpe, folds)
            saves = options.is_plain and run.corpus.is_large
            hours = run.corpus.frames() // len(inputs.lattice_dirs) // 360_000
            stride = min(max(hours, 1), _MOST_SMOOTHING_STRIDE) if saves else 1
            frame_scale = FRAME_SCALE * (1 if options.is_plain else 0.5)
            objective = options.make_objective(run, criterion, frame_scale, stride)
            perturbation = options.make_perturbation(run)
            if perturbation and saves:
                perturbation = replace(perturbation, lasts=_DRAW_LASTS)
            kinds: dict[str, Step] = {
                "f": _feature_step(objective, options),
                "m": options.make_model_step(objective),
            }
            if refreshes and (step := options.make_refresh_step(run, criterion, not chosen)):
                kinds["l"] = step
        steps = [kinds[letter] for letter in options.schedule if letter in kinds]

        def design(fmpe: Transform) -> dict[str, object]:
            return (ubm_design(fmpe) if ubms else {}) | _design(fmpe)

        log_format = plain_log(options.acwt)
        return run.run(
            system,
            steps,
            log_format,
            options.ngselect,
            perturbation,
            design=design,
            lm_weight=None if options.is_plain else _LM_WEIGHT,
            search_stride=_SEARCH_STRIDE if saves else 1,
        )
