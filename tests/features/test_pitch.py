"""Pitch, against Kaldi's stored outputs and closed forms."""

import numpy as np
import pytest
import speech
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT

import kaldiext
from kaldiext.base import BadUtterance, KaldiError
from kaldiext.features.pitch import PitchOptions, ProcessPitchOptions, compute_pitch, process_pitch
from kaldiext.io.audio import read_audio
from kaldiext.runtime.options import options_of, parse_flag

STORED = ROOT / "tests/parity/features"


def voice(hertz, rate=16000):
    """Three harmonics of a pitch that is given for each sample."""
    phase = 2 * np.pi * np.cumsum(hertz) / rate
    return sum(3000 / n * np.sin(n * phase) for n in (1, 2, 3)).astype(np.float32)


def test_pitch_has_kaldis_values(instruction_set):
    expected = kaldiext.Table(f"ark:{STORED}/pitch_expected.ark")
    wave = read_audio(f"{STORED}/in.wav").samples[:, 0].astype(np.float32)
    for line in (STORED / "pitch_cases.txt").read_text().splitlines():
        name, program, *flags, source = line.split()
        kind = PitchOptions if program.startswith("compute") else ProcessPitchOptions
        options = kind(**dict(parse_flag(options_of(kind), flag) for flag in flags))
        if kind is PitchOptions:
            found = compute_pitch(wave, options)
        else:
            found = process_pitch(expected[source[4:-4]], options)
        assert found.dtype == np.float32
        np.testing.assert_allclose(found, expected[name], rtol=1e-5, atol=1e-4, err_msg=name)


@given(st.floats(80, 390), st.sampled_from([8000, 16000, 22050, 44100]))
def test_a_tone_has_its_own_pitch(hertz, rate):
    """From 80 Hz up, a frame holds two periods."""
    wave = voice(np.full(rate // 2, hertz), rate)
    nccf, pitch = compute_pitch(wave, PitchOptions(sample_frequency=rate))[:-3].T
    assert nccf.min() > 0.99
    np.testing.assert_allclose(pitch, hertz, rtol=0.01)


def test_a_glide_has_a_constant_slope(instruction_set):
    hertz = 100 * 2 ** (np.arange(3 * 16000) / 16000 * 0.9)  # It passes the 512th state.
    raw = compute_pitch(voice(hertz), PitchOptions(max_f0=800, delta_pitch=0.002))
    np.testing.assert_allclose(raw[20:-20, 1], hertz[240::160][20 : len(raw) - 20], rtol=0.01)
    _, normalised, slope = process_pitch(raw, ProcessPitchOptions())[100:-100].T
    assert abs(normalised).max() < 0.02
    assert slope.mean() == pytest.approx(10 * 0.009 * np.log(2), abs=0.01)


def test_pitch_is_interpolated_through_digital_silence():
    low, high = (voice(np.full(8000, hertz)) for hertz in (120, 160))
    nccf, pitch = compute_pitch(np.concatenate([low, 0 * low, high]), PitchOptions()).T
    assert not nccf[52:93].any() and (np.diff(pitch[52:93]) >= 0).all()
    assert pitch[[25, 125]] == pytest.approx([120, 160], rel=0.01)
    assert np.isfinite(
        process_pitch(compute_pitch(0 * low, PitchOptions()), ProcessPitchOptions())
    ).all()


@pytest.mark.parametrize("gain", [2.0**-70, 2.0**-15, 2.0**60])
def test_the_scale_of_the_samples_changes_nothing(gain):
    wave = speech.spoken(3)[1].astype(np.float32)
    found, wanted = (compute_pitch(each, PitchOptions()) for each in (wave * gain, wave))
    np.testing.assert_array_equal(found, wanted)


def test_minutes_of_unbroken_voice_have_no_seams():
    hertz = 150 + 40 * np.sin(np.arange(200 * 16000) / 16000)
    pitch = compute_pitch(voice(hertz), PitchOptions())[:, 1]
    np.testing.assert_allclose(pitch[20:-20], hertz[240::160][20 : len(pitch) - 20], rtol=0.015)


@pytest.mark.parametrize("noise", [0, 1])
def test_a_long_recording_gives_what_its_utterances_give_alone(noise):
    options, random = PitchOptions(snip_edges=False), np.random.default_rng(0)
    waves, starts = [], []
    for seed, gain in enumerate([1, 0.01, 0.3, 0.02, 1, 0.05]):
        wave = speech.spoken(9, seed)[1]
        starts.append(sum(map(len, waves)) // 160)
        waves += (
            gain * wave[: len(wave) // 160 * 160],
            random.normal(0, noise / 10, seed % 2 * 800000),
        )
    whole = compute_pitch(np.concatenate(waves), options)
    for start, wave in zip(starts, waves[::2], strict=True):
        nccf, pitch = compute_pitch(wave, options).T
        near = abs(whole[start : start + len(pitch), 1] / pitch - 1) < 0.02
        assert near[nccf > 0.8].mean() > 0.95


def test_the_noise_follows_its_seed():
    raw = np.tile(np.float32([0.5, 100]), (20000, 1))
    a, again, b = (process_pitch(raw, ProcessPitchOptions(srand=n))[:, 2] for n in (0, 0, -1))
    assert np.array_equal(a, again) and abs(np.corrcoef(a, b)[0, 1]) < 0.03
    assert (a.mean(), a.std()) == pytest.approx((0, 0.05), abs=0.002)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"min_f0": 400}, "below --max-f0"),
        ({"soft_min_f0": 60}, "at least --soft-min-f0"),
        ({"max_f0": 1700}, "--max-f0 must be at most 1600"),
        ({"delta_pitch": 1e-4}, "over 4096 steps"),
        ({"lowpass_cutoff": 2001}, "at most half"),
        ({"frame_shift": 0.1}, "too short"),
        ({"resample_frequency": 4000.5}, "whole numbers"),
    ],
)
def test_bad_options_are_refused(values, message):
    with pytest.raises(KaldiError, match=message):
        PitchOptions(**values)


def test_bad_input_is_refused():
    for size in (0, 396):
        with pytest.raises(BadUtterance, match="too short"):
            compute_pitch(np.ones(size, np.float32), PitchOptions())
    for value in (np.nan, np.inf):
        with pytest.raises(BadUtterance, match="NaN or infinite"):
            compute_pitch(np.append(np.ones(999), value), PitchOptions())
    for raw in (np.ones((5, 3)), np.zeros((5, 2))):
        with pytest.raises(BadUtterance, match="two columns"):
            process_pitch(raw, ProcessPitchOptions())
    with pytest.raises(KaldiError, match="no pitch feature"):
        ProcessPitchOptions(
            add_pov_feature=False, add_normalized_log_pitch=False, add_delta_pitch=False
        )
