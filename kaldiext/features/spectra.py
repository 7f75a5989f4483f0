"""Short-time spectra and mel filter banks, with Kaldi's options."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, BadUtterance, KaldiError
from kaldiext.features.front_end import FrontEnd
from kaldiext.runtime.options import FRACTION, NOT_NEGATIVE, POSITIVE, NoEffect, Range, ignore
from kaldiext.runtime.parallel import check_cancelled

BLOCK = 240  # Frames whose spectra stay in the cache together.
WARPS = Range(0.5, 1.5)
Window = Literal["povey", "hamming", "hanning", "rectangular", "sine", "blackman"]


@dataclass(frozen=True, kw_only=True)
class SpectrumOptions(FrontEnd):
    """The options of a front end that starts from a mel filter bank, under Kaldi's names."""

    frame_length: Annotated[float, "in milliseconds", Range(0, 1000, strict=True)] = 25.0
    frame_shift: Annotated[float, "in milliseconds", Range(0, 1000, strict=True)] = 10.0
    snip_edges: Annotated[bool, "keep only the frames that lie wholly within the audio"] = True
    remove_dc_offset: Annotated[bool, "take off each frame's mean"] = True
    preemphasis_coefficient: Annotated[float, "share of the last sample to take off", FRACTION] = (
        0.97
    )
    window_type: Annotated[Window, "the frames' window"] = "povey"
    blackman_coeff: Annotated[float, "the constant of the blackman window"] = 0.42
    round_to_power_of_two: Annotated[bool, "pad each frame to such a length"] = True
    num_mel_bins: Annotated[int, "triangular filters", Range(3, 10000)] = 23
    low_freq: Annotated[float, "where the filters start, in Hz", NOT_NEGATIVE] = 20.0
    high_freq: Annotated[float, "where they end; up to 0, it counts from the Nyquist rate"] = 0.0
    vtln_warp: Annotated[float, "the frequency warp factor", WARPS] = 1.0
    vtln_low: Annotated[float, "the warp's lower knee, in Hz", POSITIVE] = 100.0
    vtln_high: Annotated[float, "its upper knee; below 0, it counts from the Nyquist rate"] = -500.0
    use_energy: Annotated[bool, "include the log energy, in place of any C0"] = True
    raw_energy: Annotated[bool, "take the energy before the pre-emphasis and the window"] = True
    energy_floor: Annotated[float, "the least energy", NOT_NEGATIVE] = 0.0
    htk_compat: Annotated[bool, "put the energy or C0 last"] = False
    subtract_mean: Annotated[bool, "take off each utterance's mean"] = False
    output_format: Annotated[Literal["kaldi"], "", NoEffect("there is one format")] = "kaldi"
    debug_mel: Annotated[bool, "", NoEffect("it is for debugging", lambda o: o.debug_mel)] = False
    max_feature_vectors: Annotated[int, "", NoEffect("it is for online features")] = -1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.samples(self.frame_shift) < 1 or self.samples(self.frame_length) < 2:
            raise KaldiError("--frame-shift or --frame-length is too short for the sample rate")
        if not self.low_freq < self.top <= self.sample_frequency / 2:
            raise KaldiError(
                f"--low-freq and --high-freq give {self.low_freq:g} to {self.top:g} Hz, which is "
                f"no band below the Nyquist rate, {self.sample_frequency / 2:g}"
            )
        if self.window_type != "blackman":
            ignore(self, "it is for the blackman window", "blackman_coeff")

    @property
    def shift(self) -> float:
        return self.samples(self.frame_shift) / self.sample_frequency

    @property
    def lag(self) -> float:
        """Kaldi dates a frame by its window's start, but it holds the sound around the middle."""
        extra = self.samples(self.frame_length) - self.samples(self.frame_shift)
        return extra / 2 / self.sample_frequency if self.snip_edges else 0.0

    def samples(self, milliseconds: float) -> int:
        """Return the number of samples in a duration, rounded down as Kaldi rounds it."""
        rate, time = (float(np.float32(each)) for each in (self.sample_frequency, milliseconds))
        return int(rate * 0.001 * time)

    @property
    def top(self) -> float:
        """The frequency at which the filter bank ends, in Hz."""
        return self.high_freq + (self.sample_frequency / 2 if self.high_freq <= 0 else 0)

    @property
    def padded_size(self) -> int:
        """The length of a frame's FFT, in samples."""
        size = self.samples(self.frame_length)
        return 1 << (size - 1).bit_length() if self.round_to_power_of_two else size


def window(options: SpectrumOptions) -> Array:
    """Return the window function that each frame's samples are multiplied by."""
    angle = np.linspace(0, 2 * np.pi, options.samples(options.frame_length))
    hann, constant = 0.5 - 0.5 * np.cos(angle), options.blackman_coeff
    shapes = {
        "povey": hann**0.85,
        "hamming": 0.08 + 0.92 * hann,
        "hanning": hann,
        "rectangular": np.ones_like(hann),
        "sine": np.sin(angle / 2),
        "blackman": hann + (0.5 - constant) * (np.cos(2 * angle) - 1),
    }
    return shapes[options.window_type].astype(np.float32)


def _power(frames: Array) -> Array:
    size = frames.shape[1]
    if size >= 4 and size.bit_count() == 1:  # This is over twice as fast as scipy.fft.
        return _core.power_spectra(frames)[:, : len(frames)].T
    return np.square(np.abs(np.fft.rfft(frames))).astype(np.float32)


def spectra(wave: Array, taper: Array, options: SpectrumOptions) -> Iterator[tuple[Array, Array]]:
    """Yield blocks of power spectra, (frames, bins), with their energies. `taper` is the window."""
    shift, first = options.samples(options.frame_shift), 0
    count = 1 + (len(wave) - len(taper)) // shift
    if not options.snip_edges:
        count, first = (len(wave) + shift // 2) // shift, shift // 2 - len(taper) // 2
    if count < 1:
        raise BadUtterance(f"its {len(wave)} samples are too few for one frame")
    buffer = np.empty((min(BLOCK, count), options.padded_size), np.float32)
    settings = options.remove_dc_offset, options.preemphasis_coefficient, options.raw_energy
    for start in range(0, count, BLOCK):
        check_cancelled()
        frames = buffer[: count - start]
        energies = _core.cut_frames(wave, taper, first + start * shift, shift, *settings, frames)
        yield _power(frames), energies


def _mel(hertz: Array | float) -> Array:
    return 1127 * np.log1p(np.divide(hertz, 700))


def parse_warp(text: str) -> float:
    """Return the VTLN warp factor in `text`. Raises KaldiError unless it is one within WARPS."""
    try:
        if float(text) in WARPS:
            return float(text)
    except ValueError:
        pass
    raise KaldiError(f"a warp factor must be {WARPS}, not {text!r}")


def filter_edges(options: SpectrumOptions, warp: float) -> Array:
    """Return the mel filters' edges, in Hz, at a VTLN warp factor.

    Filter i rises from edge i to edge i + 1, and falls to edge i + 2. The warp divides frequencies
    by its factor between the knees, and leaves the band's ends alone.
    """
    low, high = options.low_freq, options.top
    edges = 700 * np.expm1(np.linspace(_mel(low), _mel(high), options.num_mel_bins + 2) / 1127)
    if warp == 1:
        return edges
    upper = options.vtln_high + (options.sample_frequency / 2 if options.vtln_high < 0 else 0)
    knees = np.array([options.vtln_low * max(1, warp), upper * min(1, warp)])
    if not (low < options.vtln_low and knees[0] < knees[1] and upper < high):
        raise KaldiError("--vtln-low and --vtln-high must lie between --low-freq and --high-freq")
    return np.interp(edges, [low, *knees, high], [low, *knees / warp, high])


def mel_filters(options: SpectrumOptions, warp: float) -> Array:
    """Return the triangular mel filters at a VTLN warp factor: (bins of a spectrum, filters)."""
    size, edges = options.padded_size, _mel(filter_edges(options, warp))
    bins = _mel(np.arange(size // 2 + 1) * options.sample_frequency / size)[:, None]
    rising = (bins - edges[:-2]) / np.diff(edges)[:-1]
    falling = (edges[2:] - bins) / np.diff(edges)[1:]
    filters = np.maximum(np.minimum(rising, falling), 0)
    filters[-1] = 0
    if not filters.any(axis=0).all():
        raise KaldiError(f"--num-mel-bins is too high: a filter falls between bins, of {size // 2}")
    return filters.astype(np.float32)
