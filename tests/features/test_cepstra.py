"""Features from audio, against Kaldi's stored outputs and closed forms."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_toeplitz
from support import ROOT

import kaldiext
from kaldiext import _core
from kaldiext.cli.main import main
from kaldiext.features.cepstra import Extractor, Mfcc, Plp, all_pole_cepstra
from kaldiext.features.front_end import prepare_wave
from kaldiext.io.audio import Audio

STORED = ROOT / "tests/parity/features"


def test_the_tools_give_kaldis_values(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "features"))
    expected = kaldiext.Table("ark:expected.ark")
    for name, *words in map(str.split, Path("cases.txt").read_text().splitlines()):
        assert main([*words, f"ark:{name}.ark"]) == 0
        found, wanted = kaldiext.Table(f"ark:{name}.ark")["a"], expected[name]
        assert found.shape == wanted.shape, name
        assert (abs(found - wanted) <= 2e-4 * abs(wanted).max(axis=0) + 1e-4).all(), name


@given(st.sampled_from([8000, 11025, 16000, 16001, 44100, 48000]), st.sampled_from([8000, 16000]))
def test_resampling_keeps_a_tone(old, new):
    def tone(rate, size):
        return np.sin(2 * np.pi * 440 * np.arange(size) / rate)

    found = _core.resample(tone(old, old // 10), old, new)
    assert len(found) == -(-(old // 10) * new // old)
    np.testing.assert_allclose(found[20:-20], tone(new, len(found))[20:-20], atol=5e-3)


def test_dither_follows_the_key_and_is_white():
    silence = Audio(np.zeros((200_000, 1), np.int16), 16000, "")
    a, again, b = (prepare_wave(silence, key, Mfcc(dither=2), print) for key in "aab")
    assert np.array_equal(a, again)
    assert (a.mean(), a.std()) == pytest.approx((0, 2), abs=0.02)
    assert abs(np.corrcoef([a[1:], a[:-1], b[1:]]) - np.eye(3)).max() < 0.01


@given(st.integers(0, 99), st.integers(1, 14))
def test_all_pole_cepstra_are_those_of_the_predictors_spectrum(seed, order):
    power = np.random.default_rng(seed).uniform(5, 50, 33)
    correlations = np.fft.irfft(power)[: order + 1]
    taps = np.append(1, -solve_toeplitz(correlations[:-1], correlations[1:]))
    spectrum = taps @ correlations / abs(np.fft.rfft(taps, 4096)) ** 2
    expected = np.fft.irfft(np.log(spectrum))[: order + 1]
    np.testing.assert_allclose(all_pole_cepstra(correlations[:, None])[:, 0], expected, atol=1e-6)


@pytest.mark.parametrize("kind", [Mfcc, Plp])
def test_blocks_and_several_warps_change_nothing_and_digital_silence_is_finite(kind):
    wave = np.random.default_rng(0).normal(0, 999, 160 * 700).astype(np.float32)
    wave[:8000] = 0
    extractor = Extractor(kind(dither=0))
    together = extractor.compute(wave, [0.9, 1.0])
    assert np.isfinite(together).all()
    for warp, whole in zip((0.9, 1.0), together, strict=True):
        (later,) = extractor.compute(wave[160 * 200 :], [warp])
        np.testing.assert_allclose(later, whole[200:], atol=1e-3)
