"""Designing an untrained fMPE transform, and the UBM that selects its features."""

import numpy as np

from kaldiext.base import Array
from kaldiext.corpus.corpus import Corpus
from kaldiext.features.transform import Transform
from kaldiext.fmpe.selection import TWO_LEVELS_FROM, Selector, without_priors
from kaldiext.fmpe.transform import KALDI_CONTEXTS, SEVEN_CONTEXTS, Fmpe
from kaldiext.models.clustering import cluster_model
from kaldiext.models.diagonal import DiagGmm
from kaldiext.training.passes.ubm import em_iteration

NAMED_CONTEXTS = {"nine": KALDI_CONTEXTS, "seven": SEVEN_CONTEXTS}


def ubm_size_for(frames: int, features: str) -> int:
    """Return the number of UBM Gaussians for so many frames, with offset or posterior features.

    With offsets, that is 400 for four hours, growing as the root of the data, up to 2,048.
    """
    if features == "posterior":
        return min(max(frames // 200, 64), 100_000)
    return int(np.clip(round(400 * (frames / 1.5e6) ** 0.5 / 8) * 8, 16, 2048))


def build_ubm(corpus: Corpus, model: DiagGmm, counts: Array, size: int, offsets: bool) -> DiagGmm:
    """Cluster a model's Gaussians into a UBM, given its pdfs' counts, and refine a small one."""
    ubm = cluster_model(model, counts, size)
    for _ in range(3 if offsets and size < TWO_LEVELS_FROM else 0):
        ubm, _ = em_iteration(corpus, ubm, share=min(1, 1500 * size / corpus.frames()))
    corpus.journal.say(f"Built a UBM of {size} Gaussians")
    return ubm


def selector_for(ubm: DiagGmm, ngselect: int, offsets: bool) -> Selector:
    """Return the UBM's Gaussian selector. A large UBM is searched in two levels."""
    ubm = ubm if offsets else without_priors(ubm)
    large = ubm.num_gaussians >= TWO_LEVELS_FROM
    return Selector.two_level(ubm, ngselect)[0] if large else Selector(ubm, ngselect)


def ubm_design(transform: Transform) -> dict[str, object]:
    """Return what identifies an fMPE transform's UBM, which a restart cannot change."""
    assert isinstance(transform, Fmpe)
    return {"<ubm-dir>": np.sort(transform.ubm.means, axis=0)}  # Selection may reorder them.


def fmpe_design(fmpe: Transform) -> dict[str, object]:
    """Return the values of train_fmpe's options that are built into a transform."""
    assert isinstance(fmpe, Fmpe)
    weights, names = fmpe.context_weights, {text: name for name, text in NAMED_CONTEXTS.items()}
    return {
        "features": "offset" if fmpe.offset_features else "posterior",
        "ubm_size": fmpe.ubm.num_gaussians,
        "post_scale": f"{fmpe.post_scale:g}",
        "contexts": names.get(fmpe.contexts, fmpe.contexts),
        "context_reach": 0 if weights is None else len(weights) // 2,
        "update": "kaldi" if np.tril(fmpe.scale, -1).any() else "paper",
    }
