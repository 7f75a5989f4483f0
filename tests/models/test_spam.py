"""SPAM models against SciPy, their special cases, and their adaptation."""

import numpy as np
import pytest
import reference
import toys
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from support import LATS, TRAIN, UBM, cli, wer

import kaldiext
from kaldiext import AcousticModel, DiagGmm, SpamGmm, TrainSpamOptions
from kaldiext.adaptation.moments import Moments, with_ones
from kaldiext.adaptation.subspace import JointProblem
from kaldiext.corpus.shard import aligned_pairs
from kaldiext.models import spam_update

DIM = 4


@pytest.fixture
def random():
    return np.random.default_rng(0)


def random_spam(random, sizes=(1, 2, 3, 9, 2, 1, 2, 3, 1, 2), full=False):
    seed, directions = toys.gmm(random, DIM, sizes), random.normal(0, 0.1, (3, DIM, DIM))
    basis = np.concatenate([[np.eye(DIM)], directions + directions.transpose(0, 2, 1)])
    gmm = SpamGmm(
        seed.weights,
        3 * seed.means,
        random.uniform(-0.6, 0.6, (sum(sizes), 3)),
        basis,
        seed.offsets,
    )
    return SpamGmm(gmm.weights, gmm.means, gmm.precisions(), None, gmm.offsets) if full else gmm


def scipy_loglikes(gmm, y):
    gaussians = zip(gmm.weights, gmm.means, np.linalg.inv(gmm.precisions()), strict=True)
    each = np.column_stack(
        [np.log(float(w)) + multivariate_normal(m, c).logpdf(y) for w, m, c in gaussians]
    )
    return np.column_stack(
        [logsumexp(part, axis=1) for part in np.split(each, gmm.offsets[1:-1], axis=1)]
    )


@pytest.mark.parametrize("full", [False, True])
def test_loglikes_equal_scipy_and_survive_the_file(random, tmp_path, full):
    gmm, y = random_spam(random, full=full), random.normal(size=(70, DIM))
    np.testing.assert_allclose(gmm.loglikes(y), scipy_loglikes(gmm, y), rtol=1e-5)
    AcousticModel(toys.transitions(), gmm).write(tmp_path / "spam.mdl")
    np.testing.assert_array_equal(
        AcousticModel.read(f"cat {tmp_path}/spam.mdl |").gmm.loglikes(y), gmm.loglikes(y)
    )


@pytest.mark.parametrize("full", [False, True])
def test_the_feature_gradient_equals_finite_differences(random, full):
    gmm, (lattice, alignment, _) = random_spam(random, full=full), toys.utterance(random)
    y, direction = random.normal(size=(2, len(alignment), DIM))
    criterion = kaldiext.Criterion()
    wanted = reference.slope(
        lambda step: reference.objective(
            criterion, lattice, alignment, scipy_loglikes(gmm, y + step * direction)
        )[0]
    )
    gradient = kaldiext.evaluate(
        AcousticModel(toys.transitions(), gmm), y, lattice, alignment
    ).gradient
    assert (gradient * direction).sum() == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize("case", ["diagonal", "mllt", "emllt"])
def test_rank_one_bases_give_the_special_cases(random, case):
    rows = {
        "diagonal": np.eye(DIM),
        "mllt": random.normal(size=(DIM, DIM)),
        "emllt": random.normal(size=(7, DIM)),
    }[case]
    basis = np.concatenate([np.zeros((1, DIM, DIM)), rows[:, :, None] * rows[:, None, :]])
    means, scales, y = (
        random.normal(size=(5, DIM)),
        random.uniform(0.5, 2, (5, len(rows))),
        random.normal(size=(20, DIM)),
    )
    spam = SpamGmm(np.ones(5), means, scales, basis, np.arange(6))
    # Each is a diagonal model of the projected features, with its own normaliser.
    projected = DiagGmm(np.ones(5), means @ rows.T, 1 / scales, np.arange(6)).loglikes(y @ rows.T)
    normaliser = (
        np.linalg.slogdet(spam.precisions())[1]
        - np.log(scales).sum(axis=1)
        + (len(rows) - DIM) * np.log(2 * np.pi)
    )
    np.testing.assert_allclose(spam.loglikes(y), projected + normaliser / 2, rtol=1e-4)
    if case != "emllt":
        np.testing.assert_allclose(normaliser / 2, np.linalg.slogdet(rows)[1], atol=1e-9)


def test_an_indefinite_precision_is_refused():
    with pytest.raises(kaldiext.KaldiError, match="positive definite"):
        SpamGmm([1], [[0, 0]], [[[1, 2], [2, 1]]])


def test_the_basis_and_coefficients_recover_a_true_subspace(random):
    truth, (rows, columns) = random_spam(random), np.tril_indices(DIM)
    triangles = np.linalg.inv(truth.precisions())[:, rows, columns]
    targets = spam_update.CovarianceStats(
        truth.offsets, truth.weights, random.uniform(50, 500, 26), truth.means, triangles
    )
    basis = spam_update.frobenius_basis(targets, 3)
    values = [
        spam_update.fit_coefficients(targets, basis, np.zeros((26, 3)), n) for n in (0, 1, 2, 30)
    ]
    assert (np.diff([spam_update.total_score(targets, basis, each) for each in values]) > 0).all()
    np.testing.assert_allclose(
        basis[0] + np.tensordot(values[-1], basis[1:], 1), truth.precisions(), atol=1e-5
    )
    small = spam_update.frobenius_basis(targets, 1)
    fitted = spam_update.fit_coefficients(targets, small, np.zeros((26, 1)), 10)
    refined = spam_update.refine_basis(targets, small, fitted)
    assert spam_update.total_score(targets, refined, fitted) > spam_update.total_score(
        targets, small, fitted
    )


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize(("features", "means"), [(True, False), (False, True), (True, True)])
def test_adaptation_has_the_right_gradient_and_recovers_its_transform(
    random, features, means, full
):
    gmm, frames = random_spam(random, [1] * 10, full), 80_000
    a, b = (
        np.eye(DIM, DIM + 1) + random.normal(0, 0.1, (DIM, DIM + 1)) * used
        for used in (features, means)
    )
    ids = random.integers(1, 21, frames, dtype=np.int32)
    pdfs, factors = toys.pdf_of(ids), np.linalg.cholesky(np.linalg.inv(gmm.precisions()))
    y = (gmm.means @ b[:, :-1].T)[pdfs] + np.einsum(
        "tij,tj->ti", factors[pdfs], random.normal(size=(frames, DIM))
    )
    x = np.linalg.solve(a[:, :-1], (y - a[:, -1]).T).T.astype(np.float32)
    (pairs, ones), moments = aligned_pairs(toys.transitions(), ids), Moments.zeros(gmm)
    moments.add(gmm, gmm.score(pairs, x)[0], ones, x)
    problem = JointProblem(moments.count, gmm.matrices, moments.joint(gmm, gmm.means))

    def loglike(matrix):
        moved = gmm.with_means(-gmm.means @ matrix[:, DIM + 1 :].T)
        each = scipy_loglikes(moved, with_ones(x) @ matrix[:, : DIM + 1].T)
        return each[np.arange(frames), pdfs].sum() + frames * np.linalg.slogdet(matrix[:, :DIM])[1]

    direction = random.normal(size=(DIM, 2 * DIM + 1))
    gradient = problem.value_and_gradient(problem.identity())[1]
    assert (gradient * direction).sum() == pytest.approx(
        reference.slope(lambda step: loglike(problem.identity() + step * direction)), rel=1e-3
    )
    np.testing.assert_allclose(
        problem.solve(features, means), np.hstack([a, -b[:, :-1]]), atol=0.06
    )


@pytest.mark.parametrize(
    "options", [{"basis_size": "20", "refine_basis": 1}, {"basis_size": "full"}]
)
def test_em_never_lowers_the_likelihood(demo, tmp_path, options):
    result = kaldiext.train_spam(
        *TRAIN, tmp_path, TrainSpamOptions(num_iters=5, smoothing=0, **options)
    )
    assert (np.diff(result.objectives[1:]) > 0).all()
    assert np.linalg.eigvalsh(AcousticModel.read(tmp_path / "final.mdl").gmm.precisions()).min() > 0


def test_spam_beats_the_diagonal_model_and_adapts(demo, tmp_path):
    kaldiext.train_spam(*TRAIN, tmp_path)
    plain = wer(tmp_path)
    assert plain < 13.74
    assert wer(tmp_path, adapt="fmllr+mllr") < plain
    cli(
        "gmm-compute-likes",
        tmp_path / "final.mdl",
        "ark:../../tests/parity/in/feats.ark",
        f"ark:{tmp_path}/likes.ark",
    )
    assert {likes.shape[1] for _, likes in kaldiext.read_table(tmp_path / "likes.ark")} == {112}


def test_spam_trains_by_mpe_on_fmpe_features(small):
    kaldiext.train_fmpe(
        *TRAIN, UBM, LATS, "fmpe", kaldiext.TrainFmpeOptions(schedule="f", held_out=0)
    )
    options = TrainSpamOptions(
        source_dir="fmpe", denlat_dir=LATS, basis_size="d", num_iters=1, mpe_iters=3
    )
    assert (np.diff(kaldiext.train_spam(*TRAIN, "spam", options).objectives[1:]) > 0).all()
    assert (small / "spam/final.fmpe").read_bytes() == (small / "fmpe/final.fmpe").read_bytes()
    assert wer("spam") < 30


def test_on_fmpe_features_only_the_correlations_are_estimated(small):
    options = kaldiext.TrainFmpeOptions(schedule="fm", folds=2, held_out=0)
    kaldiext.train_fmpe(*TRAIN, UBM, LATS, "fmpe", options)
    kaldiext.train_spam(*TRAIN, "spam", TrainSpamOptions(source_dir="fmpe", basis_size="full"))
    seed, full = (AcousticModel.read(f"{name}/final.mdl").gmm for name in ("fmpe", "spam"))
    covariances = np.linalg.inv(full.precisions())
    np.testing.assert_allclose(np.einsum("gii->gi", covariances), seed.variances, rtol=1e-3)
    np.testing.assert_allclose(full.means, seed.means, atol=1e-3)
    np.testing.assert_allclose(full.weights, seed.weights, rtol=1e-4)
    assert np.abs(np.tril(covariances, -1)).max() > 0.1
    assert (small / "spam/lm_weight").read_text() == (small / "fmpe/lm_weight").read_text()
