"""Perplexity, interpolation and classes."""

import math
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ngrams import Arpa, Classes, perplexity_of, random_text, train, write_lines
from support import cli, refused

import kaldiext
from kaldiext import KaldiError


@given(st.integers(0, 9999), st.integers(1, 4), st.integers(1, 4), st.floats(0.01, 0.99))
def test_a_mixture_sums_to_one_and_is_exact_for_its_n_grams(folder, seed, first, second, weight):
    a = train(folder, random_text(seed, 8, 4), "a", order=first)
    b = train(folder, random_text(seed + 1, 8, 7), "b", order=second, smoothing="katz")
    options = kaldiext.InterpolateLmsOptions(
        weights=f"{2 * weight} {2 - 2 * weight}", num_threads=1
    )
    kaldiext.interpolate_lms(a.path, b.path, folder / "mixed", options=options)
    mixed = Arpa(folder / "mixed")
    mixed.assert_sums_to_one()
    assert mixed.table.keys() == a.table.keys() | b.table.keys()
    for *history, word in mixed.table.keys() - {("<s>",)}:
        parts = [
            m.chance([w if (w,) in m.table else "<unk>" for w in history], word) for m in (a, b)
        ]
        assert mixed.chance(history, word) == pytest.approx(
            np.dot(parts, [weight, 1 - weight]), 2e-3
        )


def test_perplexity_and_the_best_weights(folder):
    a = train(folder, random_text(1, 200, 30), "a")
    b = train(folder, random_text(2, 200, 50), "b.gz", order=2)
    lines = random_text(3, 100, 30) + random_text(4, 40, 60)
    text, words = write_lines(folder / "held_out", lines), sum(map(len, lines))
    chances = np.array([[p for line in lines for p in m.chances(line)] for m in (a, b)])
    found = kaldiext.perplexity(a.path, text)
    assert (found.sentences, found.words, found.oov) == (140, words, np.sum(chances[0] == 0))
    assert found.perplexity == pytest.approx(perplexity_of(chances[0]), rel=1e-5) and found.oov
    grid = {w: perplexity_of(np.dot([w, 1 - w], chances)) for w in np.arange(1, 200) / 200}
    options = kaldiext.InterpolateLmsOptions(tune_on=str(text))
    weights = kaldiext.interpolate_lms(a.path, b.path, folder / "mixed", options=options)
    assert weights[0] == pytest.approx(min(grid, key=grid.get), abs=0.005)
    output = cli("perplexity", a.path, b.path, text).stdout
    assert f"{a.path}: perplexity {found.perplexity:.2f}, OOV rate {found.oov_rate:.2f}%" in output
    assert (
        f"weights {weights[0]:.4f} {weights[1]:.4f}: perplexity {min(grid.values()):.2f}" in output
    )
    assert "or 2 --weights" in refused("interpolate_lms", a.path, b.path, folder / "out")
    assert "none of its words" in refused("perplexity", a.path, write_lines(text, [["x"]]))


def train_classes(folder, lines, **options):
    options = kaldiext.TrainClassLmOptions(num_threads=1, **options)
    kaldiext.train_class_lm(
        write_lines(folder / "text", lines), folder / "classes", options=options
    )
    return Classes(folder / "classes")


def bigram_loglike(lines, classes):
    """Under the class bigram of greatest likelihood, less what no choice of classes changes."""
    pairs = Counter(p for line in lines for p in pairwise(["<s>", *map(classes.get, line), "</s>"]))
    totals = Counter(classes[word] for line in lines for word in line)
    return sum(n * math.log(n) for n in pairs.values()) - 2 * sum(
        n * math.log(n) for n in totals.values()
    )


@given(st.integers(0, 9999), st.integers(1, 4), st.integers(1, 3))
def test_a_class_model_sums_to_one_and_no_exchange_would_gain(folder, seed, size, least):
    lines = random_text(seed, 12, 9)
    model = train_classes(folder, lines, num_classes=size, min_count=least, num_iters=99)
    for history in ([], lines[0], lines[1][:1] * 2):
        ends = model.chances(history)[-1]
        total = ends + sum(model.chances([*history, word])[-2] for word in model.members)
        assert total == pytest.approx(1, abs=1e-4)
    found = kaldiext.perplexity(folder / "classes", folder / "text").perplexity
    assert found == pytest.approx(perplexity_of(p for s in lines for p in model.chances(s)), 1e-5)
    classes = {word: name for word, (name, _) in model.members.items()}
    common = [w for w, n in Counter(w for line in lines for w in line).items() if n >= least]
    best, names = bigram_loglike(lines, classes), {classes[word] for word in common}
    assert len(names) <= size
    assert all(bigram_loglike(lines, classes | {w: c}) < best + 1e-5 for w in common for c in names)


def test_the_exchange_finds_parts_of_speech(folder):
    random = np.random.default_rng(0)
    lines = [[f"{part}{random.integers(6)}" for part in "dnvdn"] for _ in range(200)]
    members = train_classes(folder, lines, num_classes=3).members
    assert len({(word[0], name) for word, (name, _) in members.items()}) == 4  # With <unk>.
    path = folder / "classes/classes"
    first = path.read_text().splitlines()[0]
    for line, message in [
        (first, "has a class already"),
        ("X 1 a", "no class"),
        ("a b", "expected"),
    ]:
        path.write_text(f"{first}\n{line}\n")
        with pytest.raises(KaldiError, match=f"classes:2: .*{message}"):
            kaldiext.perplexity(folder / "classes", folder / "text")
