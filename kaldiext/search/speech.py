"""Speech activity detection, with two GMMs that are made from an acoustic model."""

from dataclasses import replace

import numpy as np

from kaldiext.base import Array
from kaldiext.features.activity import STEADY_REACH, steady_frames
from kaldiext.features.cepstra import Extractor, SpectralFrontEnd
from kaldiext.features.front_end import FrontEnd
from kaldiext.features.levelling import filter_bank_for
from kaldiext.features.mfcc_pitch import MfccPitch
from kaldiext.features.pipeline import FeaturePipeline
from kaldiext.features.pitch import low_pass, process_pitch, track_pitch
from kaldiext.features.segmentation import MOST_EVIDENCE, RATE, moving_mean
from kaldiext.models.clustering import cluster_labels, merge_clusters
from kaldiext.models.diagonal import DiagGmm

SIZES = 32, 96  # Gaussians for silence, and for speech.
_MANY, _SAMPLED = 20_000, 8000  # Of more Gaussians than the first, only a sample is clustered.
_LEAST_FRAMES = 10  # For a mean to normalise by.


def speech_and_silence(gmm: DiagGmm, counts: Array, silent: Array) -> DiagGmm:
    """Cluster a model's Gaussians into two mixtures: one for silence, and one for speech.

    `silent` marks the silence pdfs, and `counts` has each pdf's frames.
    """
    sizes, parts = np.diff(gmm.offsets), []
    weights = gmm.weights * np.repeat(counts + 1, sizes)
    for chosen, size in zip((silent, ~silent), SIZES, strict=True):
        rows = np.flatnonzero(np.repeat(chosen, sizes))
        own = weights[rows]
        if len(rows) > _MANY:  # Each is sampled as often as its weight says.
            places = (np.arange(_SAMPLED) + 0.5) * own.sum() / _SAMPLED
            rows, own = np.unique(rows[np.searchsorted(np.cumsum(own), places)], return_counts=True)
        gaussians = *gmm.moments(rows), own
        parts.append(merge_clusters(*gaussians, cluster_labels(*gaussians, size)))
    names, first = ("weights", "means", "variances"), parts[0].num_gaussians
    weights, means, variances = (np.concatenate([getattr(p, n) for p in parts]) for n in names)
    return DiagGmm(weights, means, variances, [0, first, len(weights)])


class SpeechDetector:
    """Scores frames for speech against silence. Threads may share it.

    `gmm` is from `speech_and_silence`, and takes the front end's frames after `pipeline`.
    """

    def __init__(self, gmm: DiagGmm, front_end: FrontEnd, pipeline: FeaturePipeline) -> None:
        self._gmm, self._front_end, self._pipeline = gmm, front_end, pipeline
        self._extractor = Extractor(replace(filter_bank_for(front_end), snip_edges=False))
        self._reach = max(round(STEADY_REACH / front_end.shift), 1)

    def _ratios(self, x: Array, typical: Array) -> Array:
        """Return log-likelihood ratios, with CMVN taken from the frames that are `typical`."""
        y = self._pipeline.apply(x, self._pipeline.scaling_of([x[typical]]))
        silence, speech = self._gmm.loglikes(y).T
        return np.clip(speech - silence, -MOST_EVIDENCE, MOST_EVIDENCE)

    def frame_evidence(self, x: Array, moving: Array) -> Array:
        """Return each frame's speech-to-silence log-likelihood ratio, for about a minute of frames.

        The model was normalised on utterances, so long pauses must stay out of the CMVN mean: first
        the steady frames (not `moving`), and then all that are far from the speech found so far.
        """
        typical, found = moving, np.full(len(x), -MOST_EVIDENCE)
        for _ in range(2):
            if typical.sum() >= _LEAST_FRAMES:
                found = np.where(moving, self._ratios(x, typical), -MOST_EVIDENCE)
                typical = moving_mean(moving_mean(found, self._reach // 2) > 0, self._reach) > 0
        return found.astype(np.float32)

    def evidence(self, wave: Array) -> Array:
        """Return the speech-to-silence log-likelihood ratio every 10 ms, for about a minute."""
        front_end, bank = self._front_end, self._extractor.front_end
        times = (np.arange(int(len(wave) * RATE / bank.sample_frequency)) + 0.5) / RATE
        if len(wave) < 2 * bank.samples(max(bank.frame_length, bank.frame_shift)):
            return np.full(len(times), -MOST_EVIDENCE, np.float32)
        bands, log_energy = self._extractor.bands(wave, [bank.vtln_warp])
        if isinstance(front_end, SpectralFrontEnd):
            x = self._extractor.finish(bands, log_energy, [bank.vtln_warp])[0]
            if isinstance(front_end, MfccPitch):
                options = replace(front_end.tracking, snip_edges=False)
                raw = track_pitch(low_pass(wave, options), options, len(x))
                x = np.hstack([x, process_pitch(raw, front_end.processing)[: len(x)]])
        else:
            x = front_end.extract(wave, bank.sample_frequency)[: len(bands)]
        found = self.frame_evidence(x, ~steady_frames(bands[: len(x)], self._reach))
        rows = ((times - front_end.offset) * (1 / front_end.shift)).astype(int)
        return found[rows.clip(0, len(x) - 1)]
