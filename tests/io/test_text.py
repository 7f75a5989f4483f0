"""Text as people save it gives the clean result, or a message that names the code point."""

import re
import unicodedata
from pathlib import Path

import pytest
from support import LATS, TEST, TRAIN, change_every_text_file, cli, refused, with_model

import kaldiext

pytestmark = pytest.mark.usefixtures("one_thread")

ML_WER = 13.47
TEXT, WORDS = Path("data/test/text"), Path("data/lang/words.txt")


def change(path, edit, encoding="utf-8"):
    Path(path).write_bytes(edit(Path(path).read_text()).encode(encoding))


def each_line(edit):
    return lambda text: "".join(edit(*line.split(" ", 1)) + "\n" for line in text.splitlines())


@pytest.fixture
def clean(small):
    with_model("ml")
    return kaldiext.rescore(*TEST, "ml/decode").errors[12]


def rescored():
    options = kaldiext.RescoreOptions(min_lmwt=12, max_lmwt=12, word_ins_penalty="0")
    return kaldiext.rescore(*TEST, "ml/decode", options).errors[12]


BLANKS = "\xa0\u2009\u202f\u3000\u2028\x85\u200b\u2060\ufeff\u200e\xad"
TRANSCRIPTS = {
    **{
        f"U+{ord(c):04X} between words": each_line(lambda k, w, c=c: f"{k} {w.replace(' ', c, 2)}")
        for c in BLANKS
    },
    **{
        f"U+{ord(c):04X} after the key": each_line(lambda k, w, c=c: f"{k}{c}{w}")
        for c in "\xa0\u200b"
    },
    "marks at both ends": each_line(lambda k, w: f"\u200e{k}\u200b {w}\xa0 \u200f"),
    "soft hyphens": lambda text: text.replace("SEVEN", "SE\xadVEN"),
    "joined files": lambda text: text.replace("\nspk31", "\n\ufeffspk31") + "\x1a",
    "Unicode line breaks": lambda text: text.replace("\n", "\u2028"),
    "quoted cells": each_line(lambda k, w: f'{k}\t"{w}"'),
    "commas": each_line(lambda k, w: f'"{k}","{w}"'),
    "semicolons": each_line(lambda k, w: f"{k};{w};;"),
}


def test_transcripts_however_they_were_typed(clean):
    original = TEXT.read_text()
    for name, edit in TRANSCRIPTS.items():
        TEXT.write_text(edit(original))
        assert rescored() == clean, name


def test_a_change_is_reported_with_its_file_key_and_code_point(clean):
    change(TEXT, lambda text: text.replace("Z NINE", "Z\xa0NINE", 1))
    result = cli("rescore", *TEST, "ml/decode")
    assert f"%WER {ML_WER}" in result.stdout
    assert re.search(r"data/test/text, key 'spk30-000'.*U\+00A0", result.stderr)


FRENCH, CHINESE = {"ZERO": "ZÉRO", "NINE": "NËUF"}, {"ZERO": "零", "NINE": "九个", "SIX": "六"}


@pytest.mark.parametrize(
    ("names", "text", "words"),
    [
        (FRENCH, "NFD", "NFC"),
        (FRENCH, "NFC", "NFD"),
        (FRENCH, "latin-1", "NFC"),
        (CHINESE, "gbk", "NFC"),
        (CHINESE, "NFC", "gbk"),
        (CHINESE, "gbk", "gbk"),
        ({"ZERO": "НОЛЬ"}, "cp1251", "NFC"),
        ({"ZERO": "می\u200cرود", "NINE": "میرود", "SIX": "a\xa0b"}, "NFC", "NFC"),
    ],
)
def test_transcripts_and_words_in_other_forms_and_encodings(clean, names, text, words):
    for path, form in ((TEXT, text), (WORDS, words)):
        content = re.sub("|".join(names), lambda found: names[found[0]], path.read_text())
        normal = form.startswith("NF")
        path.write_bytes(
            unicodedata.normalize(form, content).encode() if normal else content.encode(form)
        )
    assert rescored() == clean


def test_two_readings_are_refused(clean):
    change(WORDS, lambda text: text + "ZNINE 31\n")
    change(TEXT, lambda text: text.replace("Z NINE", "Z\u200bNINE", 1))
    message = refused("rescore", *TEST, "ml/decode")
    assert "data/test/text, key 'spk30-000'" in message and "U+200B" in message
    assert Path("ml/decode/wer_12").exists()


def test_an_encoding_that_cannot_be_told_is_refused(clean):
    change(WORDS, lambda text: text + "\xe8 31\n\u010d 32\n")  # One byte, in two code pages.
    change(TEXT, lambda text: text.replace("NINE", "\xe8", 1), "cp1252")
    message = refused("rescore", *TEST, "ml/decode")
    assert "data/test/text, key 'spk30-000'" in message and "0xE8" in message and "UTF-8" in message


def test_scoring_reports_the_share_of_unknown_words(clean):
    assert "OOV rate 0.00%: 0 of 1106" in cli("rescore", *TEST, "ml/decode").stderr
    count = TEXT.read_text().count("NINE")
    change(TEXT, lambda text: text.replace("NINE", "nine"))
    message = cli("score_combine", *TEST, TEST[2], "both").stderr
    assert f"OOV rate {100 * count / 1106:.2f}%: {count} of 1106" in message and "'nine'" in message


LISTS = {
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
    "blanks at the ends": lambda text: text.replace("\n", "\u200b\xa0\n\u3000\n"),
    "joined files": lambda text: text.replace("\n", "\n\ufeff") + "\x1a",
}


@pytest.mark.parametrize("edit", LISTS.values(), ids=LISTS)
def test_every_other_text_file_that_training_reads(small, edit):
    change_every_text_file(lambda path: change(path, edit))


def test_speakers_from_a_spreadsheet(small):
    wanted = kaldiext.Features(*TRAIN[::2]).speakers
    change("data/train/utt2spk", each_line(lambda key, speaker: f'"{key}";"{speaker}"'))
    assert kaldiext.Features(*TRAIN[::2]).speakers == wanted


def test_an_odd_character_that_spoils_a_name_is_shown(small):
    change("data/train/feats.scp", lambda text: text.replace("raw_mfcc", "raw\u200b_mfcc"))
    message = refused("train_mpe", *TRAIN, LATS, "out")
    assert "feats.scp, key 'spk0" in message and "U+200B" in message


def test_tools_read_text_the_same_way(small):
    Path("ref").write_text("a\xa0x y\xa0z\nb\u200b e\u0301\n")
    Path("hyp").write_text("a x y z\nb \xe9\u200e\n")
    assert "%WER 0.00 [ 0 / 4," in cli("compute-wer", "ark:ref", "ark:hyp").stdout
    Path("keys").write_text("spk00-000\xa0\n\u200bspk00-001\n")
    cli("lattice-copy", "--include=keys", f"ark:{LATS}/lat.1.gz", "ark:some")
    assert list(kaldiext.Table("ark:some", "lattice")) == ["spk00-000", "spk00-001"]
