"""Cepstral mean normalisation that does not depend on how much of the audio is silence.

A plain mean over all frames moves with the share of silence. Here the offset is the one under
which the speaker's speech is likeliest, in a GMM of the model's own speech and silence. So it
suits any model, however much silence the means of its training had in them.
"""

from collections.abc import Sequence

import numpy as np

from kaldiext.base import Array
from kaldiext.features.cmvn import Scaling
from kaldiext.features.pipeline import FeaturePipeline
from kaldiext.features.segmentation import moving_mean
from kaldiext.io.text import parse_id_list
from kaldiext.models.diagonal import DiagGmm

_ITERATIONS = 6  # Of EM.
MOST_SAMPLED = 4000  #: Frames. Of more than this, an even sample is taken.
_REACH = 0.1  # Seconds. Frames this near to a loud one may be speech.
_PRIOR = 1e-3  # It only settles dimensions that the model's features do not have.


class MeanEstimator:
    """Finds a speaker's CMVN from a GMM of speech. Threads may share it.

    `gmm` has a mixture for silence, and then one for speech, on the output of `pipeline`. `shift`
    is the seconds between frames.
    """

    def __init__(self, gmm: DiagGmm, pipeline: FeaturePipeline, shift: float) -> None:
        self._gmm, self._pipeline, self._reach = gmm, pipeline, round(_REACH / shift)
        self._speech = slice(int(gmm.offsets[1]), None)
        self._means, variances = gmm.moments(self._speech)
        self._precisions = 1 / variances

    def _response(self, dim: int) -> Array:
        """Return how far the projected features move for a shift of 1 in each dimension."""
        shifts = np.eye(dim + 1, dim, dtype=np.float32)
        moved = np.concatenate([self._pipeline.project(shift[None]) for shift in shifts])
        response = (moved[:-1] - moved[-1]).astype(np.float64)
        response[list(parse_id_list(self._pipeline.cmvn.skip_dims, "--skip-dims"))] = 0
        return response

    def _posteriors(self, y: Array) -> Array:
        """Return the posteriors of the speech Gaussians, as (frames, Gaussians)."""
        y = y.astype(np.float32)
        scores = np.hstack([y, y * y]) @ self._gmm.parameters.T + self._gmm.gconsts
        scores = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -40))
        return (scores / scores.sum(axis=1, keepdims=True))[:, self._speech]

    def _offset(self, y: Array, response: Array) -> Array:
        """Return the shift of the cepstra that makes the speech in y likeliest, by EM."""
        offset = np.zeros(len(response))
        posteriors = np.broadcast_to(self._gmm.weights[self._speech], (len(y), len(self._means)))
        for iteration in range(_ITERATIONS + 1):
            moved = y + offset @ response
            posteriors = self._posteriors(moved) if iteration else posteriors
            counts = posteriors.sum(axis=0)
            residuals = counts[:, None] * self._means - posteriors.T @ moved
            pull = (self._precisions * residuals).sum(0)
            curvature = response * (counts @ self._precisions) @ response.T
            offset += np.linalg.solve(curvature + _PRIOR * np.eye(len(offset)), response @ pull)
        return offset

    def scaling_of(
        self, xs: Sequence[Array], louds: Sequence[Array], most: int = MOST_SAMPLED
    ) -> Scaling:
        """Return each dimension's scale and shift, from utterances and their loud frames."""
        scale, shift = self._pipeline.scaling_of(xs)
        near = [np.flatnonzero(moving_mean(loud, self._reach)) for loud in louds]
        step = -(-sum(map(len, near)) // most)
        ys = (self._pipeline.apply(x, (scale, shift)) for x in xs)
        y = np.concatenate([own[frames[::step]] for own, frames in zip(ys, near, strict=True)])
        self._gmm.check_dim(y)
        return scale, (shift + self._offset(y, self._response(len(shift)))).astype(np.float32)
