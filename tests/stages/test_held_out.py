"""Held-out control: its rule, and what happens when there is nothing to judge by."""

import shutil
from itertools import groupby
from pathlib import Path

import pytest
from support import (
    DEMO,
    LATS,
    TRAIN,
    UBM,
    cli,
    fmpe,
    keep_utterances,
    read_jobs,
    read_text_table,
    wer,
    write_genders,
    write_jobs,
)

import kaldiext
from kaldiext.training.held_out import LM_WEIGHTS

pytestmark = pytest.mark.usefixtures("one_thread")

HELD_OUT = ("spk07", "spk22")  # Of the demo's thirty, by default.


@pytest.fixture
def whole(tmp_path, monkeypatch):
    """A private copy of the whole demo."""
    monkeypatch.chdir(
        shutil.copytree(DEMO, tmp_path / "demo", ignore=shutil.ignore_patterns("ml", "fmpe"))
    )


def misrecognised():
    phones = kaldiext.AcousticModel.read("exp/tri2/final.mdl").transitions.phones
    alignments = read_jobs(TRAIN[2], "ali", "alignment")

    def spoken(ids):
        return [phone for phone, _ in groupby(phones[ids]) if phone != 1]

    return {
        key
        for key, lattice in read_jobs(LATS, "lat", "lattice").items()
        if any(
            spoken(lattice.best_path(1 / weight).transition_ids) != spoken(alignments[key])
            for weight in LM_WEIGHTS
        )
    }


def keep_lattices(wanted):
    table = read_jobs(LATS, "lat", "lattice")
    write_jobs(LATS, "lat", "lattice", {key: table[key] for key in table if wanted(key)})


@pytest.mark.parametrize("fault", ["no errors", "no lattices", "few frames"])
def test_speakers_who_can_show_nothing_give_way_to_others(whole, fault):
    wrong = misrecognised()
    kept = {
        "no errors": lambda key: key not in wrong,
        "no lattices": lambda key: False,
        "few frames": lambda key: key == "spk07-000",
    }[fault]
    keep_lattices(lambda key: not key.startswith(HELD_OUT) or kept(key))
    result = cli("train_fmpe", "--schedule", "ffmfm", *TRAIN, UBM, LATS, "out")
    assert "spk07 spk22 give held-out control nothing to judge by" in result.stderr
    assert "are held out in their place" in result.stderr and "; held-out 0." in result.stdout
    assert wer("out") < 0.8 * wer("out", iter="0")


def test_a_task_with_no_errors_is_trained_whole_and_without_control(whole):
    keys = read_text_table("data/train/text").keys() - misrecognised()
    keep_utterances("data/train", keys)
    keep_lattices(keys.__contains__)
    log = cli("train_fmpe", "--schedule", "ffm", *TRAIN, UBM, LATS, "out").stderr
    assert "every step is kept" in log
    fmpe("plain", held_out=0, schedule="ffm")
    assert Path("out/final.mdl").read_bytes() == Path("plain/final.mdl").read_bytes()
    assert wer("out") < wer("out", iter="0")


def test_validation_data_with_nothing_to_judge_by_is_not_judged_by(small, caplog):
    shutil.copytree("data/train", "valid")
    keep_utterances("valid", {"spk00-000"})
    result = fmpe("out", schedule="m", valid_data="valid", valid_ali=TRAIN[2], valid_lats=LATS)
    assert "valid give held-out control nothing to judge by" in caplog.text
    assert result.final_iteration == 1 and "kept" not in result.metrics[0]


def test_a_tie_is_no_verdict(demo, tmp_path):
    result = fmpe(tmp_path, schedule="fff", learning_rate=1e-9, criterion="mmi", perturb=0)
    assert [(m["kept"], m["learning_rate"]) for m in result.metrics] == [(True, 1e-9)] * 3


@pytest.mark.parametrize("criterion", ["mpe", "mmi"])
def test_steps_that_change_nothing_leave_the_objective_where_it_was(demo, tmp_path, criterion):
    still = {"tau": 1e12, "weight_tau": 1e12, "variance_floor": 0, "learning_rate": 1e-9}
    result = fmpe(tmp_path, schedule="mfm", criterion=criterion, **still)
    assert len(result.metrics) == 3
    for record in result.metrics:
        assert record["held_out"] == pytest.approx(record["held_out_before"], abs=2e-5)


def test_an_ml_estimate_does_not_count_against_its_step(demo, tmp_path):
    result = fmpe(tmp_path, schedule="ff", model_update="ml")
    assert [record["kept"] for record in result.metrics] == [True, True]


def test_each_genders_model_is_judged_by_validation_speakers_of_that_gender(small, demo, tmp_path):
    """The training speakers are the small set's, and the validation speakers all the others."""
    valid, train = shutil.copytree(demo / "data/train", tmp_path / "valid"), small / "data/train"
    write_genders(valid, train)
    others = read_text_table(valid / "text").keys() - read_text_table(train / "text").keys()
    keep_utterances(valid, others)

    def adapt(data, valid_data, **more):
        options = kaldiext.TrainDiscMapOptions(
            num_iters=1, valid_data=str(valid_data), valid_ali=TRAIN[2], valid_lats=LATS, **more
        )
        return kaldiext.train_disc_map(data, *TRAIN[1:], LATS, tmp_path / "out", options)

    for result, parity in zip(adapt(train, valid, per_gender=True), (0, 1), strict=True):
        parts = [shutil.copytree(each, f"{each}-{parity}") for each in (train, valid)]
        for part in parts:
            keep_utterances(
                part, {k for k in read_text_table(f"{part}/text") if int(k[3:5]) % 2 == parity}
            )
        (alone,) = adapt(*parts)
        assert result.metrics[0]["held_out"] == pytest.approx(
            alone.metrics[0]["held_out"], abs=1e-6
        )


def test_a_search_finds_the_errors_that_the_lattices_lack(whole, caplog):
    """The held-out speakers' lattices have one path, so on those no step changes anything."""
    table = read_jobs(LATS, "lat", "lattice")
    for key in filter(lambda key: key.startswith(HELD_OUT), table):
        ids = table[key].best_path(0.01).transition_ids.tolist()
        table[key] = kaldiext.Lattice([kaldiext.Arc(0, 1, 1, 0, 0, ids), kaldiext.Arc(1, None)])
    write_jobs(LATS, "lat", "lattice", table)

    def ruinous(folder):
        return fmpe(folder, schedule="f", learning_rate=50, model_update="none").metrics[0]

    assert not ruinous("searched")["kept"] and "WARNING" not in caplog.text
    Path("data/lang/L_disambig.fst").unlink()
    blind = ruinous("blind")
    assert blind["kept"] and blind["held_out"] == blind["held_out_before"]
    assert "judges by their lattices alone" in caplog.text and "L_disambig.fst" in caplog.text
