"""Users' lexicons and language models, guessed pronunciations, and the pronounce command."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import speech
from hypothesis import given
from hypothesis import strategies as st
from support import cli, refused

import kaldiext
from kaldiext._core import Fst
from kaldiext.experiment import grammars
from kaldiext.io.text import numbered_lines
from kaldiext.search import lexicon
from kaldiext.search.graphs import read_fst
from kaldiext.search.lexicon_paths import LexiconPaths
from kaldiext.system.lexicon import SilenceOdds, by_word
from kaldiext.transcripts.lexicon_tables import LexiconTable
from kaldiext.transcripts.lexicons import read_entries

pytestmark = pytest.mark.usefixtures("one_thread")


def say(path, text, *words):
    """Write a recording of `words`, each a string of phones, with `text` as its transcript."""
    random, pause = np.random.default_rng(3), np.zeros(3000)
    parts = [pause, *(x for w in words for x in (*(speech.sound(p, 1, random) for p in w), pause))]
    wave = np.concatenate(parts)
    soundfile.write(path, (4000 * wave + random.normal(0, 30, len(wave))).astype(np.int16), 16000)
    Path(path).with_suffix(".txt").write_text(text)


def phones_of(folder):
    """Each aligned word, with its phones."""
    words, phones = (
        [line.split() for line in Path(folder, f"{level}.ctm").read_text().splitlines()]
        for level in ("words", "phones")
    )
    owners = np.searchsorted([float(w[2]) for w in words], [float(p[2]) for p in phones], "right")
    found = (
        "".join(p[4] for p, n in zip(phones, owners, strict=True) if n == i)
        for i in range(1, len(words) + 1)
    )
    return " ".join(f"{word[4]}:{own}" for word, own in zip(words, found, strict=True))


def test_a_lexicon_adds_words_and_wins_in_any_case(folders):
    say("a.wav", "Moss, oasis, so.", "mas", "oesis", "so")
    Path("one.txt").write_text("moss m o m\noasis o1 e0 s i0 s\nzoo z u\nzee z i\nshy x a i\n")
    Path("two.txt").write_text("Moss m a s\n")
    log = cli("align", "--lexicon=one.txt", "--lexicon=two.txt", "model", "a.wav", "out").stderr
    assert phones_of("out") == "MOSS:mas oasis:oesis SO:so"
    assert "one.txt: the model lacks these phones: z (zoo, zee), u (zoo)." in log
    assert "no stress, so it is dropped: e0 is read as e" in log
    recognizer = kaldiext.Recognizer("model", lexicon=["one.txt", Path("two.txt")])
    assert (
        "".join(phone.text for phone in recognizer.align("a.wav", "moss oasis so").phones)
        == "masoesisso"
    )
    Path("two.txt").write_text("moss M AA S\nso S OW\n")
    assert "Its phones are sil" in refused("align", "--lexicon=two.txt", "model", "a.wav", "out")
    assert "none.txt: no such file" in refused(
        "align", "--lexicon=none.txt", "model", "a.wav", "out"
    )


def test_a_guess_is_aligned_and_can_be_corrected_where_it_is(folders):
    say("a.wav", "Mash [cough] sash, so mash", "max", "xs", "sox", "so", "max")
    cli("align", "model", "a.wav", "out")
    assert phones_of("out").startswith("Mash:max [cough]:spn ")
    lines = Path("out/missing_words.txt").read_text().splitlines()
    assert lines[0].lower() == "mash\tm a x" and {"[cough]\tspn", "sash\ts a x"} <= set(lines)
    Path("out/missing_words.txt").write_text(corrected := "sash\ts o x\n[cough]\tspn\n")
    for _ in range(2):
        cli("align", "--lexicon", "out/missing_words.txt", "model", "a.wav", "out")
        assert "sash:sox" in phones_of("out")
        assert Path("out/missing_words.txt").read_text() == corrected
        assert "mash\tm a x\n" in Path("out/more_missing_words.txt").read_text()
    cli("align", "--guess=false", "model", "a.wav", "out")
    assert phones_of("out").startswith("Mash:spn ")


@pytest.mark.parametrize("exact", [False, True])
def test_a_word_that_sounds_like_no_guess_keeps_its_place(folders, exact):
    say("a.wav", "", "so", "sisisisisisis", "mex", "oaoaoaoa", "so")
    Path("more.txt").write_text("sisi s i s i s i s i s i s i s\noaoa o a o a o a o a\n")
    recognizer = kaldiext.Recognizer("model", lexicon="more.txt")
    right = recognizer.align("a.wav", "so sisi mesh oaoa so").words
    found = kaldiext.Recognizer("model").align("a.wav", "so mam mesh [hum] so", exact=exact)
    assert found.text == "SO mam MESH [hum] SO" and not found.mismatches
    assert np.allclose([word[1:3] for word in found.words], [word[1:3] for word in right], atol=0.2)


def test_the_audio_chooses_a_numbers_reading_and_the_label_stays(folders):
    rows = (
        "nineteen m e",
        "eighty s a",
        "four x o",
        "one i",
        "thousand o s",
        "nine a m",
        "hundred e x",
    )
    Path("more.txt").write_text("\n".join([*rows, "and a", "five s i s", "dollars m o"]))
    say("a.wav", "So 1984 & $5, 1984.", "so", "mesaxo", "a", "sismo", "iosamexsaxo")
    cli("align", "--language=en", "--lexicon=more.txt", "model", "a.wav", "out")
    assert phones_of("out") == "SO:so 1984:mesaxo &:a $5:sismo 1984:iosamexsaxo"
    assert "--language reads out numbers" in cli("align", "model", "a.wav", "out").stderr


@pytest.mark.parametrize("most_ngrams", [grammars.MOST_NGRAMS, 20])
def test_a_new_word_is_recognised_beside_a_language_model(folders, monkeypatch, most_ngrams):
    monkeypatch.setattr(grammars, "MOST_NGRAMS", most_ngrams)
    say("a.wav", "", "so", "oesis", "mos")
    Path("new.txt").write_text("oasis o e s i s\n")
    Path("text").write_text("".join(path.read_text() for path in Path("corpus").glob("*/*.txt")))
    recognizer = kaldiext.Recognizer("model", lexicon="new.txt", lm_text="text")
    assert recognizer.transcribe("a.wav").text == "SO oasis MOSS"
    message = refused(
        "transcribe", "--lexicon=new.txt", "model", "a.wav"
    )  # It is a first release's.
    assert "model/lang/G.fst: no such file" in message and "give --lm or --lm-text" in message


def test_train_guesses_takes_corrections_and_keeps_its_grammar(tmp_path, monkeypatch, short_recipe):
    monkeypatch.chdir(tmp_path)
    speech.write_folders("corpus")
    say("corpus/s0/new.wav", "Mash so sosh", "max", "so", "sax")
    kaldiext.train("corpus", "lexicon.txt", "model", kaldiext.TrainOptions(fmpe=False))
    assert {"MASH 1 m a x", "SOSH 1 s o x"} <= set(
        Path("model.work/data/local/dict/lexiconp.txt").read_text().split("\n")
    )
    (listing := Path("model.work/missing_words.txt")).write_text("sosh s a x\n")
    options = kaldiext.TrainOptions(fmpe=False, extra_lexicon=listing)
    kaldiext.train("corpus", "lexicon.txt", "model", options)
    assert listing.read_text() == "sosh s a x\n"
    shutil.rmtree("model.work")
    say("a.wav", "", "max", "sax", "oesis", "so")
    Path("new.txt").write_text("oasis o e s i s\n")
    assert (
        cli("transcribe", "--lexicon=new.txt", "model", "a.wav").stdout == "a MASH sosh oasis SO\n"
    )


def test_a_script_without_spaces_is_trained_on_and_scored_by_characters(
    tmp_path, monkeypatch, short_recipe
):
    monkeypatch.chdir(tmp_path)
    speech.write_folders("corpus")
    speech.write_folders("test", speech.SPEAKERS["test"], 3, seed=1)
    names = {w: chr(0x4E00 + 2 * n) + chr(0x4E01 + 2 * n) for n, w in enumerate(speech.WORDS)}
    rows = (" ".join([names[word], *phones]) for word, *phones in speech.LEXICON if word in names)
    Path("lexicon.txt").write_text("\n".join(rows))
    for path in Path().glob("*/*/*.txt"):
        words = (word.strip('",.').upper() for word in path.read_text().split())
        path.write_text("".join(map(names.get, words)) + "。")
    kaldiext.train("corpus", "lexicon.txt", "model", kaldiext.TrainOptions(fmpe=False, test="test"))
    log = "".join(path.read_text() for path in Path("model.work/log").glob("*.log"))
    assert "360 words, 100.0% of them in the lexicon" in log and "CER on test." in log
    for title in ("SAT", "transcribe"):
        *_, rate, _, size, _ = next(
            x for x in reversed(log.split("\n")) if f"{title}    " in x
        ).split()
        assert size == "60" and float(rate) < 20


def test_pronounce_gives_what_a_lexicon_or_a_model_lacks(folders):
    Path("words").write_text("Mash, so [cough] mash\n日本 7\n")
    for source in ("lexicon.txt", "model"):
        result = cli("pronounce", source, "words")
        assert result.stdout.lower().startswith("mash\tm a x\n")
        assert {line.split()[0].lower() for line in result.stdout.splitlines()} == {"mash"}
        assert "2 words, such as '日本', cannot be pronounced" in result.stderr
    cli("pronounce", "--known", "--output=out.txt", "lexicon.txt", "corpus")
    assert "SAME\ts e m\nSAME\ts e i m\n" in Path("out.txt").read_text()
    assert "input" in refused("pronounce", "--output=lexicon.txt", "lexicon.txt", "words")
    Path("words").write_text("日本\n")
    assert "lexicon.txt lacks their letters" in refused("pronounce", "lexicon.txt", "words")


shares = st.floats(0.05, 0.95)
odds = st.builds(SilenceOdds, shares, shares, shares)
phones = st.lists(st.integers(1, 4), min_size=1, max_size=4)
paths = st.builds(lexicon.Path, st.integers(1, 3), phones, shares, odds)


@given(st.lists(paths, min_size=1, max_size=6), st.sampled_from([0, 0.3]), st.none() | odds)
def test_a_lexicon_is_read_back_from_its_fst(paths, probability, ends):
    def numbers(path):
        if not ends:
            return [path.probability]
        return [path.odds.followed, *(path.probability * factor for factor in path.odds[1:])]

    fst = lexicon.LexiconBuilder(paths, lexicon.Silence(1, probability, ends)).finish()
    read, paths = LexiconPaths(fst, 1), sorted(paths, key=lambda path: path.word)
    assert (read.silence.odds or read.silence.probability) == pytest.approx(
        ends or probability, 1e-4
    )
    found = [path for word in (1, 2, 3) for path in read.of(word)]
    assert [path[:2] for path in found] == [path[:2] for path in paths]
    assert np.allclose([*map(numbers, found)], [*map(numbers, paths)], 1e-4)
    words, flat, begin = read.all()
    listed = zip(words.tolist(), (own.tolist() for own in np.split(flat, begin[1:-1])), strict=True)
    assert list(listed) == [path[:2] for path in paths]


@pytest.mark.parametrize(
    "form",
    ["{} {}", "{}\t{}", "{}(2)  {}", "{} 0.5 {}", "{}\t0.9\t0.2\t1.5\t0.8\t{}", "{} 7 {}", "{},{}"],
)
def test_a_large_lexicon_is_read_as_a_small_one_is(tmp_path, form):
    random = np.random.default_rng(0)
    words = ["".join(random.choice(list("abcdefgé"), 4)) for _ in range(4000)]
    lines = [form.format(word, " ".join(word.upper())) for word in words]
    odd = [
        ";;; a remark",
        "",
        "e\u0301a A B",
        "aa A B # a place name",
        "bb",
        "red wine\tA B",
        "cc Q _ A",
    ]
    lines[1500:1500] = [
        *odd,
        "dd\t0.0\t0.0\t1.0\t1.0\tA",
        "ee 0.0 A",
        "<unk> spn",
        "ff A_B",
        "#0 A",
    ]
    (path := tmp_path / "large.txt").write_text("\n".join(lines) + "\n")
    table, faults = LexiconTable(path, (warnings := []).append), []
    expected = by_word(read_entries(path, numbered_lines(path), faults.append))
    assert {w: set(own) for w, own in table.items()} == {w: set(own) for w, own in expected.items()}
    assert warnings == faults and len(table.table().words) >= sum(map(len, expected.values()))
    assert bool(table._plain.words) == (form not in ("{} 7 {}", "{},{}"))


def test_the_lexicon_of_an_older_kaldi_is_read_and_another_layout_gets_no_guesses(folders):
    start, finals, arcs, costs = read_fst("model/lang/L.fst").arrays()
    assert arcs[1].tolist() == [0, 0, 0, 2]
    say("a.wav", "So mash", "so", "max")
    arcs[1] = 0, 1, 0, 1  # The pause itself leaves the start.
    Fst(start, finals, arcs, costs).write("model/lang/L.fst", False)
    cli("align", "model", "a.wav", "out")
    assert phones_of("out") == "SO:so mash:max"
    Fst(start, finals, arcs[1:], costs[1:]).write("model/lang/L.fst", False)
    Path("model/meta.json").write_text("{}")  # A user's own file does not make it MFA's.
    log = cli("align", "model", "a.wav", "out").stderr
    assert "no guessed word can be added to model/lang/L.fst" in log
    assert phones_of("out") == "SO:so mash:spn"
    assert "L.fst: it is not laid out" in refused(
        "align", "--lexicon=lexicon.txt", "model", "a.wav", "out"
    )
