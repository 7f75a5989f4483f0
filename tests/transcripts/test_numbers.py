"""Numbers and signs are read out, and scripts without spaces are split."""

from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st
from unicode_rbnf import RbnfEngine

from kaldiext import KaldiError
from kaldiext.system.lexicon import Entry, by_word
from kaldiext.transcripts.numbers import NumberReader
from kaldiext.transcripts.pronouncing import Pronouncer
from kaldiext.transcripts.spelling import Spelling
from kaldiext.transcripts.unspaced import characters, split_unspaced


@pytest.mark.parametrize(
    ("language", "token", "readings"),
    [
        ("en", "1984", "nineteen eighty-four|one thousand nine hundred and eighty-four"),
        ("English", "$5", "five dollars"),
        ("en-GB", "£1", "one pound"),
        ("en", "$5.50", "five fifty|five dollars and fifty cents"),
        ("en", "3rd", "third"),
        ("en", "12.5%", "twelve point five percent"),
        ("en", "&", "and"),
        ("en", "1,250", "a thousand two hundred and fifty"),
        ("en", "-5", "minus five"),
        ("en", "007", "oh oh seven|zero zero seven"),
        ("en", "1990s", "nineteen nineties"),
        ("en", "10:30", "ten thirty"),
        ("en", "3-4", "three to four|three four"),
        ("de", "1.250", "eintausendzweihundertfünfzig"),
        ("de", "3,25€", "drei Euro fünfundzwanzig|drei Komma zwei fünf Euro"),
        ("fr", "1er", "premier"),
        ("es", "1ª", "primera"),
        ("ru", "2,5", "две целых пять десятых"),
        ("tr", "%5", "yüzde beş"),
        ("mandarin", "1984", "一九八四|一千九百八十四"),
        ("ja", "¥500", "五百 円"),
        ("ar", "٣", "ثلاثة"),
    ],
)
def test_the_usual_readings_are_there(language, token, readings):
    assert set(readings.split("|")) <= NumberReader(language).readings(token).keys()


def test_every_language_reads_the_usual_tokens():
    for language in RbnfEngine.get_supported_languages():
        for token in ("0", "3", "1984", "-2", "$5", "12.5%"):
            readings = NumberReader(language).readings(token)
            assert readings and not any(map(str.isdigit, "".join(readings))), (language, token)
    with pytest.raises(KaldiError, match=r"--language xx: numbers can be read only in af .* en "):
        NumberReader("xx")


@given(st.sampled_from(["en", "de", "zh"]), st.text("0159.,-:$%&\u0663\xb2\xbds'", max_size=40))
def test_any_token_has_a_few_readings_or_none(language, token):
    readings = NumberReader(language).readings(token)
    assert len(readings) <= 24 and all(0 < weight <= 1 for weight in readings.values())


def test_a_number_is_said_with_the_lexicons_words_and_may_hold_a_pause():
    rows = "twenty t w e", "one w a n", "one h w a n", "first f e s", "N e n", "S e s"
    words = by_word(Entry(word, tuple(phones)) for word, *phones in map(str.split, rows))
    made = Pronouncer(words, Spelling(words), ["sil"], False, "en").pronounce(
        ["21", "7", "[21]", "NS"]
    )
    said = [" ".join(entry.phones) for entry in made["21"]]
    assert said[:4] == ["t w e w a n", "t w e h w a n", "t w e sil w a n", "t w e f e s"]
    assert not (made["7"] or made["[21]"] or made["NS"])
    guessed = Pronouncer(words, Spelling(words), ["sil"], True, "").pronounce(["21", "NS", "one-S"])
    assert not guessed["21"] and ("e", "n", "e", "s") in [entry.phones for entry in guessed["NS"]]
    assert guessed["one-S"][0].phones == ("w", "a", "n", "e", "s")


@pytest.mark.parametrize(
    ("known", "text", "words"),
    [
        ("研究 研究生 生命 命 起源 的", "研究生命的起源。", "研究 生命 的 起源"),
        ("我 年 ok 出生", "我1984年出生\uff0cOK吗", "我 ?1984 年 出生 ok ?吗"),
        ("私 は です", "私はマイケルです", "私 は ?マイケル です"),
        ("ฉัน กิน ข้าว ก น", "ฉันกินข้าว เก่านะ", "ฉัน กิน ข้าว ?เก่านะ"),
        ("", "你好、世界", "?你好 ?世界"),
    ],
)
def test_a_text_without_spaces_is_split_by_the_lexicon(known, text, words):
    tokens = Spelling(known.split()).tokens(text)
    assert ["?" * (not token.known) + token.word for token in tokens] == words.split()


@given(
    st.text("山川木", min_size=1, max_size=7), st.sets(st.text("山川木", min_size=1, max_size=3))
)
def test_no_split_covers_more_or_needs_fewer_words(text, known):
    def cost(parts):
        unknown = sum(len(part) for part in parts if part not in known)
        return unknown, sum(part in known for part in parts)

    gaps = product(("", " "), repeat=len(text))
    splits = ("".join(map(str.__add__, text, each)).split() for each in gaps)
    found = split_unspaced(text, known)
    assert "".join(found) == text and cost(found) == min(map(cost, splits))


def test_a_word_in_another_script_is_one_character():
    assert characters(["我用", "iPhone", "3个"]) == ["我", "用", "iPhone", "3", "个"]
