"""Growing trees, against enumeration."""

import pickle
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kaldiext import _core
from kaldiext.hmm import topology
from kaldiext.hmm.questions import find_questions
from kaldiext.hmm.transitions import update_transitions
from kaldiext.hmm.trees import (
    ContextStats,
    PhoneSets,
    Root,
    TreeSettings,
    grow_tree,
    monophone_tree,
)

PHONES = [1, 2, 3, 4, 5]
LOOP = _core.Fst(0, np.zeros(1), np.array([[0, p, p, 0] for p in PHONES]), np.zeros(5))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trees")
    entries = [(PHONES[1:], topology.chain(2)), ([1], topology.silence(3))]
    (folder / "topo").write_text(topology.format_topology(entries))
    return folder


def phone_sets(folder, shared=True):
    roots = [Root([1], False, False), Root([2, 3], shared, True), Root([4, 5], shared, True)]
    return PhoneSets(_core.Topology(folder / "topo"), [[p] for p in PHONES], roots, [[2, 4]])


def aligned(tree, transitions, phones, frames=40):
    graph = _core.TrainingGraphCompiler(tree, transitions, LOOP, []).compile(phones, 0, 0, False)
    return _core.loops_last(transitions, _core.equal_alignment(graph, frames, 0))


def sums_of(x):
    return np.concatenate([[len(x)], x.sum(axis=0), (x**2).sum(axis=0)])


def loglike(x):
    return -len(x) / 2 * (np.log(x.var(axis=0)) + 1).sum()


@given(st.integers(0, 9999), st.sampled_from([(3, 1), (2, 1), (2, 0), (1, 0)]), st.booleans())
def test_every_context_has_a_pdf_and_a_file_round_trips(folder, seed, context, shared):
    random, sets, (width, centre) = np.random.default_rng(seed), phone_sets(folder, shared), context
    mono = monophone_tree(sets)
    old, stats = sets.topology.transitions_for(mono), ContextStats(width, 2)
    assert mono.num_pdfs == 11
    for _ in range(6):  # Phone 5, and most contexts, are never seen.
        ids = aligned(mono, old, random.integers(1, 5, 5))
        part = ContextStats(width, 2)
        part.core.add(old, ids, random.normal(size=(40, 2)), centre, np.array([1]))
        stats += pickle.loads(pickle.dumps(part))
    assert stats.core.arrays()[1][:, 0].sum() == 240
    most = int(random.integers(7, 30))
    tree = grow_tree(stats, sets, TreeSettings(most, width, centre, least_gain=0.1))
    assert tree.num_pdfs <= most and (tree.num_pdfs < 8 or tree.num_pdfs % 8 == 0)

    tree.write(folder / "first", True)
    _core.Tree(folder / "first").write(folder / "text", False)
    (tree := _core.Tree(folder / "text")).write(folder / "second", True)
    assert (folder / "first").read_bytes() == (folder / "second").read_bytes()

    new = sets.topology.transitions_for(tree)
    tree.check(new)
    converter, used = _core.AlignmentConverter(old, tree, new, []), set()
    for phones in (each for size in (1, 2, 3) for each in product(PHONES, repeat=size)):
        ids = converter.convert(before := aligned(mono, old, phones))
        assert np.array_equal(new.phones[ids], old.phones[before])
        graph = _core.TrainingGraphCompiler(tree, new, LOOP, []).compile(phones, 0, 0, True)
        assert set(ids) <= set(graph.arrays().arcs[:, 1])
        used.update(graph.arrays().arcs[:, 1])
    assert set(new.pdfs[list(used - {0})]) == set(range(tree.num_pdfs))
    owners = {(pdf, phone // 2) for pdf, phone in zip(new.pdfs[1:], new.phones[1:], strict=True)}
    assert len(owners) == tree.num_pdfs, "no pdf belongs to two roots"


@given(st.integers(0, 9999))
def test_a_split_is_the_best_of_all_questions(folder, seed):
    random, questions = np.random.default_rng(seed), [[2], [2, 3], [3, 5], [4]]
    events = np.array(list(product(PHONES[1:], [2], PHONES[1:], [0, 1])))
    data = random.normal(size=(len(events), 1, 3)) + random.normal(size=(len(events), 9, 3))
    sums = np.array([sums_of(x) for x in data])
    roots = [([2], 0, True), ([1, 3, 4, 5], 0, False)]
    tree = _core.build_tree(events, sums, roots, questions, 1, 3, 0, 0, 1, 1e-9)
    model = _core.Topology(folder / "topo").transitions_for(tree)

    def pdf(left, _, right, state):
        ids = aligned(tree, model, [left, 2, right], 6)
        return model.pdfs[ids[2 + state]]

    def value(yes):
        return sum(loglike(data[side].reshape(-1, 3)) for side in (yes, ~yes))

    asked = [np.isin(events[:, place], q) for place in (0, 2) for q in questions]
    pdfs = np.array([pdf(*event) for event in events])
    assert value(pdfs == pdfs[0]) == pytest.approx(max(map(value, [*asked, events[:, 3] == 0])))


def test_questions_follow_how_phones_sound():
    random, means = np.random.default_rng(0), {1: 0, 2: 40, 3: 1, 4: 44, 5: 41}
    events = np.array([[phone, 1] for phone in means])
    sums = np.array([sums_of(random.normal(mean, 1, (99, 2))) for mean in means.values()])
    found = find_questions(events, sums, 0, [[p] for p in range(1, 7)], [1], 0.01)
    assert {tuple(q) for q in found if len(q) > 1} == {
        (1, 2, 3, 4, 5, 6), (1, 2, 3, 4, 5), (1, 3), (2, 4, 5), (2, 5)
    }  # fmt: skip


def test_transitions_are_shares_of_counts_above_a_floor(folder):
    sets = phone_sets(folder)
    model = sets.topology.transitions_for(monophone_tree(sets))
    counts = np.zeros(model.num_ids + 1)
    counts[-6:] = 30, 10, 999, 0, 1, 3
    found = np.exp(_core.transition_arrays(update_transitions(model, counts)).log_probs[-6:])
    np.testing.assert_allclose(found, [0.75, 0.25, 0.99, 0.01, 0.75, 0.25], atol=1e-3)
    counts[-6:-4] = 10, 40
    found = np.exp(_core.transition_arrays(update_transitions(model, counts)).log_probs[-6:-4])
    np.testing.assert_allclose(found, [0.2, 0.8], 1e-6)
