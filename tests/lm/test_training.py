"""Counting, smoothing and pruning."""

import gzip
import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ngrams import Arpa, count, kneser_ney, random_text, train, write_lines
from support import cli, refused

import kaldiext


@given(
    st.integers(0, 9999),
    st.sampled_from([(1, 1), (2, 3), (30, 3), (25, 12)]),
    st.integers(1, 5),
    st.sampled_from(["kneser-ney", "katz"]),
    st.sampled_from([0, 0, 1e-3, 0.5]),
    st.sampled_from([0, 0, 1, 4]),
    st.booleans(),
)
def test_every_model_sums_to_one(folder, seed, size, order, smoothing, prune, cutoff, closed):
    lines = random_text(seed, *size)
    words = write_lines(
        folder / "words", [["<eps>"], ["#0"], lines[0][:1], ["w1"], ["unseen", "1"]]
    )
    options = {"cutoffs": f"0 {cutoff}", "prune": prune} if order > 1 else {}
    vocab = str(words) * closed
    model = train(folder, lines, order=order, smoothing=smoothing, vocab=vocab, **options)
    model.assert_sums_to_one()
    wanted = {lines[0][0], "w1", "unseen"} if closed else {w for line in lines for w in line}
    assert set(model.words) == wanted | {"</s>", "<unk>"}
    if not (closed or prune):
        kept = {gram for gram, n in count(lines, order).items() if n > cutoff and len(gram) > 1}
        assert {gram for gram in model.table if len(gram) > 1} == kept


@pytest.mark.parametrize("order", [1, 2, 4])
def test_kneser_ney_follows_its_definition(folder, order):
    lines = random_text(1, 1500, 300 if order > 1 else 3000)
    model, chance = train(folder, lines, order=order), kneser_ney(lines, order)
    for gram in count([*lines[:50], *random_text(2, 50, 20), ["w1", "<unk>"]], order):
        assert model.chance(gram[:-1], gram[-1]) == pytest.approx(chance(gram), rel=1e-4)


def test_katz_has_good_turing_counts(folder):
    lines = random_text(1, 3000, 900)
    model, counts = train(folder, lines, order=2, smoothing="katz"), count(lines, 2)
    n = Counter(r for gram, r in counts.items() if len(gram) == 2)
    seen = {r: gram for gram, r in counts.items() if len(gram) == 2 and gram[0] == "w0"}
    kept = {r: model.chance(["w0"], gram[1]) * counts["w0",] for r, gram in seen.items()}
    limit = max(r for r in kept if kept[r] < r - 1e-3 * r)
    spared = (limit + 1) * n[limit + 1] / n[1]
    for r in kept:
        turing = ((r + 1) * n[r + 1] / n[r] - r * spared) / (1 - spared) if r <= limit else r
        assert kept[r] == pytest.approx(turing, rel=1e-4)
    assert 2 <= limit <= 7 < max(kept)


def test_pruning_drops_the_n_grams_that_cost_little_entropy(folder):
    lines, threshold = random_text(3, 150, 15), 3e-4
    whole, pruned = train(folder, lines), train(folder, lines, prune=threshold)
    trigrams = [gram for gram in whole.table if len(gram) == 3]
    for *history, word in trigrams:
        before = np.array([whole.chance(history, w) for w in whole.words])
        lower = np.array([whole.chance(history[1:], w) for w in whole.words])
        backs_off = np.array([w == word or (*history, w) not in whole.table for w in whole.words])
        after = np.where(
            backs_off, lower * before[backs_off].sum() / lower[backs_off].sum(), before
        )
        first = whole.chance([], history[0].replace("<s>", "</s>"))
        rise = math.expm1(
            first * whole.chance(history[:1], history[1]) * before @ np.log(before / after)
        )
        if abs(rise / threshold - 1) > 0.02:
            assert ((*history, word) in pruned.table) == (rise > threshold)
    assert 0.1 < np.mean([gram in pruned.table for gram in trigrams]) < 0.9
    assert all(g[1:] in pruned.table and g[:-1] in pruned.table for g in pruned.table if g[1:])


@pytest.mark.parametrize("options", [{"order": 5}, {"smoothing": "katz", "prune": 1e-5}])
def test_memory_threads_and_gzip_do_not_change_the_model(folder, options):
    lines = random_text(4, 1500, 300)
    lines.append([word for line in lines for word in line])  # It spans several batches.
    plain = train(folder, lines, num_threads=2, **options).path.read_bytes()
    small = train(folder, lines, "lm.gz", max_memory="0", num_threads=3, **options)
    assert gzip.decompress(small.path.read_bytes()) == plain
    assert [path.name for path in folder.glob(".*")] == [".kaldiext-written"]


def test_text_as_people_have_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = "café au lait\nau <unk> café\n"
    forms = {
        "windows": ("\ufeff" + text.replace("\n", " \r\n\r\n").replace(" ", "\t")).encode(),
        "wide": text.strip().encode("utf-16"),
        "packed": gzip.compress(text.encode()),
        "odd": "café\xa0au lait\n\ufeffau <unk> cafe\u0301\u200b".encode(),
        "marked": "<s> café au lait </s> <S> au <unk> café </s>\n".encode(),
        "data/text": "a café au lait\nempty\nb au <unk> café\n".encode(),
        "data/utt2spk": b"",
    }
    (tmp_path / "data").mkdir()
    for name, data in forms.items():
        (tmp_path / name).write_bytes(data)
    (tmp_path / "clean").write_text(text)
    expected = cli("train_lm", "clean", "-").stdout
    for sources in (
        *([name] for name in list(forms)[:-1]),
        ["data"],
        ["head -n 1 clean |", "tail -n 1 clean |"],
    ):
        kaldiext.train_lm(*sources, "lm.arpa")
        assert (tmp_path / "lm.arpa").read_text() == expected, sources
    (tmp_path / "legacy").write_text(text, "cp1252")
    assert "0xE9, which is not UTF-8" in cli("train_lm", "legacy", "lm.arpa").stderr
    (tmp_path / "words").write_text("<UNK> sil\nau o\ncafe\u0301 k a f e\n")
    assert (
        "16.67% are not in words; the commonest are 'lait'"
        in cli("train_lm", "--vocab", "words", "clean", "lm.arpa").stderr
    )
    assert ("cafe\u0301", "au", "<UNK>") in Arpa(tmp_path / "lm.arpa").table


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("text absent out", "absent: no such file"),
        ("text blank out", "blank: it has no words"),
        ("binary out", "binary: line 2: it holds U+0000"),
        ("cut.gz out", "cut.gz: line 1: the gzip data ends too soon"),
        ("blank text", "text: it is the output, but it exists and is no ARPA model"),
        ("text", "expected at least 2 arguments"),
        ("--order 6 text out", "--order must be at least 1 and at most 5"),
        ("--cutoffs 0,2,1 text out", "never fall"),
        ("--vocab other text out", "other: it has none of the text's words; the commonest are 'a'"),
    ],
)
def test_bad_input_is_refused(tmp_path, monkeypatch, line, message):
    monkeypatch.chdir(tmp_path)
    files = {"text": b"a b\n", "blank": b" \n", "binary": b"a\nb\0", "other": b"c\n"}
    for name, data in (files | {"cut.gz": gzip.compress(b"a b")[:-5]}).items():
        (tmp_path / name).write_bytes(data)
    assert message in refused("train_lm", *line.split())
    assert not (tmp_path / "out").exists() and (tmp_path / "text").read_text() == "a b\n"


@pytest.mark.parametrize("options", [{"order": 5}, {"smoothing": "katz", "prune": 1e-4}])
def test_kenlm_loads_the_file_and_gives_our_scores(folder, options):
    kenlm = pytest.importorskip("kenlm", reason="needs the kenlm package")
    model, lines = (
        train(folder, random_text(5, 500, 300), "lm.gz", **options),
        random_text(6, 99, 400),
    )
    theirs = kenlm.Model(str(model.path))
    scores = [score for line in lines for score in theirs.full_scores(" ".join(line))]
    ours = kaldiext.perplexity(model.path, write_lines(folder / "test", lines))
    assert ours.oov == sum(oov for _, _, oov in scores) > 0
    assert ours.log_prob == pytest.approx(sum(log for log, _, oov in scores if not oov), rel=1e-6)
