"""Lattice statistics against the enumeration of every path."""

from pathlib import Path

import hypothesis
import numpy as np
import pytest
import reference
import toys
from hypothesis import given
from hypothesis import strategies as st

import kaldiext
from kaldiext import Arc, Criterion, Lattice, _core
from kaldiext.criteria.criterion import accuracy_measure, apply_criterion, rebalance

seeds = st.integers(0, 2**32)
CRITERIA = {
    "mmi": Criterion(accuracy=None, acoustic_scale=0.3, lm_scale=0.8),
    "boosted": Criterion(accuracy=None, boost=0.1, silence_phones=[1]),
    "boosted by state": Criterion(accuracy=None, boost=0.1, boost_states=True),
    "phone": Criterion(silence_phones=[1]),
    "base phone": Criterion(silence_phones=[1], phone_map=toys.BASE, boost=0.05),
    "phone-frame": Criterion(accuracy="phone-frame", silence_phones=[1], phone_map=toys.BASE),
    "state-frame": Criterion(accuracy="state-frame", silence_phones=[1], count_silence=True),
    "state": Criterion(accuracy="state", silence_phones=[1], count_silence=True, boost=0.05),
    "one silence": Criterion(accuracy="state-frame", silence_phones=[1], one_silence_class=True),
}


def example(seed):
    random = np.random.default_rng(seed)
    model, (lattice, alignment, words) = toys.model(random), toys.utterance(random)
    return model, toys.sample(random, model.gmm, alignment), lattice, alignment, words


@pytest.mark.parametrize("criterion", CRITERIA.values(), ids=CRITERIA)
@given(seeds)
def test_objective_and_posteriors_equal_enumeration(criterion, seed):
    model, y, lattice, alignment, _ = example(seed)
    value, derivative = reference.objective(
        criterion, lattice, alignment, reference.pdf_loglikes(model.gmm, y)
    )
    result = kaldiext.evaluate(model, y, lattice, alignment, criterion)
    assert result.objective == pytest.approx(value, abs=1e-4)
    np.testing.assert_allclose(result.posteriors.toarray(), derivative, atol=1e-4)
    spoken = sum(phone != 1 for phone, _, _ in reference.phones(alignment))
    best = reference.accuracy(CRITERIA["state"], alignment, (), alignment, ())
    wanted = {"phone": spoken, "state": pytest.approx(best, abs=0.501)}
    assert result.units == wanted.get(criterion.accuracy, len(y))


def test_a_long_silence_counts_as_several_phones(demo):
    model = kaldiext.AcousticModel.read("exp/tri2_ali/final.mdl")
    silent = model.transitions.phones == 1
    alignments = kaldiext.read_table(Path("exp/tri2_ali/ali.1.gz"), "alignment")
    pause = next(ids[: np.argmin(silent[ids])] for _, ids in alignments if silent[ids[:32]].all())
    lattice = kaldiext.Lattice([kaldiext.Arc(0, None, 0, 0, 0, pause.tolist())])
    for silences, worth in (([1], len(pause) / 16), ([], 1)):
        criterion = Criterion(accuracy="state", silence_phones=silences, count_silence=True)
        found = kaldiext.evaluate(model, np.zeros((len(pause), 40)), lattice, pause, criterion)
        assert found.objective == pytest.approx(worth, abs=1e-4)


@pytest.mark.parametrize("by_place", [True, False])
@given(seeds)
def test_word_accuracy_equals_enumeration(by_place, seed):
    model, y, lattice, alignment, words = example(seed)
    kinds = ["nonword", "begin", "internal", "end", "singleton"]
    places = [0, *(kinds.index(place) for place in toys.PLACES.values())]
    lexicon = (
        _core.Lexicon(places, {})
        if by_place
        else _core.Lexicon([], {w: [p] for w, p in toys.WORDS.items()})
    )
    criterion = Criterion(accuracy="word")
    compiler = _core.BatchCompiler(
        model.transitions, accuracy_measure(criterion, model.transitions, lexicon=lexicon)
    )
    compiler.add(lattice.core.copy(), alignment, np.array(words, np.int32), -1)
    batch = compiler.finish()
    weights = apply_criterion(criterion, batch, model.gmm.score(batch.pairs, y)[0].loglikes)
    value, derivative = reference.objective(
        criterion, lattice, alignment, reference.pdf_loglikes(model.gmm, y), words
    )
    assert weights.objectives[0] == pytest.approx(value, abs=1e-4)
    frames = np.repeat(np.arange(len(y)), np.diff(batch.slot_offsets))
    np.testing.assert_allclose(weights.slots, derivative[frames, batch.slot_ids], atol=1e-4)


@given(seeds)
def test_phone_accuracy_is_the_same_with_self_loops_first(seed):
    model, y, lattice, alignment, _ = example(seed)
    runs = np.split(alignment, np.flatnonzero(alignment % 2 == 0)[1:])
    loops_first = np.concatenate([run[::-1] for run in runs])
    a, b = (
        kaldiext.evaluate(model, y, lattice, ids, CRITERIA["phone"])
        for ids in (alignment, loops_first)
    )
    assert (a.objective, a.units) == (b.objective, b.units)


@pytest.mark.parametrize("criterion", CRITERIA.values(), ids=CRITERIA)
def test_feature_gradient_equals_finite_differences(criterion):
    model, y, lattice, alignment, _ = example(1)
    direction = np.random.default_rng(2).normal(size=y.shape)

    def value(step):
        return reference.objective(
            criterion, lattice, alignment, reference.pdf_loglikes(model.gmm, y + step * direction)
        )[0]

    gradient = kaldiext.evaluate(model, y, lattice, alignment, criterion).gradient
    assert (gradient * direction).sum() == pytest.approx(reference.slope(value), rel=1e-3)


@given(seeds)
def test_best_path_and_own_posteriors_equal_enumeration(seed):
    lattice = toys.utterance(np.random.default_rng(seed))[0]
    every = reference.paths(lattice)
    costs = np.array([0.5 * graph + 0.3 * acoustic for _, _, graph, acoustic in every])
    best = lattice.best_path(0.3, 0.5)
    assert (tuple(best.transition_ids), tuple(best.words)) == every[costs.argmin()][:2]
    wanted = np.zeros((lattice.num_frames, 21))
    for (ids, *_), share in zip(every, np.exp(-costs) / np.exp(-costs).sum(), strict=True):
        wanted[np.arange(len(ids)), ids] += share
    found = kaldiext.lattice_posteriors(lattice, 0.3, 0.5).toarray()
    np.testing.assert_allclose(found, wanted[:, : found.shape[1]], atol=1e-6)


@given(seeds)
@hypothesis.example(2000)
def test_state_order_dead_ends_and_final_frames_change_nothing(seed):
    model, y, lattice, alignment, _ = example(seed)
    names = np.random.default_rng(seed).permutation(lattice.num_states + 2).tolist()
    arcs = [
        a._replace(source=names[a.source], target=None if a.target is None else names[a.target])
        for a in lattice.arcs
    ]
    arcs += [Arc(names[0], names[-1], 1, 0, 0, [2, 1]), Arc(names[-2], names[0], 0, 0, 0, [2])]
    end = next(arc.source for arc in arcs if arc.target is None)
    last = {a.source: i for i, a in enumerate(arcs) if a.target == end and not a.word}
    for i in last.values():  # A state can have only one final weight.
        arcs[i] = arcs[i]._replace(target=None)
    plain, odd = (
        kaldiext.evaluate(model, y, each, alignment) for each in (lattice, Lattice(arcs, names[0]))
    )
    assert odd.objective == pytest.approx(plain.objective, abs=1e-6)
    np.testing.assert_allclose(odd.gradient, plain.gradient, atol=1e-6)


def test_a_one_state_lattice_has_its_own_accuracy():
    model, y, _, alignment, _ = example(0)
    result = kaldiext.evaluate(
        model, y, Lattice([Arc(0, None, 0, 1, 1, alignment.tolist())]), alignment
    )
    assert result.objective == pytest.approx(result.units)
    assert not result.gradient.any()


def test_an_hour_long_utterance_keeps_its_precision():
    random = np.random.default_rng(0)
    model, (lattice, alignment, _) = toys.model(random), toys.utterance(random)
    once = lattice.arcs
    y, size, repeats = toys.sample(random, model.gmm, alignment), lattice.num_states, 10_000
    arcs = [
        arc._replace(
            source=arc.source + i * size,
            target=(i + 1) * size if arc.target is None else arc.target + i * size,
        )
        for i in range(repeats)
        for arc in once
    ]
    hour = kaldiext.evaluate(
        model,
        np.tile(y, (repeats, 1)),
        Lattice([*arcs, Arc(repeats * size, None)]),
        np.tile(alignment, repeats),
    )
    once = kaldiext.evaluate(model, y, lattice, alignment)
    assert len(hour.gradient) == 360_000
    assert hour.objective == pytest.approx(repeats * once.objective, rel=1e-6)
    np.testing.assert_allclose(hour.gradient[-len(y) :], once.gradient, atol=1e-6)


def test_dropped_frames_get_no_weight():
    model, y, _, alignment, _ = example(3)
    other = alignment.copy()
    other[:4] = alignment[:4] % 20 + 1
    lattice = Lattice([Arc(0, None, 0, 0, 0, other.tolist())])
    kept, dropped = (
        kaldiext.evaluate(model, y, lattice, alignment, Criterion(accuracy=None, drop_frames=drop))
        for drop in (False, True)
    )
    assert abs(kept.posteriors).sum() == 8
    assert dropped.posteriors.nnz == 0 and not dropped.gradient.any()


def test_rebalancing_makes_each_frame_cancel():
    up, down = rebalance(np.array([0, 0, 0, 1]), np.float32([3, 1, 0, 5]), np.float32([0, 0, 2, 0]))
    np.testing.assert_allclose([up, down], [[2.25, 0.75, 0, 0], [0, 0, 3, 0]])
