"""Forced alignment."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from kaldiext import _core
from kaldiext._core import Alignment, Fst
from kaldiext.base import Array, Ints, KaldiError, offsets_of
from kaldiext.io.arguments import parse_option_text
from kaldiext.models.acoustic import AcousticModel
from kaldiext.models.clustering import merge_clusters
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.mixtures import Mixtures
from kaldiext.runtime.options import NOT_NEGATIVE, POSITIVE, Options
from kaldiext.runtime.parallel import check_cancelled
from kaldiext.search.decoding import in_blocks, scored

NO_BOOSTS: Array = np.zeros(0, np.float32)

AlignBeam = Annotated[float, "search beam", POSITIVE]
RetryBeam = Annotated[float, "beam for a second try, or 0 for none", NOT_NEGATIVE]
Careful = Annotated[bool, "fail if the transcript is used up well before the end"]
TransitionScale = Annotated[float, "scale of the HMMs' transition costs, other than self-loops"]
SelfLoopScale = Annotated[float, "scale of the cost of taking a self-loop, or of not taking it"]
BoostSilence = Annotated[float, "multiplies the optional silence's likelihood", POSITIVE]
ScaleOpts = Annotated[str, "the scales, as gmm-align-compiled takes them"]
SCALES = "--transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1"


@dataclass(frozen=True, kw_only=True)
class ViterbiOptions(Options):
    """Options for forced alignment, with the names and defaults of Kaldi's gmm-align-compiled."""

    beam: AlignBeam = 200.0
    retry_beam: RetryBeam = 0.0
    careful: Careful = False
    acoustic_scale: Annotated[float, "scale of the log-likelihoods", POSITIVE] = 1.0
    transition_scale: TransitionScale = 1.0
    self_loop_scale: SelfLoopScale = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if 0 < self.retry_beam <= self.beam:
            raise KaldiError("--retry-beam must be wider than --beam, or 0")


def usual_scales(beam: float, retry_beam: float = 0.0) -> ViterbiOptions:
    """Return alignment options with these beams, and the scales that Kaldi's scripts use."""
    return with_scales(SCALES, beam, retry_beam, careful=False)


def with_scales(scale_opts: str, beam: float, retry_beam: float, careful: bool) -> ViterbiOptions:
    """Return alignment options from a stage's --scale-opts text, beams and --careful."""
    scales = parse_option_text(ViterbiOptions, scale_opts, "--scale-opts")
    if others := sorted(name for name in scales if not name.endswith("_scale")):
        flag = "--" + others[0].replace("_", "-")
        raise KaldiError(f"--scale-opts takes only the scales; give {flag} to the stage itself")
    return ViterbiOptions(**scales, beam=beam, retry_beam=retry_beam, careful=careful)


def align(
    graph: Fst, model: AcousticModel, y: Array, options: ViterbiOptions, boosts: Array = NO_BOOSTS
) -> Alignment:
    """Return the Viterbi alignment of features `y` in a graph that already has transition costs.

    `boosts` is added to each pdf's log-likelihoods. Raises BadUtterance if no path ends in a final
    state.
    """
    gmm = model.gmm
    gmm.check_dim(y)
    beams = options.beam, options.retry_beam, options.acoustic_scale, options.careful
    return _core.align(graph, model.transitions, gmm.block_scorer, gmm.expand(y), boosts, *beams)


def search_graph(
    compiler: _core.TrainingGraphCompiler, words: Ints, transitions: _core.TransitionModel
) -> Fst:
    """Compile a transcript's graph, without transition costs, for `align_in`.

    It takes self-loops before their forward transitions wherever the order changes no score,
    because a silence's HMM then needs a quarter of the arcs.
    """
    return compiler.compile(words, 0, 0, not _core.shares_loop_pdfs(transitions))


def in_kaldi_order(transitions: _core.TransitionModel, ids: Ints) -> Ints:
    """Reorder a path through a `search_graph`, so that self-loops follow forward transitions."""
    return _core.loops_last(transitions, ids) if _core.shares_loop_pdfs(transitions) else ids


def align_in(
    graph: Fst, model: AcousticModel, y: Array, options: ViterbiOptions, boosts: Array = NO_BOOSTS
) -> Alignment:
    """Add the model's transition costs to a `search_graph`, in place, and align as `align` does."""
    graph.add_transition_costs(model.transitions, options.transition_scale, options.self_loop_scale)
    found = align(graph, model, y, options, boosts)
    return found._replace(ids=in_kaldi_order(model.transitions, found.ids))


def frame_loglikes(model: AcousticModel, y: Array, ids: Ints) -> Array:
    """Return each frame's unscaled log-likelihood under its aligned pdf."""
    offsets = np.arange(len(y) + 1, dtype=np.int32)
    pairs, pair_of = _core.group_pairs(model.transitions, offsets, ids)
    return model.gmm.score(pairs, y)[0].loglikes[pair_of]


def best_loglikes(gmm: Mixtures, y: Array) -> Array:
    """Return each frame's log-likelihood under the pdf that suits it best."""
    best = [np.zeros(0, np.float32)]
    for scores in scored(gmm, y):
        check_cancelled()
        best.append(scores.max(axis=1))
    return np.concatenate(best)


class BestPdfs:
    """Estimates `best_loglikes` in a large model. Threads may share it.

    One Gaussian stands for each pdf, and only the pdfs that score best by those are scored in full.
    """

    LEAST_GAUSSIANS = 40_000  #: With fewer, it is as quick to score them all.
    _SHORTLIST = 24

    def __init__(self, gmm: DiagGmm) -> None:
        count = gmm.num_pdfs
        pdfs = np.repeat(np.arange(count, dtype=np.int32), np.diff(gmm.offsets))
        merged = merge_clusters(*gmm.moments(), gmm.weights, pdfs)
        self._gmm, self._merged = gmm, DiagGmm(np.ones(count), *merged.moments(), range(count + 1))

    def loglikes(self, y: Array) -> Array:
        """Return each frame's log-likelihood under the best of its shortlist of pdfs."""
        size, best = min(self._SHORTLIST, self._gmm.num_pdfs), [np.zeros(0, np.float32)]
        for block in in_blocks(y):
            check_cancelled()
            pdfs = np.argpartition(self._merged.loglikes(block), -size)[:, -size:].ravel()
            order = np.argsort(pdfs, kind="stable")
            offsets = offsets_of(np.bincount(pdfs, minlength=self._gmm.num_pdfs))
            pairs = _core.Pairs(offsets, (order // size).astype(np.int32), len(block))
            scores = np.empty(len(pdfs), np.float32)
            scores[order] = self._gmm.score(pairs, block)[0].loglikes
            best.append(scores.reshape(-1, size).max(axis=1))
        return np.concatenate(best)


def frame_fits(model: AcousticModel, y: Array, ids: Ints) -> Array:
    """Return each frame's log-likelihood under its aligned pdf, minus that under the best pdf.

    Unlike the likelihood itself, that hardly depends on the speaker or the microphone.
    """
    return frame_loglikes(model, y, ids) - best_loglikes(model.gmm, y)
