"""The kernels of `align` and of the flat start, against enumeration and plain matrices."""

from functools import cache
from itertools import combinations, pairwise, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

from kaldiext import KaldiError, _core
from kaldiext.base import BadUtterance
from kaldiext.experiment.loading import Experiment
from kaldiext.features.pipeline import Features
from kaldiext.search.aligning import align_in, in_kaldi_order, search_graph, usual_scales
from kaldiext.search.anchors import in_text_order

SEEDS = st.integers(0, 2**31)


@pytest.mark.parametrize("order", [[0, 1, 2], [0, 2], [1, 2], [0, 1], [3, 0, 1, 2], [0, 3, 1, 2]])
def test_a_loose_path_is_the_best_of_all_ways_to_place_runs(demo, order):
    model = Experiment(demo / "exp/tri2").load()
    acoustic, compiler, wide = model.systems.final().model, model.compiler(), usual_scales(1e4)
    transitions, gmm, lang = acoustic.transitions, acoustic.gmm, model.lang()
    key, said = next(iter(lang.transcripts(demo / "data/test").items()))
    whole = Features("data/test", "exp/tri2")[key]
    ids = align_in(search_graph(compiler, said, transitions), acoustic, whole, wide).ids
    (_, first, _), _, (_, _, last) = _core.word_times(transitions, lang.lexicon(), ids, said)[:3]
    y, words = whole[first:last:3].copy(), said[order]
    background = gmm.loglikes(y).max(axis=1) - 9
    costs = np.random.default_rng(0).uniform(0.5, 1.5, len(words) + 1).astype(np.float32)

    @cache
    def run(i, j, start, end):
        try:
            graph = search_graph(compiler, words[i:j], transitions)
            cost = align_in(graph, acoustic, y[start:end], wide).cost
        except BadUtterance:
            return np.inf
        return cost + 0.1 * background[start:end].sum(dtype=float)

    @cache
    def from_text(i, start):
        """The best cost of a path that starts a run at this word and frame."""
        ends = product(range(i + 1, len(words) + 1), range(start + 1, len(y) + 1))
        return min((run(i, j, start, end) + after_run(j, end) for j, end in ends), default=np.inf)

    @cache
    def after_run(i, start):
        later = product(range(i, len(words)), range(start, len(y)))
        best = min([costs[-1], *(costs[j] + from_text(j, t) for j, t in later)])
        return 0 if (i, start) == (len(words), len(y)) else costs[i] + best

    limits = [np.full(gmm.num_pdfs, limit) for limit in (-np.inf, np.inf)]
    found = _core.align_loosely(
        compiler, transitions, words, costs, costs, gmm.block_scorer, gmm.expand(y), background,
        *limits, 0 * background, 0, 1e4, 0.1, 1.0, 0.1, len(y),
    )  # fmt: skip
    assert found.cost == pytest.approx(min(from_text(0, 0), after_run(0, 0)), abs=0.01)
    assert len(found.runs) and (len(found.runs) > 1 or order == [0, 1, 2] or 1 in order)
    inside = np.zeros(len(y), bool)
    for i, j, start, end in found.runs:
        inside[start:end], own = True, in_kaldi_order(transitions, found.ids[start:end])
        assert len(_core.word_times(transitions, lang.lexicon(), own, words[i:j])) == j - i
    assert np.array_equal(found.ids > 0, inside)


@given(SEEDS, st.integers(1, 4), st.integers(0, 3))
def test_boundaries_are_the_mean_over_all_segmentations(seed, phones, edge):
    random, frames = np.random.default_rng(seed), 6 * phones
    x, means = random.normal(size=(frames, 2)), 1.5 * random.normal(size=(3 * phones, 2))
    durations, bonuses = random.uniform(0.1, 1, (2, 8)), random.normal(size=frames)
    kinds, places = random.integers(0, 2, phones), 6 * np.arange(phones + 1)
    reach = np.array([0, *[random.integers(1, 7)] * (phones - 1), 0])
    ranges = np.column_stack([places - reach, places + reach])
    scores = np.maximum(-0.5 * ((x[:, None] - means) ** 2).sum(axis=2), -10)

    def weight(phone, start, end):
        q = min((end - start + 1) // 3, edge)
        parts = pairwise([start, start + q, end - q, end])
        total = sum(scores[a:b, 3 * phone + part].sum() for part, (a, b) in enumerate(parts))
        return total + bonuses[start] + np.log(durations[kinds[phone], min(end - start, 7)])

    ways = [w for w in product(*(range(a, b + 1) for a, b in ranges)) if min(np.diff(w)) > 0]
    logs = np.array([sum(weight(i, *own) for i, own in enumerate(pairwise(w))) for w in ways])
    found = _core.expected_boundaries(x, means, ranges, durations, kinds, bonuses, edge)
    np.testing.assert_allclose(found, np.exp(logs - logsumexp(logs)) @ ways, atol=1e-3)


def test_boundaries_that_cannot_fit_are_refused():
    x, rest = np.zeros((2, 1)), (np.ones((1, 4)), np.zeros(2, np.int32), np.zeros(2), 1)
    with pytest.raises(BadUtterance, match="do not fit"):
        _core.expected_boundaries(x, np.zeros((6, 1)), np.array([[0, 0], [2, 2], [2, 2]]), *rest)
    with pytest.raises(KaldiError, match="must rise"):
        _core.expected_boundaries(x, np.zeros((6, 1)), np.array([[0, 0], [1, 3], [2, 2]]), *rest)


@given(SEEDS, st.integers(2, 7))
def test_a_chains_posteriors_are_those_of_its_whole_matrix(seed, width):
    random, size, frames = np.random.default_rng(seed), 7, 12
    labels, pauses = random.integers(1, 4, size), random.uniform(0.1, 0.9, size)
    likelihoods = random.uniform(0.05, 1, (frames, 4))
    firsts = np.arange(frames) * (size - width) // (frames - 1)
    moves = np.zeros((size + 1, 2, size + 1, 2))  # State 0 is a phone, and 1 the pause before it.
    for s in range(size):
        moves[s, 0, s, 0], moves[s, 1, s] = 0.6, (0.2, 0.8)
        moves[s - 1, 0, s] = 0.4 * np.array([1 - pauses[s], pauses[s]])
    start, moves = moves[-1, 0, :size].ravel(), moves[:size, :, :size].reshape(2 * size, -1)
    columns, places = np.column_stack([labels, 0 * labels]).ravel(), np.arange(2 * size) // 2
    scores = likelihoods[:, columns] * (abs(places - firsts[:, None] - (width - 1) / 2) < width / 2)
    forward, backward = [start * scores[0]], [np.ones(2 * size)]
    for t in range(1, frames):
        forward.append(forward[-1] @ moves * scores[t])
        backward.insert(0, moves @ (backward[0] * scores[-t]))
    posteriors = np.multiply(forward, backward) / forward[-1].sum()
    found = _core.chain_posteriors(labels, pauses, 0.6, 0.8, 1e-30, likelihoods, firsts, width)
    np.testing.assert_allclose(found.of_labels, posteriors @ np.eye(4)[columns], atol=1e-5)
    best = posteriors[np.arange(frames), 2 * found.best]
    np.testing.assert_allclose(best, posteriors[:, ::2].max(axis=1), atol=1e-5)


@given(st.lists(st.tuples(st.integers(0, 20), st.integers(1, 4)), max_size=8))
def test_the_chain_of_anchors_is_the_longest_that_keeps_the_order(spans):
    def is_ordered(chain):
        return all(a[-1, 0] < b[0, 0] and a[0, 1] < b[0, 1] for a, b in pairwise(chain))

    anchors = [np.array([[w + i, t, t] for i in range(n)]) for t, (w, n) in enumerate(spans)]
    sizes = (n for n in range(9) if any(map(is_ordered, combinations(anchors, n))))
    assert is_ordered(chain := in_text_order(anchors)) and len(chain) == max(sizes)
