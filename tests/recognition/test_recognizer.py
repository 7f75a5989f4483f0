"""Transcribing and aligning, with the stored model and speech whose word times are known."""

import json
import pickle
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import soundfile
import speech
from praatio import textgrid
from scipy.signal import resample_poly
from speech import as_heard, assert_near, spoken
from support import DEMO, cli, refused

import kaldiext
from kaldiext import KaldiError, Recognizer
from kaldiext.features.cepstra import Extractor, Mfcc
from kaldiext.recognition import waves
from kaldiext.transcripts.orthography import Orthography

pytestmark = pytest.mark.usefixtures("folders")


@pytest.mark.parametrize("snip_edges", [True, False])
def test_features_of_windows_are_those_of_the_whole(monkeypatch, snip_edges):
    monkeypatch.setattr(waves, "WINDOW", 1)
    options, wave = Mfcc(dither=0, snip_edges=snip_edges), spoken(9)[1]
    whole = Extractor(options).bands(wave.astype(np.float32), [1])[0]
    stereo = np.column_stack([2 * (wave / 32768), 0 * wave])
    powers = waves.WaveReader(options).read(waves.array_windows(stereo, 16000), None)[0].powers[:]
    assert 0 <= len(whole) - len(powers) <= 2 * (not snip_edges)
    np.testing.assert_allclose(powers[:, :-1], whole[: len(powers)], rtol=1e-4)


def test_a_path_and_an_array_give_the_words_at_their_times():
    (words, wave, times), recognizer = spoken(8), Recognizer("model")
    soundfile.write(name := "a b|", wave, 16000, format="AU")  # It is a name, and no command.
    found = recognizer.transcribe(name)
    assert_near(found.words, words, times)
    assert found == recognizer.transcribe(wave) == recognizer.transcribe(wave / 32768, 16000)
    assert_near(recognizer.transcribe(resample_poly(1.0 * wave, 3, 1), 48000).words, words, times)
    aligned = recognizer.align(Path(name), speech.sentence(words))
    assert_near(aligned.words, words, times)
    assert {phone.text for phone in aligned.phones} <= set(speech.PEAKS)
    assert {word.start for word in aligned.words} <= {phone.start for phone in aligned.phones}
    assert recognizer.align(wave, words[::-1]).fit < aligned.fit - 3
    assert str(recognizer.transcribe(np.zeros(16000))) == ""
    for audio, text, message in (
        (wave[:900], "same same", "2 words cannot be fitted"),
        (wave, "...", "no words"),
        (wave[None], "a", "shape"),
        (wave * np.nan, "a", "NaN"),
        ("absent.wav", "a", "absent.wav"),
    ):
        with pytest.raises(KaldiError, match=message):
            recognizer.align(audio, text)


@pytest.mark.parametrize("adapt", [True, False])
def test_speech_that_gets_no_fmpe_does_not_get_its_lm_weight(adapt):
    # It is too short to adapt to. The model does not know its words, so the weight matters.
    wave, rate = soundfile.read(DEMO / "audio/talk.ogg", 64_000)
    path = Path("model/model.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"lm_weight": 50}))
    usual, low, high = (
        Recognizer("model", adapt=adapt, lm_weight=weight).transcribe(wave, rate)
        for weight in (None, 14, 50)
    )
    assert usual == low != high


def test_threads_and_pickles_give_the_same(tmp_path, monkeypatch):
    recognizer, takes = Recognizer("model", word_penalty=1.0), [spoken(4, n) for n in range(6)]

    def both(one, take):
        return one.transcribe(take[1]), one.align(take[1], take[0])

    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(both, [recognizer] * 6, takes))
    monkeypatch.chdir("corpus")
    copy = pickle.loads(pickle.dumps(recognizer))
    assert together == [both(copy, take) for take in takes]


def test_a_long_recording_in_every_format(monkeypatch, capsys):
    monkeypatch.setattr("kaldiext.recognition.audio.MOST_FRAMES", 2000)
    words, parts, times = [], [], []
    for own, wave, when in (spoken(9, seed) for seed in range(16)):
        times += (np.array(when) + sum(map(len, parts)) / 16000).tolist()
        words, parts = words + own, [*parts, wave, np.random.default_rng(0).normal(0, 30, 12000)]
    soundfile.write("talk.flac", np.concatenate(parts).astype(np.int16), 16000)

    def printed(form):
        kaldiext.transcribe("model", "talk.flac", options=kaldiext.TranscribeOptions(format=form))
        return capsys.readouterr().out

    (item,) = json.loads(printed("json"))
    spans, said = [kaldiext.Span(*word.values()) for word in item["words"]], item["text"].split()
    assert item["end"] > 60 and all(0 < span.confidence <= 1 for span in spans)
    assert_near(spans, words, times)
    assert printed("text").split() == ["talk", *said]
    rows = [line.split() for line in printed("ctm").splitlines()]
    assert [row[4] for row in rows] == said and float(rows[-1][2]) == round(spans[-1].start, 2)
    cues = re.findall(r"\d+\n00:0(\d):(\d\d),(\d{3}) --> \S+\n(.*?)\n\n", printed("srt"), re.S)
    assert " ".join(cue[3] for cue in cues).split() == said and len(cues) == 16
    assert np.dot([*map(int, cues[-1][:3])], [60, 1, 0.001]) == pytest.approx(spans[-9].start)
    Path("a.TextGrid").write_text(printed("textgrid"))
    assert [e.label for e in textgrid.openTextgrid("a.TextGrid", False).tiers[0].entries] == said
    assert_near(Recognizer("model").align("talk.flac", words).words, words, times)


def test_transcribe_goes_on_past_a_bad_file():
    Path("corpus/s0/u0-3.wav").write_text("no audio")
    done = cli("transcribe", "model", "corpus")
    assert "set aside corpus/s0/u0-3.wav: it cannot be read as audio" in done.stderr
    lines = dict(line.split(" ", 1) for line in done.stdout.splitlines())
    errors = [
        kaldiext.count_errors(
            [*Orthography().words(path.read_text().upper())], as_heard(lines[path.stem])
        )
        for path in Path("corpus").glob("*/*.txt")
        if path.stem != "u0-3"
    ]
    assert len(lines) == 13 and sum(each.errors for each in errors) <= 2
    assert "needs an --output folder" in refused("transcribe", "--format=srt", "model", "corpus")
    assert "may be a transcript" in refused("transcribe", "--output=corpus", "model", "corpus")
    assert "u0-3.wav: it cannot be read" in refused("transcribe", "model", "corpus/s0/u0-3.wav")


def test_align_writes_what_it_can_and_lists_the_worst_first():
    words, wave, times = spoken(1)
    soundfile.write("corpus/one.wav", wave, 16000)
    Path("corpus/one.lab").write_text(f"{words[0].lower()}!")
    Path("corpus/s1/u1-2.txt").write_text("Moss moss, moss moss")
    Path("corpus/s1/u1-3.txt").write_text("same " * 99)
    text = Path("corpus/s0/u0-0.txt").read_text().strip().rsplit(" ", 1)[0] + ' ŋ"ʃé'
    Path("corpus/s0/u0-0.txt").write_text(text, "utf-16")
    done = cli("align", "model", "corpus", "out")
    assert 'ŋ"ʃé (1)' in done.stderr and "Aligned 14 utterances" in done.stdout
    assert Path("out/set_aside.txt").read_text().startswith("corpus/s1/u1-3.wav: its 99 words")
    worst = [line.split("\t")[1] for line in Path("out/fit.tsv").read_text().splitlines()[1:3]]
    assert "corpus/s1/u1-2.wav" in worst
    grid = textgrid.openTextgrid("out/s0/u0-0.TextGrid", False)
    assert [tier.entries[-1].label for tier in grid.tiers] == ['ŋ"ʃé', "spn", text]
    (entry,) = textgrid.openTextgrid("out/one.TextGrid", False).getTier("words").entries
    np.testing.assert_allclose(entry[:2], times[0], atol=0.06)
    assert Path("out/words.ctm").read_text().startswith(f"one 1 {entry.start:.3f}")
    assert Path("out/phones.ctm").read_text().count("\n") > 140
    assert "also an input" in refused("align", "model", "corpus", "corpus")


def test_a_kaldi_experiment_serves_as_a_model(trained_original, monkeypatch):
    monkeypatch.chdir(shutil.copytree(trained_original, "recipe"))
    assert "give --graph, or a --lang with G.fst" in refused("transcribe", "exp/tri2", "data/test")
    kaldiext.format_lm("data/lang", "lm.arpa", "/dev/null", "data/lang_test")
    lines = cli("transcribe", "--lang", "data/lang_test", "exp/tri2", "data/test").stdout
    assert (
        kaldiext.count_errors(as_heard(Path("data/test/text").read_text()), as_heard(lines)).wer < 5
    )
    Path("data/lang_test/G.carpa").write_text("its larger model is read too")
    assert "G.carpa" in refused("transcribe", "--lang", "data/lang_test", "exp/tri2", "data/test")
    monkeypatch.chdir("..")
    words, wave, times = spoken(8)
    assert_near(Recognizer("recipe/exp/tri2").align(wave, words).words, words, times)
    monkeypatch.chdir(DEMO)  # Kaldi made this one, and it has features but no audio.
    assert (
        "Aligned 240"
        in cli("align", "exp/tri2", "data/test", trained_original.parent / "out").stdout
    )


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("model.json", '{"format": "kaldiext model", "version": 2}', "upgrade kaldiext"),
        ("model.json", "{", "model.json: it is damaged"),
        ("final.fmpe", None, "final.fmpe: no such file"),
        ("final.mat", None, "final.mat: no such file"),
        ("final.alimdl", None, "final.alimdl: no such file"),
        ("lang/HCLG.fst", "x", "HCLG.fst"),
    ],
)
def test_a_damaged_model_is_refused(name, text, message):
    Path("model", name).write_text(text) if text else Path("model", name).unlink()
    with pytest.raises(KaldiError, match=message):
        Recognizer("model").transcribe("corpus/s0/u0-0.wav")
