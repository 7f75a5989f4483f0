"""The train_hlda command, which estimates an HLDA or MLLT projection and its model."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from kaldiext.adaptation import hlda
from kaldiext.base import Array, KaldiError, Name
from kaldiext.corpus.corpus import Corpus
from kaldiext.corpus.shard import Batch
from kaldiext.experiment.models import write_projection
from kaldiext.experiment.training.inputs import Inputs
from kaldiext.experiment.workspace import StageOptions, workspace
from kaldiext.features.pipeline import FeaturePipeline
from kaldiext.features.spliced import Spliced
from kaldiext.models.acoustic import AcousticModel, diagonal
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.ml import ml_update
from kaldiext.runtime.options import NOT_NEGATIVE, Range, ignore
from kaldiext.system.system import System
from kaldiext.training.passes.hlda import ClassPass, HldaPass
from kaldiext.training.passes.statistics import MlPass


@dataclass(frozen=True, kw_only=True)
class TrainHldaOptions(StageOptions):
    input: Annotated[
        Literal["auto", "deltas", "spliced", "same"],
        "what is projected. same is the model's own features, which gives MLLT; auto is "
        "deltas for a system with deltas, and else spliced",
    ] = "auto"
    dim: Annotated[int, "the dimension to project to; 0 keeps the model's", NOT_NEGATIVE] = 0
    delta_order: Annotated[int, "deltas: the highest derivative", Range(0, 8)] = 3
    context: Annotated[
        int | None,
        "spliced: frames on either side; by default the system's own, or 4",
        Range(0, 20),
    ] = None
    num_iters: Annotated[
        int, "updates of the projection, each followed by the model's", Range(1)
    ] = 8


def _spaces(
    pipeline: FeaturePipeline, width: int, options: TrainHldaOptions
) -> tuple[Spliced, Spliced]:
    """Return the transforms that give the model's own features, and those to be projected.

    `width` is the dimension of the stored features.
    """
    left, right, lda = pipeline.splice.left_context, pipeline.splice.right_context, pipeline.lda
    own = Spliced.of(pipeline, width)
    chosen = options.input if options.input != "auto" else "deltas" if lda is None else "spliced"
    for kind, name in (("deltas", "delta_order"), ("spliced", "context")):
        if chosen != kind:
            ignore(options, f"it is for --input {kind}", name)
    if chosen != "spliced":
        return own, own if chosen == "same" else Spliced.of(pipeline, width, options.delta_order)
    if options.context is not None:
        left = right = options.context
    return own, Spliced(np.eye(width * (left + 1 + right)), left, right)


def _retrain(corpus: Corpus, system: System, transform: Spliced) -> System:
    """Re-estimate the system on the features of `transform`, by single-pass retraining."""
    stats = corpus.run(MlPass(system, transform), "statistics")
    # A Gaussian with too little data of its own gets its mixture's mean and the global variance.
    pooled = stats.pooled()
    means = np.repeat(pooled.moments()[0], np.diff(stats.offsets), axis=0)
    first, second = np.split(stats.sums.sum(axis=0) / stats.occupancy.sum(), 2)
    variances = np.broadcast_to(second - first**2, means.shape)
    fallback = DiagGmm(system.gmm.weights, means, variances, stats.offsets)
    return System(AcousticModel(system.model.transitions, ml_update(fallback, stats)), transform)


def _first_matrix(corpus: Corpus, system: System, source: Spliced, dim: int) -> tuple[Array, Array]:
    """Return the matrix that HLDA starts from, and the total covariance of `source`'s features.

    It extends the system's own projection if `source` can reproduce that, and is otherwise LDA.
    """
    stats = corpus.run(ClassPass(system, source), "statistics")
    total = hlda.covariance(stats.total)
    if np.linalg.cond(total / np.outer(*[np.sqrt(np.diag(total) + 1e-30)] * 2)) > 1e10:
        raise KaldiError(
            "the features to be projected depend linearly on each other; use less context"
        )
    rows = np.linalg.solve(stats.total, stats.cross)[:-1].T
    sample = Batch(corpus.shards[0], corpus.cache)
    residual = source.then(rows).forward(sample) - sample.features(system.transform)
    exact = dim == len(rows) and residual.std(axis=0).max() < 1e-3
    return hlda.complete(rows, total) if exact else hlda.lda(stats.classes, total), total


def train_hlda(
    data: Name, lang: Name, ali_dir: Name, exp_dir: Name, options: TrainHldaOptions | None = None
) -> AcousticModel:
    """Estimate an HLDA projection of deltas or spliced frames, and the model that goes with it."""
    options, inputs = options or TrainHldaOptions(), Inputs(data, lang, ali_dir)
    if inputs.adapted:
        raise KaldiError(
            f"{inputs.ali_dir}: the model takes speaker-transformed features; train HLDA before SAT"
        )
    dim = options.dim or diagonal(inputs.model.gmm).dim
    with workspace("train_hlda", exp_dir, options, inputs.folders) as space:
        corpus = space.corpus()
        corpus.load(inputs.sources(space, dim=None, normalised_only=True), options.max_skipped)
        width = Batch(corpus.shards[0], corpus.cache).x.shape[1]
        own, source = _spaces(FeaturePipeline.read(inputs.ali_dir), width, options)
        if dim > source.dim:
            raise KaldiError(
                f"--dim is {dim}, but the features to be projected have only {source.dim}"
            )
        system = System(inputs.model, own)
        matrix, total = _first_matrix(corpus, system, source, dim)
        system = _retrain(corpus, system, source.then(matrix[:dim]))
        for iteration in range(options.num_iters):
            moments = corpus.run(HldaPass(system, source), "statistics")
            inside = moments.gaussians.loglike / moments.count
            loglike = inside + hlda.outside_loglike(matrix, dim, total)
            space.journal.say(
                f"Iteration {iteration}: log-likelihood per frame in {source.dim} dimensions was "
                f"{loglike:.4f}"
            )
            matrix = hlda.hlda_problem(matrix, diagonal(system.gmm), moments, total).solve(matrix)
            system = _retrain(corpus, system, source.then(matrix[:dim]))
        with inputs.replacing(space.folder, system.model):
            write_projection(space.folder, source.then(matrix[:dim]))
        return system.model
