"""The rules of held-out control, each on both sides of its line."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from support import LATS, TRAIN, fmpe

import kaldiext
from kaldiext.training.control import (
    HELD_OUT_CRITERION,
    Forgetting,
    HeldOutControl,
    Rule,
    Verdict,
    forget_held_out,
    step_size,
)
from kaldiext.training.held_out import Evidence, choose_by_evidence, choose_held_out
from kaldiext.training.state import ControlState
from kaldiext.training.step import StepKind

STRICT, VALID, LENIENT = Rule(True, False), Rule(False, False), Rule(True, True)
STATE = ControlState(start=0, best=2, value=0.795, first=0.7, peak=0.8)
FRESH = ControlState(start=0, best=0, value=0.8, first=0.8, peak=0.8)
KEPT, TIE, UNDONE = Verdict


@pytest.mark.parametrize(
    ("rule", "state", "value", "verdict"),
    [
        (STRICT, STATE, 0.8021, KEPT),  # 1% fewer errors than the peak's is 0.802.
        (STRICT, STATE, 0.8019, UNDONE),
        (VALID, STATE, 0.8001, KEPT),
        (VALID, STATE, 0.8, UNDONE),
        (LENIENT, STATE, 0.7901, KEPT),  # 5% more errors than the peak's is 0.79.
        (LENIENT, STATE, 0.7899, UNDONE),
        (LENIENT, FRESH, 0.8001, KEPT),
        (LENIENT, FRESH, 0.7991, TIE),  # Ten frames in 10,000 are 0.001.
        (LENIENT, FRESH, 0.7989, UNDONE),  # The 5% does not reach under the start.
        (VALID, FRESH, 0.7999, UNDONE),
        (STRICT, FRESH, 0.8 + 4e-5, TIE),  # Half a frame in 10,000 is 5e-5.
        (STRICT, FRESH, 0.8 - 4e-5, TIE),
        (STRICT, FRESH, 0.8 + 6e-5, UNDONE),
        (STRICT, STATE, 0.795, TIE),
    ],
)
def test_verdicts(rule, state, value, verdict):
    assert rule.verdict(state, value, 10_000) is verdict


def test_failures_halve_and_then_end_the_steps_of_their_own_kind():
    states = [replace(STATE, failures={"model": count}) for count in range(4)]
    assert [step_size(state, StepKind.MODEL) for state in states] == [1, 0.5, 0, 0]
    assert step_size(states[3], StepKind.FEATURES) == 1


def test_a_verdict_moves_the_state(monkeypatch):
    class Stub:
        kind = StepKind.MODEL

        def frames(self, part):
            return 10_000

        def reestimate(self, corpus, system):
            return None

    monkeypatch.setattr(HeldOutControl, "_measure", lambda self, value, reestimated: value)
    control = HeldOutControl(Stub(), VALID)
    assert control.start(0, 0.8) == FRESH
    assert control.judge(STATE, Stub(), 3, 0.9).state == replace(STATE, best=3, value=0.9, peak=0.9)
    assert control.judge(STATE, Stub(), 3, 0.795).state == replace(STATE, best=3)
    assert control.judge(STATE, Stub(), 3, 0.5).state == replace(STATE, failures={"model": 1})
    assert control.resume(STATE, 0.7, 0.795) == STATE
    assert control.resume(STATE, 0.7, 0.6) == ControlState(2, 2, 0.6, 0.6, 0.6)


@pytest.mark.parametrize(
    ("options", "rule"),
    [
        ({}, LENIENT),
        ({"perturb": 0}, LENIENT),
        ({"variance_floor": 0}, LENIENT),
        ({"perturb": 0, "variance_floor": 0}, STRICT),
        ({"criterion": "mmi"}, STRICT),
        (
            {"criterion": "mmi", "valid_data": TRAIN[0], "valid_ali": TRAIN[2], "valid_lats": LATS},
            VALID,
        ),
    ],
)
def test_which_rule_a_run_gets(small, monkeypatch, options, rule):
    seen, judge = [], HeldOutControl.judge

    def spy(self, *arguments):
        seen.append((self._rule, self._forgetting is not None, self._criterion.acoustic_scale))
        return judge(self, *arguments)

    monkeypatch.setattr(HeldOutControl, "judge", spy)
    fmpe("out", schedule="m", **options)
    assert seen == [
        (rule, rule == LENIENT, 0.2 if rule.lenient else HELD_OUT_CRITERION.acoustic_scale)
    ]


def test_a_model_that_was_estimated_afresh_has_nothing_to_forget(small, monkeypatch):
    calls, measure, forget = [], HeldOutControl._measure, Forgetting.apply
    monkeypatch.setattr(HeldOutControl, "_measure", lambda *a: calls.append(a[2]) or measure(*a))
    monkeypatch.setattr(Forgetting, "apply", lambda *a: calls.append("forgets") or forget(*a))
    fmpe("out", schedule="f", model_update="ml")
    assert calls == [False, "forgets", True, True]


def test_forgetting_turns_the_estimate_from_all_speakers_into_that_from_the_rest():
    random = np.random.default_rng(0)
    rest, held = random.normal(0, 1, (200, 2)), random.normal(3, 2, (50, 2))
    few = [random.normal(size=(9, 2)), random.normal(size=(9, 2))]  # Too few to say anything.
    both = [np.vstack([rest, held]), np.vstack(few)]
    gmm = kaldiext.DiagGmm(
        [250 / 268, 18 / 268], *([f(x, axis=0) for x in both] for f in (np.mean, np.var))
    )

    class Corpus:
        def part(self, name):
            return [held, few[1]]

        def run(self, work, title, frames=(rest, few[0])):
            stats = work.start()
            stats.occupancy += [len(x) for x in frames]
            stats.sums += [np.hstack([x, x**2]).sum(axis=0) for x in frames]
            return stats

    system = type("System", (), {"gmm": gmm})
    found = forget_held_out(Corpus(), system).apply(gmm)
    np.testing.assert_allclose(found.means, [rest.mean(axis=0), gmm.means[1]], atol=1e-5)
    np.testing.assert_allclose(found.variances, [rest.var(axis=0), gmm.variances[1]], rtol=1e-5)
    np.testing.assert_allclose(found.weights, [200 / 209, 9 / 209], atol=1e-3)


def test_set_aside_speakers_are_spread_and_take_at_most_a_third():
    assert choose_held_out(dict.fromkeys("abcdefghij", 1), 0.2) == {"c", "h"}
    assert choose_held_out({"a": 100, "b": 100, "c": 100}, 0.01) == {"b"}
    assert not choose_held_out({"a": 100, "b": 101, "c": 100}, 0.01)


def test_evidence_needs_frames_and_errors():
    def enough(frames, errors):
        return Evidence(Counter(a=frames), Counter(a=errors)).is_enough("a")

    assert enough(1000, 5) and not enough(999, 5) and not enough(1000, 4)


def test_other_speakers_have_errors_and_leave_most_of_them_to_training():
    def choose(**errors):
        return choose_by_evidence(
            Evidence(Counter(dict.fromkeys("abcdefghi", 1000)), Counter(errors)), 0.05
        )

    assert choose(a=20, b=20, c=20, e=0) == {"b"}
    assert choose(a=19, b=19, c=19, d=19, e=19, f=19) == {"b", "e"}
    assert not choose(a=20, b=21, c=20) and not choose(a=50) and not choose()
