"""Frame-level smoothing of a lattice criterion.

A lattice holds only the errors that the first model came near to making. Training soon mends those,
and then has little left to learn from. This term sets each frame's aligned pdf against the pdfs
that sound most like the frame, whether or not any path of the lattice has them there.
"""

from dataclasses import dataclass, field

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Ints, offsets_of
from kaldiext.criteria.lattices import Utterances
from kaldiext.features.transform import new_token
from kaldiext.fmpe.selection import Selector
from kaldiext.models.acoustic import AcousticModel, diagonal
from kaldiext.models.diagonal import DiagGmm

GAUSSIANS = 16  # Whose pdfs are a frame's competitors.
FRAME_SCALE = 0.3  # Of the log-likelihoods. One frame is far less redundant than a run of them.
LEAST = 2e-3


@dataclass(frozen=True, eq=False)
class FrameCompetitors:
    """A frame-level criterion that sets each frame's aligned pdf against competing pdfs.

    The competitors are the pdfs of the Gaussians that the starting model finds likeliest there.
    """

    transitions: _core.TransitionModel
    selector: Selector  #: Selects among all the Gaussians of the starting model.
    ids: Ints  #: For each of the selector's Gaussians, some transition-id of its pdf.
    log_priors: Array
    scale: float
    #: One frame in `stride` is used, with `stride` times the weight, as neighbours are much alike.
    stride: int = 1
    token: str = field(default_factory=new_token)

    @classmethod
    def of(
        cls, model: AcousticModel, pdf_counts: Array, scale: float = FRAME_SCALE, stride: int = 1
    ) -> "FrameCompetitors":
        """Build the criterion from the starting model. `pdf_counts` gives the pdfs' priors."""
        gmm, transitions = diagonal(model.gmm), model.transitions
        id_of_pdf = np.ones(gmm.num_pdfs, np.int32)
        id_of_pdf[transitions.pdfs[1:]] = np.arange(1, transitions.num_ids + 1)
        pooled = DiagGmm(np.maximum(gmm.weights, 1e-10), *gmm.moments())
        centres = min(gmm.num_gaussians // 48 + 1, 1024)
        selector, order = Selector.two_level(pooled, GAUSSIANS, centres, 12)
        ids = np.repeat(id_of_pdf, np.diff(gmm.offsets))[order]
        log_priors = np.log(pdf_counts + 1).astype(np.float32)
        return cls(transitions, selector, ids, log_priors, scale, stride)

    def pairs(self, batch: Utterances) -> tuple[_core.Pairs, Ints]:
        """Return the (frame, pdf) pairs of the alignment and its competitors.

        Also returns the index of each frame's aligned pair, or -1 if the stride skips the frame.
        """
        clean = batch.unperturbed()

        def find() -> tuple[Ints, Ints, Ints]:
            starts = np.repeat(clean.offsets[:-1], np.diff(clean.offsets))
            used = (np.arange(len(starts)) - starts) % self.stride == 0
            rows = used if self.stride > 1 else slice(None)
            alignment, best = clean.alignment[rows], self.selector.compute(clean.x[rows])[0]
            competitors = np.where(best >= 0, self.ids[best], alignment[:, None])
            ids = np.column_stack([alignment, competitors])
            offsets = offsets_of(used * ids.shape[1])
            pairs, pair_of_id = _core.group_pairs(self.transitions, offsets, ids.ravel())
            aligned = np.full(len(used), -1, np.int32)
            aligned[used] = pair_of_id[:: ids.shape[1]]
            return pairs.offsets, pairs.frames, aligned

        offsets, frames, aligned = clean.memo(
            "competitors", self.token + clean.alignment_token, find
        )
        return _core.Pairs(offsets, frames, len(aligned)), aligned

    def start(self) -> int:
        """Return placeholder statistics, so that this can run as a pass over the corpus."""
        return 0

    def add(self, batch: Utterances, stats: int) -> None:
        """Find and cache a batch's competitors, as a pass ahead of training."""
        self.pairs(batch)

    def weigh(self, pairs: _core.Pairs, aligned: Ints, loglikes: Array) -> tuple[Array, float]:
        """Return a weight for each pair, and the value of the frame-level criterion.

        On a frame, a pdf's posterior is in proportion to prior * exp(scale * loglike). The value is
        the sum over frames of the aligned pdf's log-posterior, divided by scale. A weight is its
        derivative by the pair's log-likelihood: 1 for the aligned pdf, less the posterior.
        """
        weights, log_posterior = _core.competitor_weights(
            pairs, loglikes, aligned, self.log_priors, self.scale, LEAST
        )
        weights *= self.stride
        return weights, self.stride * log_posterior / self.scale
