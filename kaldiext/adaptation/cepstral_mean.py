"""Cepstral mean normalisation that does not depend on how much of the audio is silence.

A plain mean over all frames moves with the share of silence. Here the offset is the one under
which the speaker's speech is likeliest, in a GMM of the model's own speech and silence. So it
suits any model, however much silence the means of its training had in them.
"""

from collections.abc import Callable, Sequence

import numpy as np

from kaldiext import _core
from kaldiext.base import Array
from kaldiext.features.cmvn import CmvnOptions, cmvn_stats, normaliser
from kaldiext.features.segmentation import moving_mean
from kaldiext.io.text import parse_id_list
from kaldiext.models.diagonal import DiagGmm

_ITERATIONS = 6  # Of EM.
_MOST_FRAMES = 4000  # Of more than this, an even sample is taken.
_REACH = 10  # Frames this near to a loud one may be speech.
_PRIOR = 1e-3  # It only settles dimensions that the model's features do not have.


class MeanEstimator:
    """Finds a speaker's normalisation. Threads may share it.

    `gmm` has a mixture for silence, and then one for speech. `project` is what follows CMVN in the
    model's features.
    """

    def __init__(self, gmm: DiagGmm, cmvn: CmvnOptions, project: Callable[[Array], Array]) -> None:
        self._gmm, self._cmvn, self._project = gmm, cmvn, project
        self._speech = slice(int(gmm.offsets[1]), None)
        self._means, variances = gmm.moments(self._speech)
        self._precisions = 1 / variances

    def _response(self, dim: int) -> Array:
        """Return how far the projected features move for a shift of 1 in each dimension."""
        shifts = np.eye(dim + 1, dim, dtype=np.float32)
        moved = np.concatenate([self._project(shift[None]) for shift in shifts])
        response = (moved[:-1] - moved[-1]).astype(np.float64)
        response[list(parse_id_list(self._cmvn.skip_dims, "--skip-dims"))] = 0
        return response

    def _posteriors(self, y: Array) -> Array:
        """Return those of the Gaussians for speech, as (frames, Gaussians)."""
        y = y.astype(np.float32)
        scores = np.hstack([y, y * y]) @ self._gmm.parameters.T + self._gmm.gconsts
        scores = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -40))
        return (scores / scores.sum(axis=1, keepdims=True))[:, self._speech]

    def _offset(self, y: Array, response: Array) -> Array:
        offset = np.zeros(len(response))
        posteriors = np.broadcast_to(self._gmm.weights[self._speech], (len(y), len(self._means)))
        for iteration in range(_ITERATIONS + 1):
            moved = y + offset @ response
            posteriors = self._posteriors(moved) if iteration else posteriors
            counts = posteriors.sum(axis=0)
            pull = (self._precisions * (counts[:, None] * self._means - posteriors.T @ moved)).sum(
                0
            )
            curvature = response * (counts @ self._precisions) @ response.T
            offset += np.linalg.solve(curvature + _PRIOR * np.eye(len(offset)), response @ pull)
        return offset

    def normaliser(self, xs: Sequence[Array], louds: Sequence[Array]) -> tuple[Array, Array]:
        """Return each dimension's scale and shift, from utterances and their loud frames."""
        scale, shift = normaliser(np.sum([cmvn_stats(x) for x in xs], axis=0), self._cmvn)
        near = [np.flatnonzero(moving_mean(loud, _REACH)) for loud in louds]
        step = -(-sum(map(len, near)) // _MOST_FRAMES)
        ys = (self._project(_core.normalise(x, scale, shift)) for x in xs)
        y = np.concatenate([own[frames[::step]] for own, frames in zip(ys, near, strict=True)])
        return scale, (shift + self._offset(y, self._response(len(shift)))).astype(np.float32)
