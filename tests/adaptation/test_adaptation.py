"""Speaker transforms and projections: each raises its objective, and recovers known parameters."""

import numpy as np
import pytest
import reference
import toys

from kaldiext import DiagGmm, _core
from kaldiext.adaptation import hlda
from kaldiext.adaptation.fmllr import fmllr_problem, model_problem, variance_problem
from kaldiext.adaptation.mllr import RegressionTree, estimate_mllr
from kaldiext.adaptation.moments import Moments, with_ones
from kaldiext.corpus.shard import aligned_pairs
from kaldiext.features.spliced import Spliced
from kaldiext.features.transform import Frames

DIM, FRAMES = 3, 60_000


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def gmm(random):
    """One Gaussian in each pdf, so that an alignment leaves nothing hidden."""
    return DiagGmm(
        np.ones(10),
        random.normal(0, 3, (10, DIM)),
        random.uniform(0.2, 3, (10, DIM)),
        np.arange(11),
    )


def draw(random, means, variances):
    ids = random.integers(1, 21, FRAMES, dtype=np.int32)
    pdfs = toys.pdf_of(ids)
    return ids, means[pdfs] + np.sqrt(variances[pdfs]) * random.normal(
        size=(FRAMES, means.shape[1])
    )


def moments_of(gmm, ids, x, y=None):
    (pairs, ones), moments = aligned_pairs(toys.transitions(), ids), Moments.zeros(gmm, x.shape[1])
    moments.add(gmm, gmm.score(pairs, x if y is None else y)[0], ones, x.astype(np.float32))
    return moments


def near_identity(random, columns=DIM + 1):
    return np.eye(DIM, columns) + random.normal(0, 0.15, (DIM, columns))


def test_fmllr_recovers_a_transform_and_its_objective_is_the_likelihood(random, gmm):
    truth, (ids, y) = near_identity(random), draw(random, gmm.means, gmm.variances)
    x = np.linalg.solve(truth[:, :-1], (y - truth[:, -1]).T).T
    problem = fmllr_problem(gmm, moments_of(gmm, ids, x))
    found = [np.eye(DIM, DIM + 1), *(problem.solve(sweeps=sweeps) for sweeps in (1, 2, 20))]
    np.testing.assert_allclose(found[-1], truth, atol=0.02)
    values = [problem.value(matrix) for matrix in found]
    loglikes = [
        reference.pdf_loglikes(gmm, with_ones(x) @ m.T)[np.arange(FRAMES), toys.pdf_of(ids)].sum()
        + FRAMES * np.linalg.slogdet(m[:, :-1])[1]
        for m in found
    ]
    assert (np.diff(values) > 0).all()
    np.testing.assert_allclose(np.diff(values), np.diff(loglikes), rtol=1e-3, atol=0.5)


def test_frames_drawn_from_the_model_hold_a_transform_at_the_identity(random, gmm):
    np.testing.assert_allclose(
        model_problem(gmm, random.uniform(1, 9, 10)).solve(near_identity(random), 200),
        np.eye(DIM, DIM + 1),
        atol=1e-4,
    )


def test_the_full_variance_transform_recovers_a_shared_rotation(random, gmm):
    truth, (ids, noise) = near_identity(random, DIM), draw(random, 0 * gmm.means, gmm.variances)
    problem = variance_problem(
        gmm, moments_of(gmm, ids, gmm.means[toys.pdf_of(ids)] + np.linalg.solve(truth, noise.T).T)
    )
    assert problem.value(problem.solve()) > problem.value(np.eye(DIM))
    np.testing.assert_allclose(problem.solve(), truth, atol=0.03)


def test_mllr_recovers_each_class_and_backs_off_without_data(random):
    means = np.concatenate([random.normal(-30, 3, (5, DIM)), random.normal(30, 3, (5, DIM))])
    gmm = DiagGmm(np.ones(10), means, np.full((10, DIM), 0.01), np.arange(11))
    tree, truths = RegressionTree.build(gmm, 2), [near_identity(random) for _ in range(2)]
    assert (
        tree.parents == [-1, 0, 0] and len(set(tree.leaves[:5])) == len(set(tree.leaves[5:])) == 1
    )
    moved = np.concatenate(
        [with_ones(part) @ truth.T for part, truth in zip(np.split(means, 2), truths, strict=True)]
    )
    stats = moments_of(gmm, *draw(random, moved, gmm.variances)).gaussians
    own, shared, none = (
        tree.apply(estimate_mllr(gmm, stats, tree, least), means)
        for least in (1000, 40_000, 70_000)
    )
    np.testing.assert_allclose(own, moved, atol=0.02)
    np.testing.assert_allclose(none, means)
    assert ((own - moved) ** 2).sum() < ((shared - moved) ** 2).sum() < ((none - moved) ** 2).sum()


def test_hlda_finds_the_dimensions_that_tell_classes_apart(random, gmm):
    """One useful dimension differs only in its variance, which LDA cannot see."""
    means, variances = (
        np.pad(gmm.means * [1, 1, 0], ((0, 0), (0, 2))),
        np.pad(gmm.variances**2, ((0, 0), (0, 2)), constant_values=1),
    )
    (ids, clean), mixing = draw(random, means, variances), np.eye(5) + random.normal(0, 0.3, (5, 5))
    z = clean @ mixing.T
    total, gamma = np.cov(z.T, bias=True), np.eye(10)[toys.pdf_of(ids)]
    matrix, loglikes = hlda.lda(moments_of(gmm, ids, z, clean[:, :DIM]).gaussians, total), []
    for _ in range(25):
        y = z @ matrix[:DIM].T
        model = DiagGmm(np.ones(10), *reference.moments(gamma, y), np.arange(11))
        loglikes.append(
            (model.loglikes(y) * gamma).sum() / FRAMES + hlda.outside_loglike(matrix, DIM, total)
        )
        matrix = hlda.hlda_problem(matrix, model, moments_of(model, ids, z, y), total).solve(matrix)
    assert (np.diff(loglikes) > -1e-5).all() and loglikes[-1] > loglikes[0] + 0.01
    recovered = abs(matrix[:DIM] @ mixing)
    assert sorted(recovered.argmax(axis=1)) == [0, 1, 2]
    assert (np.sort(recovered, axis=1)[:, -2] < 0.06 * recovered.max(axis=1)).all()


@pytest.mark.parametrize(("order", "window"), [(0, 2), (2, 2), (3, 1)])
def test_deltas_are_a_projection_of_spliced_frames(random, order, window):
    x = random.normal(size=(9, 4)).astype(np.float32)
    np.testing.assert_allclose(
        Spliced.deltas(4, order, window).forward(Frames.join([x])),
        _core.add_deltas(x, order, window),
        atol=1e-6,
    )
