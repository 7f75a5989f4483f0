"""Lang, dict and data folders."""

import math
import re
import shutil
from pathlib import Path

import pytest
import speech
from support import DEMO, cli, read_text_table, refused

import kaldiext
from kaldiext import KaldiError
from kaldiext.io.text import read_fields, read_symbols
from kaldiext.search.graphs import read_fst

DICT = Path("data/local/dict")


@pytest.fixture
def corpus(corpus_original, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(corpus_original, tmp_path / "corpus"))


def prepare(**options):
    options = kaldiext.PrepareLangOptions(**options)
    return kaldiext.prepare_lang(DICT, "<UNK>", "tmp", "lang", options)


def shape(path):
    """The same for two FSTs that differ only in how their states are numbered."""
    start, finals, arcs, weights = read_fst(Path(path)).arrays()
    colours = [(state == start, round(float(final), 4)) for state, final in enumerate(finals)]
    for _ in range(12):
        around = [[] for _ in colours]
        for (a, phone, word, b), weight in zip(arcs.tolist(), weights.tolist(), strict=True):
            around[a].append(hash((phone, word, round(weight, 4), colours[b])))
        colours = [hash((own, *sorted(more))) for own, more in zip(colours, around, strict=True)]
    return sorted(colours)


@pytest.mark.parametrize("name", ["demo", "an4"])
def test_a_lang_folder_is_kaldis(name, request, tmp_path, monkeypatch):
    """From the dictionary that Kaldi's stored folder implies."""
    home = DEMO if name == "demo" else request.getfixturevalue("shared") / "experiments/an4"
    theirs = home / "data/lang"
    monkeypatch.chdir(tmp_path)
    DICT.mkdir(parents=True)
    for source, target in {
        "align_lexicon": "lexicon",
        "silence": "silence_phones",
        "nonsilence": "nonsilence_phones",
        "optional_silence": "optional_silence",
    }.items():
        text = re.sub(r"_[BEIS]\b", "", (theirs / f"phones/{source}.txt").read_text())
        rows = [row[target == "lexicon" :] for row in map(str.split, text.splitlines())]
        lines = dict.fromkeys(" ".join(row) + "\n" for row in rows if row[0] != "<eps>")
        (DICT / f"{target}.txt").write_text("".join(lines))
    options = kaldiext.PrepareLangOptions(position_dependent_phones=name == "an4")
    kaldiext.prepare_lang(DICT, (theirs / "oov.txt").read_text().strip(), "tmp", "lang", options)
    for path in (path for path in theirs.rglob("*") if path.is_file()):
        read = shape if path.suffix == ".fst" else read_fields
        assert read(Path("lang", path.relative_to(theirs))) == read(path), path.name


def best_cost(lang, phones, words):
    """Of the cheapest path through L.fst."""
    start, finals, arcs, weights = read_fst(lang / "L.fst").arrays()
    inputs = [read_symbols(lang / "phones.txt")[each] for each in phones.split()]
    outputs = [read_symbols(lang / "words.txt")[each] for each in words.split()]

    def rest(state, inputs, outputs):
        costs = [math.inf if inputs or outputs else finals[state]]
        for (a, phone, word, b), weight in zip(arcs.tolist(), weights.tolist(), strict=True):
            if a == state and phone in (0, *inputs[:1]) and word in (0, *outputs[:1]):
                costs.append(weight + rest(b, inputs[phone > 0 :], outputs[word > 0 :]))
        return min(costs)

    return rest(start, inputs, outputs)


def test_probabilities_of_pronunciations_and_silences(corpus):
    phones, words = "sil a_S s_B o_E sil", "A SO"
    assert best_cost(prepare(sil_prob=0.2), phones, words) == pytest.approx(
        -math.log(0.2 * 0.8 * 0.2)
    )
    assert best_cost(prepare(sil_prob=0), phones, words) == math.inf
    (DICT / "lexicon.txt").unlink()
    (DICT / "lexiconp_silprob.txt").write_text(
        "<UNK> 1 0.5 1 1 sil\nA 0.9 0.3 1.5 0.7 a\nSO 0.8 0.6 1.1 1.2 s o\n"
    )
    (DICT / "silprob.txt").write_text("<s> 0.95\n</s>_s 2\n</s>_n 0.1\noverall 0.4\n")
    expected = 0.95 * (1.5 * 0.9 * 0.7) * (1.2 * 0.8 * 0.6) * 2
    assert best_cost(prepare(), phones, words) == pytest.approx(-math.log(expected), abs=1e-5)


def test_an_fst_for_the_unknown_word_and_an_old_grammar(corpus, caplog):
    Path("unk.txt").write_text("0 1 a_B a_B 0.5\n1 1 m_I m_I 1\n1 2 o_E o_E\n2 0.25\n")
    lang = prepare(unk_fst="unk.txt", sil_prob=0)
    assert best_cost(lang, "#1 a_B m_I m_I o_E #3", "<UNK>") == pytest.approx(2.75)
    kaldiext.format_lm(lang, "lm.arpa", DICT / "lexicon.txt", lang)
    assert (prepare() / "G.fst").exists()
    (DICT / "lexicon.txt").write_bytes(b"<UNK> sil\ncaf\xe9 e\n")
    assert not (prepare() / "G.fst").exists() and "is for other words" in caplog.text
    assert "not UTF-8" in caplog.text and b"caf\xe9 2\n" in (lang / "words.txt").read_bytes()


def test_all_faults_of_a_dictionary_are_listed(corpus):
    (DICT / "lexicon.txt").write_text("<UNK> sil\n\nA a\nA a\nB q\nC\n<s> a\n")
    (DICT / "nonsilence_phones.txt").write_text("a\nsil\nb_B\n")
    (DICT / "optional_silence.txt").write_text("a\n")
    message = refused("prepare_lang", DICT, "<UNK>", "tmp", "lang")
    assert re.findall(r"dict/(\w+)\.txt:?(\d*): ", message) == [
        *(("lexicon", line) for line in "4567"),
        *(("nonsilence_phones", line) for line in "23"),
        ("optional_silence", ""),
    ]
    assert not Path("lang").exists()


def edit(name, old, new):
    path = Path("data/train", name)
    path.write_bytes(path.read_bytes().replace(old.encode(), new.encode()))


def test_validation_lists_all_faults_and_fixing_mends_those_that_it_can(corpus):
    cli("fix_data_dir", "data/train")
    cli("utils/validate_data_dir.sh", "--no-feats", "data/train")
    text = read_text_table("data/train/text")
    edit("text", "train0-01 ", "train0-91 ")
    edit("text", "\n", "\r\n")
    edit("wav.scp", "train0-04 audio/train0-04.wav\n", "train0-03 audio/train0-03.flac\n")
    edit("utt2spk", "train0-00 ", "\ufefftrain0-00,")
    Path("data/train/spk2gender").write_text(
        "".join(f"train{i} {'fx'[i == 2]}\n" for i in range(6))
    )
    message = refused("validate_data_dir", "data/train")
    for line in (
        "feats.scp: no such file",
        "spk2gender:3: 'train2': expected m or f",
        "text:1: lines end in CR",
        "text:2: 'train0-91': this utterance is not in utt2spk",
        "text:3: 'train0-02': it is out of order",
        "utt2spk:1: it has a byte-order mark",
        "utt2spk:2: 'train0-01': this utterance is not in text",
        "utt2spk:5: 'train0-04': this recording is not in wav.scp",
        "wav.scp:5: 'train0-03': the key appears again",
    ):
        assert f"data/train/{line}" in message
    edit("spk2gender", " x", " m")
    assert "train0-01" in cli("fix_data_dir", "data/train").stderr
    cli("validate_data_dir", "--no-feats", "data/train")
    del text["train0-01"], text["train0-04"]
    assert read_text_table("data/train/text") == text
    assert b"train0-91" in Path("data/train/.backup/text").read_bytes()
    edit("utt2spk", "train0-00 train0", "train0-00 train5")
    with pytest.raises(KaldiError, match="does not sort by speaker"):
        kaldiext.fix_data_dir("data/train")


def test_subsets_splits_and_joins(corpus):
    def subset(count, **options):
        options = kaldiext.SubsetDataDirOptions(**options)
        folder = kaldiext.subset_data_dir("data/train", count, "part", options)
        kaldiext.validate_data_dir(folder)
        return list(read_text_table(folder / "text"))

    kaldiext.make_mfcc("data/train")
    kaldiext.compute_cmvn_stats("data/train")
    frames = {key: len(x) for key, x in kaldiext.read_table("scp:data/train/feats.scp")}
    keys = list(frames)
    assert subset(5, shortest=True) == sorted(sorted(keys, key=frames.get)[:5])
    assert subset(3, first=True) + subset(69, last=True) == keys
    assert subset(2, per_spk=True) == keys[::6] and subset(8) == keys[8::9]
    assert len({key[:6] for key in subset(13, speakers=True)}) == 2
    Path("list").write_text("train3 and more\nnobody\n")
    assert "'nobody'" in cli("subset_data_dir", "--spk-list", "list", "data/train", "part").stderr
    assert list(kaldiext.Table("scp:part/feats.scp")) == keys[36:48]

    parts = sorted(kaldiext.split_data("data/train", 3).iterdir())
    kaldiext.combine_data("whole", *reversed(parts))
    for name in (
        "text",
        "wav.scp",
        "feats.scp",
        "cmvn.scp",
        "utt2dur",
        "frame_shift",
        "conf/mfcc.conf",
    ):
        assert Path("whole", name).read_text() == Path("data/train", name).read_text()
    Path("data/test/segments").write_text(
        "".join(f"{k} {k} 0 1\n" for k in read_text_table("data/test/text"))
    )
    assert "feats.scp is left out" in cli("combine_data", "whole", "data/train", "data/test").stderr
    cli("validate_data_dir", "--no-feats", "whole")
    edit("text", "train0-00 ", "train0-00 A ")
    assert "'train0-00'" in refused("combine_data", "whole", "data/train", parts[0])


def test_two_folders_of_one_name_keep_their_own_archives(corpus):
    shutil.copytree("data/test", "other/train")
    for data in ("data/train", "other/train"):
        kaldiext.make_mfcc(data, "log", "shared")
        kaldiext.compute_cmvn_stats(data, "log", "shared")
    for data, count in (("data/train", 6), ("other/train", 2)):
        table = kaldiext.Table(f"scp:{data}/feats.scp")
        stats = kaldiext.Table(f"scp:{data}/cmvn.scp", "double-matrix")
        assert len(stats) == count == len(speech.SPEAKERS[next(iter(stats))[:-1]])
        for speaker, own in stats.items():
            total = sum(x.sum(axis=0, dtype=float) for k, x in table.items() if k[:-3] == speaker)
            assert own[0, :-1] == pytest.approx(total)
