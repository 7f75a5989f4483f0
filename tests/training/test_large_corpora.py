"""What training does only from an hour of speech, tried on a few minutes."""

from pathlib import Path

import numpy as np
import pytest
from support import LATS, TRAIN, UBM, fmpe

import kaldiext
from kaldiext.corpus import corpus
from kaldiext.training.held_out import Evidence


@pytest.fixture
def rounding(monkeypatch):
    return lambda: monkeypatch.setattr(corpus, "LARGE_FROM", 0)


@pytest.mark.parametrize("stage", [kaldiext.train_mmi_fmmi, kaldiext.train_mmi_fmmi_indirect])
def test_sixteen_bits_give_the_same_objectives(small, rounding, stage):
    exact = stage(*TRAIN, UBM, LATS, "exact").objectives
    rounding()
    found = stage(*TRAIN, UBM, LATS, "rounded").objectives
    assert found != exact
    np.testing.assert_allclose(found, exact, atol=2e-4)


@pytest.mark.parametrize(
    ("large", "draws", "projections"), [(False, 5, 8), (True, 2, 5)], ids=["small", "large"]
)
def test_speakers_that_last_are_projected_once(
    small, rounding, monkeypatch, large, draws, projections
):
    seen, forward = [], kaldiext.Fmpe.forward

    def spy(self, batch):
        if batch.shard.name.endswith("00000-000000-0000"):
            seen.append((self.token, batch.x.tobytes()))
        return forward(self, batch)

    monkeypatch.setattr(kaldiext.Fmpe, "forward", spy)
    if large:
        rounding()
    fmpe("out", schedule="fmfmfmfm", held_out=0, perturb=1.0)
    assert len({x for _, x in seen}) == draws
    assert len(seen) == len(set(seen)) == projections


@pytest.mark.thin
def test_a_run_repeats_bit_for_bit_from_the_disk_and_after_a_restart(small, rounding):
    def written(folder):
        return [Path(folder, f"final.{suffix}").read_bytes() for suffix in ("mdl", "fmpe")]

    rounding()
    fmpe("whole", schedule="fmf", held_out=0)
    fmpe("spilled", schedule="fmf", held_out=0, max_memory="0")
    assert written("spilled") == written("whole")
    fmpe("spilled", schedule="fmf", held_out=0, stage=2)
    assert written("spilled") == written("whole")


def test_plain_training_searches_every_other_utterance(small, rounding, monkeypatch):
    seen, rate = [], Evidence.error_rate
    monkeypatch.setattr(Evidence, "error_rate", lambda self: seen.append(self) or rate(self))
    whole = fmpe("whole", schedule="f")
    assert [each.searched_phones for each in seen] == [seen[0].phones] * 2
    rounding()
    thinned = fmpe("thinned", schedule="f")
    assert 0.4 < seen[2].searched_phones / seen[2].phones < 0.6
    assert seen[3].searched_phones == seen[2].searched_phones
    assert thinned.metrics[0]["held_out"] == pytest.approx(whole.metrics[0]["held_out"], abs=0.02)
