"""Graphs and alignment, against a graph that is written out by hand."""

import math
from dataclasses import replace
from pathlib import Path

import kaldifst
import numpy as np
import pytest
import toys
from hypothesis import given
from hypothesis import strategies as st
from support import DEMO
from toy_graphs import best_by_words, from_text, fst, fst_text, lattice_paths, tree

import kaldiext
from kaldiext import KaldiError, _core
from kaldiext.search.aligning import ViterbiOptions, align, align_in, frame_loglikes, search_graph
from kaldiext.search.decoding import Search, SearchOptions
from kaldiext.search.graphs import build_graph, read_fst

CONTEXTS = [(1, 0), (2, 1), (2, 0), (3, 1), (5, 2)]
#: Word, phones, and the cost of that pronunciation. Words 1 and 4 sound the same.
SPELLINGS = [(1, [2], 0), (4, [2], 0), (2, [3, 4], 0.2), (2, [3, 5, 4], 1.1), (3, [5, 4], 0)]
SILENCE, NO_SILENCE = -math.log(0.3), -math.log(0.7)
DISAMBIGUATORS = {1: 6, 4: 7}


def lexicon_arcs(disambiguate=False):
    """State 0 comes after a word and before its optional silence, and state 1 before a word."""
    arcs = [(0, 1, 1, 0, SILENCE), (0, 1, 0, 0, NO_SILENCE)]
    for n, (word, phones, cost) in enumerate(SPELLINGS, 1):
        phones = (
            [*phones, DISAMBIGUATORS[word]] if disambiguate and word in DISAMBIGUATORS else phones
        )
        states = [1, *range(10 * n, 10 * n + len(phones) - 1), 0]
        arcs += [
            (states[i], states[i + 1], phone, 0 if i else word, 0 if i else cost)
            for i, phone in enumerate(phones)
        ]
    return arcs


def by_hand(grammar, finals, loop_scale):
    """The lexicon's arcs for each of the grammar's states, with each phone's two HMM states."""
    arcs, step = [], 0.69 * loop_scale
    leave = -math.log(1 - math.exp(-0.69))
    forward = 0.69 - leave + loop_scale * leave
    for n, (a, b, phone, word, cost) in enumerate(lexicon_arcs()):
        for state in {arc[0] for arc in grammar} | set(finals):
            for _, after, _, _, more in (
                [arc for arc in grammar if (arc[0], arc[2]) == (state, word)]
                if word
                else [(0, state, 0, 0, 0)]
            ):
                source, target, first, second = (state, a), (after, b), (state, n, 0), (state, n, 1)
                if not phone:
                    arcs.append((source, target, 0, 0, cost))
                    continue
                loop = 4 * (phone - 1) + 1
                arcs += [
                    (source, first, loop + 1, word, cost + more + forward),
                    (first, first, loop, 0, step),
                    (first, second, loop + 3, 0, forward),
                    (second, second, loop + 2, 0, step),
                    (second, target, 0, 0, 0),
                ]
    arcs.sort(key=lambda arc: arc[0] != (0, 0))
    return arcs, {(state, 1): cost for state, cost in finals.items()}


@pytest.mark.parametrize("context", CONTEXTS)
def test_hclg_gives_each_sentence_its_cost(context, tmp_path):
    grammar = [
        (0, 1, 1, 1, 0.5),
        (0, 0, 4, 4, 1.5),
        (0, 1, 2, 2, 1),
        (1, 0, 3, 3, 0.3),
        (1, 1, 2, 2, 2),
    ]
    finals, transitions = {0: 0.7, 1: 0.1}, toys.transitions()
    parts = (
        fst(lexicon_arcs(True), {1: 0}),
        fst(grammar, finals),
        [6, 7],
        tree(*context),
        transitions,
    )
    graph = _core.SearchGraph(build_graph(*parts, tmp_path), transitions, strict=True)
    loglikes = np.random.default_rng(0).normal(-3, 2, (9, 10)).astype(np.float32)
    options = SearchOptions(beam=1e3, lattice_beam=1e3, acoustic_scale=1)
    found = {
        w: path for w, path, _ in lattice_paths(Search(graph, options).run([loglikes]).lattice, 1)
    }
    wanted = best_by_words(*by_hand(grammar, finals, 0.1), loglikes, 1)
    assert found.keys() == wanted.keys() and len(found) == 20
    for words, path in found.items():  # Minimisation rounds weights to 1/1024.
        assert (
            path[:3] == pytest.approx(wanted[words][:3], abs=0.01) and path[3] == wanted[words][3]
        )


def test_a_lexicon_without_disambiguation_is_refused(tmp_path):
    loop = fst([(0, 0, 1, 1, 0), (0, 0, 4, 4, 0)], {0: 0})
    with pytest.raises(KaldiError, match="cannot be determinised"):
        build_graph(fst(lexicon_arcs(), {1: 0}), loop, [], tree(), toys.transitions(), tmp_path)


@given(
    st.lists(st.integers(1, 4), max_size=3), st.sampled_from(CONTEXTS), st.booleans(), st.booleans()
)
def test_alignment_finds_the_best_pronunciations_and_silences(words, context, reorder, careful):
    random = np.random.default_rng(len(words))
    model, y = toys.model(random), random.normal(size=(37, 3)).astype(np.float32)
    lexicon = fst(lexicon_arcs(True), {1: 0})
    compiler = _core.TrainingGraphCompiler(tree(*context), model.transitions, lexicon, [6, 7])
    graph = compiler.compile(words, 0, 0, reorder)
    graph.add_transition_costs(model.transitions, 1, 0.4)
    options = ViterbiOptions(acoustic_scale=0.7, careful=careful)
    found, loglikes = align(graph, model, y, options), model.loglikes(y)
    chain = [(i, i + 1, word, word, 0) for i, word in enumerate(words)]
    cost, _, acoustic, ids = best_by_words(*by_hand(chain, {len(words): 0}, 0.4), loglikes, 0.7)[
        tuple(words)
    ]
    assert (found.cost, -frame_loglikes(model, y, found.ids).sum()) == pytest.approx(
        (cost, acoustic), abs=1e-3
    )
    assert found.words.tolist() == words and toys.pdf_of(found.ids).tolist() == list(
        map(toys.pdf_of, ids)
    )
    assert (tuple(found.ids) == ids) == reorder
    graph = search_graph(compiler, words, model.transitions)
    whole = align_in(graph, model, y, replace(options, self_loop_scale=0.4))
    assert whole.cost == pytest.approx(cost, abs=1e-3) and tuple(whole.ids) == ids


def test_a_long_alignment_and_one_that_cannot_fit():
    random = np.random.default_rng(0)
    model = kaldiext.AcousticModel(
        toys.transitions(),
        kaldiext.DiagGmm(np.ones(10), 9 * np.eye(10), np.ones((10, 10)), range(11)),
    )
    words = random.choice([1, 3], 2500).tolist()
    states = [(p, s) for word in words for p in {1: [2], 3: [5, 4]}[word] for s in (0, 1)]
    ids = np.concatenate([toys.state_ids(*state, random.integers(1, 9)) for state in states])
    compiler = _core.TrainingGraphCompiler(
        tree(), model.transitions, fst(lexicon_arcs(), {1: 0}), []
    )
    y, graph = toys.sample(random, model.gmm, ids), compiler.compile(words, 1, 1, True)
    assert np.array_equal(align(graph, model, y, ViterbiOptions(beam=20)).ids, ids)
    with pytest.raises(_core.BadUtterance, match=r"100 frames do not align .* beam of 30"):
        align(graph, model, y[:100], ViterbiOptions(beam=20, retry_beam=30))
    with pytest.raises(_core.BadUtterance, match="word 9 has no pronunciation"):
        compiler.compile([1, 9], 1, 1, True)


def test_fst_files_pass_both_ways_between_us_and_openfst(tmp_path):
    source = DEMO / "data/lang/L_disambig.fst"
    wanted = kaldifst.StdVectorFst.read(str(source))
    read_fst(source).write(tmp_path / "vector", constant=False)
    read_fst(source).write(tmp_path / "const", constant=True)
    assert kaldifst.StdVectorFst.read(str(tmp_path / "vector")).to_str() == wanted.to_str()
    constant = kaldifst.StdConstFst.read(str(tmp_path / "const"))
    assert kaldifst.StdVectorFst(constant).to_str() == wanted.to_str()
    symbols = kaldifst.SymbolTable()
    symbols.add_symbol("<eps>", 0)
    wanted.input_symbols = wanted.output_symbols = symbols
    kaldifst.StdConstFst(wanted).write(str(tmp_path / "theirs"))
    read_fst(tmp_path / "theirs").write(tmp_path / "again", constant=False)
    assert (tmp_path / "again").read_bytes() == (tmp_path / "vector").read_bytes()


def test_kaldis_tree_is_written_back_byte_for_byte(tmp_path):
    source = DEMO / "exp/tri2/tree"
    _core.Tree(source).write(tmp_path / "text", binary=False)
    _core.Tree(tmp_path / "text").write(tmp_path / "binary", binary=True)
    assert (tmp_path / "binary").read_bytes() == source.read_bytes()


@pytest.mark.parametrize(
    ("name", "read"), [("data/lang/L.fst", read_fst), ("exp/tri2/tree", _core.Tree)]
)
def test_a_cut_or_foreign_file_is_refused_by_name(name, read, tmp_path):
    whole, path = (DEMO / name).read_bytes(), tmp_path / "cut"
    for data in [whole[:size] for size in range(0, len(whole) - 1, 37)] + [
        (DEMO / "exp/tri2/final.mdl").read_bytes()
    ]:
        path.write_bytes(data)
        with pytest.raises(KaldiError, match=f"^{path}: "):
            read(Path(path))


def test_hostile_graphs_and_trees_are_refused():
    def searchable(arcs, finals):
        return _core.SearchGraph(fst(arcs, finals), toys.transitions(), strict=True)

    for action, message in (
        (lambda: from_text(fst_text([(0, 1, 1, 1, "nan")], {})), "weight of nan"),
        (lambda: from_text(fst_text([(0, 1, -1, 1, 0)], {})), "negative label"),
        (lambda: searchable([(0, 1, 0, 1, 0), (1, 0, 0, 0, 0)], {1: 0}), "cycle"),
        (lambda: searchable([(0, 1, 21, 1, 0)], {1: 0}), "only 20"),
        (lambda: searchable([(0, 1, 2, 1, 0), (1, 2, 8, 0, 0)], {2: 0}), "do not allow"),
        (lambda: searchable([], {}), "empty"),
        (
            lambda: from_text("ContextDependency 1 0 ToPdf " + "TE 0 1 ( " * 9999, _core.Tree),
            "deep",
        ),
        (lambda: from_text("ContextDependency 3 1 ToPdf TE 3 0 ( )", _core.Tree), "place 3"),
    ):
        with pytest.raises(KaldiError, match=message):
            action()
