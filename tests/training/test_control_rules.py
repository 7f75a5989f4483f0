"""The rule of held-out control, on both sides of each line."""

import shutil
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from support import LATS, TRAIN, fmpe, same_gmm

import kaldiext
from kaldiext.models.forgetting import Forgetting
from kaldiext.models.stats import GmmStats
from kaldiext.training import control
from kaldiext.training.control import (
    HeldOutControl,
    has_proved_itself,
    pays,
    step_size,
)
from kaldiext.training.held_out import LM_WEIGHTS, Evidence, choose_by_evidence, choose_held_out
from kaldiext.training.state import ControlState
from kaldiext.training.step import StepKind

STATE = ControlState(start=0, best=2, value=0.895, first=0.8, peak=0.9, peak_at=1)


@pytest.mark.parametrize(
    ("errors", "first", "fewest", "kept"),
    [
        *((120, 200, 100, True), (120.4, 200, 100, False)),
        *((25, 20, 20, True), (25.4, 20, 20, False)),
        *((2, 9, 0, True), (2.4, 9, 0, False)),
    ],
)
def test_the_rule(errors, first, fewest, kept):
    state = replace(STATE, first=1 - first / 1000, peak=1 - fewest / 1000)
    assert pays(1 - errors / 1000, state, 1000) is kept


def test_of_many_hours_about_one_is_judged_by():
    shards = [SimpleNamespace(frames=36_000, number=n) for n in range(100)]
    assert control.sample(shards[:10]) == shards[:10]
    assert [shard.number for shard in control.sample(shards)] == [*range(0, 100, 10)]


def test_failures_halve_and_then_end_the_steps_of_their_own_kind():
    states = [replace(STATE, failures={"model": count}) for count in range(4)]
    assert [step_size(state, StepKind.MODEL) for state in states] == [1, 0.5, 0, 0]
    assert step_size(states[3], StepKind.FEATURES) == 1


def test_a_verdict_moves_the_state(monkeypatch):
    monkeypatch.setattr(HeldOutControl, "_measure", lambda self, value: (value, 1000))
    judge = HeldOutControl(SimpleNamespace(part=lambda name: []), (), None)

    def after(value):
        return judge.judge(STATE, StepKind.MODEL, 3, value).state

    assert judge.start(0, 0.8) == ControlState(0, 0, 0.8, 0.8, 0.8, 0)
    assert after(0.95) == ControlState(0, 3, 0.95, 0.8, 0.95, 3)
    assert after(0.892) == replace(STATE, best=3, value=0.892)
    assert after(0.879) == ControlState(0, 1, 0.9, 0.8, 0.9, 1, {"model": 1})
    assert judge.resume(STATE, 0.7, 0.895) == STATE
    assert judge.resume(STATE, 0.7, 0.6) == ControlState(2, 2, 0.6, 0.6, 0.6, 2)


def test_a_run_in_which_a_step_failed_ends_in_its_best_system(small, monkeypatch):
    def final(*figures):
        values = iter(figures)
        monkeypatch.setattr(HeldOutControl, "_measure", lambda *_: (next(values), 1000))
        return fmpe(f"out{figures[2]}", schedule="mmm", held_out=0.2).final_iteration

    assert final(0.8, 0.9, 0.7, 0.895) == 1
    assert final(0.8, 0.9, 0.898, 0.895) == 3


def test_the_released_state_opens():
    stored = {"start": 0, "best": 2, "value": 0.8, "first": 0.7, "peak": 0.9, "reestimated": True}
    assert ControlState.from_json(stored) == ControlState(0, 2, 0.8, 0.7, 0.9, 2)


@pytest.mark.parametrize(
    ("schedule", "failures", "proved"),
    [
        ("lfmfmfmfmfm", {}, [8, 9, 10]),
        ("fmfmfmfmfm", {"features": 1}, []),
        ("mmmff", {}, []),
        ("mmmm", {}, [3]),
        ("m", {}, []),
    ],
)
def test_only_the_last_steps_of_a_proved_kind_train_on_everyone(schedule, failures, proved):
    kinds = {"l": StepKind.LATTICES, "f": StepKind.FEATURES, "m": StepKind.MODEL}
    steps = [SimpleNamespace(kind=kinds[letter]) for letter in schedule]
    state = replace(STATE, failures=failures)
    assert [i for i in range(len(steps)) if has_proved_itself(state, steps, i)] == proved


def test_the_held_out_speakers_come_back_for_the_last_step(demo, tmp_path):
    plain = {"schedule": "mmm", "perturb": 0, "frame_smoothing": 0}
    result = fmpe(tmp_path / "a", **plain)
    assert [record.get("held_out_trained") for record in result.metrics] == [None, None, True]
    source = tmp_path / "source"
    shutil.copytree(TRAIN[2], source)
    shutil.copy(tmp_path / "a/2.mdl", source / "final.mdl")
    fmpe(tmp_path / "b", **plain | {"schedule": "m"}, held_out=0, source_dir=str(source))
    same_gmm(tmp_path / "a", tmp_path / "b")


def test_only_speakers_of_the_training_data_are_forgotten(small, monkeypatch):
    calls, forget = [], Forgetting.apply
    monkeypatch.setattr(Forgetting, "apply", lambda *a: calls.append(1) or forget(*a))
    fmpe("valid", schedule="m", valid_data=TRAIN[0], valid_ali=TRAIN[2], valid_lats=LATS)
    assert not calls
    fmpe("out", schedule="m", held_out=0.2)
    assert len(calls) == 4  # For each of two figures, and before and after the step.


def test_forgetting_turns_the_estimate_from_all_speakers_into_that_from_the_rest():
    random = np.random.default_rng(0)
    rest, held = random.normal(0, 1, (200, 2)), random.normal(3, 2, (50, 2))
    few = [random.normal(size=(9, 2)), random.normal(size=(9, 2))]  # Too few to say anything.
    both = [np.vstack([rest, held]), np.vstack(few)]
    gmm = kaldiext.DiagGmm(
        [250 / 268, 18 / 268], *([f(x, axis=0) for x in both] for f in (np.mean, np.var))
    )

    def statistics(frames):
        stats = GmmStats.zeros(gmm)
        stats.occupancy += [len(x) for x in frames]
        stats.sums += [np.hstack([x, x**2]).sum(axis=0) for x in frames]
        return stats

    forgetting = Forgetting.between(gmm, statistics(both), statistics([rest, few[0]]))
    found = forgetting.apply(gmm)
    np.testing.assert_allclose(found.means, [rest.mean(axis=0), gmm.means[1]], atol=1e-5)
    np.testing.assert_allclose(found.variances, [rest.var(axis=0), gmm.variances[1]], rtol=1e-5)
    np.testing.assert_allclose(found.weights, [200 / 209, 9 / 209], atol=1e-3)
    back = forgetting.reversed().apply(found)
    for name in ("means", "variances", "weights"):
        np.testing.assert_allclose(getattr(back, name), getattr(gmm, name), rtol=1e-5, atol=1e-6)


def test_em_forgets_more_than_subtraction_does(demo, tmp_path, monkeypatch):
    def first_figure(name):
        record = fmpe(tmp_path / name, schedule="m", held_out=0.3, perturb=0, frame_smoothing=0)
        return record.metrics[0]["held_out_before"]

    deep = first_figure("deep")
    monkeypatch.setattr(control, "FORGETTING_ITERATIONS", 0)
    assert deep < first_figure("shallow")


def test_set_aside_speakers_are_spread_and_take_at_most_a_third():
    assert choose_held_out(dict.fromkeys("abcdefghij", 1), 0.2) == {"c", "h"}
    assert choose_held_out({"a": 100, "b": 100, "c": 100}, 0.01) == {"b"}
    assert not choose_held_out({"a": 100, "b": 101, "c": 100}, 0.01)


def test_evidence_needs_frames_and_errors():
    def enough(frames, errors):
        return Evidence(Counter(a=frames), Counter(a=errors * len(LM_WEIGHTS))).is_enough("a")

    assert enough(1000, 5) and not enough(999, 5) and not enough(1000, 4)


def test_other_speakers_have_errors_and_leave_most_of_them_to_training():
    def choose(**errors):
        sums = Counter({name: count * len(LM_WEIGHTS) for name, count in errors.items()})
        return choose_by_evidence(Evidence(Counter(dict.fromkeys("abcdefghi", 1000)), sums), 0.05)

    assert choose(a=20, b=20, c=20, e=0) == {"b"}
    assert choose(a=19, b=19, c=19, d=19, e=19, f=19) == {"b", "e"}
    assert not choose(a=20, b=21, c=20) and not choose(a=50) and not choose()
