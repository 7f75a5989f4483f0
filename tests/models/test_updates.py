"""Model and transform updates against their definitions."""

import numpy as np
import pytest
import toys
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from kaldiext import DiagGmm
from kaldiext.fmpe import update as fmpe_update
from kaldiext.fmpe.stats import FmpeStats
from kaldiext.models import ebw, sizing
from kaldiext.models.clustering import cluster_labels, cluster_model, split_gaussians
from kaldiext.models.ml import map_update, ml_update, rescale
from kaldiext.models.stats import GmmStats

seeds = st.integers(0, 2**32)


def stats_of(gmm, counts):
    """Of data drawn exactly from the model."""
    return GmmStats(gmm.offsets, counts, counts[:, None] * ebw.model_stats(gmm).sums)


def random_stats(random):
    return stats_of(toys.gmm(random), random.uniform(11, 80, 26))


def auxiliary(stats, means, variances):
    first, second = stats.halves()
    count = stats.occupancy[:, None]
    return (
        -(
            count * np.log(variances) + (second - 2 * means * first + count * means**2) / variances
        ).sum()
        / 2
    )


@given(seeds, st.booleans())
def test_ebw_is_the_tutorials_update_and_raises_its_auxiliary_function(seed, exact):
    random = np.random.default_rng(seed)
    gmm, num, den = toys.gmm(random), random_stats(random), random_stats(random)
    update, signed = ebw.update_gaussians(gmm, num, den, e=1.5, exact_d=exact), num.plus(-1, den)
    assert (update.variances > 0).all()
    # D follows from how far the first dimension of each mean moved.
    d = (signed.sums[:, 0] - signed.occupancy * update.means[:, 0]) / (update.means - gmm.means)[
        :, 0
    ]
    assert (d >= 1.5 * den.occupancy * (1 - 1e-6)).all()
    smoothed = signed.plus(d, ebw.model_stats(gmm))
    np.testing.assert_allclose(
        smoothed.moments(), [update.means, update.variances], rtol=1e-5, atol=1e-6
    )
    gain = auxiliary(smoothed, update.means, update.variances) - auxiliary(
        smoothed, gmm.means, gmm.variances
    )
    assert gain > 0 and update.improvement == pytest.approx(gain, rel=1e-5)


@given(seeds)
def test_the_smallest_safe_d_is_where_a_variance_reaches_zero(seed):
    random = np.random.default_rng(seed)
    gmm, signed = toys.gmm(random), random_stats(random).plus(-1, random_stats(random))
    (first, second), count, means = signed.halves(), signed.occupancy[:, None], gmm.means
    d = ebw.smallest_safe_d(
        signed.occupancy,
        first - count * means,
        second - 2 * means * first + count * means**2,
        gmm.variances,
    )
    lowest = [
        signed.plus(d + extra, ebw.model_stats(gmm)).moments()[1].min(axis=1) for extra in (0, 0.01)
    ]
    np.testing.assert_allclose(lowest[0], 0, atol=1e-5)
    assert (lowest[1] > 0).all()


def test_smoothing_to_the_model_is_ismoothing_with_its_statistics():
    random = np.random.default_rng(0)
    gmm, num, den = toys.gmm(random), random_stats(random), random_stats(random)
    a, b = (
        ebw.update_gaussians(gmm, num, den, prior_frames=50),
        ebw.update_gaussians(gmm, ebw.ismooth(num, ebw.model_stats(gmm), 50), den),
    )
    np.testing.assert_allclose([a.means, a.variances], [b.means, b.variances], rtol=1e-8)


def test_a_gaussian_with_no_data_stays_as_it_is():
    gmm = toys.gmm(np.random.default_rng(0))
    empty = GmmStats.zeros(gmm)
    update = ebw.update_gaussians(gmm, empty, empty)
    np.testing.assert_array_equal([update.means, update.variances], [gmm.means, gmm.variances])
    np.testing.assert_allclose(
        ebw.update_weights(gmm.weights, gmm.offsets, empty.occupancy, empty.occupancy)[0],
        gmm.weights,
    )
    for new in (ml_update(gmm, empty), rescale(gmm, empty, empty), map_update(gmm, empty, 10)):
        np.testing.assert_allclose(
            [new.means, new.variances], [gmm.means, gmm.variances], rtol=1e-5
        )


def test_weights_maximise_their_auxiliary_function():
    old, num, den = np.array([0.2, 0.3, 0.5]), np.array([30.0, 10, 25]), np.array([5.0, 20, 30])
    weights, gain = ebw.update_weights(old, np.array([0, 3]), num, den)

    def loss(logits):
        w = np.exp(logits) / np.exp(logits).sum()
        return -(num @ np.log(w) - den @ (w / old))

    best = minimize(loss, np.log(old))
    np.testing.assert_allclose(weights, np.exp(best.x) / np.exp(best.x).sum(), atol=1e-4)
    assert gain == pytest.approx(loss(np.log(old)) - best.fun, rel=1e-5)


def test_the_variance_floor_is_each_dimensions_percentile():
    variances = np.column_stack([np.arange(1.0, 12), np.arange(110.0, 0, -10)])
    np.testing.assert_allclose(ebw.floor_variances(variances, 20).min(axis=0), [3, 30])


def test_ml_and_map_recover_known_parameters_and_rescaling_follows_an_affine_change():
    random = np.random.default_rng(0)
    start, truth = toys.gmm(random), toys.gmm(random)
    stats = stats_of(truth, 1e7 * truth.weights.astype(float))
    for new in (ml_update(start, stats), map_update(start, stats, 10)):
        for name in ("weights", "means", "variances"):
            np.testing.assert_allclose(getattr(new, name), getattr(truth, name), atol=1e-3)
    halfway = map_update(start, stats_of(truth, np.full(26, 10.0)), 10)
    np.testing.assert_allclose(halfway.means, (start.means + truth.means) / 2, atol=1e-6)
    moved = DiagGmm(truth.weights, truth.means + 3, 4 * truth.variances, truth.offsets)
    followed = rescale(start, stats, stats_of(moved, stats.occupancy))
    np.testing.assert_allclose(
        [followed.means, followed.variances], [start.means + 3, 4 * start.variances], rtol=1e-4
    )


@given(seeds, st.sampled_from(["m", "v", "mv"]))
def test_map_raises_its_auxiliary_function(seed, flags):
    random = np.random.default_rng(seed)
    gmm, stats = toys.gmm(random), random_stats(random)
    with_prior, new = stats.plus(20, ebw.model_stats(gmm)), map_update(gmm, stats, 20, flags)
    assert auxiliary(with_prior, new.means, new.variances) > auxiliary(
        with_prior, gmm.means, gmm.variances
    )


def fmpe_stats(terms):
    return FmpeStats(
        terms.sum(axis=0), abs(terms).sum(axis=0), np.zeros((8, 1)), (terms**2).sum(axis=0)
    )


def test_the_projection_step_is_the_papers_with_both_counts():
    random = np.random.default_rng(0)
    terms, old = (
        random.normal(size=(30, 5, 4)).astype(np.float32),
        random.normal(size=(5, 4)).astype(np.float32),
    )
    stats, counts = fmpe_stats(terms), random.uniform(1, 30, 5)
    p, n = np.maximum(terms, 0).sum(axis=0), np.maximum(-terms, 0).sum(axis=0)
    for count, stats.counts in (
        ((p + n) ** 2 / (terms**2).sum(axis=0), np.zeros(0)),
        (counts[:, None], counts),
    ):
        padding = 0.5 * 100 * (p + n) / count
        wanted = old + (p - n) / (1.44 * (p + padding + n + padding))
        change = fmpe_update.step(old, stats, 1 / 1.44, tau=100)
        np.testing.assert_allclose(change.new, wanted, atol=1e-6)
        assert change.improvement == pytest.approx(((wanted - old) * (p - n)).sum(), rel=1e-4)


@given(seeds)
def test_sign_changes_are_limited_in_every_row_and_column(seed):
    random = np.random.default_rng(seed)
    old, stats = (
        random.normal(0, 0.1, (60, 40)).astype(np.float32),
        fmpe_stats(random.normal(size=(9, 60, 40)).astype(np.float32)),
    )
    free = fmpe_update.step(old, stats, 0.5)
    limited = fmpe_update.limit_sign_changes(old, free, stats, 0.1)
    flipped = limited.new * old < 0
    assert free.sign_changes > 0.2 and 0.03 < limited.sign_changes <= 0.1
    assert max(flipped.mean(axis=0).max(), flipped.mean(axis=1).max()) <= 0.1
    assert 0 < limited.improvement < free.improvement


def test_data_learning_matches_the_papers_example_and_a_simulation():
    assert fmpe_update.data_learning(1, 0.37, 0.2) == pytest.approx(0.21, abs=0.005)
    terms = (
        np.random.default_rng(0).normal(0.1, 1, (100, 200, 200)).astype(np.float32)
    )  # l v = l B k^2
    whole, part = (
        fmpe_update.step(np.zeros((200, 200), np.float32), fmpe_stats(t), 1).improvement
        for t in (terms, terms[:20])
    )
    assert fmpe_update.data_learning(whole, part, 0.2) == pytest.approx(0.5, abs=0.03)


def test_clustering_finds_separate_groups_and_fills_every_cluster():
    random = np.random.default_rng(0)
    means = np.repeat([[-20.0], [20.0]], 50, axis=0) + random.normal(size=(100, 1))
    merged = cluster_model(DiagGmm(np.full(100, 0.01), means, np.ones_like(means)), np.ones(1), 2)
    np.testing.assert_allclose(
        np.sort(merged.means[:, 0]), [means[:50].mean(), means[50:].mean()], rtol=1e-5
    )
    many = random.normal(size=(6000, 2))
    assert len(np.unique(cluster_labels(many, np.ones_like(many), np.ones(6000), 3000))) == 3000


def test_splitting_and_collapsing_keep_each_mixtures_mean():
    gmm = toys.gmm(np.random.default_rng(0))
    split = split_gaussians(gmm, np.full(10, 11))
    assert set(np.diff(split.offsets)) == {11}
    np.testing.assert_allclose(sizing.collapse(split).means, sizing.collapse(gmm).means, atol=1e-5)


def test_sizes_follow_the_power_of_the_count_within_their_limits():
    counts = np.array([32.0, 1024, 32768, 32768])
    np.testing.assert_array_equal(
        sizing.allocate(counts**0.2, 47, np.array([99, 99, 99, 5])), [6, 12, 24, 5]
    )
