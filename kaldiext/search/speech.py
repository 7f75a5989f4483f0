"""Telling speech from all else, with two GMMs that are made from an acoustic model."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kaldiext import _core
from kaldiext.base import Array
from kaldiext.features.cepstra import Extractor, FrontEnd
from kaldiext.features.cmvn import CmvnOptions, cmvn_stats, normaliser
from kaldiext.features.segmentation import MOST_EVIDENCE, RATE, moving_mean
from kaldiext.models.clustering import cluster_labels, merge_clusters
from kaldiext.models.diagonal import DiagGmm

SIZES = 32, 96  # Gaussians for silence, and for speech.
# A sound is steady if its log energy in each part of the spectrum, over 0.3 s, has at most this
# standard deviation. The chance changes of a constant noise stay under it.
STEADY, _REACH, _PARTS = 0.35, 0.15, 4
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


def _steady(bands: Array, reach: int) -> Array:
    """The frames of every stretch over which the spectrum hardly moves."""
    logs = np.log(np.maximum(bands, 1e-7))
    parts = np.array_split(logs, min(_PARTS, bands.shape[1]), axis=1)
    levels = moving_mean(np.column_stack([part.mean(axis=1) for part in parts]), 1)
    variances = moving_mean(levels**2, reach) - moving_mean(levels, reach) ** 2
    return moving_mean(variances.mean(axis=1) < STEADY**2, reach) > 0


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

    def _ratios(self, x: Array, typical: Array) -> Array:
        """Log-likelihood ratios. The frames are normalised by those that are `typical`."""
        if self._cmvn.norm_means:
            x = _core.normalise(x, *normaliser(cmvn_stats(x[typical]), self._cmvn))
        silence, speech = self.gmm.loglikes(self._project(x)).T
        return np.clip(speech - silence, -MOST_EVIDENCE, MOST_EVIDENCE)

    def evidence(self, wave: Array) -> Array:
        """For speech, in each hundredth of a second of a minute or so of audio.

        The model was normalised on utterances, so long pauses must stay out of the mean: first the
        steady ones, and then all that are far from what the first look took for speech.
        """
        front_end = self._extractor.front_end
        times = (np.arange(int(len(wave) * RATE / front_end.sample_frequency)) + 0.5) / RATE
        if len(wave) < 2 * front_end.samples(max(front_end.frame_length, front_end.frame_shift)):
            return np.full(len(times), -MOST_EVIDENCE, np.float32)
        bands, log_energy = self._extractor.bands(wave, [front_end.vtln_warp])
        x = self._extractor.finish(bands, log_energy, [front_end.vtln_warp])[0]
        reach = max(round(_REACH * self._rate), 1)
        moving, found = ~_steady(bands, reach), np.full(len(x), -MOST_EVIDENCE)
        typical = moving
        for _ in range(2):
            if typical.sum() >= _LEAST_FRAMES:
                found = np.where(moving, self._ratios(x, typical), -MOST_EVIDENCE)
                typical = moving_mean(moving_mean(found, reach // 2) > 0, reach) > 0
        return found[np.minimum((times * self._rate).astype(int), len(x) - 1)].astype(np.float32)
