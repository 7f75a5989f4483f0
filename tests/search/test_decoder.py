"""The decoder and the lattice algorithms, against enumeration."""

import itertools

import numpy as np
import pytest
import toys
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from toy_graphs import assert_same_path, best_by_words, fst, lattice_paths, random_graph

import kaldiext
from kaldiext import Arc, KaldiError, _core
from kaldiext.search import decoding
from kaldiext.search.decoding import Search, SearchOptions

SEEDS, SCALE = st.integers(0, 10**6), 0.5


def search(arcs, finals, **options):
    graph = _core.SearchGraph(fst(arcs, finals), toys.transitions(), strict=False)
    return Search(graph, SearchOptions(**{"beam": 1e3, "acoustic_scale": SCALE} | options))


def problem(seed, frames=6):
    random = np.random.default_rng(seed)
    arcs, finals = random_graph(random)
    loglikes = random.normal(-3, 2, (frames, 10)).astype(np.float32)
    wanted = best_by_words(arcs, finals, loglikes, SCALE)
    assume(wanted)
    return arcs, finals, loglikes, wanted


def assert_exact(lattice, wanted, beam):
    """Within the beam are just the wanted paths, and they use every arc. No sequence is twice."""
    limit = min(wanted.values())[0] + beam
    assume(all(abs(path[0] - limit) > 5e-3 for path in wanted.values()))
    paths = lattice_paths(lattice, SCALE)
    assert len({words for words, _, _ in paths}) == len(paths)
    inside = [each for each in paths if each[1][0] <= limit]
    assert {words for words, _, _ in inside} == {
        w for w, path in wanted.items() if path[0] <= limit
    }
    for words, path, _ in inside:
        assert_same_path(path, wanted[words])
    assert {a for _, _, taken in inside for a in taken} == set(range(lattice.num_arcs))
    assert all(path[0] > wanted[words][0] - 2e-3 for words, path, _ in paths)


@settings(max_examples=150)
@given(SEEDS, st.sampled_from([0.01, 1.0, 3.0, 50.0]), st.sampled_from([2, 3, 6000]))
def test_the_lattice_holds_exactly_the_word_sequences_within_its_beam(seed, beam, piece):
    arcs, finals, loglikes, wanted = problem(seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(decoding, "PIECE_FRAMES", piece)
        found = search(arcs, finals, lattice_beam=beam, delta=1e-5).run(
            [loglikes[:1], loglikes[1:]]
        )
    assert found.reached_final and found.lattice_beam == beam
    assert_exact(found.lattice, wanted, beam)


@given(SEEDS)
def test_a_state_level_lattice_determinises_and_prunes_to_the_same(seed):
    arcs, finals, loglikes, wanted = problem(seed, frames=4)
    raw = search(arcs, finals, lattice_beam=4, determinize_lattice=False).run([loglikes]).lattice
    assert max(len(arc[5]) for arc in raw.arcs()) == 1
    wide = _core.determinize(raw, SCALE, 4, 1e-5, 0, 0, 0, 0.5).lattice
    assert_exact(wide, wanted, 4)
    assert_exact(_core.prune(wide, SCALE, 1.5), wanted, 1.5)


@given(SEEDS)
def test_n_best_and_oracle_paths(seed):
    arcs, finals, loglikes, _ = problem(seed, frames=5)
    lattice = search(arcs, finals, lattice_beam=5).run([loglikes]).lattice
    paths = sorted(lattice_paths(lattice, SCALE), key=lambda each: each[1])
    best = [lattice_paths(each, SCALE)[0] for each in _core.best_paths(lattice, 1, SCALE, 7)]
    assert [each[1][0] for each in best] == pytest.approx([each[1][0] for each in paths[:7]])
    assert len({each[0] for each in best}) == len(best)
    reference = np.random.default_rng(seed).integers(1, 4, seed % 5).tolist()
    for free in ([], [2]):

        def errors(words, free=free):
            kept = ([word for word in each if word not in free] for each in (reference, words))
            return kaldiext.count_errors(*kept).errors

        ((words, path, _),) = lattice_paths(_core.oracle_path(lattice, reference, free), SCALE)
        assert errors(words) == min(errors(each[0]) for each in paths)
        assert (words, path) in [each[:2] for each in paths]


#: Word n costs n at first, and word 3 wins on the last frame.
FORK = [(0, n, 2 * n, n, n) for n in (1, 2, 3)] + [(n, n, 2 * n, 0, 0) for n in (1, 2, 3)]
FORK_SCORES = np.zeros((4, 10), np.float32)
FORK_SCORES[3, 2] = 20


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"beam": 2.1, "min_active": 0}, 3),
        ({"beam": 1.9, "min_active": 0}, 1),
        ({"beam": 0.1, "min_active": 3}, 3),
    ],
)
def test_the_beam_prunes_and_min_active_widens_it(options, word):
    found = search(FORK, {1: 0, 2: 0, 3: 0}, **options).run([FORK_SCORES])
    assert found.lattice.best_path(1, SCALE).words.tolist() == [word]


@pytest.mark.parametrize("active", [5, 400, 3000])
def test_max_active_keeps_about_that_many_states(active):
    """Each word has a state of its own, and they all lead to one state."""
    words = range(1, 5001)
    arcs = [(0, n, 1, n, n / 1000) for n in words] + [(n, 9999, 1, 0, 0) for n in words]
    found = search(arcs, {9999: 0}, max_active=active, lattice_beam=99).run([FORK_SCORES[:2]])
    kept = sorted(arc[2] for arc in found.lattice.arcs() if arc[2])
    assert kept == list(words[: len(kept)]) and active <= len(kept) <= 1 + 1.04 * active


def test_an_utterance_that_cannot_end_and_scores_that_cannot_be_used():
    chain, scores = [(0, 1, 1, 7, 0), (1, 2, 1, 0, 0)], np.zeros((3, 10), np.float32)
    lenient, strict = (search(chain, {2: 0}, allow_partial=each) for each in (True, False))
    found = lenient.run([scores[:1]])
    assert lenient.troubles(found) == [decoding.PARTIAL]
    assert found.lattice.best_path(1, 1).words.tolist() == [7]
    for blocks, message in (
        ([scores[:1]], "no final state"),
        ([scores], "long enough"),
        ([], "no frames"),
        ([scores[:2] + np.nan], "NaN or infinite"),
        ([scores[:2] - np.inf], "long enough"),
    ):
        with pytest.raises(_core.BadUtterance, match=message):
            strict.run(blocks)
    with pytest.raises(KaldiError, match="9 columns, but the model has 10"):
        strict.run([scores[:, :9]])
    assert strict.run([scores[:2]]).reached_final  # The failures left nothing behind.


@pytest.mark.parametrize("spread", [1.0, 0.0])
def test_determinisation_that_would_blow_up_narrows_its_beam(spread):
    """Track n allows any words but that the nth is 1, so a subset must hold the whole history."""
    random, size = np.random.default_rng(0), 14
    arcs = [Arc(2 * size * size, None)]
    for step, track in itertools.product(range(size), range(size)):
        source = step * size + track if step else 0
        target = (step + 1) * size + track if step + 1 < size else 2 * size * size
        for word in (1, 2)[: 1 if step == track else 2]:
            arcs.append(Arc(source, target, word, spread * random.uniform(0, 0.5), 0, [1]))
    lattice = kaldiext.Lattice(arcs).core
    whole = _core.determinize(lattice, 1, 10, 1e-3, 0, 0, 0, 0.5)
    small = _core.determinize(lattice, 1, 10, 1e-3, 30_000, 0, 0, 0.5)
    assert whole.beam == 10 and whole.lattice.num_states > 2000
    assert (small.beam < 2 or not spread) and small.lattice.num_states < 200
    assert small.lattice.best_path(1, 1).graph_cost == pytest.approx(
        lattice.best_path(1, 1).graph_cost
    )
    if spread:
        kept = _core.prune(whole.lattice, 1, small.beam - 1e-3)
        limit = lattice.best_path(1, 1).graph_cost + small.beam - 1e-3
        inside = {words for words, path, _ in lattice_paths(kept, 1) if path[0] < limit}
        assert inside <= {words for words, _, _ in lattice_paths(small.lattice, 1)}
    else:
        assert small.beam < 10


@given(SEEDS)
def test_cutting_arcs_at_words_keeps_the_paths(seed):
    lattice = toys.utterance(np.random.default_rng(seed), pieces=2)[0].core
    kinds = ["nonword", "begin", "internal", "end", "singleton"]
    lexicon = _core.Lexicon([0, *map(kinds.index, toys.PLACES.values())], {})
    cut, whole = _core.cut_at_words(toys.transitions(), lexicon, lattice, 0, 0, True, 0)
    before, after = (
        sorted((words, path[3], round(path[0], 3)) for words, path, _ in lattice_paths(each, 1))
        for each in (lattice, cut)
    )
    assert whole and [each[:2] for each in before] == [each[:2] for each in after]
    assert [each[2] for each in before] == pytest.approx([each[2] for each in after], abs=2e-3)
    for _, target, word, _, _, ids in cut.arcs():
        phones = [toys.phone_of(tid) for tid in ids if toys.starts_phone(tid)]
        assert phones == toys.WORDS[word] or (target is None and not ids)
