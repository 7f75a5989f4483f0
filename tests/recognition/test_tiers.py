"""TextGrids as people have them, and the files that align and transcribe write."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import soundfile
from praatio import textgrid
from speech import assert_near, spoken
from support import cli, refused

from kaldiext.experiment.data.corpora import CorpusOptions, find_recordings

pytestmark = pytest.mark.usefixtures("folders")

(FIRST, A, EARLY), (SECOND, B, LATE) = spoken(4, 1), spoken(4, 2)
MIDDLE, END = len(A) / 16000, (len(A) + len(B)) / 16000
TURNS = [(0, MIDDLE, " ".join(FIRST)), (MIDDLE, END, " ".join(SECOND))]
TIMES = [*EARLY, *np.add(LATE, MIDDLE)]
WORDS = [(*when, word) for when, word in zip(TIMES, FIRST + SECOND, strict=True)]
TRANSLATED = [(start, end, "quelque chose") for start, end, _ in TURNS]


def write(tiers, start=0, end=END):
    soundfile.write("talk.wav", np.append(A, B), 16000)
    grid = textgrid.Textgrid()
    for name, rows in tiers.items():
        moved = [(start + a, start + b, label) for a, b, label in rows]
        grid.addTier(textgrid.IntervalTier(name, moved, start, start + end))
    grid.save("talk.TextGrid", "long_textgrid", True)


def aligned(*options):
    done = cli("align", *options, "model", "talk.wav", "out")
    return textgrid.openTextgrid("out/talk.TextGrid", False), done.stderr


def words_of(grid, name="words", start=0):
    return [(label, a - start, b - start) for a, b, label in grid.getTier(name).entries]


@pytest.mark.parametrize("speakers", ["auto", "one"])
def test_tiers_keep_their_names_and_order(speakers):
    write({"michael": TURNS[1:], "Ann B": TURNS[:1], "zoe": [(0.1, 0.3, "same " * 30)]})
    grid, _ = aligned("--speakers", speakers)
    levels = "words", "phones", "text"
    assert list(grid.tierNames) == [
        f"{s} - {x}" for s in ("michael", "Ann B", "zoe") for x in levels
    ] + ["zoe - mismatches"]
    assert_near(
        words_of(grid, "Ann B - words") + words_of(grid, "michael - words"), FIRST + SECOND, TIMES
    )
    assert not words_of(grid, "zoe - words") and len(words_of(grid, "zoe - text")) == 1


def test_a_grid_that_keeps_the_times_of_a_longer_one():
    write({"s": TURNS}, start=1)
    grid, messages = aligned()
    assert grid.minTimestamp == 1 and "talk.TextGrid: it does not start at 0" in messages
    assert_near(words_of(grid, start=1), FIRST + SECOND, TIMES)
    assert float(Path("out/words.ctm").read_text().split()[2]) == pytest.approx(
        TIMES[0][0], abs=0.05
    )
    write({"s": [(0, END - MIDDLE, TURNS[1][2])]}, MIDDLE, END - MIDDLE)  # It covers only a part.
    assert_near(words_of(aligned()[0]), SECOND, TIMES[4:])
    write({"s": TURNS}, start=1, end=END + 2)
    assert "cannot be placed" in refused("align", "model", "talk.wav", "out")


@pytest.mark.parametrize(
    "tiers",
    [
        {"phone": [(a, b, "x") for a, b, _ in WORDS], "word": WORDS, "sentence": TURNS},
        {"Word": WORDS, "Ann": TURNS},
        {"Ann": TURNS, "French": TRANSLATED},
        {"French": TRANSLATED, "Ann": TURNS},
        {"French": TRANSLATED[:1], "Ann": TURNS},
        {"Ann": TURNS, "mots": WORDS, "sons": [(a, b, "x") for a, b, _ in WORDS]},
        {"Ann_utterance": TURNS, "Ann_words": WORDS, "Ann translation": TRANSLATED[:1]},
    ],
    ids=" ".join,
)
def test_words_phones_and_translations_are_no_speakers(tiers):
    write(tiers)
    grid, messages = aligned()
    assert list(grid.tierNames) == ["words", "phones", "text"]
    assert_near(words_of(grid), FIRST + SECOND, TIMES)
    assert ("tier 'French'" in messages) == ("French" in tiers)


def test_a_backchannel_is_a_speaker_and_tiers_overrides():
    write({"Bo": [(*WORDS[2][:2], "so")], "Ann": WORDS})
    assert list(find_recordings(["talk.wav"], CorpusOptions()).tiers) == ["Bo", "Ann"]
    write({"Ann": TURNS, "Bo": [(0.5, 0.9, "so")], "French": TRANSLATED})
    assert list(find_recordings(["talk.wav"], CorpusOptions()).tiers) == ["Ann", "Bo"]
    assert list(find_recordings(["talk.wav"], CorpusOptions(tiers="Ann,French")).tiers) == [
        "Ann",
        "French",
    ]
    assert "no TextGrid has 'Bob'" in aligned("--tiers", "Ann,Bob")[1]


def test_a_tier_of_words_is_named_with_no_negative_time():
    write({"words": [(0, 1, "same " * 200)]})
    assert "error: talk.wav: its 200 words" in refused("align", "model", "talk.wav", "out")


def test_a_ctm_is_sorted_and_follows_reco2file_and_channel():
    soundfile.write("talk.wav", np.append(A, B), 16000)
    (a, b, first), (c, d, second) = TURNS
    Path("data").mkdir()
    for name, text in {
        "wav.scp": "r1 talk.wav\nr2 talk.wav\nr3 talk.wav\n",
        "segments": f"u1 r1 {c} {d}\nu2 r2 {a} {b}\nu3 r3 {c} {d}\nu4 r3 {a} {b}\n",
        "text": f"u1 {second}\nu2 {first}\nu3 {second}\nu4 {first}\n",
        "reco2file_and_channel": "r1 call B\nr2 call B\nr3 call A\n",
    }.items():
        Path("data", name).write_text(text)
    cli("align", "model", "data", "out")
    for text in (
        Path("out/words.ctm").read_text(),
        cli("transcribe", "--format=ctm", "model", "data").stdout,
    ):
        rows = [line.split() for line in text.splitlines()]
        assert [row[:2] for row in rows] == [["call", side] for side in "AB" for _ in TIMES]
        spans = [(row[4], float(row[2]), float(row[2]) + float(row[3])) for row in rows]
        assert_near(spans, 2 * (FIRST + SECOND), 2 * TIMES)


def test_odd_names_leave_tables_and_json_valid():
    Path("odd").mkdir()
    for name in ("a\tb\nc", os.fsdecode(b"caf\xe9")):
        Path("odd", f"{name}.wav").write_bytes(Path("corpus/s0/u0-0.wav").read_bytes())
        Path("odd", f"{name}.txt").write_text(Path("corpus/s0/u0-0.txt").read_text())
    Path("odd").rename("=odd")
    cli("align", "model", "=odd", "out")
    rows = [line.split("\t") for line in Path("out/fit.tsv").read_text("utf-8").splitlines()[1:]]
    assert {row[1] for row in rows} == {r"'=odd/a\tb\nc.wav", r"'=odd/caf\xe9.wav"}
    assert {len(row) for row in rows} == {8}
    cli("transcribe", "--format=json", "--output=a.json", "model", "=odd")
    assert [item["key"] for item in json.loads(Path("a.json").read_text("utf-8"))] == [
        "a_b_c",
        r"caf\xe9",
    ]
