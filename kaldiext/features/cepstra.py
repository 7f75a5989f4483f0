"""MFCC, PLP and filter bank features, with the values of Kaldi's programs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Annotated

import numpy as np

from kaldiext.base import Array, KaldiError
from kaldiext.features.pipeline import check_values
from kaldiext.features.spectra import SpectrumOptions, filter_edges, mel_filters, spectra, window
from kaldiext.runtime.options import NOT_NEGATIVE, POSITIVE, Range

_TINY = float(np.finfo(np.float32).eps)

NumCeps = Annotated[int, "cepstra, with C0", Range(1)]
Lifter = Annotated[float, "scales the cepstra; 0 is none", NOT_NEGATIVE]


@dataclass(frozen=True, kw_only=True)
class SpectralFrontEnd(SpectrumOptions, ABC):
    """A front end whose features follow from the outputs of a mel filter bank."""

    training_options = ("use-energy=false",)

    @cached_property
    def extractor(self) -> "Extractor":
        """The window and the filters, which are made once. Bad options raise KaldiError here."""
        return Extractor(self)

    def extract(self, samples: Array, rate: float) -> Array:
        return self.extractor.compute(samples, [self.vtln_warp])[0]

    @abstractmethod
    def finish(self, bands: Array, log_energy: Array, warp: float) -> Array:
        """Return the features, from the filter bank's outputs, (frames, filters)."""

    @property
    def takes_power(self) -> bool:
        """Whether the filters are applied to the power spectrum, and not to the magnitude."""
        return True

    def with_energy(self, cepstra: Array, log_energy: Array) -> Array:
        """Put the log energy in column 0 if `use_energy`, and that column last if `htk_compat`."""
        if self.use_energy:
            cepstra[:, 0] = log_energy
        return np.roll(cepstra, -1, axis=1) if self.htk_compat else cepstra


def _lifter(size: int, strength: float) -> Array:
    return 1 + strength / 2 * np.sin(np.pi * np.arange(size) / (strength or 1))


@dataclass(frozen=True, kw_only=True)
class Fbank(SpectralFrontEnd):
    """Mel filter bank features, as Kaldi's compute-fbank-feats gives them."""

    use_energy: Annotated[bool, "include the log energy"] = False
    use_log_fbank: Annotated[bool, "take logarithms"] = True
    use_power: Annotated[bool, "filter the power, and not the magnitude"] = True

    @property
    def takes_power(self) -> bool:
        return self.use_power

    def cepstra_of(self, x: Array) -> Array:
        return x @ _cosines(x.shape[1], min(x.shape[1], 13), 0)

    def finish(self, bands: Array, log_energy: Array, warp: float) -> Array:
        values = np.log(np.maximum(bands, _TINY)) if self.use_log_fbank else bands
        if not self.use_energy:
            return values
        return self.with_energy(np.column_stack([log_energy, values]), log_energy)


@cache
def _cosines(bands: int, size: int, strength: float) -> Array:
    """Return the orthonormal DCT matrix, (bands, size), scaled by a lifter of `strength`."""
    basis = np.cos(np.pi / bands * np.outer(np.arange(bands) + 0.5, np.arange(size)))
    return (basis / np.linalg.norm(basis, axis=0) * _lifter(size, strength)).astype(np.float32)


@dataclass(frozen=True, kw_only=True)
class Mfcc(SpectralFrontEnd):
    """Mel-frequency cepstral coefficients, as Kaldi's compute-mfcc-feats gives them."""

    num_ceps: NumCeps = 13
    cepstral_lifter: Lifter = 22.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.num_ceps > self.num_mel_bins:
            raise KaldiError("--num-ceps must be at most --num-mel-bins")

    def finish(self, bands: Array, log_energy: Array, warp: float) -> Array:
        basis = _cosines(self.num_mel_bins, self.num_ceps, self.cepstral_lifter)
        cepstra = np.log(np.maximum(bands, _TINY)) @ basis
        cepstra[:, 0] *= np.sqrt(2) if self.htk_compat else 1
        return self.with_energy(cepstra, log_energy)


def all_pole_cepstra(correlations: Array) -> Array:
    """Return a linear predictor's log prediction error and cepstra, from autocorrelations.

    Both arrays are (order + 1, frames). The predictor is from the Levinson-Durbin recursion.
    """
    taps, error = np.zeros_like(correlations), correlations[0].copy()
    taps[0] = 1
    for i in range(1, len(taps)):
        reflection = (taps[:i] * correlations[i:0:-1]).sum(axis=0) / error
        taps[1 : i + 1] -= reflection * taps[i - 1 :: -1]
        error *= np.maximum(1 - reflection**2, 1e-5)
    cepstra = -taps
    for i in range(2, len(taps)):
        cepstra[i] -= np.arange(1, i) / i @ (cepstra[1:i] * taps[i - 1 : 0 : -1])
    cepstra[0] = np.maximum(np.log(error), 0)
    return cepstra


@dataclass(frozen=True, kw_only=True)
class Plp(SpectralFrontEnd):
    """Perceptual linear prediction features, as Kaldi's compute-plp-feats gives them."""

    lpc_order: Annotated[int, "order of the linear predictor", Range(1, 1000)] = 12
    num_ceps: NumCeps = 13
    compress_factor: Annotated[float, "the power that turns intensity to loudness", POSITIVE] = (
        0.33333
    )
    cepstral_lifter: Lifter = 22.0
    cepstral_scale: Annotated[float, "multiplies the cepstra"] = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.num_ceps > self.lpc_order + 1:
            raise KaldiError("--num-ceps must be at most --lpc-order plus 1")

    def finish(self, bands: Array, log_energy: Array, warp: float) -> Array:
        square = filter_edges(self, warp)[1:-1] ** 2
        hearing = (square / (square + 1.6e5)) ** 2 * (square + 1.44e6) / (square + 9.61e6)
        loudness = np.maximum(bands * hearing.astype(np.float32), 1e-30) ** self.compress_factor
        # An inverse cosine transform, in which the first and the last band stand for the ends too.
        steps = self.num_mel_bins + 1
        lags = np.arange(self.lpc_order + 1)
        basis = np.cos(np.pi / steps * np.outer(lags, np.arange(steps + 1)))
        basis[:, [1, -2]] += basis[:, [0, -1]] / 2
        cepstra = all_pole_cepstra(basis[:, 1:-1] / steps @ loudness.T)[: self.num_ceps].T
        scales = self.cepstral_scale * _lifter(self.num_ceps, self.cepstral_lifter)
        return self.with_energy((cepstra * scales).astype(np.float32, order="C"), log_energy)


class Extractor:
    """Computes features from waves. Threads may share it."""

    def __init__(self, front_end: SpectralFrontEnd) -> None:
        self.front_end, self._taper = front_end, window(front_end)
        self._filters: dict[tuple[float, ...], Array] = {}
        self._filters_for((front_end.vtln_warp,))

    def _filters_for(self, warps: tuple[float, ...]) -> Array:
        if (filters := self._filters.get(warps)) is None:
            filters = np.hstack([mel_filters(self.front_end, warp) for warp in warps])
            if len(self._filters) < 256:
                self._filters[warps] = filters
        return filters

    def compute(self, wave: Array, warps: Sequence[float]) -> list[Array]:
        """Return the features at each warp factor. Raises BadUtterance if the wave gives none."""
        return self.finish(*self.bands(wave, warps), warps)

    def filter(self, wave: Array, warps: Sequence[float]) -> tuple[Array, Array]:
        """Return the filters' outputs, side by side for the warps, and the frames' energies."""
        options, filters = self.front_end, self._filters_for(tuple(warps))
        bands, energies = [], []
        with np.errstate(all="ignore"):  # `finish` checks the result.
            for power, energy in spectra(wave, self._taper, options):
                bands.append((power if options.takes_power else np.sqrt(power)) @ filters)
                energies.append(energy)
        return np.concatenate(bands), np.concatenate(energies)

    def log_energy(self, energy: Array) -> Array:
        """Return the logarithms of the frames' energies, after the energy floor."""
        with np.errstate(all="ignore"):
            return np.log(np.maximum(energy, max(self.front_end.energy_floor, _TINY)))

    def bands(self, wave: Array, warps: Sequence[float]) -> tuple[Array, Array]:
        """Return the filters' outputs, side by side for the warps, and the log energies."""
        bands, energy = self.filter(wave, warps)
        return bands, self.log_energy(energy)

    def finish(self, bands: Array, log_energy: Array, warps: Sequence[float]) -> list[Array]:
        """Return the features at each warp factor, from the two results of `bands`."""
        options, by_warp = self.front_end, zip(np.hsplit(bands, len(warps)), warps, strict=True)
        with np.errstate(all="ignore"):
            results = [options.finish(own, log_energy, warp) for own, warp in by_warp]
            if not np.isfinite(results[0]).all():
                check_values(results[0])
        if options.subtract_mean:
            return [x - x.mean(axis=0, dtype=np.float64).astype(np.float32) for x in results]
        return results
