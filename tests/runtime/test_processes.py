"""Living among other processes: workers, pipes and limits."""

import multiprocessing
import operator
import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import KALDIEXT, LATS, TRAIN
from threadpoolctl import threadpool_info, threadpool_limits

import kaldiext

KEY = "spk00-003"


def test_tables_and_features_go_to_spawned_workers(demo):
    sources = [
        kaldiext.Table("scp:data/train/feats.scp"),
        kaldiext.Table(Path("exp/tri2_ali/ali.1.gz"), "alignment"),
        kaldiext.Features(*TRAIN[::2]),
    ]
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        found = pool.starmap(operator.getitem, [(source, KEY) for source in sources])
    np.testing.assert_equal(found, [source[KEY] for source in sources])


def test_a_copy_still_refuses_pipes(tmp_path):
    (tmp_path / "a.scp").write_text("key false |\n")
    copy = pickle.loads(pickle.dumps(kaldiext.Table(tmp_path / "a.scp", allow_pipes=False)))
    with pytest.raises(kaldiext.KaldiError, match="pipes are not allowed"):
        copy["key"]


def test_forked_workers_do_not_share_a_place_in_an_archive(demo):
    code = """
import os, kaldiext
table = kaldiext.Table("ark:data/train/data/raw_mfcc_train.1.ark")
table["spk00-000"]
for _ in range(2):
    if not os.fork():
        print(len(table), flush=True)
        os._exit(0)
    os.wait()
print(len(table))
"""
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [b"360"] * 3


def test_a_key_or_a_name_of_another_type_is_named(demo, tmp_path):
    table, features = kaldiext.Table("scp:data/train/feats.scp"), kaldiext.Features(*TRAIN[::2])
    with kaldiext.TableWriter(tmp_path / "a.ark") as writer:
        for use in (
            lambda key: table[key],
            lambda key: features[key],
            lambda key: writer.write(key, [[1.0]]),
            lambda key: list(features.process([(key, table[KEY])])),
            kaldiext.Table,
            kaldiext.read_object,
        ):
            for key in (0, KEY.encode()):
                with pytest.raises(TypeError, match=f"a str.*, not {type(key).__name__}"):
                    use(key)
    assert 0 not in table and table.get(0) is None


@pytest.mark.parametrize(
    "words",
    [
        ["copy-feats", "scp:data/train/feats.scp", "ark,t:-"],
        ["lattice-copy", f"ark:gunzip -c {LATS}/lat.1.gz |", "ark,t:/dev/stdout"],
        ["gmm-copy", "exp/tri2/final.mdl", "-"],
        ["compute-wer", "ark:data/test/text", "ark:data/test/text"],
        ["train_mpe", *TRAIN, LATS, "out"],
        ["train_mpe", "--help"],
    ],
    ids=" ".join,
)
def test_a_closed_pipe_ends_a_command_quietly(small, words):
    reading, writing = os.pipe()
    os.close(reading)
    result = subprocess.run([*KALDIEXT, *words], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (result.returncode, result.stderr) == (-signal.SIGPIPE, b"")
    assert not Path("out/.work").exists()


def test_blas_has_one_thread_inside_a_stage_and_its_own_again_after(small, caplog, monkeypatch):
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen = []
    caplog.set_level("INFO")
    monkeypatch.setattr(caplog.handler, "filters", [lambda record: seen.append(blas_threads())])
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        kaldiext.train_mpe(*TRAIN, LATS, "out", kaldiext.TrainMpeOptions(num_iters=1))
        assert seen == [{1}] and blas_threads() == before


CGROUPS = {
    "v2, limited above": (
        "0::/jobs/7",
        "1 0 0:1 / {0} rw - cgroup2 cgroup2 rw",
        {
            "jobs/7/cpu.max": "max 100000",
            "jobs/7/memory.max": "max",
            "jobs/cpu.max": "250000 100000",
            "jobs/memory.max": 1 << 30,
        },
    ),
    "v1, in a container": (
        "4:memory:/docker/a\n2:cpu,cpuacct:/docker/a",
        "1 0 0:1 /docker/a {0}/m rw - cgroup cgroup rw,memory\n"
        "2 0 0:2 /docker/a {0}/c rw shared:1 - cgroup cgroup rw,cpu,cpuacct",
        {
            "c/cpu.cfs_quota_us": 300000,
            "c/cpu.cfs_period_us": 100000,
            "m/memory.limit_in_bytes": 1 << 30,
        },
    ),
    "none": (
        "2:cpu:/",
        "2 0 0:2 / {0} rw - cgroup cgroup rw,cpu",
        {"cpu.cfs_quota_us": -1, "cpu.cfs_period_us": 100000},
    ),
}


@pytest.fixture
def large_machine(tmp_path, monkeypatch):
    from kaldiext.runtime import limits

    monkeypatch.setattr(limits, "PROC", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": 4096, "SC_PHYS_PAGES": 1 << 28}.get)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


def defaults():
    from kaldiext.runtime.memory import parse_size
    from kaldiext.runtime.parallel import num_threads, threads

    with threads(0):
        return num_threads(), parse_size("auto")


@pytest.mark.parametrize("name", CGROUPS)
def test_default_threads_and_memory_follow_the_control_group(large_machine, tmp_path, name):
    groups, mounts, files = CGROUPS[name]
    for file, text in (files | {"cgroup": groups, "mountinfo": mounts.format(tmp_path)}).items():
        (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / file).write_text(f"{text}\n")
    assert defaults() == ((64, 8 << 30) if name == "none" else (3, 1 << 28))


def test_they_follow_a_slurm_allocation_too(large_machine, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "512")
    assert defaults() == (4, 1 << 29)
