"""Silence and gain change neither the words nor their times."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import speech
from hypothesis import given, settings
from hypothesis import strategies as st
from speech import assert_near, spoken
from support import MODEL, cli, read_text_table

import kaldiext
from kaldiext import KaldiError, Recognizer

RECOGNIZER = Recognizer(MODEL, num_threads=1)  # An earlier release trained it.


def quiet(seconds, scale, seed=0):
    return np.random.default_rng(seed).normal(0, scale, round(16000 * seconds))


def both(wave, words):
    return RECOGNIZER.transcribe(wave), RECOGNIZER.align(wave, words)


def assert_moved(found, plain, seconds, tolerance):
    assert found.text == plain.text
    times = [np.array([word[1:3] for word in each.words]) for each in (found, plain)]
    np.testing.assert_allclose(times[0] - seconds, times[1], atol=tolerance)


frames = st.integers(0, 4000)
gains = st.floats(-120, 40).map(lambda decibels: 10 ** (decibels / 20))


@given(st.integers(0, 99), frames, frames, gains)
def test_zeros_and_gain_change_nothing(seed, before, after, gain):
    words, wave, _ = spoken(6, seed)
    padded = gain / 32768 * np.pad(wave, (160 * before, 160 * after))
    for found, plain in zip(both(padded, words), both(wave, words), strict=True):
        assert_moved(found, plain, before / 100, 0.0011)
        assert found.fit == pytest.approx(plain.fit, abs=0.002)


@given(st.integers(0, 99), st.floats(0, 40), st.floats(0, 40), st.floats(0, 60), gains)
def test_faint_noise_of_any_length_moves_no_word(seed, before, after, scale, gain):
    words, wave, _ = spoken(6, seed)
    padded = gain * np.concatenate([quiet(before, scale), wave, quiet(after, scale, 1)])
    for found, plain in zip(both(padded, words), both(wave, words), strict=True):
        assert speech.as_heard(found.text) == speech.as_heard(plain.text)
        errors = np.subtract(*([word[1:3] for word in each.words] for each in (found, plain)))
        assert np.median(abs(errors - before)) <= 0.011 and abs(errors - before).max() < 0.1


@settings(max_examples=15)
@given(st.integers(0, 99), st.floats(0, 90), st.sampled_from([0, 3, 30]))
def test_a_long_pause_between_words_keeps_the_times_after_it(seed, seconds, scale):
    (first, a, early), (second, b, late) = spoken(4, seed), spoken(4, seed + 100)
    wave = np.concatenate([a, quiet(seconds, scale), b])
    times = [*early, *np.add(late, (len(wave) - len(b)) / 16000)]
    for found in both(wave, first + second):
        assert_near(found.words, first + second, times)


def test_a_quiet_half_of_a_long_recording_is_transcribed():
    takes = [spoken(9, seed) for seed in range(36)]
    parts = [
        np.append(wave, quiet(0.5, 30)) / (1, 100)[n >= 18] for n, (_, wave, _) in enumerate(takes)
    ]
    heard = speech.as_heard(RECOGNIZER.transcribe(np.concatenate(parts)).text)
    assert kaldiext.count_errors([word for take in takes for word in take[0]], heard).wer < 3


def test_a_distant_speaker_is_kept_and_a_rooms_changing_noise_is_not():
    (near, a, early), (far, b, late) = spoken(6, 1), spoken(6, 2)
    wave = np.append(a, b / 20)
    times = [*early, *np.add(late, len(a) / 16000)]
    assert_near(RECOGNIZER.align(wave, near + far).words, near + far, times)
    room = quiet(11, 20) * (1.5 + np.sin(np.arange(176000) / 1200))
    for found, plain in zip(
        both(np.concatenate([room, a, room]), near), both(a, near), strict=True
    ):
        assert_moved(found, plain, 11, 0.025)
        assert found.fit == pytest.approx(plain.fit, abs=0.3)


def test_a_vowel_that_is_held_to_the_end_keeps_its_length():
    wave = np.append(
        spoken(1, 4)[1], np.tile(4000 * speech.sound("a", 1, np.random.default_rng(0))[480:960], 25)
    )
    found = RECOGNIZER.align(wave, [*spoken(1, 4)[0], "a"])
    assert found.words[-1].end == pytest.approx(len(wave) / 16000, abs=0.04)


def test_inverted_faint_and_standardised_audio_is_heard(tmp_path):
    words, wave, times = spoken(8)
    soundfile.write(inverted := tmp_path / "a.wav", np.column_stack([wave, -wave]), 16000)
    soundfile.write(faint := tmp_path / "b.wav", wave / 32768e3, 16000, "FLOAT")
    spiked = np.append(wave, 9 * wave.std() * np.hanning(9))
    for audio in (inverted, faint, spiked / wave.std(), wave + 9000.0, wave.astype(np.int32) << 6):
        for found in both(audio, words):
            assert_near(found.words, words, times)


@pytest.mark.parametrize("scale", [0, 300])
def test_silence_is_given_no_words_and_no_times(scale, caplog):
    assert RECOGNIZER.transcribe(quiet(3, scale)).words == [] and "no speech" in caplog.text
    with pytest.raises(KaldiError, match="it holds no speech"):
        RECOGNIZER.align(quiet(3, scale), "same moss")


def rewrite(folder, change):
    for number, path in enumerate(sorted(Path(folder).glob("*/*.wav"))):
        soundfile.write(path, change(soundfile.read(path)[0], number), 16000, "FLOAT")


def test_train_makes_the_same_model_from_padded_audio(folders, short_recipe):
    shutil.copytree("corpus", "padded")
    rewrite("padded", lambda x, n: np.outer(np.pad(x, (16000 * n, 9999)), [1, -1]) / 4**n)
    for name in ("corpus", "padded"):
        kaldiext.train(name, "lexicon.txt", f"{name}-model", kaldiext.TrainOptions(fmpe=False))
    plain, padded = (
        kaldiext.Features(f"{n}-model.work/data/all", f"{n}-model.work/exp/mono")
        for n in ("corpus", "padded")
    )
    for key in plain:
        np.testing.assert_allclose(padded[key], plain[key], atol=1e-3)
    starts = (
        read_text_table(f"{n}-model.work/data/all/segments")["s0-u0-3"][1]
        for n in ("padded", "corpus")
    )
    assert np.subtract(*map(float, starts)) == pytest.approx(3)
    cli("validate_data_dir", "padded-model.work/data/all")


def test_a_model_of_noisy_padding_and_pauses_hears_plain_speech(folders, short_recipe):
    speech.write_folders("train", each=6)
    rewrite(
        "train",
        lambda x, n: np.concatenate([quiet(2, 1e-4, n), x, quiet(70 * (n == 0) + 1, 1e-4), x]),
    )
    for path in Path("train").glob("*/*.txt"):
        path.write_text(path.read_text() * 2)
    model = kaldiext.train("train", "lexicon.txt", "new", kaldiext.TrainOptions(fmpe=False))
    assert not Path("new.work/set_aside.txt").read_text()
    words, wave, times = spoken(12, 1)
    assert_near(Recognizer(model).align(wave, words).words, words, times)
    heard = speech.as_heard(Recognizer(model).transcribe(wave).text)
    assert kaldiext.count_errors(words, heard).errors <= 1
