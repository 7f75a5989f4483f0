"""The vectorised paths, on each instruction set of this machine, against plain NumPy."""

import numpy as np
import pytest
import reference
import toys
from support import cli, refused

from kaldiext import DiagGmm, Fmpe, _core
from kaldiext.features.transform import Frames
from kaldiext.fmpe.selection import Selector
from kaldiext.fmpe.transform import KALDI_CONTEXTS, SEVEN_CONTEXTS, feature_cholesky
from kaldiext.models.stats import GmmStats

pytestmark = pytest.mark.usefixtures("instruction_set")


@pytest.mark.parametrize("dim", [1, 13, 39, 40, 60])
@pytest.mark.parametrize("flagged", [False, True])
def test_scores_statistics_and_gradients(dim, flagged):
    random = np.random.default_rng(dim)
    gmm = toys.gmm(random, dim, sizes=(1, 7, 8, 9, 17, 33, 2, 2, 2, 50))
    ids, y = (
        random.integers(1, 21, 700, dtype=np.int32),
        random.normal(size=(700, dim)).astype(np.float32),
    )
    np.testing.assert_allclose(gmm.loglikes(y), reference.pdf_loglikes(gmm, y), rtol=1e-5)
    pairs, pair_of_frame = _core.group_pairs(
        toys.transitions(), np.arange(701, dtype=np.int32), ids
    )
    by_frame, weights = (
        random.normal(size=700) * random.integers(2, size=700),
        np.empty(700, np.float32),
    )
    weights[pair_of_frame] = by_frame
    flags = random.integers(3, size=700, dtype=np.int32) if flagged else None
    scored = flags != 0 if flagged else np.ones(700)
    (scores, phi), stats = gmm.score(pairs, y, flags), GmmStats.zeros(gmm)
    aligned = reference.pdf_loglikes(gmm, y)[np.arange(700), toys.pdf_of(ids)]
    np.testing.assert_allclose(scores.loglikes[pair_of_frame], scored * aligned, rtol=1e-5)
    stats.add(scores, weights, phi)
    gamma = (scored * by_frame)[:, None] * reference.occupancies(gmm, y, toys.pdf_of(ids))
    np.testing.assert_allclose(stats.occupancy, gamma.sum(axis=0), atol=5e-4)
    np.testing.assert_allclose(stats.sums, gamma.T @ np.hstack([y, y * y]), atol=2e-3)
    wanted = gamma @ (gmm.means / gmm.variances) - y * (gamma @ (1 / gmm.variances))
    np.testing.assert_allclose(
        gmm.backpropagate(scores, weights, gmm.parameters, y), wanted, atol=5e-4
    )


@pytest.mark.parametrize("dim", [3, 39, 40])
def test_ml_statistics_in_one_go(dim):
    random = np.random.default_rng(dim)
    gmm = toys.gmm(random, dim, sizes=(1, 7, 8, 9, 17, 33, 2, 2, 2, 50))
    ids, y = random.integers(1, 21, 700, np.int32), random.standard_normal((700, dim), np.float32)
    pairs = _core.group_pairs(toys.transitions(), np.arange(701, dtype=np.int32), ids).pairs
    stats, pdfs = GmmStats.zeros(gmm), toys.pdf_of(ids)
    total = gmm.scorer.accumulate(pairs, y, stats.occupancy, stats.sums)
    assert total == pytest.approx(reference.pdf_loglikes(gmm, y)[np.arange(700), pdfs].sum())
    gamma = reference.occupancies(gmm, y, pdfs)
    np.testing.assert_allclose(stats.occupancy, gamma.sum(axis=0), atol=5e-4)
    np.testing.assert_allclose(stats.sums, gamma.T @ np.hstack([y, y * y]), atol=2e-3)


@pytest.mark.parametrize("contexts", [KALDI_CONTEXTS, SEVEN_CONTEXTS, "3,-1.0"])
@pytest.mark.parametrize(("dim", "offsets"), [(5, True), (39, True), (40, True), (40, False)])
def test_projection_and_the_parts_of_its_gradient(dim, offsets, contexts):
    random = np.random.default_rng(dim)
    ubm = toys.gmm(random, dim, sizes=[3])
    fmpe = Fmpe.design(Selector(ubm), contexts, 5.0, feature_cholesky(ubm), offsets, 0)
    fmpe = fmpe.replaced(projection=random.normal(0, 0.1, fmpe.projection.shape).astype(np.float32))
    frames = Frames.join([random.normal(size=(length, dim)) for length in (1, 110, 4)])
    utterances, gradient = (
        frames.split(frames.x),
        random.normal(size=frames.x.shape).astype(np.float32),
    )
    gradient[10:35] = gradient[36:60] = gradient[95:111] = 0  # Frames amid these are skipped.
    wanted = np.concatenate([reference.fmpe_features(fmpe, x) for x in utterances])
    np.testing.assert_allclose(fmpe.forward(frames), wanted, atol=3e-4)

    h = np.concatenate([reference.high_dimensional(fmpe, x) for x in utterances])
    dz = np.concatenate(
        [
            np.hstack([m.T @ d @ fmpe.scale for m in reference.context_matrices(fmpe, len(d))])
            for d in frames.split(gradient)
        ]
    )
    terms = h[:, :, None] * dz[:, None, :]
    positive, negative = np.maximum(terms, 0).sum(axis=0), np.maximum(-terms, 0).sum(axis=0)
    effective, occupancy = fmpe.new_stats("effective"), fmpe.new_stats("occupancy")
    for stats in (effective, occupancy):
        fmpe.accumulate_gradient(frames, gradient, stats)
        np.testing.assert_allclose(stats.gradient, positive - negative, atol=3e-3)
        np.testing.assert_allclose(stats.magnitude, positive + negative, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(effective.squares, (terms**2).sum(axis=0), rtol=2e-4, atol=1e-4)
    np.testing.assert_allclose(occupancy.counts, abs(h).sum(axis=0), rtol=1e-4)


def test_trained_contexts_start_as_the_fixed_ones():
    random = np.random.default_rng(0)
    ubm, x = toys.gmm(random, 40, sizes=[3]), random.normal(size=(90, 40))
    fixed, trained = (
        Fmpe.design(Selector(ubm), KALDI_CONTEXTS, 5.0, np.eye(40), True, reach)
        for reach in (0, 40)
    )
    projection = random.normal(0, 0.1, fixed.projection.shape).astype(np.float32)
    assert trained.context_weights.size == 9 * 40 * 81
    np.testing.assert_allclose(
        trained.replaced(projection=projection).apply(x),
        fixed.replaced(projection=projection).apply(x),
        atol=1e-4,
    )


def test_two_level_selection_is_exact_when_it_searches_everything_and_close_otherwise():
    random = np.random.default_rng(0)
    means = np.repeat(random.normal(0, 4, (40, 8)), 25, axis=0) + random.normal(size=(1000, 8))
    ubm = DiagGmm(np.full(1000, 1e-3), means, np.ones_like(means))
    x = (means[::2] + random.normal(size=(500, 8))).astype(np.float32)
    for searched, least in ((40, 1.0), (4, 0.97)):
        selector, _ = Selector.two_level(ubm, 3, 40, searched)
        found, posteriors = selector.compute(x)
        each = reference.gaussian_loglikes(
            selector.ubm.weights, selector.ubm.means, selector.ubm.variances, x
        )
        assert (found == np.argsort(-each, axis=1)[:, :3]).mean() >= least
        np.testing.assert_allclose(posteriors.sum(axis=1), 1, atol=1e-6)


def test_the_environment_chooses_the_instruction_set(instruction_set, small, monkeypatch):
    words = (
        "train_mpe",
        "--num-iters=1",
        "data/train",
        "data/lang",
        "exp/tri2_ali",
        "exp/tri2_denlats",
        "out",
    )
    monkeypatch.setenv("KALDIEXT_ISA", instruction_set)
    cli(*words)
    assert f"({instruction_set})" in (small / "out/log/train_mpe.log").read_text()
    monkeypatch.setenv("KALDIEXT_ISA", "mmx")
    assert "no instruction set 'mmx'" in refused(*words)
