"""Work and memory that must grow no faster than the job, counted and never timed."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import LATS, TRAIN

import kaldiext

FORMS = [("matrix", 0), ("double-matrix", 0), ("matrix", 2), ("matrix", 3), ("matrix", 5)]


def write_recording(folder, x, kind="matrix", method=0):
    with kaldiext.TableWriter(
        folder / "a.ark", kind, script=folder / "a.scp", compress=method
    ) as writer:
        writer["recording"] = x
    return (folder / "a.scp").read_text().split()[1]


@pytest.mark.parametrize(("kind", "method"), FORMS)
@given(
    rows=st.tuples(st.integers(0, 2999), st.integers(0, 3002)).map(sorted),
    columns=st.tuples(*[st.integers(0, 4)] * 2).map(sorted),
)
def test_a_range_is_that_part_of_the_whole(tmp_path_factory, kind, method, rows, columns):
    x = np.random.default_rng(0).normal(size=(3000, 5))
    name = write_recording(tmp_path_factory.mktemp("range"), x, kind, method)
    part = kaldiext.read_object(f"{name}[{rows[0]}:{rows[1]},{columns[0]}:{columns[1]}]", kind)
    wanted = kaldiext.read_object(name, kind)[rows[0] : rows[1] + 1, columns[0] : columns[1] + 1]
    np.testing.assert_array_equal(part, wanted)


def bytes_read():
    if not Path("/proc/self/io").exists():
        pytest.skip("needs Linux's count of the bytes that a process reads")
    return int(Path("/proc/self/io").read_text().split()[1])


@pytest.mark.parametrize(("kind", "method"), FORMS)
def test_segments_of_a_long_recording_read_little_of_it(tmp_path, kind, method):
    name = write_recording(
        tmp_path, np.random.default_rng(0).normal(size=(200_000, 13)), kind, method
    )
    whole, starts = kaldiext.read_object(name, kind), range(199_000, 0, -2000)
    (tmp_path / "b.scp").write_text("".join(f"{s} {name}[{s}:{s + 999}]\n" for s in starts))
    before = bytes_read()
    for key, part in kaldiext.Table(tmp_path / "b.scp", kind).items():
        assert np.array_equal(part, whole[int(key) : int(key) + 1000])
    assert bytes_read() - before < 3 * (tmp_path / "a.ark").stat().st_size


def test_segments_of_a_pipe_run_it_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kaldiext.write_object("a.mat", x := np.arange(40.0).reshape(20, 2))
    Path("b.scp").write_text(
        "".join(f"{s} echo >> runs; cat a.mat |[{s}:{s + 1}]\n" for s in range(0, 20, 2))
    )
    assert np.array_equal(np.vstack([part for _, part in kaldiext.read_table("scp:b.scp")]), x)
    assert Path("runs").read_text() == "\n"


def test_sat_holds_the_statistics_of_few_speakers_at_once(small):
    """Here each of the 144 utterances is a speaker, whose statistics take 0.5 MB."""
    keys = list(kaldiext.Table("scp:data/train/feats.scp"))
    cmvn = dict(line.split() for line in Path("data/train/cmvn.scp").read_text().splitlines())
    Path("data/train/utt2spk").write_text("".join(f"{key} {key}\n" for key in keys))
    Path("data/train/cmvn.scp").write_text("".join(f"{key} {cmvn[key[:5]]}\n" for key in keys))
    options = kaldiext.TrainDsatOptions(criterion="ml", ml_iters=1, max_memory="0", num_threads=2)
    tracemalloc.start()
    try:
        kaldiext.train_dsat(*TRAIN, LATS, "out", options)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def test_the_networks_bookkeeping_is_linear_in_the_shards(small, monkeypatch):
    pytest.importorskip("torch", reason="needs the torch extra")
    from kaldiext.corpus.corpus import Corpus
    from kaldiext.corpus.shard import Shard

    kaldiext.train_fmpe(
        *TRAIN, "exp/dubm", LATS, "linear", kaldiext.TrainFmpeOptions(schedule="f", held_out=0)
    )
    counts, part = [], Corpus.part
    monkeypatch.setattr(Corpus, "part", lambda *arguments: counts.append(1) or part(*arguments))
    monkeypatch.setattr(Shard, "__eq__", lambda a, b: bool(counts.append(1)) or a is b)
    options = kaldiext.TrainNnFmmiOptions(
        init="pretrain", pretrain_epochs=1, hidden_layers=1, schedule="f", held_out=0, perturb=0
    )
    kaldiext.train_nn_fmmi(*TRAIN, "linear", LATS, "out", options)
    assert len(counts) < 20  # There are over twenty shards.
