"""MFCCs with pitch, from whole utterances, from stretches of a recording, and in a Recognizer."""

from dataclasses import replace
from difflib import SequenceMatcher
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import soundfile
import speech
from hypothesis import given
from hypothesis import strategies as st

import kaldiext
from kaldiext.experiment.front_ends import FRONT_ENDS
from kaldiext.features.cepstra import Mfcc
from kaldiext.features.levelling import SpeechExtractor
from kaldiext.features.mfcc_pitch import MfccPitch
from kaldiext.features.pitch import PitchOptions, ProcessPitchOptions, compute_pitch, process_pitch

WAVE = speech.spoken(9)[1].astype(np.float32)
either_edges = pytest.mark.parametrize("snip_edges", [True, False])


@given(st.integers(80, 2000), st.booleans())
def test_the_frames_are_those_of_the_mfccs(size, snip_edges):
    wave = WAVE[4000 : 4000 + size + 320 * snip_edges]
    mfccs = Mfcc(snip_edges=snip_edges).extract(wave, 16000)
    x = MfccPitch(snip_edges=snip_edges).extract(wave, 16000)
    assert x.shape == (len(mfccs), 16) and np.isfinite(x).all()
    np.testing.assert_array_equal(x[:, :13], mfccs)


@either_edges
def test_the_last_columns_are_the_chosen_pitch_features_at_every_warp(snip_edges):
    processing = ProcessPitchOptions(add_pov_feature=False, add_delta_pitch=False)
    front_end = MfccPitch(
        snip_edges=snip_edges,
        subtract_mean=True,
        pitch=PitchOptions(max_f0=800),
        processing=processing,
    )
    raw = compute_pitch(WAVE, PitchOptions(max_f0=800, snip_edges=snip_edges))
    for x in front_end.extractor.compute(WAVE, [0.9, 1.0]):
        np.testing.assert_array_equal(x[:, 13:], process_pitch(raw, processing)[: len(x)])


@either_edges
@pytest.mark.parametrize("rate", [16000, 44100])
def test_stretches_give_levelled_mfccs_and_the_pitch_of_the_whole(snip_edges, rate):
    wave = np.pad(WAVE / 64, (3000, 1234))
    ends = [0, 9000, 13100, 20001, 40000, len(wave)]
    framing = {"snip_edges": snip_edges, "sample_frequency": rate}
    front_end = MfccPitch(**framing, pitch=PitchOptions(**framing))
    found, plain = (
        each.speech(each.analyse(wave[a:b] for a, b in pairwise(ends)))
        for each in map(SpeechExtractor, (front_end, Mfcc(**framing)))
    )
    np.testing.assert_array_equal(found.x[:, :13], plain.x)
    np.testing.assert_array_equal(found.x[:, 13:], front_end.extract(wave, rate)[found.frames, 13:])
    whole = (extractor := SpeechExtractor(front_end)).speech(extractor.spectrogram(wave))
    np.testing.assert_allclose(whole.x, found.x, atol=1e-3)


@either_edges
def test_a_part_of_a_recording_has_its_own_pitch(snip_edges):
    quiet, front_end = WAVE[: len(WAVE) // 160 * 160] / 100, MfccPitch(snip_edges=snip_edges)
    extractor, frames = SpeechExtractor(front_end), len(quiet) // 160
    spectrogram = extractor.analyse([100 * quiet, quiet, 100 * quiet])
    found = extractor.speech(spectrogram.part(frames, 2 * frames))
    alone = front_end.extract(quiet, 16000)[found.frames[:-3]]
    assert np.quantile(abs(found.x[:-3] - alone)[:, 13:], 0.95) < 0.03
    whole = extractor.analyse([WAVE])
    found = extractor.speech(whole.part(0, len(whole.powers)))
    np.testing.assert_array_equal(found.x, extractor.speech(whole).x)


def test_framing_that_cannot_agree_is_refused():
    with pytest.raises(kaldiext.KaldiError, match="--snip-edges differs"):
        MfccPitch(snip_edges=False, pitch=PitchOptions(snip_edges=True))
    with pytest.raises(kaldiext.KaldiError, match="would drift apart"):
        MfccPitch(sample_frequency=22050)
    assert replace(MfccPitch(), frame_shift=20, sample_frequency=22050).tracking.hop == 80


def test_a_model_with_pitch_transcribes_aligns_and_segments(folders, short_recipe, monkeypatch):
    monkeypatch.setitem(FRONT_ENDS, "pitch", MfccPitch)
    speech.write_folders("train")
    options = kaldiext.TrainOptions(front_end="pitch", fmpe=False)
    kaldiext.train("train", "lexicon.txt", "new", options)
    stored = kaldiext.Table("scp:new.work/data/all/feats.scp")
    assert {stored[key].shape[1] for key in stored} == {16}
    words, wave, times = [], np.zeros(0, np.int16), []
    for own, more, when in (speech.spoken(9, seed) for seed in range(90)):
        if "A" not in own:  # Nobody could tell A A from one long A.
            times += (np.array(when) + len(wave) / 16000).tolist()
            words, wave = words + own, np.concatenate([wave, more])
    recognizer = kaldiext.Recognizer("new")
    heard = speech.as_heard(recognizer.transcribe(wave).text)
    assert SequenceMatcher(None, heard, words, autojunk=False).ratio() > 0.97
    spans = [word[1:3] for word in recognizer.align(wave, words).words]
    assert np.quantile(abs(np.subtract(spans, times)), 0.95) < 0.05
    _, wave, times = speech.spoken(9)
    soundfile.write("talk.wav", np.pad(wave, 3 * 16000), 16000)
    Path("talk").mkdir()
    Path("talk/wav.scp").write_text("talk talk.wav\n")
    kaldiext.segment("talk", "new", "cut")
    span = [float(time) - 3 for time in Path("cut/segments").read_text().split()[2:]]
    assert span == pytest.approx([times[0][0], times[-1][1]], abs=0.4)
