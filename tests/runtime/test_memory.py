"""--max-memory. What the process has in memory is set by hand here, and never measured."""

import threading
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kaldiext.corpus.cache import Cache
from kaldiext.corpus.corpus import run_on_threads
from kaldiext.corpus.shard import TRAIN, Shard
from kaldiext.runtime import memory
from kaldiext.runtime.parallel import threads

M = 1 << 20


@pytest.fixture
def process(monkeypatch):
    """Its size is `own`, and what its caches hold."""

    class Process:
        own, caches = 100 * M, ()

    def resident():
        return Process.own + sum(size for c in Process.caches for *_, size in [*c._held.values()])

    monkeypatch.setattr(memory, "resident", resident)
    return Process


@given(st.lists(st.tuples(st.sampled_from("psc"), st.sampled_from("abc"), st.integers(0, 60))))
def test_a_cache_gives_the_last_value_wherever_it_lies(tmp_path_factory, actions):
    cache, last = Cache(tmp_path_factory.mktemp("cache"), 100), {}
    for step, (action, name, size) in enumerate(actions):
        if action == "s":
            cache.spill(size)
        else:
            last[name] = str(step), np.full(size, step, np.uint8)
            cache.put(name, last[name][1], last[name][0])
        for name, (token, value) in last.items():
            assert np.array_equal(cache.get(name, token), value)
            assert cache.get(name, "another") is None


def test_a_cache_gives_way_when_the_rest_of_the_process_grows(tmp_path, process, monkeypatch):
    trimmed = threading.Event()
    monkeypatch.setattr(memory._core, "return_freed_memory", trimmed.set)
    with memory.memory_limit("300M", pytest.fail):
        process.caches = [cache := Cache.within_limit(tmp_path)]
        for name in range(10):
            cache.put(str(name), np.full(4 * M, name, np.uint8))
        assert not any(tmp_path.iterdir())
        process.own = 260 * M
        assert trimmed.wait(60)
        assert 260 * M < memory.resident() < 285 * M
        cache.put("later", np.zeros(M, np.uint8))
        assert (tmp_path / "later").exists()
        assert [cache.get(str(name))[-1] for name in range(10)] == list(range(10))


def test_a_value_stays_in_memory_if_the_disk_will_not_take_it(tmp_path):
    cache = Cache(tmp_path / "missing", 100)
    cache.put("a", np.ones(5))
    assert cache.spill(1) == 0
    assert cache.get("a").sum() == 5


@pytest.mark.parametrize(
    ("limit", "warned"),
    [("300M", True), ("10M", True), ("1G", False), ("0", False), ("auto", False)],
)
def test_a_limit_that_was_not_kept_is_reported(tmp_path, process, limit, warned):
    warnings = []
    with memory.memory_limit(limit, warnings.append):
        process.own = 900 * M
        Cache.within_limit(tmp_path)
    assert [f"900M, which is over --max-memory {limit}" in each for each in warnings] == [
        True
    ] * warned


def test_a_job_that_has_no_cache_in_memory_reports_it_too(process):
    warnings = []
    with memory.memory_limit("300M", warnings.append):
        process.own = 900 * M
    assert ["900M, which is over" in each for each in warnings] == [True]


@dataclass(eq=False)
class Large:
    sums: np.ndarray
    frames: int = 0

    def __iadd__(self, other):
        self.frames += other.frames
        return self


@pytest.mark.parametrize(("limit", "copies"), [("1G", 3), ("300M", 1), ("4G", 6), ("0", 6)])
def test_there_are_no_more_copies_of_the_statistics_than_fit(tmp_path, process, limit, copies):
    started, warnings = [], []

    class Count:
        def start(self):
            started.append(1)
            return Large(np.broadcast_to(np.uint8(0), 200 * M))

        def add(self, batch, stats):
            stats.frames += batch.shard.frames

    shards = [Shard(str(n), TRAIN, ["a"], ["a"], np.int32([0, 10]), 0, 0) for n in range(20)]
    with threads(6), memory.memory_limit(limit, warnings.append):
        for _ in range(2):
            assert run_on_threads(Count(), shards, Cache(tmp_path, 0), int).frames == 200
    assert len(started) == 2 * copies
    assert [f"allows {copies} of the 6 threads" in each for each in warnings] == [True] * (
        copies < 6
    )
