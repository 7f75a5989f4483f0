"""Telling speech from all else, with two GMMs that are made from an acoustic model."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kaldiext import _core
from kaldiext.base import Array
from kaldiext.features.activity import STEADY_REACH, steady_frames
from kaldiext.features.cepstra import Extractor, FrontEnd
from kaldiext.features.cmvn import CmvnOptions, cmvn_stats, normaliser
from kaldiext.features.segmentation import MOST_EVIDENCE, RATE, moving_mean
from kaldiext.models.clustering import cluster_labels, merge_clusters
from kaldiext.models.diagonal import DiagGmm

SIZES = 32, 96  # Gaussians for silence, and for speech.
_LEAST_FRAMES = 10  # For a mean to normalise by.


def speech_and_silence(gmm: DiagGmm, counts: Array, silent: Array) -> DiagGmm:
    """A mixture for the pdfs that are `silent`, and one for the rest. `counts` are their frames."""
    sizes, (means, variances) = np.diff(gmm.offsets), gmm.moments()
    weights, parts = gmm.weights * np.repeat(counts + 1, sizes), []
    for chosen, size in zip((silent, ~silent), SIZES, strict=True):
        own = [each[np.repeat(chosen, sizes)] for each in (means, variances, weights)]
        parts.append(
            merge_clusters(own[0], own[1], own[2], cluster_labels(own[0], own[1], own[2], size))
        )
    names, first = ("weights", "means", "variances"), parts[0].num_gaussians
    weights, means, variances = (np.concatenate([getattr(p, n) for p in parts]) for n in names)
    return DiagGmm(weights, means, variances, [0, first, len(weights)])


class SpeechDetector:
    """Threads may share it. `project` is what follows CMVN in the model's features."""

    def __init__(
        self,
        gmm: DiagGmm,
        front_end: FrontEnd,
        cmvn: CmvnOptions,
        project: Callable[[Array], Array],
    ) -> None:
        self.gmm, self._cmvn, self._project = gmm, cmvn, project
        self._extractor = Extractor(replace(front_end, snip_edges=False))
        self._rate = front_end.sample_frequency / front_end.samples(front_end.frame_shift)
        self._reach = max(round(STEADY_REACH * self._rate), 1)

    def _ratios(self, x: Array, typical: Array) -> Array:
        """Log-likelihood ratios. The frames are normalised by those that are `typical`."""
        if self._cmvn.norm_means:
            x = _core.normalise(x, *normaliser(cmvn_stats(x[typical]), self._cmvn))
        silence, speech = self.gmm.loglikes(self._project(x)).T
        return np.clip(speech - silence, -MOST_EVIDENCE, MOST_EVIDENCE)

    def frame_evidence(self, x: Array, moving: Array) -> Array:
        """Return the evidence for speech in each frame of a minute or so of features.

        The model was normalised on utterances, so long pauses must stay out of the mean: first the
        frames that are not `moving`, and then all that are far from what that took for speech.
        """
        typical, found = moving, np.full(len(x), -MOST_EVIDENCE)
        for _ in range(2):
            if typical.sum() >= _LEAST_FRAMES:
                found = np.where(moving, self._ratios(x, typical), -MOST_EVIDENCE)
                typical = moving_mean(moving_mean(found, self._reach // 2) > 0, self._reach) > 0
        return found.astype(np.float32)

    def evidence(self, wave: Array) -> Array:
        """Return the evidence for speech in each hundredth of a second of a minute or so."""
        front_end = self._extractor.front_end
        times = (np.arange(int(len(wave) * RATE / front_end.sample_frequency)) + 0.5) / RATE
        if len(wave) < 2 * front_end.samples(max(front_end.frame_length, front_end.frame_shift)):
            return np.full(len(times), -MOST_EVIDENCE, np.float32)
        bands, log_energy = self._extractor.bands(wave, [front_end.vtln_warp])
        x = self._extractor.finish(bands, log_energy, [front_end.vtln_warp])[0]
        found = self.frame_evidence(x, ~steady_frames(bands, self._reach))
        return found[np.minimum((times * self._rate).astype(int), len(x) - 1)]
