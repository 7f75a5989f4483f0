"""ML re-estimation with mixing up."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from kaldiext import DiagGmm, _core
from kaldiext.models.mixing import Growth, reestimate, split_targets
from kaldiext.models.ml import FLOORS, Floors
from kaldiext.models.stats import GmmStats


@given(st.lists(st.integers(0, 900), min_size=1, max_size=9), st.integers(0, 99), st.floats(0, 1))
def test_targets_are_those_of_adding_one_gaussian_at_a_time(counts, total, power):
    counts, sizes = np.array(counts, float), np.ones(len(counts), int)
    while sizes.sum() < total and (room := (sizes + 1) * 20 < counts).any():
        sizes[np.argmax(room * counts**power / sizes)] += 1
    found = split_targets(counts, total, power)
    assert found.sum() == sizes.sum()
    if (
        len(set(counts)) == len(counts) and 0.01 < power < 0.99 and power != 0.5
    ):  # Else they may tie.
        assert found.tolist() == sizes.tolist()


def gather(gmm, pdfs, y):
    pairs = _core.Pairs(
        np.searchsorted(pdfs, np.arange(gmm.num_pdfs + 1)), np.arange(len(y)), len(y)
    )
    (scores, phi), stats = gmm.score(pairs, y), GmmStats.zeros(gmm)
    stats.add(scores, np.ones(len(y)), phi)
    return stats, scores.loglikes.mean(dtype=float)


@given(st.integers(0, 9999))
def test_the_likelihood_does_not_fall_under_em(seed):
    random = np.random.default_rng(seed)
    pdfs = np.sort(random.integers(0, 3, 900))  # The fourth has no data.
    y = (random.normal(size=(900, 2)) + 3 * random.integers(0, 3, (900, 2))).astype(np.float32)
    gmm, values = DiagGmm(np.ones(4), np.zeros((4, 2)), np.ones((4, 2)), np.arange(5)), []
    for i in range(12):
        stats, value = gather(gmm, pdfs, y)
        values.append(value)
        gmm = reestimate(gmm, stats, Floors(occupancy=0), Growth(min(4 + 3 * i, 13), 0.25, i))
    assert np.diff(values).min() > -1e-4 and values[-1] > values[0]
    assert gmm.num_gaussians == 13 and np.diff(gmm.offsets)[3] == 1
    np.testing.assert_allclose(np.add.reduceat(gmm.weights, gmm.offsets[:-1]), 1, 1e-6)


def test_a_gaussian_with_few_frames_goes_unless_it_is_the_last():
    y = np.random.default_rng(0).normal(size=(33, 1)).astype(np.float32)
    gmm = DiagGmm([0.5, 0.5, 0.4, 0.6], [[99], [0], [7], [5]], np.ones((4, 1)), [0, 2, 4])
    stats, _ = gather(gmm, np.repeat([0, 1], [30, 3]), y)
    found = reestimate(gmm, stats, FLOORS, Growth(0, 0.25, 0))
    assert found.weights.tolist() == [1, 1]
    np.testing.assert_allclose(found.means[:, 0], [y[:30].mean(), 5], 1e-5)
    np.testing.assert_allclose(found.variances[:, 0], [y[:30].var(), 1], 1e-5)


def test_variances_are_smoothed_toward_the_average():
    y = np.random.default_rng(0).normal(size=(100, 2)).astype(np.float32)
    y[:20] *= 3
    gmm = DiagGmm([1, 1], np.zeros((2, 2)), np.ones((2, 2)), [0, 1, 2])
    stats, _ = gather(gmm, np.repeat([0, 1], [20, 80]), y)
    own, frames = np.array([y[:20].var(axis=0), y[20:].var(axis=0)]), np.array([[20], [80]])
    wanted = (frames * own + 30 * (0.2 * own[0] + 0.8 * own[1])) / (frames + 30)
    np.testing.assert_allclose(
        reestimate(gmm, stats, FLOORS, Growth(0, 0, 0), 30).variances, wanted, 1e-5
    )
