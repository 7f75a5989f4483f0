"""Work beside the passes, such as writing checkpoints."""

import threading

import pytest
from support import LATS, TRAIN

import kaldiext
from kaldiext.runtime.parallel import Background
from kaldiext.training.checkpoints import Checkpoints


def test_tasks_run_in_order_beside_the_caller_and_the_last_is_finished():
    background, go, done = Background(), threading.Event(), []
    background.start(lambda: done.append(go.wait(60)))
    assert not done
    go.set()
    background.start(lambda: done.append("second"))
    background.close()
    assert done == [True, "second"]


@pytest.mark.parametrize("failing", [0, 1, 2])
def test_a_checkpoint_that_cannot_be_written_fails_the_stage(small, monkeypatch, failing):
    save = Checkpoints.save

    def full_disk(self, iteration, *rest):
        if iteration == failing:
            raise OSError(28, "No space left on device", f"{iteration}.mdl")
        save(self, iteration, *rest)

    monkeypatch.setattr(Checkpoints, "save", full_disk)
    with pytest.raises(kaldiext.KaldiError, match=f"{failing}.mdl: No space left"):
        kaldiext.train_mpe(*TRAIN, LATS, "out", kaldiext.TrainMpeOptions(num_iters=2))
    assert not (small / "out/final.mdl").exists()
