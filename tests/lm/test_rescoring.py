"""Lattices rescored with another language model."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ngrams import Classes, random_text, train, write_lines
from reference import paths
from support import LOOP, TEST, cli, read_jobs, refused, script, shell, write_jobs
from toy_graphs import fst

import kaldiext
from kaldiext import Arc, Lattice, _core
from kaldiext.lm.classes import ClassModel
from kaldiext.lm.grammar import read_grammar

pytestmark = [pytest.mark.thin, pytest.mark.usefixtures("one_thread")]

WORDS = ["<eps>", "w0", "w1", "w2", "w3", "<unk>", "#0", "<s>", "</s>"]


def random_lattice(random):
    """Each arc has a frame of its own, which tells the paths apart. Some have no word."""
    ends = [(s, min(s + int(random.integers(1, 3)), 5)) for s in range(5) for _ in range(2)]
    arcs = [
        Arc(*end, int(random.integers(6)), *random.random(2), [i + 1]) for i, end in enumerate(ends)
    ]
    return Lattice(
        [*arcs, Arc(5, None, 0, 0.5), Arc(arcs[0].target, None)][: 11 + (arcs[0].target < 5)]
    )


def assert_costs(model, lattice, cost, scale=1):
    found = {ids: rest for ids, *rest in paths(Lattice.wrap(model.rescore(lattice.core, scale)))}
    for ids, words, graph, acoustic in paths(lattice):
        if (wanted := cost(words)) < math.inf:
            assert found[ids][0] == words
            assert found.pop(ids)[1:] == pytest.approx([graph + scale * wanted, acoustic], abs=2e-3)
    assert not found


def best_path_cost(grammar, words):
    start, finals, arcs, weights = grammar.arrays()
    costs = np.where(np.arange(len(finals)) == start, 0.0, math.inf)
    for word in [*words, None]:
        for _ in range(4):
            silent = arcs[:, 2] == 0
            np.minimum.at(costs, arcs[silent, 3], (costs[arcs[:, 0]] + weights)[silent])
        if word:
            old, costs, own = costs, np.full(len(costs), math.inf), arcs[:, 2] == word
            np.minimum.at(costs, arcs[own, 3], (old[arcs[:, 0]] + weights)[own])
    return (costs + finals).min()


@given(st.integers(0, 9999), st.integers(1, 4), st.sampled_from(["kneser-ney", "katz"]))
def test_each_path_gets_its_words_cost(folder, seed, order, smoothing):
    lattice, lines = random_lattice(np.random.default_rng(seed)), random_text(seed, 15, 4)
    words_txt = write_lines(folder / "words.txt", [[w, str(i)] for i, w in enumerate(WORDS)])
    (folder / "oov.int").write_text("5\n")
    arpa = train(folder, lines, order=order, smoothing=smoothing, vocab=str(words_txt))
    options = kaldiext.TrainClassLmOptions(num_classes=2, vocab=str(words_txt))
    kaldiext.train_class_lm(folder / "lm.arpa.txt", folder / "classes", options=options)
    classes = Classes(folder / "classes")

    def exact(words, weight=0):
        sentence = [WORDS[word] for word in words]
        chances = [arpa.chances(sentence), classes.chances(sentence)]
        return -np.log(np.dot([1 - weight, weight], chances)).sum()

    grammar = read_grammar(arpa.path, words_txt, pytest.fail)
    packed = _core.read_const_arpa(
        kaldiext.build_const_arpa_lm(arpa.path, folder, folder) / "G.carpa"
    )
    other = ClassModel.read(folder / "classes", pytest.fail).for_lattices(
        "", words_txt, pytest.fail
    )
    assert_costs(_core.grammar_model(grammar, True), lattice, exact)
    assert_costs(
        _core.grammar_model(grammar, False), lattice, lambda w: best_path_cost(grammar, w), -1
    )
    assert_costs(packed, lattice, exact)
    assert_costs(packed.mixed(other, 0.3), lattice, lambda words: exact(words, 0.3))


def test_a_grammar_that_is_no_back_off_model_costs_its_best_path():
    arcs = [(0, 1, 1, 1, 1), (0, 2, 1, 1, 2), (1, 0, 2, 2, 5), (2, 0, 2, 2, 1), (2, 0, 0, 0, 0.5)]
    grammar = fst([*arcs, (0, 0, 3, 3, 1)], {0: 0.25})
    model = _core.grammar_model(grammar, True)
    lattice = Lattice(
        [*(Arc(s, s + 1, w, 0, 0, [w]) for s in range(3) for w in (1, 2, 3)), Arc(3, None)]
    )
    assert_costs(model, lattice, lambda words: best_path_cost(grammar, words))
    with pytest.raises(kaldiext.KaldiError, match="the language model allows none"):
        model.rescore(Lattice([Arc(0, 1, 2), Arc(1, None)]).core, 1)


OLD, NEW = "data/lang_test", "data/lang_new"


@pytest.fixture
def decoded(small):
    """A decode with a bigram of the training text, and a model that has seen the test text."""
    for lang, text, order in (OLD, "data/train", 2), (NEW, "data/test", 3):
        options = kaldiext.TrainLmOptions(order=order, vocab=f"{OLD}/words.txt")
        kaldiext.train_lm(text, "lm.arpa.gz", options=options)
        kaldiext.format_lm("data/lang", "lm.arpa.gz", "/dev/null", lang)
    kaldiext.build_const_arpa_lm("lm.arpa.gz", NEW, NEW)
    kaldiext.mkgraph(OLD, "exp/tri2", "graph")
    return kaldiext.decode(
        "graph", TEST[0], TEST[2], kaldiext.DecodeOptions(nj=2, scoring_opts=SCORING)
    )


SCORING = "--min-lmwt 12 --max-lmwt 12 --word-ins-penalty 0"


def rescored(stage, target, *options, new=NEW):
    cli(
        stage, "--scoring-opts", SCORING, *options, OLD, new, TEST[0], TEST[2], f"exp/tri2/{target}"
    )
    return best_paths(f"exp/tri2/{target}")


def best_paths(folder):
    found = {
        key: each.best_path(1 / 12) for key, each in read_jobs(folder, "lat", "lattice").items()
    }
    return {
        key: (list(best.words), best.graph_cost, best.acoustic_cost) for key, best in found.items()
    }


def assert_same(a, b, shift=0.01):
    """Kaldi's scripts write lattices as text, with six digits."""
    assert a.keys() == b.keys()
    for key in a:
        assert a[key][0] == b[key][0] and a[key][1:] == pytest.approx(b[key][1:], 1e-5, shift)


def test_the_stages_agree_and_a_better_model_gains(decoded):
    assert_same(rescored("lmrescore", "same", "--mode=1", new=OLD), best_paths(TEST[2]))
    exact = rescored("lmrescore", "3", "--mode=3")
    assert_same(rescored("lmrescore_const_arpa", "const", "--cmd", script("loop.sh", LOOP)), exact)
    # Mode 4 makes all graph costs afresh. It may also find the words in another path's phones.
    afresh = rescored("lmrescore", "4")
    same = [key for key in exact if afresh[key][2] == pytest.approx(exact[key][2], abs=0.02)]
    assert len(same) > 0.7 * len(exact)
    assert_same(*({key: each[key] for key in same} for each in (afresh, exact)), 0.05)
    assert float(Path("exp/tri2/4/wer_12").read_text().split()[1]) < 0.7 * decoded.wer

    lattices = read_jobs(TEST[2], "lat", "lattice")
    first, second, *_ = lattices
    best = lattices[first].best_path(0.1)
    phones = kaldiext.AcousticModel.read("exp/tri2/final.mdl").transitions.phones[
        best.transition_ids
    ]
    ids = best.transition_ids[phones == phones[np.argmax(phones > 2)]][:1]
    odd = {first: Lattice([Arc(0, 1, 2, 0, 0, [*ids] * 9), Arc(1, None)]), second: Lattice([])}
    write_jobs(TEST[2], "lat", "lattice", lattices | odd)
    warnings = cli("lmrescore", OLD, NEW, TEST[0], TEST[2], "exp/tri2/odd").stderr
    assert (
        f"{first!r}: the lexicon allows none" in warnings
        and f"skipped utterance {second!r}" in warnings
    )

    words = Path(shutil.copytree(NEW, "data/other"), "words.txt")
    words.write_text(words.read_text().replace("A 2", "A 3").replace("B 3", "B 2"))
    line = OLD, "data/other", TEST[0], TEST[2], "exp/tri2/other"
    assert "'A' lacks the id" in refused("lmrescore_const_arpa", *line)
    Path(NEW, "G.carpa").write_bytes(Path(NEW, "G.carpa").read_bytes()[:999])
    assert "G.carpa: the number of entries" in refused("lmrescore_const_arpa", OLD, NEW, *line[2:])


def test_kaldis_scripts_give_the_same_paths(kaldi, decoded):
    if not shutil.which("lattice-lmrescore-const-arpa"):
        pytest.skip("needs Kaldi's programs for rescoring")
    shell(f"ln -s {kaldi}/egs/wsj/s5/{{steps,utils}} .; touch path.sh")
    shell(f"utils/build_const_arpa_lm.sh lm.arpa.gz {NEW} data/theirs")
    assert Path("data/theirs/G.carpa").stat().st_size == Path(NEW, "G.carpa").stat().st_size
    for stage, *options in ["lmrescore_const_arpa"], *(["lmrescore", "--mode", m] for m in "134"):
        line = " ".join([*options, OLD, NEW, TEST[0], TEST[2]])
        shell(f"steps/{stage}.sh --skip-scoring true {line} exp/tri2/theirs")
        assert_same(
            rescored(stage, "ours", *options, new="data/theirs"), best_paths("exp/tri2/theirs")
        )
