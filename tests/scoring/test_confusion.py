"""Confusion networks, and what is built on them."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import reference
import toys
from hypothesis import given
from hypothesis import strategies as st
from support import TEST, TRAIN, cli, wer, with_model

import kaldiext
from kaldiext import Arc, Lattice, _core
from kaldiext.scoring.confusion import decode_words


def sentences(probabilities):
    arcs, fresh = [Arc(1, None)], itertools.count(2)
    for words, probability in probabilities.items():
        states = [0, *(next(fresh) for _ in words[1:]), 1]
        arcs += [
            Arc(states[i], states[i + 1], word, -np.log(probability) * (i == 0))
            for i, word in enumerate(words)
        ]
    return _core.WordLattice(Lattice(arcs).core, None, None)


def test_the_least_risk_is_not_the_best_path():
    lattice = sentences({(1, 2, 3): 0.4, (1, 4, 5): 0.3, (1, 4, 6): 0.3})
    least, best = (decode_words([(lattice, 1)], 10, minimise) for minimise in (True, False))
    assert [(w.word, round(w.confidence, 6)) for w in least] == [(1, 1.0), (4, 0.6), (3, 0.4)]
    assert [(w.word, round(w.confidence, 6)) for w in best] == [(1, 1.0), (2, 0.4), (3, 0.4)]
    assert _core.confusion_network([(lattice, 1)], 0.1, True)[1] == pytest.approx(1.0, abs=1e-4)


def test_systems_vote_by_their_weights():
    a, b = sentences({(1, 2): 0.9, (1,): 0.1}), sentences({(1, 2): 0.2, (1,): 0.8})
    assert [w.confidence for w in decode_words([(a, 1), (b, 1)], 10)] == pytest.approx([1, 0.55])
    assert [w.word for w in decode_words([(a, 1), (b, 3)], 10)] == [1]


@given(st.integers(0, 2**32))
def test_bins_sum_to_one_the_risk_bounds_the_errors_and_times_are_the_words(seed):
    lattice = toys.utterance(np.random.default_rng(seed))[0]
    timed = _core.WordLattice(
        lattice.core,
        toys.transitions(),
        _core.Lexicon([], {w: [p] for w, p in toys.WORDS.items()}),
    )
    bins, risk = _core.confusion_network([(timed, 1)], 0.5, True)
    np.testing.assert_allclose(
        [sum(entry[1] for entry in entries) for entries in bins], 1, atol=1e-9
    )
    every, found = reference.paths(lattice), [entries[0][0] for entries in bins if entries[0][0]]
    shares = np.exp([-graph - 0.5 * acoustic for _, _, graph, acoustic in every])
    assert (
        risk
        >= shares
        @ [kaldiext.count_errors(words, found).errors for _, words, _, _ in every]
        / shares.sum()
        - 1e-9
    )
    ids, labels, *_ = every[0]
    single = Lattice(
        [
            *(Arc(i, i + 1, word) for i, word in enumerate(labels)),
            Arc(len(labels), None, 0, 0, 0, ids),
        ]
    )
    timed = _core.WordLattice(
        single.core, toys.transitions(), _core.Lexicon([0, 0, 4, 1, 3, 2], {})
    )
    assert [word[:3] for word in decode_words([(timed, 1)], 10)] == [
        unit for unit in reference.words(ids, labels) if unit[0]
    ]


def test_ctm_confidences_tell_right_words_from_wrong(demo, tmp_path):
    folder = with_model(tmp_path / "ml") / "decode"
    result = kaldiext.rescore(*TEST, folder, kaldiext.RescoreOptions(mbr=True, ctm=True, cer=True))
    assert abs(result.wer - 13.74) < 1 and (folder / "cer_10").read_text().startswith("%CER")
    rows = [line.split() for line in (folder / "scoring/best.ctm").read_text().splitlines()]
    text = dict(kaldiext.read_table("ark:data/test/text", "text"))
    right, wrong = (
        [float(row[5]) for row in rows if (row[4] in text[row[0]]) == wanted]
        for wanted in (True, False)
    )
    assert np.mean(right) > np.mean(wrong) + 0.1
    for a, b in itertools.pairwise(rows):
        assert a[0] != b[0] or float(a[2]) + float(a[3]) <= float(b[2]) + 0.011


def test_combining_a_system_with_itself_is_its_own_mbr_decode(demo, tmp_path):
    folder = with_model(tmp_path / "ml")
    own = wer(folder, mbr=True, min_lmwt=12, max_lmwt=12)
    words = (
        "score_combine",
        "--min-lmwt=12",
        "--max-lmwt=12",
        "--ctm=true",
        "--lat-weights=1:3",
        *TEST[:2],
    )
    assert (
        f"%WER {own:.2f}"
        in cli(*words, folder / "decode", folder / "decode", tmp_path / "both").stdout
    )
    assert len((tmp_path / "both/scoring/best.ctm").read_text().splitlines()) > 1000


def test_confident_hypotheses_are_better_and_can_be_trained_on(demo, tmp_path):
    data, ali = tmp_path / "data", tmp_path / "ali"
    options = kaldiext.SelectConfidentOptions(
        threshold=0.97, add_data=TRAIN[0], add_ali=TRAIN[2], add_lats="exp/tri2_denlats"
    )
    kept = kaldiext.select_confident(*TEST, data, ali, options)
    truth, labels = (
        dict(kaldiext.read_table(Path(folder, "text"), "text")) for folder in (TEST[0], data)
    )
    counts = [kaldiext.count_errors(truth[key], labels[key]) for key in kept]
    assert (
        20 < len(kept) < len(truth)
        and sum(c.errors for c in counts) / sum(c.words for c in counts) < 0.1
    )
    assert len(labels) == len(kept) + 720
    result = cli("train_mpe", "--num-iters=1", data, "data/lang", ali, ali, tmp_path / "mpe")
    assert "skipped" not in result.stderr
