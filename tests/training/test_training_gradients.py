"""The passes of training, on a toy experiment, against finite differences of the plain
equations."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
import reference
import toys
from scipy.special import logsumexp

from kaldiext import Criterion, _core
from kaldiext.corpus.shard import Batch
from kaldiext.criteria import frame_competitors
from kaldiext.criteria.objective import Objective
from kaldiext.experiment.training.inputs import Inputs
from kaldiext.experiment.workspace import StageOptions, workspace
from kaldiext.fmpe.selection import Selector
from kaldiext.fmpe.transform import KALDI_CONTEXTS, Fmpe, feature_cholesky
from kaldiext.models.ml import FLOORS, ml_update
from kaldiext.system.system import System
from kaldiext.training.following import ModelUpdate
from kaldiext.training.passes.statistics import GradientPass, MlPass, ObjectivePass
from kaldiext.training.step import StepContext
from kaldiext.training.steps.fmpe import FmpeStep

CRITERIA = {
    "mmi": Criterion(accuracy=None, boost=0.1),
    **{
        name: Criterion(accuracy=name, silence_phones=[1])
        for name in ("phone", "phone-frame", "state-frame", "word")
    },
}


@contextmanager
def toy_corpus(folder, criterion):
    model, table = toys.experiment(folder, np.random.default_rng(0))
    inputs = Inputs(folder / "data", folder / "lang", folder / "ali", [folder / "lats"])
    with workspace("test", folder / "out", StageOptions(num_threads=2), []) as space:
        corpus = space.corpus()
        corpus.load(inputs.sources(space, criterion), 0, shard_frames=200)
        yield corpus, model, list(table.values())


def random_fmpe(offsets=True, reach=0):
    random = np.random.default_rng(1)
    ubm = toys.gmm(random, sizes=[4])
    fmpe = Fmpe.design(Selector(ubm), KALDI_CONTEXTS, 5.0, feature_cholesky(ubm), offsets, reach)
    return fmpe.replaced(
        projection=random.normal(0, 0.01, fmpe.projection.shape).astype(np.float32)
    )


def total_objective(criterion, gmm, rows, ys, followed=None):
    """`followed` is the update, and the features whose Gaussian posteriors it holds."""
    means = variances = None
    if followed:
        update, before = followed[0], np.concatenate(followed[1])
        gamma = reference.occupancies(
            gmm, before, toys.pdf_of(np.concatenate([row[2] for row in rows]))
        )
        (old_means, old_variances), (means, variances) = (
            reference.moments(gamma, y) for y in (before, np.concatenate(ys))
        )
        if update == "ml":  # The paper takes the model to be the ML estimate already.
            variances = gmm.variances + variances - old_variances
        else:
            variances = gmm.variances * variances / old_variances
        enough = gamma.sum(axis=0)[:, None] > FLOORS.occupancy
        means, variances = (
            np.where(enough, gmm.means + means - old_means, gmm.means),
            np.where(enough, variances, gmm.variances),
        )
    return sum(
        reference.objective(
            criterion, lattice, alignment, reference.pdf_loglikes(gmm, y, means, variances), words
        )[0]
        for (_, lattice, alignment, words), y in zip(rows, ys, strict=True)
    )


def gradient(corpus, system, objective, update):
    follows = None if update == "none" else ModelUpdate(update)
    work = FmpeStep(objective=objective, learning_rate=1, model_update=follows).gradient_pass(
        corpus, system
    )[0]
    return corpus.run(work, "gradient").fmpe


@pytest.mark.parametrize("update", ["none", "rescale", "ml"])
@pytest.mark.parametrize("criterion", CRITERIA.values(), ids=CRITERIA)
def test_whole_gradient_equals_finite_differences(tmp_path, criterion, update):
    fmpe = random_fmpe()
    direction = np.random.default_rng(2).normal(size=fmpe.projection.shape)
    with toy_corpus(tmp_path, criterion) as (corpus, model, rows):
        stats = gradient(corpus, System(model, fmpe), Objective(criterion), update)

    def features(step):
        return [
            reference.fmpe_features(fmpe, row[0], fmpe.projection + step * direction)
            for row in rows
        ]

    followed = None if update == "none" else (update, features(0))
    wanted = reference.slope(
        lambda step: total_objective(criterion, model.gmm, rows, features(step), followed)
    )
    assert criterion.acoustic_scale * (stats.gradient * direction).sum() == pytest.approx(
        wanted, rel=2e-3
    )


@pytest.mark.parametrize(("offsets", "reach"), [(False, 0), (True, 12), (False, 12)])
def test_posterior_features_and_trained_contexts_have_the_right_gradient(tmp_path, offsets, reach):
    criterion, fmpe, random = (
        CRITERIA["phone"],
        random_fmpe(offsets, reach),
        np.random.default_rng(2),
    )
    with toy_corpus(tmp_path, criterion) as (corpus, model, rows):
        stats = gradient(corpus, System(model, fmpe), Objective(criterion), "none")
    parts = [("projection", fmpe.projection, stats)] + [
        ("context_weights", fmpe.context_weights, stats.contexts)
    ] * bool(reach)
    for name, start, found in parts:
        direction = random.normal(size=start.shape)

        def value(step, name=name, start=start, direction=direction):
            ys = [
                reference.fmpe_features(fmpe, row[0], **{name: start + step * direction})
                for row in rows
            ]
            return total_objective(criterion, model.gmm, rows, ys)

        assert 0.1 * (found.gradient * direction).sum() == pytest.approx(
            reference.slope(value), rel=2e-3
        )
        assert (found.magnitude >= abs(found.gradient) - 1e-4).all()


@pytest.mark.parametrize("stride", [1, 3])
def test_frame_smoothing_and_several_scales_have_the_right_gradient(tmp_path, monkeypatch, stride):
    monkeypatch.setattr(frame_competitors, "GAUSSIANS", 26)  # All of them, so every pdf is a rival.
    monkeypatch.setattr(frame_competitors, "LEAST", 0)
    criterion, fmpe, counts = CRITERIA["state-frame"], random_fmpe(), np.arange(10.0)
    scales, direction = (
        ((0.05, 1.0), (0.2, 0.5)),
        np.random.default_rng(2).normal(size=fmpe.projection.shape),
    )
    with toy_corpus(tmp_path, criterion) as (corpus, model, rows):
        objective = Objective(
            criterion,
            scales,
            competitors=frame_competitors.FrameCompetitors.of(model, counts, stride=stride),
            competitor_weight=0.7,
        )
        stats = gradient(corpus, System(model, fmpe), objective, "none")
        totals = corpus.run(ObjectivePass(System(model, fmpe), objective), "objective")

    def value(step):
        ys = [
            reference.fmpe_features(fmpe, row[0], fmpe.projection + step * direction)
            for row in rows
        ]
        lattices = np.mean(
            [
                total_objective(
                    replace(criterion, acoustic_scale=a, lm_scale=b), model.gmm, rows, ys
                )
                for a, b in scales
            ]
        )
        scores = frame_competitors.FRAME_SCALE * reference.pdf_loglikes(
            model.gmm, np.concatenate(ys)
        ) + np.log(counts + 1)
        aligned = scores[
            np.arange(len(scores)), toys.pdf_of(np.concatenate([row[2] for row in rows]))
        ]
        weights = np.concatenate([stride * (np.arange(len(y)) % stride == 0) for y in ys])
        return lattices + 0.7 * 0.1 / frame_competitors.FRAME_SCALE * (
            weights @ (aligned - logsumexp(scores, axis=1))
        )

    assert totals.objective + totals.frame_term == pytest.approx(value(0), rel=1e-5)
    assert 0.1 * (stats.gradient * direction).sum() == pytest.approx(
        reference.slope(value), rel=2e-3
    )


@pytest.mark.parametrize("criterion", CRITERIA.values(), ids=CRITERIA)
def test_frames_with_one_path_need_no_scores(tmp_path, criterion):
    with toy_corpus(tmp_path, criterion) as (corpus, model, _):
        batch = Batch(corpus.shards[0], corpus.cache)
        some, every = (
            objective.apply(batch, model.gmm, batch.x)
            for objective in (Objective(criterion).contested(), Objective(criterion))
        )
    assert (some.terms[0].scores.loglikes == 0).any() and every.terms[0].scores.loglikes.all()
    assert some.totals.objective == pytest.approx(every.totals.objective, rel=1e-6)
    np.testing.assert_allclose(some.direct(), every.direct(), atol=1e-5)


def test_shift_and_scale_checks_vanish_only_with_the_right_indirect_term(tmp_path):
    criterion = CRITERIA["phone"]
    with toy_corpus(tmp_path, criterion) as (corpus, model, _):
        system = System(model, random_fmpe()).with_gmm(
            toys.gmm(np.random.default_rng(5), sizes=[1] * 10)
        )
        system = system.with_gmm(ml_update(system.gmm, corpus.run(MlPass(system), "ml")))
        right = gradient(corpus, system, Objective(criterion), "rescale")
        missing = corpus.run(
            GradientPass(system, Objective(criterion), np.zeros((10, 6), np.float32)), "gradient"
        ).fmpe
    assert abs(np.array(right.invariances())).max() < 1e-4
    assert abs(np.array(missing.invariances())).max() > 1e-2


def test_the_target_sets_the_first_predicted_gain_and_small_steps_deliver_it(tmp_path):
    criterion = CRITERIA["phone"]
    objective = Objective(criterion)
    step = FmpeStep(
        objective=objective, learning_rate=1, l2_weight=0, target=1e-4, model_update=ModelUpdate()
    )
    with toy_corpus(tmp_path, criterion) as (corpus, model, _):
        first = step(corpus, System(model, random_fmpe()), StepContext(0))
        second = step(corpus, first.system, StepContext(1, first.state))
    assert 0.1 * first.gain / first.totals.units == pytest.approx(1e-4, rel=1e-3)
    assert second.totals.mean - first.totals.mean == pytest.approx(1e-4, rel=0.05)
    assert second.details["learning_rate"] == first.details["learning_rate"]


def test_realignment_finds_the_true_boundaries(tmp_path):
    with toy_corpus(tmp_path, CRITERIA["phone"]) as (corpus, model, _):
        batch = Batch(corpus.shards[0], corpus.cache)
        truth, offsets = batch.alignment, batch.offsets
    gmm = type(model.gmm)(
        np.ones(10), 10 * np.arange(10.0)[:, None], np.ones((10, 1)), np.arange(11)
    )
    late = truth.copy()  # Each state that can spare a frame gives its first to the state before.
    for t in range(1, len(truth) - 1):
        if truth[t] % 2 == 0 and truth[t + 1] % 2 and t not in offsets:
            late[t] = truth[t - 1]
    y = 10 * toys.pdf_of(truth)[:, None].astype(np.float32)

    found = _core.realign(model.transitions, gmm.scorer, gmm.expand(y), late, offsets, 2)
    assert (toys.pdf_of(late) != toys.pdf_of(truth)).any()
    np.testing.assert_array_equal(toys.pdf_of(found), toys.pdf_of(truth))
