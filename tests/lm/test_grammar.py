"""ARPA files as G.fst."""

import math
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT

from kaldiext import KaldiError
from kaldiext.lm.grammar import read_grammar

SAMPLE = (ROOT / "csrc/tests/seeds/arpa/trigram.txt").read_text()


@pytest.fixture(scope="module")
def grammar_of(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lm")
    (folder / "words.txt").write_text("<eps> 0\na 1\nb 2\nc 3\n#0 4\n")

    def read(text, warn=pytest.fail):
        (folder / "lm.arpa").write_text(text)
        return read_grammar(folder / "lm.arpa", folder / "words.txt", warn)

    return read


def walk(fst, words):
    """The cost of a sentence, backing off only where there is no other way."""
    state, finals, arcs, weights = fst.arrays()
    table, cost = {(a, label): (b, w) for (a, label, _, b), w in zip(arcs, weights, strict=True)}, 0
    for label in [*("_abc".index(word) for word in words), None]:
        while (state, label) not in table and (label or finals[state] == math.inf):
            state, weight = table.get((state, 4)) or table[state, 0]
            cost += weight
        state, weight = table[state, label] if label else (None, finals[state])
        cost += weight
    return cost


@given(st.integers(0, 9999), st.integers(1, 4))
def test_sentences_cost_what_backing_off_gives(grammar_of, seed, order):
    random = np.random.default_rng(seed)
    levels = [[(word,) for word in ("<s>", "</s>", *"abc")]]
    while len(levels) < order:
        longer = ((*h, w) for h in levels[-1] if h[-1] != "</s>" for w in ("</s>", *"abc"))
        levels.append([gram for gram in longer if random.random() < 0.5])
    for grams in levels[1:]:  # In any order, and with some histories missing.
        grams[:] = [grams[i] for i in random.permutation(len(grams)) if random.random() < 0.8]
    table = {g: (-random.random(), random.normal() * (len(g) < order)) for v in levels for g in v}
    lines = ["\\data\\", *(f"ngram {n}={len(v)}" for n, v in enumerate(levels, 1))]
    for n, grams in enumerate(levels, 1):
        lines += [f"\\{n}-grams:", *(f"{table[g][0]}\t{' '.join(g)}\t{table[g][1]}" for g in grams)]
    fst = grammar_of("\n".join([*lines, "\\end\\"]), print)

    def log10(gram):
        return (
            table[gram][0] if gram in table else table.get(gram[:-1], (0, 0))[1] + log10(gram[1:])
        )

    for words in (each for size in range(5) for each in product("abc", repeat=size)):
        whole = ("<s>", *words, "</s>")
        total = sum(log10(whole[max(i - order, 0) : i]) for i in range(2, len(whole) + 1))
        assert walk(fst, words) == pytest.approx(-total * math.log(10), abs=1e-4)


def test_n_grams_that_are_left_out_are_counted(grammar_of):
    warnings = []
    grammar_of(
        SAMPLE.replace("<s> a b", "b <s> b").replace("a b\n-inf", "a zz\n-inf"), warnings.append
    )
    assert "2 n-grams are missing that longer ones have" in warnings[0]
    assert "their n-grams are left out. The first is 'zz'" in warnings[1]
    assert "2 n-grams are left out: they have <s> or </s> inside" in warnings[2]


def test_files_as_tools_write_them(grammar_of):
    clean = grammar_of(SAMPLE)
    for text in (
        SAMPLE.replace("\t", "  ").replace("\n", " \r\n"),
        SAMPLE.replace("-inf", "-99").replace("-99\t<s>", "-Infinity\t<s>"),
        SAMPLE.replace("-0.6 b", "-6e-1 b 0") + "A remark after the end.\n",
        "\ufeff" + SAMPLE.replace("ngram 3=1", "ngram  3=     1\nngram 4=0"),
    ):
        found = grammar_of(text)
        assert all(
            walk(found, words) == pytest.approx(walk(clean, words)) for words in ("", "aba", "b")
        )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "ngram 1=4",
            "ngram 1=5",
            "line 14: the header promises 5 1-grams on line 4, but there are 4",
        ),
        ("-0.6 b", "nan b", "line 12: .*a logarithm"),
        ("-0.3\ta b", "-0.3\ta", "line 16: expected a probability, 2 words"),
        ("\\end\\", "", "cut short"),
        ("\\data\\", "", "not an ARPA model"),
        ("-0.6 b", "-0.6 a", "ends in 'a' appears twice"),
        ("3=1\n\n\\1-grams:", "3=1\n\n\\2-grams:", "line 8: expected .1-grams"),
        ("</s>", "c", "has no </s>"),
    ],
)
def test_a_damaged_file_is_refused(grammar_of, old, new, message):
    with pytest.raises(KaldiError, match=f"lm.arpa: .*{message}"):
        grammar_of(SAMPLE.replace(old, new), print)
