"""Guessed pronunciations, in made-up languages whose rules are known."""

import random
import re
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kaldiext.base import KaldiError
from kaldiext.runtime.parallel import threads
from kaldiext.system.phone_table import PhoneTable
from kaldiext.transcripts import guessing
from kaldiext.transcripts.guessing import MOST_LETTERS, PronunciationGuesser

# Digraphs, a letter of two phones, rules that look ahead and behind, and a silent ending.
RULES = [("sh", "S"), ("ph", "f"), ("x", "KZ"), ("c(?=[ei])", "T"), ("c", "K"), ("ll", "l")]
RULES += [("(?<=[aeiou])s(?=[aeiou])", "Z"), ("(?<=..)e$", "")]
ONSETS = ["sh", "ph", "x", "c", "ll", "l", "s", "p", "t", "m", "n", "st"]


def guess_pronunciations(words, lexicon, most=3):
    return PronunciationGuesser(PhoneTable.of(lexicon)).guess(words, most)


def said(word):
    for pattern, phones in RULES:
        word = re.sub(pattern, phones, word)
    return tuple(word)


def made_up(size, seed=0):
    draw, words = random.Random(seed), set()
    while len(words) < size:
        syllables = range(draw.randint(2, 4))
        words.add("".join(draw.choice(ONSETS) + draw.choice("aeiou") for _ in syllables))
    return draw.sample(sorted(words), size)


WORDS = made_up(2300)
NEW, LEXICON = WORDS[:300], [(word, said(word)) for word in WORDS[300:]]


@pytest.fixture(scope="module")
def guesser():
    return PronunciationGuesser(PhoneTable.of(LEXICON))


def best(found):
    return {word: guesses[0][0] for word, guesses in found.items()}


def test_a_language_s_rules_are_recovered(guesser):
    assert best(guesser.guess(NEW)) == {word: said(word) for word in NEW}


def test_acronyms_and_junk_do_no_harm():
    draw = random.Random(1)
    acronyms = ["".join(draw.choices("cslptmnx", k=3)) for _ in range(60)]
    junk = [(word, [p for c in word for p in (c, "i")]) for word in acronyms]
    junk += [(word, said(draw.choice(WORDS))) for word in made_up(60, 2) if word not in NEW]
    junk += [("", ["a"]), ("ta", []), ("3", "tri"), ("t", "ta" * 500), ("ta" * 500, "ta" * 500)]
    found = guess_pronunciations([*NEW, "ta3"], LEXICON + junk)
    assert best(found) == {word: said(word) for word in NEW}


def test_alternatives_come_in_proportion():
    lexicon = list(LEXICON)
    lexicon += [(w + "r", (*said(w + "r")[:-1], "ABB"[n % 3])) for n, w in enumerate(WORDS[300:])]
    words = [word + "r" for word in NEW]
    found = guess_pronunciations(words, lexicon)
    assert sum(guesses[0][0][-1] == "B" for guesses in found.values()) > 0.6 * len(words)
    assert sum({g[0][-1] for g in each[:2]} == {"A", "B"} for each in found.values()) > 290
    assert guess_pronunciations(words, lexicon, 1) == {w: each[:1] for w, each in found.items()}


def test_guesses_depend_on_no_order_repeats_threads_or_other_words(guesser, monkeypatch):
    expected = guesser.guess(NEW)
    assert {word: guesser.guess([word])[word] for word in NEW[:20]}.items() <= expected.items()
    monkeypatch.setattr(guessing, "_BATCH", 70)
    with threads(3):
        lexicon = iter(LEXICON[::-1] + [(word.upper(), phones) for word, phones in LEXICON[:500]])
        assert guess_pronunciations(reversed(NEW), lexicon) == expected


def test_a_large_lexicon_is_sampled_whatever_its_order(guesser, monkeypatch):
    monkeypatch.setattr(guessing, "MOST_ENTRIES", 300)
    found = guess_pronunciations(NEW, iter(LEXICON))
    assert found == guess_pronunciations(NEW, reversed(LEXICON)) != guesser.guess(NEW)
    assert sum(phones == said(word) for word, phones in best(found).items()) > 270


@pytest.mark.parametrize(
    "typed",
    ["SHOTA", "Shóta", "sho\u0301ta", "shộtā", "shøta", "sho-ta", "sho\u2019ta", "\uff53hota"],
)
def test_case_and_unknown_accents_and_marks_do_not_matter(guesser, typed):
    assert guesser.guess([typed]) == {typed: guesser.guess(["shota"])["shota"]}


def test_an_accent_that_the_lexicon_has_is_kept():
    accented = [(w + "e\u0302", (*said(w + "a")[:-1], "EE")) for w in WORDS[300:400]]
    found = best(guess_pronunciations(["tatê", "TATỆ", "taté"], LEXICON + accented))
    assert [found[word][-1] for word in found] == ["EE", "EE", "t"]


def test_the_turkish_capitals_follow_the_lexicon():
    lexicon = [(word, tuple(word)) for word in ("k\u0131l", "kil", "l\u0131k", "lik")]
    found = guess_pronunciations(["KIK", "K\u0130K"], lexicon)
    assert best(found) == {"KIK": tuple("k\u0131k"), "K\u0130K": tuple("kik")}


def test_words_that_cannot_be_pronounced_are_absent(guesser):
    longest = "ta" * (MOST_LETTERS // 2)
    words = [
        "",
        "-",
        "1984",
        "ta2",
        "$ta",
        "ta&ta",
        "дом",
        "ta水",
        "taq",
        "ta\udce9",
        longest + "t",
    ]
    assert best(guesser.guess([*words, longest])) == {longest: said(longest)}


def test_digits_are_letters_where_the_lexicon_writes_tones_with_them():
    pairs = [(c, v + tone) for c in "mnl" for v in "ai" for tone in "1234"]
    found = guess_pronunciations(["ma1", "1"], [(c + v, (c, *v)) for c, v in pairs[1:]])
    assert best(found) == {"ma1": ("m", "a", "1")}


def test_hangul_syllables_that_the_lexicon_lacks_are_read_from_their_jamo():
    def names(word):
        return tuple(map(unicodedata.name, unicodedata.normalize("NFD", word)))

    lexicon = [(word, names(word)) for word in ("가나", "노고", "간", "곡", "막", "모")]
    assert best(guess_pronunciations(["논마"], lexicon)) == {"논마": names("논마")}


@pytest.mark.parametrize("first", ["一", "か", "ก", "क"])
def test_a_character_may_stand_for_several_phones(first):
    draw = random.Random(3)
    readings = {chr(ord(first) + n): draw.sample("ptkmnaeiou", 2 + n % 4) for n in range(20)}
    words = sorted({"".join(draw.choices(list(readings), k=2 + n % 2)) for n in range(400)})
    entries = [(word, tuple(p for c in word for p in readings[c])) for word in words]
    draw.shuffle(entries)
    assert best(guess_pronunciations(dict(entries[:50]), entries[50:])) == dict(entries[:50])


def test_a_dozen_words_teach_their_letters():
    words = ["cat", "mat", "sit", "pin", "top", "man", "not", "sun", "cup", "tin", "map", "pot"]
    found = guess_pronunciations(["pan", "must", "dog"], [(w, tuple(w.upper())) for w in words])
    assert best(found) == {"pan": tuple("PAN"), "must": tuple("MUST")}


def test_no_pronunciations_cannot_be_asked_for(guesser):
    with pytest.raises(KaldiError, match="at least 1, and is 0"):
        guesser.guess(["ta"], 0)


TEXT = st.text("abAé\u0301\u200b'1ß각", max_size=5) | st.text(max_size=3)
PHONES = st.lists(st.sampled_from("xyz"), max_size=9)


@given(st.lists(st.tuples(TEXT, PHONES), max_size=8), st.lists(TEXT), st.integers(1, 50))
def test_any_lexicon_gives_well_formed_guesses(lexicon, words, most):
    words += [word for word, _ in lexicon]
    found = guess_pronunciations(words, lexicon, most)
    assert found == guess_pronunciations(words, lexicon[::-1], most)
    assert found.keys() <= set(words)
    for guesses in found.values():
        phones, shares = zip(*guesses, strict=True)
        assert len(set(phones)) == len(phones) <= most
        assert all(each and set(each) <= set("xyz") for each in phones)
        assert shares[0] == 1 and shares[-1] >= guessing.LEAST_PROBABILITY
        assert list(shares) == sorted(shares, reverse=True)
