"""`align` on text that need not match, with the stored model and speech whose times are known."""

import csv
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import speech
from praatio import textgrid
from speech import Book, assert_near, spoken
from support import cli, refused

import kaldiext
from kaldiext import AlignOptions, Recognizer
from kaldiext.io import spool
from kaldiext.recognition import waves
from kaldiext.search import anchors
from kaldiext.search.aligning import BestPdfs
from kaldiext.search.speech import speech_and_silence

pytestmark = pytest.mark.usefixtures("folders")


def table(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def tiers(path="out/book.TextGrid"):
    grid = textgrid.openTextgrid(path, False)
    return {tier.name: [(label, a, b) for a, b, label in tier.entries] for tier in grid.tiers}


def test_boundaries_are_true_to_a_few_milliseconds():
    words, wave, times = spoken(40)
    found = Recognizer("model").align(wave, words)
    errors = np.array([word[1:3] for word in found.words]) - times
    assert np.median(abs(errors)) < 0.004 and abs(np.median(errors)) < 0.002
    assert not found.mismatches and min(word.confidence for word in found.words) > 0.5
    heard = Recognizer("model").transcribe(wave).words
    assert abs(np.mean([word[1:3] for word in heard]) - np.mean(times)) < 0.005


@pytest.mark.parametrize("plan", ["u.t.s.u.", "tt......uu.....tt..s......t"])
def test_damage_stays_where_it_is(plan):
    book = Book(plan).write("book.wav")
    done = cli("align", "model", "book.wav", "out")
    found, rows = tiers(), table("out/mismatches.tsv")
    assert_near(found["words"], book.words, book.times)
    assert [(row["kind"], row["text"].strip("'")) for row in rows] == [
        each[:2] for each in book.faults
    ]
    for row, (*_, start, end) in zip(rows, book.faults, strict=True):
        assert [float(row["start"]), float(row["end"])] == pytest.approx([start, end], abs=0.55)
    assert [label.split(":")[0] for label, *_ in found["mismatches"]] == [r["kind"] for r in rows]
    assert "mismatches.tsv lists where" in done.stderr

    assert [label for label, *_ in found["sentences"]] == [text for text, *_ in book.read]
    fits = table("out/fit.tsv")
    unread = [row["sentence"].strip("'") for row in fits if not row["start"]]
    assert len(fits) == len(book.lines) and len(unread) == plan.count("u")
    scores = [float(row["score"]) for row in fits]
    assert scores == sorted(scores) and scores[len(unread) - 1] == 0 < 0.8 < scores[len(unread)]

    shutil.copy("out/book.TextGrid", ".")  # Its new tiers are no speakers.
    Path("book.txt").unlink()
    cli("align", "model", "book.wav", "again")
    assert tiers("again/book.TextGrid")["words"] == found["words"]


def test_the_place_is_found_again_after_a_long_skip_and_an_early_quotation(monkeypatch):
    monkeypatch.setattr(anchors, "_NEAR", 110)
    monkeypatch.setattr(anchors, "_FAR", 300)
    monkeypatch.setattr(waves, "_BLOCK", 20)
    monkeypatch.setattr(waves, "WINDOW", 5)
    monkeypatch.setattr(spool, "_IN_MEMORY", 1000)
    book = Book("." * 12 + "u" * 90 + "." * 12)
    quoted = np.concatenate(book.waves[-3:])
    found = Recognizer("model").align(np.concatenate([quoted, *book.waves]), "\n".join(book.lines))
    assert_near(found.words, book.words, np.array(book.times) + len(quoted) / speech.RATE)
    assert [each.kind for each in found.mismatches] == ["untranscribed", "unread"]


def test_a_wrong_word_lowers_its_sentence_and_exact_places_it_anyway():
    (words, wave, _), recognizer = spoken(12, seed=3), Recognizer("model")
    wrong = [*words[:6], "MESH", "MOSS", "SAME", "MESH", *words[6:]]
    right, found = recognizer.align(wave, words), recognizer.align(wave, wrong)
    assert found.text == right.text and found.fit < right.fit - 1
    assert [(each.kind, each.text) for each in found.mismatches] == [
        ("unread", " ".join(wrong[6:10]))
    ]
    assert found.sentences[0].confidence <= 0.5 < 0.9 < right.sentences[0].confidence
    forced = recognizer.align(wave, wrong, exact=True)
    assert forced.text.split() == wrong and not forced.mismatches
    assert max(word.confidence for word in forced.words[6:10]) < 0.5
    assert pickle.loads(pickle.dumps(found)) == found


def test_a_transcript_of_another_recording_is_reported_as_such(caplog):
    book = Book("tttuuu")
    book.lines = ["Mesh moss, mesh moss mesh moss mesh moss."] * 3  # Mixed words would match some.
    book.write("corpus/book.wav")
    assert "corpus/book.wav: its 24 words" in cli("align", "model", "corpus", "out").stderr
    assert "may be of another recording" in Path("out/set_aside.txt").read_text()
    (row,) = table("out/mismatches.tsv")
    assert (row["kind"], row["text"].strip("'")) == ("different", " ".join(book.lines))
    assert "book" not in Path("out/words.ctm").read_text()
    assert "another recording" in refused("align", "model", "corpus/book.wav", "alone")
    assert table("alone/mismatches.tsv") == [row]
    found = Recognizer("model").align("corpus/book.wav", book.lines)
    assert not found.words and len(found.mismatches) == 1 and "another recording" in caplog.text


def test_written_labels():
    words, wave, _ = spoken(4)
    written = [words[0].capitalize(), *map(str.lower, words[1:])]
    soundfile.write("book.wav", wave, speech.RATE)
    Path("book.txt").write_text("“{}, {}” — {} {}?".format(*written), "utf-8")
    cli("align", "--labels", "written", "model", "book.wav", "out")
    assert [label for label, *_ in tiers()["words"]] == written
    assert Path("out/words.ctm").read_text().split()[4::6] == written


def test_clips_are_the_sentences_that_were_read_and_train_reads_them(short_recipe):
    book = Book("t...u...s......t.")
    book.lines[1] = book.lines[1].replace('," ', '," mesh moss same show ')
    book.write("book.flac")
    cli("align", "--clips", "out/clips", "model", "book.flac", "out")
    rows, whole = table("out/clips/manifest.tsv"), soundfile.read("book.flac", dtype="int16")[0]
    assert [float(row["score"]) <= 0.5 for row in rows] == [False, True, True] + [False] * 12
    for row, (text, start, end) in zip(rows[3:], book.read[2:], strict=True):
        path, first = Path("out/clips", row["file"]), round(float(row["start"]) * speech.RATE)
        samples, rate = soundfile.read(path, dtype="int16")
        assert path.with_suffix(".txt").read_text() == text + "\n"
        assert np.array_equal(samples, whole[first : first + len(samples)])
        assert float(row["duration"]) == pytest.approx(len(samples) / rate, abs=1e-3)
        assert 0.1 < start - first / rate < 0.3 and 0.1 < float(row["end"]) - end < 0.3

    shutil.copy("corpus/s0/u0-0.wav", "other.wav")
    shutil.copy("corpus/s0/u0-0.txt", "other.txt")
    kaldiext.align("model", "other.wav", "out", AlignOptions(clips="out/clips"))
    kaldiext.align("model", "book.flac", "out", AlignOptions(clips="out/clips", min_score=0.6))
    kept = [row["file"] for row in table("out/clips/manifest.tsv")]
    assert kept == [row["file"] for row in (rows[0], *rows[3:])] + ["other/other_00001.wav"]
    assert sorted(Path("out/clips").glob("*/*.wav")) == [Path("out/clips", name) for name in kept]
    kaldiext.train("out/clips", "lexicon.txt", "new", kaldiext.TrainOptions(fmpe=False))
    assert not Path("new.work/set_aside.txt").read_text()
    assert "a folder of its own" in refused("align", "--clips=out", "model", "book.flac", "out")
    assert "also an input" in refused("align", "--clips=corpus", "model", "corpus", "out")


def test_a_text_with_no_sentence_ends_is_cut_at_pauses_and_keeps_24_bits():
    words, wave, times = spoken(150)
    samples = np.column_stack([wave / 32768.5, wave / 50000])
    soundfile.write("book.wav", samples, speech.RATE, "PCM_24")
    Path("book.txt").write_text(" ".join(words))
    kaldiext.align("model", "book.wav", "out", AlignOptions(clips="clips"))
    rows = table("clips/manifest.tsv")
    assert " ".join(row["text"] for row in rows).split() == words
    assert all(3 < float(row["duration"]) <= 20 for row in rows)
    assert not any(a < float(row["start"]) < b for row in rows for a, b in times)
    first, clip = (
        round(float(rows[1]["start"]) * speech.RATE),
        soundfile.read(f"clips/{rows[1]['file']}")[0],
    )
    assert np.array_equal(clip, soundfile.read("book.wav")[0][first : first + len(clip)])


def test_features_without_audio_give_no_clips(demo, tmp_path):
    assert "need its audio" in refused("align", "--report", "exp/tri2", "data/test", tmp_path / "a")


def test_the_report_in_a_browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="needs Playwright")
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium")
    book, markup = Book("..t.u."), '<img/src="x"onerror="alert(1)">'
    book.lines[3] += " {</p>" + markup + "}"
    book.write("a<b>&.wav")
    cli("align", "--report", "model", "a<b>&.wav", "out")
    with playwright.sync_playwright() as driver:
        page, events = driver.chromium.launch(executable_path=chromium).new_page(), []
        for name in ("pageerror", "dialog"):
            page.on(name, lambda event: events.append(event))
        page.on("request", lambda request: events.append(request.url.split(":")[0]))
        page.goto(Path("out/report.html").absolute().as_uri())
        titles = page.locator("h3").all_inner_texts()
        assert [title.split()[0] for title in titles] == ["Unread", "Untranscribed"] + ["Score"] * 4
        assert all("a<b>&.wav" in title for title in titles)
        assert markup in page.locator("section").first.inner_text()
        assert page.evaluate("[...document.images].map(i => i.naturalWidth > 500)") == [True] * 6

        section = page.locator("section").last
        word, image = section.locator(".words button").nth(2), section.locator("img")
        start, end = (float(word.get_attribute(f"data-{name}")) for name in ("start", "end"))
        share = (word.bounding_box()["x"] - image.bounding_box()["x"]) / image.bounding_box()[
            "width"
        ]
        audio = section.locator("audio").element_handle()
        word.click()
        page.wait_for_function("audio => audio.paused && audio.played.length", arg=audio)
        played = audio.evaluate("a => [a.played.start(0), a.played.end(0), a.duration]")
        assert played[0] == pytest.approx(start, abs=0.01) and end <= played[1] < played[2]
        assert share == pytest.approx(start / played[2], abs=0.005)
    assert set(events) <= {"file", "data"}
    cli("align", "model", "a<b>&.wav", "out")
    assert not Path("out/report.html").exists()


def test_a_shortlist_finds_nearly_every_frames_best_pdf():
    random = np.random.default_rng(0)
    means = np.repeat(random.normal(0, 2, (200, 10)), 4, axis=0) + random.normal(0, 1, (800, 10))
    gmm = kaldiext.DiagGmm(np.full(800, 0.25), means, np.ones((800, 10)), range(0, 801, 4))
    y = (means[random.integers(800, size=700)] + random.normal(0, 1, (700, 10))).astype(np.float32)
    shortfall = gmm.loglikes(y).max(axis=1) - BestPdfs(gmm).loglikes(y)
    assert shortfall.min() > -1e-3 and np.mean(shortfall > 1e-3) < 0.01


def test_a_large_models_detector_is_clustered_from_a_sample(monkeypatch):
    random = np.random.default_rng(0)
    gmm = kaldiext.DiagGmm(
        np.full(4000, 0.01), random.normal(0, 2, (4000, 3)), np.ones((4000, 3)), range(0, 4001, 100)
    )
    parts = gmm, random.integers(1, 999, 40), np.arange(40) < 2
    whole, y = speech_and_silence(*parts), random.normal(0, 2, (500, 3))
    monkeypatch.setattr("kaldiext.search.speech._MANY", 1000)
    monkeypatch.setattr("kaldiext.search.speech._SAMPLED", 1000)
    assert (
        0 < np.abs(speech_and_silence(*parts).loglikes(y) - whole.loglikes(y))[:, 1].mean() < 0.15
    )
