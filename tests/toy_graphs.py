"""Graphs over the toy system that are small enough to enumerate, and the enumeration."""

import math
import tempfile

import numpy as np
import toys

from kaldiext import _core
from kaldiext.search.graphs import read_fst


def from_text(text, read=read_fst):
    with tempfile.NamedTemporaryFile("w") as file:
        print(text, file=file, flush=True)
        return read(file.name)


def fst_text(arcs, finals):
    """Arcs are (from, to, input, output, weight). The first arc leaves the start state."""
    return "\n" + "".join(" ".join(map(str, line)) + "\n" for line in [*arcs, *finals.items()])


def fst(arcs, finals):
    return from_text(fst_text(arcs, finals))


def tree(width=1, centre=0):
    """It ignores the context, so every width gives the same pdfs."""
    phones = " ".join(f"TE -1 2 ( CE {2 * p} CE {2 * p + 1} )" for p in range(5))
    table = f"TE {centre} 6 ( NULL {phones} )"
    return from_text(
        f"ContextDependency {width} {centre} ToPdf {table} EndContextDependency", _core.Tree
    )


def random_graph(random, states=5, words=3):
    """With loops, parallel arcs, negative weights, and chains of epsilons that may hold words."""

    def weight():
        return round(float(random.uniform(-0.5, 2)), 3)

    def word():
        return int(random.integers(1, words + 1)) if random.random() < 0.35 else 0

    arcs = [
        (state, int(to), int(random.integers(1, 21)), word(), weight())
        for state in range(states)
        for to in random.integers(states, size=random.integers(1, 4))
    ]
    ranks = random.permutation(states)
    for a, b in random.integers(states, size=(4, 2)):
        if ranks[a] < ranks[b]:
            arcs.append((int(a), int(b), 0, word(), weight()))
    return arcs, {int(state): weight() for state in random.integers(states, size=2)}


def best_by_words(arcs, finals, loglikes, scale):
    """For each word sequence, its best path's (cost, graph cost, acoustic cost, ids)."""

    def keep(table, key, path):
        if path < table.get(key, (math.inf,)):
            table[key] = path
            return True

    def follow(table, target, frame):
        changed = False
        for (state, words), (cost, graph, acoustic, ids) in list(table.items()):
            for source, to, tid, word, weight in arcs:
                if source == state and bool(tid) == (frame is not None):
                    score = -float(frame[toys.pdf_of(tid)]) if tid else 0.0
                    path = cost + weight + scale * score, graph + weight, acoustic + score
                    key = to, (*words, word) if word else words
                    changed |= bool(keep(target, key, (*path, (*ids, tid) if tid else ids)))
        return changed

    table = {(arcs[0][0], ()): (0.0, 0.0, 0.0, ())}
    for frame in [*loglikes, None]:
        while follow(table, table, None):
            pass
        if frame is not None:
            follow(table, table := {}, frame)
    best = {}
    for (state, words), (cost, graph, *rest) in table.items():
        if state in finals:
            keep(best, words, (cost + finals[state], graph + finals[state], *rest))
    return best


def lattice_paths(lattice, scale):
    """Every path of a kaldiext._core.Lattice, as (words, (cost, graph, acoustic, ids), arcs)."""
    arcs = lattice.arcs()

    def walk(state, taken):
        if state is None:
            chosen = [arcs[a] for a in taken]
            graph, acoustic = (sum(arc[i] for arc in chosen) for i in (3, 4))
            ids = tuple(tid for arc in chosen for tid in arc[5])
            words = tuple(arc[2] for arc in chosen if arc[2])
            yield words, (graph + scale * acoustic, graph, acoustic, ids), taken
        for a, arc in enumerate(arcs):
            if arc[0] == state:
                yield from walk(arc[1], (*taken, a))

    return list(walk(lattice.start, ()))


def assert_same_path(found, wanted):
    np.testing.assert_allclose(found[:3], wanted[:3], atol=2e-3)
    # Two arcs may differ only in an id of the same pdf, and then a path's order of them is a tie.
    assert [toys.pdf_of(tid) for tid in found[3]] == [toys.pdf_of(tid) for tid in wanted[3]]
