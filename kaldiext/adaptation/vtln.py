"""Vocal tract length normalisation, by a search over the filter bank's warp factor."""

from collections.abc import Sequence

import numpy as np

from kaldiext import _core
from kaldiext.base import Array
from kaldiext.models.mixtures import Mixtures


def warp_scores(gmm: Mixtures, pairs: _core.Pairs, candidates: Sequence[Array]) -> Array:
    """Return a score for each warp factor's features: the mean log-likelihood of `pairs`.

    A warp that merely shrinks the features would raise it. So each score has the Jacobian of the
    linear map that would give all the candidates one covariance.
    """
    scores = []
    for y in candidates:
        spread = np.linalg.slogdet(np.atleast_2d(np.cov(y[pairs.frames], rowvar=False)))[1]
        scores.append(gmm.score(pairs, y)[0].loglikes.mean(dtype=np.float64) + spread / 2)
    return np.array(scores)
