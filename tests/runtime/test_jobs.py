"""Arrays of jobs that are killed, repeated and added up by other jobs."""

import os
import signal
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from support import LOOP, script

from kaldiext import KaldiError
from kaldiext.corpus.cache import Cache
from kaldiext.models.stats import GmmStats
from kaldiext.runtime import jobs, worker
from kaldiext.runtime.jobs import JobArray


@pytest.fixture
def array(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(Path(__file__).parent)
    for name in ("work", "log"):
        Path(name).mkdir()
    return lambda launcher=LOOP: JobArray(
        script("launch.pl", launcher), Path("work"), Path("log"), Mock()
    )


def die_once(mark):
    if not Path(mark).exists():
        Path(mark).touch()
        os.kill(os.getpid(), signal.SIGKILL)


def count_up(argument, draft):
    """Not a thing to do twice: it adds 1 to two shared values."""
    name, dies = argument
    cache, replace = Cache(draft, 0, under=Path("work")), Path.replace
    for part in "ab":
        cache.put(name + part, cache.get(name + part) + 1)
        if dies == "working":
            die_once(name)
    if dies == "publishing":
        Path.replace = lambda *paths: (replace(*paths), die_once(name))
    return [name]


@pytest.mark.parametrize("requeues", [False, True])
def test_a_killed_job_takes_effect_once(array, requeues):
    twice = LOOP.replace("$(seq $jobs)", "$(seq $jobs) $(seq $jobs)")
    run, cache = array(twice if requeues else LOOP), Cache(Path("work"), 0)
    names = [name + part for name in "xyz" for part in "ab"]
    for name in names:
        cache.put(name, np.zeros(1))
    arguments = [("x", "never"), ("y", "working"), ("z", "publishing")]
    assert run.total("count", count_up, arguments) == ["x", "y", "z"]
    assert Path("y").exists() and Path("z").exists()
    assert [cache.get(name)[0] for name in names] == [1] * 6
    assert sorted(os.listdir("work")) == names
    warnings = [call.args[0] for call in run.journal.warn.call_args_list]
    assert len(warnings) == (not requeues)
    assert all("2 of 3 jobs failed; see log/count.2.log" in text for text in warnings)


def fail(kind):
    with Path("tries").open("a") as file:
        file.write("x")
    raise kind("it is broken")


@pytest.mark.parametrize(
    ("kind", "tries", "log"), [(KaldiError, 1, "fail.1"), (OSError, 3, "fail.try3.1")]
)
def test_bad_input_is_not_tried_again_and_other_failures_end(array, kind, tries, log):
    with pytest.raises(KaldiError, match=f"see log/{log}.log: error: it is broken"):
        array().map("fail", fail, [kind])
    assert len(Path("tries").read_text()) == tries


def numbered(number, draft):
    return [np.full(10_000, number)]


def test_the_launcher_reads_four_results_which_hold_all_in_order(array, monkeypatch):
    monkeypatch.setattr(jobs, "FAN_IN", 2)
    monkeypatch.setattr(worker, "load", reads := Mock(wraps=worker.load))
    total = array().total("list", numbered, range(9))
    assert [part[0] for part in total] == list(range(9)) and reads.call_count == 4
    assert Path("log/list.sum2.4.log").exists() and not os.listdir("work")


def test_only_results_are_rounded_and_they_lose_their_empty_rows(tmp_path):
    sums = np.random.default_rng(0).normal(size=(1000, 80))
    sums[::2] = 0
    stats = GmmStats(np.array([0, 1000], np.int32), np.zeros(1000), sums, loglike=0.1, frames=3)
    for name in ("exact", "compact"):
        worker.dump([stats], tmp_path / name, name == "compact")
    (exact,), (compact,) = (worker.load(tmp_path / name) for name in ("exact", "compact"))
    np.testing.assert_equal(vars(exact), vars(stats))
    np.testing.assert_equal(vars(compact), vars(stats) | {"sums": sums.astype(np.float32)})
    assert compact.sums.dtype == np.float64
    assert (tmp_path / "compact").stat().st_size < 0.27 * sums.nbytes
