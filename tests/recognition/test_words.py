"""No word of a transcript is lost or changed, and no column of a lexicon becomes a phone."""

import re
from pathlib import Path

import pytest
import speech
from hypothesis import given, settings
from hypothesis import strategies as st
from support import refused

import kaldiext
from kaldiext.experiment.data.corpora import CorpusOptions, find_recordings
from kaldiext.transcripts.lexicons import read_lexicon
from kaldiext.transcripts.spelling import Spelling

TURKISH = "iki \u0131ş\u0131k k\u0131r kir"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("known", "text", "words"),
    [
        ("can ben mats", "[noise]Can Ben [laughs]mats", "?[noise] can ben ?[laughs] mats"),
        ("chapter noise", "chapter[noise], a{b c}chapter", "chapter ?[noise] ?a ?{b_c} chapter"),
        ("long pause i x", "<long pause> <i>x</i> <font a=b>x</font><br/>", "?<long_pause> x x"),
        ("a b c", "a < b > c [00:01:02] a &amp; b", "a b c a ?& b"),
        ("th[e]- <b> x", "Th[e]-, <b> x", "th[e]- <b> x"),
        ("250 50 r d 3 5", "& $250, 50% R&D 3.5 -5 5+3", "?& ?$250 ?50% r ?& d ?3.5 ?-5 ?5+3"),
        ("& $5", "(&) $5.", "& $5"),
        ("masse maße", "Masse Maße MASSE", "masse maße masse"),
        ("maße", "Masse MASSE", "?Masse maße"),
        ("STRASSE", "Straße", "STRASSE"),
        (TURKISH, "İki Iş\u0131k KIR", "iki \u0131ş\u0131k k\u0131r"),
        ("İKİ KIR KİR", "iki k\u0131r kir", "İKİ KIR KİR"),
        ("l' eau d' aujourd'hui", "L\u2019eau, d'aujourd'hui l'or", "l' eau d' aujourd'hui l' ?or"),
        ("john 's qu' est ce", "John's qu'est-ce o'clock", "john 's qu' est ce ?o'clock"),
        ("don't", "don\u02bct don\u00b4t", "don't don't"),
    ],
)
def test_tokens(known, text, words):
    tokens = Spelling(known.split()).tokens(text)
    assert ["?" * (not token.known) + token.word for token in tokens] == words.split()


words = st.text("abcßéŋж한", min_size=1, max_size=4) | st.sampled_from(["&", "$25", "3.5", "7%"])
glue = st.sampled_from([" ", ", ", "... ", " - ", "\xa0", '" "', ") (", "\u2014 ", "\n"])
markers = st.sampled_from(["[noise]", "<long pause>", "{a b}", "<i>", "</i>", "<br/>"])


@settings(max_examples=400)
@given(st.lists(st.tuples(words, glue | markers, st.booleans()), max_size=8))
def test_no_word_of_a_transcript_is_ever_lost(plan):
    spelling = Spelling(word for word, _, known in plan if known)
    tokens = spelling.tokens("".join(word + after for word, after, _ in plan))
    assert [word for word, _ in tokens if word[0] not in "[<{"] == [word for word, _, _ in plan]


@settings(max_examples=400)
@given(st.text("ab1 '-.,:&$=[]{}()", max_size=24), st.sets(st.text("ab'", min_size=1, max_size=3)))
def test_no_letter_digit_or_sign_is_ever_lost(text, known):
    text = re.sub("1:11", "1", text)  # In brackets, that would be a time.
    found = "".join(word for word, _ in Spelling(known).tokens(text))
    assert re.findall("[ab1&$]", found) == re.findall("[ab1&$]", text)


def test_marks_that_are_letters_stay_in_their_words(folders, short_recipe, caplog):
    spelled = {"moss": "wa:k", "mesh": "col·legi", "ash": "k'", "show": "Maße", "so": "masse"}
    for path in Path("corpus").glob("*/*.txt"):
        path.write_text(re.sub(r"\w+", lambda w: spelled.get(w[0].lower(), w[0]), path.read_text()))
    caplog.set_level("INFO")
    model = kaldiext.train("corpus", "graphemes", "new", kaldiext.TrainOptions(fmpe=False))
    assert set(spelled.values()) < set(Path("new/lang/words.txt").read_text().split())
    assert "These marks are taken for letters: ' : ·" in caplog.text
    aligned = kaldiext.Recognizer(model).align("corpus/s0/u0-0.wav", "Wa:k, k' ka:w $5", exact=True)
    assert aligned.text == "wa:k k' ka:w $5"
    assert [phone.text for phone in aligned.phones] == [*"wa:kk'ka:w", "spn"]


@pytest.mark.parametrize(
    ("texts", "letters", "words"),
    [
        (["'Go,' she said: 'don't go'"], None, "Go she said don't go"),
        (["'aina ta: ka:n", "mak' !xo !a !ui"], None, "'aina ta: ka:n mak' !xo !a !ui"),
        (["a: b: c: d: e:f g=h well-known"], None, "a b c d e:f g h well known"),
        (["'a' b=c d:e"], "'=", "'a' b=c d e"),
    ],
)
def test_a_corpus_shows_which_marks_are_letters(texts, letters, words):
    from kaldiext.transcripts.orthography import Orthography

    orthography = Orthography.of_texts(texts, letters)
    assert [word for text in texts for word in orthography.words(text)] == words.split()


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("a.txt", "0 46797 She had your suit.\n", "She had your suit."),
        ("a.lab", "0 9 sil -31.5\n9 20 she -120.25\n20 31 had -99\n", "she had"),
        ("a.lab", "0 9 sh -3.5 SHE\n9 20 iy -1.5\n20 31 ax -2.0 A\n", "SHE A"),
        ("a.lab", '#!MLF!#\n"*/a.lab"\n0 900000 she\n.\n', "she"),
        ("a.lab", "separator ;\n#\n0.25 125 pau\n0.5 125 she\n", "she"),
        ("a.txt", "0.0\t1.5\tshe had\n1.5\t2.25\t2 suits\n", "she had 2 suits"),
        ("a.txt", "1\n00:00:01,000 --> 00:00:02,000\nshe had\n", "she had"),
        ("a.txt", "1914 1918 were the years\n", "1914 1918 were the years"),
        ("a.txt", "0 7 5 0\n", "0 7 5 0"),
        ("a.txt", "1 2 3 go\n4 5 stop\n", "1 2 3 go\n4 5 stop"),
    ],
)
def test_times_and_scores_are_no_words(name, text, said):
    Path("a.wav").touch()
    Path(name).write_text(text)
    assert find_recordings(["a.wav"], CorpusOptions()).recordings[0].utterances[0].text == said


ENTRIES = {"Anna": "æ n ə", "Nan": "n æ n", "an": "ə n", "red_wine": "ɹ ɛ d w ai n", "a": "ə"}


def lexicon(text):
    Path("lexicon").write_text(text)
    warnings = []
    entries = read_lexicon(Path("lexicon"), warnings.append).entries
    return {e.word: " ".join(e.phones) for e in entries}, [e.probability for e in entries], warnings


@pytest.mark.parametrize(
    ("title", "row", "probability"),
    [
        ("", "{joined} 0.99 0.2 1 1 {phones}", 0.99),
        ("", "{word}\t1\t0\t1\t1\t{phones}", 1),
        ("", "{joined} 0,99 {phones}", 0.99),
        ("", "{word};0,99;0,2;1;1;{phones}", 0.99),
        ("", '{word},"0,99",{phones}', 0.99),
        ("", "{joined} {count} {phones}", 1),
        ("", "{joined} {phones} {count}", 1),
        ("", "{word}\t{phones}\t{count}", 1),
        ("", "{word}\t1.0\t{phones}", 1),
        ("", "{word}, {phones}", 1),
        ("", "{joined} = {phones}", 1),
        ("", "{joined}: {phones}", 1),
        ("", "{joined} [{joined}] {phones}", 1),
        ("", "{word}\t{cells}", 1),
        ("", "{count}\t{word}\t{phones}", 1),
        ("", "{word}\t{phones}\tchecked by ear", 1),
        ("", "{joined} {phones}\tchecked by ear", 1),
        ("word pronunciation\n", "{joined} {phones}", 1),
        ("Word\tIPA\tRemarks\n", "{word}\t{phones}\tname", 1),
        ("My own lexicon\nword,class,gloss,phones\n", "{word},noun,some thing,{phones}", 1),
    ],
)
def test_columns_are_decided_from_the_whole_file(title, row, probability):
    def line(number, word, phones):
        more = {"joined": word, "cells": phones.replace(" ", "\t"), "count": 7 * number + 60}
        return row.format(word=word.replace("_", " "), phones=phones, **more) + "\n"

    found = lexicon(title + "".join(line(n, *entry) for n, entry in enumerate(ENTRIES.items())))
    assert found[:2] == (ENTRIES, [probability] * len(ENTRIES))
    assert bool(title) == any("it is a title" in warning for warning in found[2])


def test_one_odd_line_is_read_as_it_was_meant():
    plain = "".join(f"{word} {phones}\n" for word, phones in ENTRIES.items())
    found, odds, _ = lexicon(plain + "Ann 0.99 0.2 1 1 æ n\nred ale\t1.0\tɹ ɛ d ə\n")
    assert found == ENTRIES | {"Ann": "æ n", "red_ale": "ɹ ɛ d ə"} and odds[-2:] == [0.99, 1]
    assert lexicon("a 30 x\na 10 y\nb 2 x\n")[1] == [1, 1 / 3, 1]


@pytest.mark.parametrize("before", ["", "1.0 "])
def test_digits_may_be_phones(before):
    for entries in (
        {"eux": "2", "oeuf": "9 f", "feu": "f 2", "si": "s i"},
        {"ma": "m a 3", "a": "a 55"},
    ):
        assert lexicon("".join(f"{w} {before}{p}\n" for w, p in entries.items()))[0] == entries


def test_rare_phones_are_named():
    lines = "".join(f"w{n} a b\n" for n in range(30))
    assert lexicon(lines)[2] == []
    assert "sic (odd)" in lexicon(lines + "odd a sic\n")[2][0]


def test_training_stops_if_most_words_are_missing(folders):
    Path("few.txt").write_text("".join(" ".join(row) + "\n" for row in speech.LEXICON[:2]))
    message = refused("train", "corpus", "few.txt", "new")
    assert re.search(r"few.txt: it has only \d+% of the words in corpus", message)
    assert "moss" in Path("new.work/missing_words.txt").read_text()
    assert not Path("new.work/exp").exists()
