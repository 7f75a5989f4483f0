"""Kaldi's pitch and voicing features (Ghahremani and others, 2014), computed offline."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, BadUtterance, KaldiError
from kaldiext.features.ballast import ballast_variances
from kaldiext.features.pipeline import check_values
from kaldiext.runtime.options import FRACTION, NOT_NEGATIVE, NoEffect, Options, Range

_MOST_STATES = 4096
_OFFLINE = NoEffect("pitch is computed offline")
_Milliseconds = Annotated[float, "in milliseconds", Range(0, 1000, strict=True)]


@dataclass(frozen=True, kw_only=True)
class PitchOptions(Options):
    """The options of Kaldi's compute-kaldi-pitch-feats."""

    sample_frequency: Annotated[float, "of the audio, in Hz", Range(100, 1e6)] = 16000.0
    frame_length: _Milliseconds = 25.0
    frame_shift: _Milliseconds = 10.0
    snip_edges: Annotated[bool, "keep only the frames that lie wholly within the audio"] = True
    preemphasis_coefficient: Annotated[float, "share of the last sample to take off", FRACTION] = (
        0.0
    )
    min_f0: Annotated[float, "the lowest pitch, in Hz", Range(1)] = 50.0
    max_f0: Annotated[float, "the highest pitch, in Hz", Range(1)] = 400.0
    soft_min_f0: Annotated[float, "disfavours low pitches, in Hz", NOT_NEGATIVE] = 10.0
    penalty_factor: Annotated[float, "the cost of a change of pitch", Range(0, 1e6)] = 0.1
    delta_pitch: Annotated[float, "the relative step between pitches", Range(1e-5, 1)] = 0.005
    nccf_ballast: Annotated[float, "makes quiet frames count for less", Range(0, 1e9)] = 7000.0
    lowpass_cutoff: Annotated[float, "of the low-pass filter, in Hz", Range(50)] = 1000.0
    lowpass_filter_width: Annotated[int, "zero crossings on each side", Range(1, 50)] = 1
    resample_frequency: Annotated[float, "the rate after that filter", Range(100, 48000)] = 4000.0
    upsample_filter_width: Annotated[int, "zero crossings to interpolate by", Range(1, 100)] = 5
    frames_per_chunk: Annotated[int, "", _OFFLINE] = 0
    max_frames_latency: Annotated[int, "", _OFFLINE] = 0
    nccf_ballast_online: Annotated[bool, "", _OFFLINE] = False
    recompute_frame: Annotated[int, "", _OFFLINE] = 500
    simulate_first_pass_online: Annotated[bool, "", _OFFLINE] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.soft_min_f0 <= self.min_f0 < self.max_f0:
            raise KaldiError("--min-f0 must be at least --soft-min-f0, and below --max-f0")
        if self.sample_frequency % 1 or self.resample_frequency % 1:
            raise KaldiError("--sample-frequency and --resample-frequency must be whole numbers")
        if 2 * self.lowpass_cutoff > min(self.resample_frequency, self.sample_frequency):
            raise KaldiError(
                "--lowpass-cutoff must be at most half of --resample-frequency and of "
                "--sample-frequency"
            )
        if self.hop < 1 or self.window < 2:
            raise KaldiError(
                "--frame-shift or --frame-length is too short for --resample-frequency"
            )
        if self.max_f0 > (top := 2 * self.resample_frequency / max(self.upsample_filter_width, 4)):
            raise KaldiError(
                f"--max-f0 must be at most {top:g}, with this --resample-frequency and "
                "--upsample-filter-width"
            )
        if math.log(self.max_f0 / self.min_f0, 1 + self.delta_pitch) > _MOST_STATES:
            raise KaldiError(f"--delta-pitch gives over {_MOST_STATES} steps up to --max-f0")

    @property
    def hop(self) -> int:
        """The samples of the low-passed signal from one frame to the next."""
        return int(self.resample_frequency * self.frame_shift / 1000)

    @property
    def window(self) -> int:
        """The samples of the low-passed signal in a frame."""
        return int(self.resample_frequency * self.frame_length / 1000)

    def count_frames(self, samples: int) -> int:
        """Return the number of frames in so many samples of the low-passed signal."""
        if samples < self.window:
            return 0
        if self.snip_edges:
            return (samples - self.window) // self.hop + 1
        return (2 * samples + self.hop) // (2 * self.hop)


@dataclass(frozen=True, kw_only=True)
class ProcessPitchOptions(Options):
    """The options of Kaldi's process-kaldi-pitch-feats. The first four choose columns, in order."""

    add_pov_feature: Annotated[bool, "give the warped NCCF, a measure of voicing"] = True
    add_normalized_log_pitch: Annotated[bool, "give the log pitch less its local mean"] = True
    add_delta_pitch: Annotated[bool, "give the log pitch's slope"] = True
    add_raw_log_pitch: Annotated[bool, "give the log pitch"] = False
    pov_scale: Annotated[float, "multiplies the voicing"] = 2.0
    pov_offset: Annotated[float, "is then added to it"] = 0.0
    pitch_scale: Annotated[float, "multiplies the normalised log pitch"] = 2.0
    normalization_left_context: Annotated[int, "frames before, in the mean", Range(0, 1e9)] = 75
    normalization_right_context: Annotated[int, "frames after, in the mean", Range(0, 1e9)] = 75
    delta_pitch_scale: Annotated[float, "multiplies the slope"] = 10.0
    delta_pitch_noise_stddev: Annotated[float, "of noise added to the slope", NOT_NEGATIVE] = 0.005
    delta_window: Annotated[int, "frames on either side, for the slope", Range(1, 999)] = 2
    delay: Annotated[int, "extra copies of the first frame", Range(0, 1000)] = 0
    srand: Annotated[int, "seeds the noise"] = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.dim:
            raise KaldiError("no pitch feature is chosen: set one, such as --add-pov-feature=true")

    @property
    def dim(self) -> int:
        """The number of columns."""
        pitches = self.add_normalized_log_pitch + self.add_raw_log_pitch
        return self.add_pov_feature + self.add_delta_pitch + pitches


def low_pass(wave: Array, options: PitchOptions) -> Array:
    """Return the signal in which pitch is tracked: the wave's low band, at `resample_frequency`."""
    rates = int(options.sample_frequency), int(options.resample_frequency)
    return _core.low_pass(wave, *rates, options.lowpass_cutoff, options.lowpass_filter_width)


def track_pitch(signal: Array, options: PitchOptions, least_frames: int = 0) -> Array:
    """Return what `compute_pitch` does, from the result of `low_pass`.

    The signal is zero past its end, if `least_frames` reach there.
    """
    frames = max(options.count_frames(len(signal)), least_frames)
    if not (frames and len(signal)):
        raise BadUtterance("it is too short for one frame of pitch")
    if not math.isfinite(peak := max(signal.max(), -signal.min())):
        raise BadUtterance("its samples hold NaN or infinite values")
    # The NCCF has fourth powers of the samples. This keeps those in range, and rounds nothing.
    signal = np.ldexp(signal, 10 - math.frexp(peak)[1])
    variances = ballast_variances(signal, options.hop, frames, 1000 / options.frame_shift)
    return _core.track_pitch(
        signal, (variances * options.window) ** 2 * options.nccf_ballast,
        rate=options.resample_frequency, window=options.window, shift=options.hop,
        snip_edges=options.snip_edges, preemphasis=options.preemphasis_coefficient,
        min_f0=options.min_f0, max_f0=options.max_f0, soft_min_f0=options.soft_min_f0,
        penalty_factor=options.penalty_factor, delta_pitch=options.delta_pitch,
        upsample_filter_width=options.upsample_filter_width,
    )  # fmt: skip


def compute_pitch(wave: Array, options: PitchOptions) -> Array:
    """Return each frame's normalised cross-correlation (NCCF) and pitch in Hz, as (frames, 2).

    The wave's scale does not matter. The values are those of compute-kaldi-pitch-feats, except that
    a long recording is taken to be several utterances; see `ballast_variances`.
    """
    return track_pitch(low_pass(wave, options), options)


def _voicing_probability(nccf: Array) -> Array:
    """Return the paper's estimate of the probability that each frame is voiced."""
    n = np.minimum(abs(nccf), 1)
    rise = 5.4 * np.exp(7.5 * (n - 1)) + 4.2 * np.exp(20 * (n - 1))
    return 1 / (1 + np.exp(5.2 - 4.8 * n + 2 * np.exp(-10 * n) - rise))


def process_pitch(raw: Array, options: ProcessPitchOptions) -> Array:
    """Turn rows of (NCCF, pitch) into features, as process-kaldi-pitch-feats does."""
    check_values(raw, "the pitch features")
    if raw.shape[1] != 2 or raw[:, 1].min() <= 0:
        raise BadUtterance("pitch features must have two columns: the NCCF, and a pitch above 0")
    nccf, log_pitch, columns = raw[:, 0].astype(np.float64), np.log(raw[:, 1]), []
    if options.add_pov_feature:
        warped = (1.0001 - nccf.clip(-1, 1)) ** 0.15 - 1
        columns.append(options.pov_scale * warped + options.pov_offset)
    if options.add_normalized_log_pitch:
        weights, t = _voicing_probability(nccf), np.arange(len(raw))
        first = np.maximum(t - options.normalization_left_context, 0)
        last = np.minimum(t + options.normalization_right_context + 1, len(raw))
        total, count = (np.append(0, each.cumsum()) for each in (weights * log_pitch, weights))
        mean = (total[last] - total[first]) / (count[last] - count[first])
        columns.append(options.pitch_scale * (log_pitch - mean))
    if options.add_delta_pitch:
        slope = _core.add_deltas(log_pitch[:, None], 1, options.delta_window)[:, 1].copy()
        _core.add_dither(slope, options.delta_pitch_noise_stddev, options.srand % 2**64)
        columns.append(options.delta_pitch_scale * slope)
    if options.add_raw_log_pitch:
        columns.append(log_pitch)
    x = np.column_stack(columns).astype(np.float32)
    return np.concatenate([x[:1].repeat(options.delay, axis=0), x])
