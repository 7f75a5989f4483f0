"""The step that makes new lattices and alignments, and the models that it decodes with."""

import shutil
import weakref
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import toys
from hypothesis import given
from hypothesis import strategies as st
from support import (
    LATS,
    LOOP,
    TEST,
    TRAIN,
    UBM,
    fmpe,
    read_jobs,
    refused,
    same_gmm,
    script,
    write_jobs,
)

import kaldiext
from kaldiext import _core
from kaldiext.corpus.shard import Batch
from kaldiext.criteria.lattices import compile_one
from kaldiext.experiment.training.discriminative import TrainingOptions, training
from kaldiext.experiment.training.inputs import Inputs
from kaldiext.io.lattice import OWN_COSTS
from kaldiext.search.decoding import PARTIAL, Search
from kaldiext.stages.train.shared import refresh
from kaldiext.system.system import System
from kaldiext.training.checkpoints import read_metrics
from kaldiext.training.folds import deal_speakers, forget_folds
from kaldiext.training.steps.model import EbwStep

pytestmark = [pytest.mark.thin, pytest.mark.usefixtures("one_thread")]
PLAIN = {"held_out": 0, "perturb": 0, "frame_smoothing": 0}


@given(st.integers(0, 1000))
def test_a_union_has_the_probability_of_both_and_survives_the_cache(seed):
    def total(lattice):
        return compile_one(None, lattice.copy()).forward_backward(OWN_COSTS, 1, 1).log_totals[0]

    random = np.random.default_rng(seed)
    first, second = (toys.utterance(random, 2)[0].core for _ in range(2))
    both = _core.Lattice.restore(first.united(second).dump())
    assert total(both) == pytest.approx(np.logaddexp(total(first), total(second)), abs=1e-4)
    assert total(first.united(kaldiext.Lattice([]).core)) == pytest.approx(total(first))


def test_a_fold_s_model_is_the_estimate_from_the_other_speakers(small):
    inputs = Inputs(*TRAIN)
    with training("test", inputs, "out", TrainingOptions(), None, folds=lambda _: 4) as run:
        batches = [Batch(shard, run.corpus.cache) for shard in run.corpus.part()]
        x = np.concatenate([b.x for b in batches])
        pdfs = inputs.model.transitions.pdfs[np.concatenate([b.alignment for b in batches])]
        speakers = np.concatenate([np.repeat(b.speakers, np.diff(b.offsets)) for b in batches])
        size, pdf = inputs.model.gmm.num_pdfs, np.bincount(pdfs).argmax()
        means, variances = np.zeros((size, 40)), np.ones((size, 40))
        means[pdf], variances[pdf] = x[pdfs == pdf].mean(0), x[pdfs == pdf].var(0)
        gmm = kaldiext.DiagGmm(np.ones(size), means, variances, np.arange(size + 1))
        system = System(inputs.model).with_gmm(gmm)
        system = replace(system, folds=forget_folds(run.corpus, system))
        fold_of = deal_speakers(run.corpus.speaker_frames(), 4)
        models = {fold: system.without_fold(fold).gmm for fold in system.folds}
        with pytest.MonkeyPatch.context() as patch:  # As for large models, which are not all kept.
            patch.setattr("kaldiext.system.system._MOST_KEPT", 0)
            large = replace(system)
            first = weakref.ref(large.without_fold(0))
            assert large.without_fold(0) is first()
            assert np.array_equal(large.without_fold(1).gmm.means, models[1].means)
            assert first() is None
    assert all(fold_of[speaker] == b.shard.fold for b in batches for speaker in b.speakers)
    assert list(system.folds) == [0, 1, 2, 3]
    for fold, model in models.items():
        rest = x[(pdfs == pdf) & np.isin(speakers, [s for s in fold_of if fold_of[s] != fold])]
        np.testing.assert_allclose(model.means[pdf], rest.mean(0), atol=1e-3)
        np.testing.assert_allclose(model.variances[pdf], rest.var(0), rtol=1e-3)


def test_folds_are_runs_of_about_equal_length_and_need_enough_speakers():
    assert deal_speakers({"d": 1, "c": 1, "b": 1, "a": 3}, 2) == {"a": 0, "b": 1, "c": 1, "d": 1}
    assert not deal_speakers(dict.fromkeys("abc", 9), 3)
    assert not deal_speakers(dict.fromkeys("abcd", 9), 1)


def test_fresh_lattices_hold_errors_that_the_given_ones_lack(small):
    """The given lattices have the aligned path alone, so nothing can be learned from them."""
    paths = read_jobs(TRAIN[2], "ali", "alignment")
    chains = {
        key: kaldiext.Lattice([kaldiext.Arc(0, None, 0, 0, 0, paths[key].tolist())])
        for key in read_jobs(LATS, "lat", "lattice")
    }
    write_jobs(LATS, "lat", "lattice", chains)
    options = PLAIN | {"schedule": "mlmm", "merge_lattices": False, "variance_floor": 0}
    options["accuracy"] = "state-frame"
    seen, unseen = (fmpe(f"out{n}", folds=n, **options).objectives for n in (1, 3))
    assert unseen[0] == pytest.approx(1) and unseen[1] < 0.95
    assert unseen[1] == pytest.approx(unseen[2], abs=1e-6) and unseen[3] > unseen[2]
    assert seen[1] != unseen[1]


def test_merging_keeps_the_given_paths(small):
    def density(**options):
        return fmpe("out", schedule="l", **PLAIN, **options).metrics[0]["pdfs_per_frame"]

    assert density(lattice_beam=0.1) > 1.2 * density(lattice_beam=0.1, merge_lattices=False)


def test_a_resumed_run_and_jobs_make_the_same_lattices(small_original, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(small_original, tmp_path / "small"))  # Enough to hold out.
    options = {"schedule": "lflm", "held_out": 0.2, "lattice_beam": 4}
    whole = fmpe("whole", **options)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(EbwStep, "__call__", lambda *_: 1 / 0)
        fmpe("broken", **options)
    assert fmpe("broken", **options).metrics[3]["held_out"] == whole.metrics[3]["held_out"]
    assert "lattices of iteration 2 again" in Path("broken/log/train_fmpe.log").read_text()
    assert Path("broken/4.mdl").read_bytes() == Path("whole/4.mdl").read_bytes()
    line = "train_fmpe", "--stage=3", "--schedule=fffm", *TRAIN, UBM, LATS, "whole"
    assert "must have an l in the same place" in refused(*line)
    for name, cmd in (("here", "run.pl"), ("there", script("loop.pl", LOOP))):
        fmpe(name, schedule="lm", accuracy="word", lattice_beam=4, cmd=cmd, **PLAIN)
    same_gmm("here", "there", 2e-3)


def test_an_utterance_that_cannot_be_aligned_keeps_its_lattice(small, caplog):
    first, *rest = Path("data/train/text").read_text().splitlines()
    key, word = first.split()[:2]
    Path("data/train/text").write_text("\n".join([key + f" {word}" * 500, *rest]))
    fmpe("out", schedule="l", lattice_beam=2, **PLAIN)
    assert f"{key!r} keeps its given lattice" in caplog.text


def test_a_partial_lattice_is_reported(small, monkeypatch, caplog):
    run = Search.run
    monkeypatch.setattr(Search, "run", lambda *args: run(*args)._replace(reached_final=False))
    fmpe("out", schedule="l", lattice_beam=2, **PLAIN)
    assert PARTIAL in caplog.text


def test_the_default_schedule_makes_lattices_only_where_it_should_and_can(
    small, monkeypatch, caplog
):
    def first_step(density):
        monkeypatch.setattr(refresh, "DENSE", density)
        with pytest.raises(ZeroDivisionError):
            fmpe("out", lattice_beam=2, **PLAIN)
        return read_metrics(Path("out"))[0]["kind"]

    monkeypatch.setattr(EbwStep, "__call__", lambda *_: 1 / 0)
    assert first_step(100) == "lattices" and "WARNING" not in caplog.text
    assert first_step(1) == "features" and "--lattice-beam has no effect" in caplog.text
    Path("data/lang/L_disambig.fst").unlink()
    assert first_step(100) == "features" and "fresh ones cannot be made" in caplog.text
    assert "L_disambig.fst" in refused("train_fmpe", "--schedule=lm", *TRAIN, UBM, LATS, "out")


def test_plain_training_has_its_own_defaults(caplog):
    def settings(**options):
        found = kaldiext.TrainFmpeOptions(**options)
        return found.accuracy, found.boost, found.frame_smoothing, found.count_folds(100, 50_000)

    assert settings(schedule="fmfmfmfmfm") == ("state-frame", 0.05, 0.3, 1)
    assert settings() == settings(schedule="fm", folds=10) == ("state", 0.07, 0.2, 10)
    assert settings(accuracy="phone", boost=0, folds=1) == ("phone", 0, 0.2, 1)
    assert kaldiext.TrainFmpeOptions().count_folds(100, 500_000) == 1
    assert not caplog.text


def test_cross_validation_scores_speakers_as_new_and_jobs_do_the_same(small):
    options = PLAIN | {"schedule": "fm"}
    seen, unseen = (fmpe(f"out{n}", folds=n, **options).objectives for n in (1, 3))
    assert unseen[0] < seen[0] - 0.001
    fmpe("jobs", folds=3, cmd=script("loop.pl", LOOP), **options)
    same_gmm("out3", "jobs", 2e-3)


def test_the_folder_s_lm_weight_sets_the_search_and_the_scoring(small):
    fmpe("out", schedule="m", folds=1, **PLAIN)
    assert Path("out/lm_weight").read_text() == "22\n"
    assert max(kaldiext.rescore(*TEST, "out/decode").errors) == 30
    kaldiext.mkgraph("data/lang_test", "out", "graph")
    assert kaldiext.Decoder("graph", "out")._options.acoustic_scale == 1 / 22
    Path("out/lm_weight").write_text("high\n")
    assert "out/lm_weight" in refused("decode", "graph", "data/test", "out/decode")
    fmpe("out", schedule="m", **PLAIN)
    assert kaldiext.Decoder("graph", "out")._options.acoustic_scale == 1 / 16
