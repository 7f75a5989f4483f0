"""Kaldi's train_diag_ubm.sh: a diagonal universal background model (UBM), as fMMI needs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np

from kaldiext.base import KaldiError, Name
from kaldiext.experiment.models import publish_ubm
from kaldiext.experiment.training.inputs import Inputs
from kaldiext.experiment.workspace import StageOptions, workspace
from kaldiext.models.acoustic import diagonal
from kaldiext.models.clustering import cluster_model
from kaldiext.models.diagonal import DiagGmm
from kaldiext.runtime.options import NOT_NEGATIVE, NoEffect, Range
from kaldiext.runtime.replacing import discard
from kaldiext.training.passes.ubm import em_iteration


@dataclass(frozen=True, kw_only=True)
class TrainDiagUbmOptions(StageOptions):
    num_iters: Annotated[int, "iterations of EM", NOT_NEGATIVE] = 3
    silence_weight: Annotated[
        float | None, "what a frame aligned to silence counts for", NOT_NEGATIVE
    ] = None
    nj: Annotated[int, "jobs, with --cmd", Range(1)] = 4
    stage: Annotated[
        int, "start at this iteration, from N.dubm; -2 starts with the clustering"
    ] = -2
    intermediate: Annotated[int, "", NoEffect("the clustering has no intermediate step")] = 2000
    num_gselect: Annotated[int, "", NoEffect("EM uses every Gaussian")] = 50


def train_diag_ubm(
    num_gauss: int, data: Name, lang: Name, ali_dir: Name, exp_dir: Name,
    options: TrainDiagUbmOptions | None = None,
) -> DiagGmm:  # fmt: skip
    """Cluster a model's Gaussians by likelihood, and train the result as a UBM."""
    options = options or TrainDiagUbmOptions()
    if not 1 <= num_gauss <= 1 << 20:
        raise KaldiError(f"the number of Gaussians must be from 1 to {1 << 20}, not {num_gauss}")
    inputs = Inputs(data, lang, ali_dir, aligned=options.silence_weight is not None)
    id_weights = None
    if options.silence_weight is not None:
        weights = inputs.lang.id_weights(inputs.model.transitions, options.silence_weight)
        id_weights = weights.astype(np.float32)
    with workspace("train_diag_ubm", exp_dir, options, inputs.folders) as space:
        first, folder = max(options.stage, 0), Path(exp_dir)
        if options.stage > -2:
            ubm = DiagGmm.read(folder / f"{first}.dubm")
            if ubm.num_gaussians != num_gauss:
                raise KaldiError(
                    f"{folder}/{first}.dubm: it has {ubm.num_gaussians} Gaussians, and --stage "
                    f"cannot change that to {num_gauss}"
                )
        else:
            ubm = cluster_model(diagonal(inputs.model.gmm), inputs.pdf_counts(), num_gauss)
        corpus = space.corpus()
        corpus.load(inputs.sources(space, jobs=options.nj), options.max_skipped)
        for iteration in range(first, options.num_iters):
            ubm.write(folder / f"{iteration}.dubm")
            discard(folder / f"{iteration - 1}.dubm")
            ubm, loglike = em_iteration(corpus, ubm, id_weights)
            space.journal.say(f"Iteration {iteration}: log-likelihood per frame was {loglike:.4f}")
        publish_ubm(space, ubm, inputs.ali_dir, inputs.lang.folder, options.nj)
        return ubm
