"""A front end that the package has never seen, at half the usual frame rate."""

from dataclasses import dataclass
from difflib import SequenceMatcher
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import soundfile
import speech

import kaldiext
from kaldiext.experiment.front_ends import FRONT_ENDS
from kaldiext.features.front_end import FrontEnd
from kaldiext.features.levelling import SpeechExtractor


@dataclass(frozen=True, kw_only=True)
class SlowCepstra(FrontEnd):
    """Cepstra of 60 ms windows, at 50 frames a second. A frame is its window's middle 20 ms."""

    shift, offset, context = 0.02, 0.02, 0.02

    def extract(self, samples, rate):
        size = round(0.06 * rate)
        frames = np.lib.stride_tricks.sliding_window_view(samples, size)[:: size // 3]
        powers = np.abs(np.fft.rfft(frames * np.hanning(size) ** 4)) ** 2
        bands = np.log(
            1e3 + np.add.reduceat(powers, np.geomspace(10, size // 2, 24).astype(int), 1)
        )
        return 20 * np.fft.irfft(bands)[:, :13].astype(np.float32)


def test_a_new_front_end_trains_transcribes_and_aligns(folders, monkeypatch):
    monkeypatch.setitem(FRONT_ENDS, "slow", SlowCepstra)
    speech.write_folders("train")
    kaldiext.train("train", "lexicon.txt", "new", kaldiext.TrainOptions(front_end="slow"))
    assert Path("new.work/data/all/frame_shift").read_text() == "0.02\n"
    words, wave, times = [], np.zeros(0, np.int16), []
    for own, more, when in (speech.spoken(9, seed) for seed in range(90)):
        if "A" not in own:  # Nobody could tell A A from one long A.
            times += (np.array(when) + len(wave) / 16000).tolist()
            words, wave = words + own, np.concatenate([wave, more])
    assert len(wave) > 90 * 16000  # So it is read in two stretches, and the detector cuts it.
    recognizer = kaldiext.Recognizer("new")
    for found in (recognizer.transcribe(wave), recognizer.align(wave, words)):
        matcher = SequenceMatcher(None, speech.as_heard(found.text), words, autojunk=False)
        same = [(a + i, b + i) for a, b, size in matcher.get_matching_blocks() for i in range(size)]
        errors = np.array([np.subtract(found.words[a][1:3], times[b]) for a, b in same])
        assert len(same) > 0.97 * len(words) and np.quantile(abs(errors), 0.95) < 0.05
        assert abs(np.median(errors)) < 0.01  # Without the offset, it would be a frame early.


def test_features_of_stretches_are_those_of_the_whole():
    @dataclass(frozen=True, kw_only=True)
    class Smoothed(SlowCepstra):
        context = 0.06

        def extract(self, samples, rate):
            x = np.pad(super().extract(samples, rate), ((2, 2), (0, 0)), "edge")
            return x[:-4] + x[4:]

    wave = speech.spoken(9)[1].astype(np.float32)
    ends = [0, 9000, 13100, 20001, 40000, len(wave)]
    found = SpeechExtractor(Smoothed()).analyse(wave[a:b] for a, b in pairwise(ends))
    np.testing.assert_allclose(found.features[:], Smoothed().extract(wave, 16000), atol=1e-5)


def test_a_long_utterance_is_cut_at_its_own_frame_rate(folders, short_recipe, monkeypatch):
    monkeypatch.setitem(FRONT_ENDS, "slow", SlowCepstra)
    speech.write_folders("train")
    words, wave, times = speech.spoken(190)
    soundfile.write("train/s2/long.wav", wave, 16000)
    Path("train/s2/long.txt").write_text(" ".join(words))
    options = kaldiext.TrainOptions(front_end="slow", fmpe=False)
    kaldiext.train("train", "lexicon.txt", "new", options)
    rows = [row.split() for row in Path("new.work/data/cut/segments").read_text().splitlines()]
    starts, ends = np.array([row[2:] for row in rows if "long" in row[0]], float).T
    assert len(starts) > 2 and (ends - starts).max() <= 30
    assert ends[-1] == pytest.approx(times[-1][1], abs=0.3)


def test_stored_features_have_their_own_frame_shift(small):
    def last_time():
        kaldiext.align("exp/tri2", "data/test", "out")
        return max(float(row.split()[2]) for row in Path("out/words.ctm").read_text().splitlines())

    usual = last_time()
    Path("data/test/frame_shift").write_text("0.02\n")
    assert last_time() == pytest.approx(2 * usual)


def test_another_kind_replaces_the_models_conf_file(folders, short_recipe):
    speech.write_folders("train", each=5)
    for kind in ("mfcc", "plp"):
        options = kaldiext.TrainOptions(front_end=kind, fmpe=False)
        kaldiext.train("train", "lexicon.txt", "new", options)
    assert [path.name for path in Path("new/conf").glob("*.conf")] == ["plp.conf"]
    words, wave, times = speech.spoken(8)
    speech.assert_near(kaldiext.Recognizer("new").align(wave, words).words, words, times)
    with pytest.raises(kaldiext.KaldiError, match="--front-end must be one of mfcc, plp, fbank"):
        kaldiext.TrainOptions(front_end="pitch")
