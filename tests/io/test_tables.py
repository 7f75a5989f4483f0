"""Tables and single objects: round trips, and exchange with other Python libraries."""

import contextlib
import gzip
import io
import os
import pickle
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import kaldi_native_io as native
import kaldiio
import numpy as np
import pytest
import reference
import toys
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy.sparse import csr_array
from support import cli

import kaldiext
from kaldiext import KaldiError, Table, TableWriter, read_table

with contextlib.redirect_stderr(io.StringIO()):  # It warns if there is no Kaldi, and changes PATH.
    path = os.environ["PATH"]
    import kaldi_io

    os.environ["PATH"] = path

RANDOM = np.random.default_rng(0)
MATRICES = {f"u{rows}": RANDOM.normal(size=(rows, 4)).astype(np.float32) for rows in (1, 3, 30)}
VECTORS = {key: matrix[:, 0].copy() for key, matrix in MATRICES.items()}
ALIGNMENTS = {
    key: RANDOM.integers(1, 999, len(matrix), dtype=np.int32) for key, matrix in MATRICES.items()
}
POSTERIORS = {"u1": [[(3, 0.25), (7, 0.75)], [], [(1, -1.5)]]}


def write(target, table, kind="matrix", **options):
    with TableWriter(target, kind, **options) as writer:
        writer.write_all(table)


def assert_same(found, wanted, tolerance=0):
    found = dict(found)
    assert list(found) == list(wanted)
    for key, value in wanted.items():
        np.testing.assert_allclose(found[key], value, atol=tolerance, rtol=0)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("form", ["ark", "ark,t"])
@pytest.mark.parametrize(
    ("kind", "dtype", "rank"),
    [
        ("matrix", "f4", 2),
        ("double-matrix", "f8", 2),
        ("vector", "f4", 1),
        ("double-vector", "f8", 1),
        ("alignment", "i4", 1),
    ],
)
@given(st.data())
def test_arrays_come_back_exactly(form, kind, dtype, rank, data):
    table = {
        key: data.draw(arrays(dtype, array_shapes(min_dims=rank, max_dims=rank, min_side=rank - 1)))
        for key in "ab"
    }
    write(f"{form},scp:a.ark,a.scp", table, kind)
    for source in ("ark:a.ark", "scp:a.scp"):
        found = dict(read_table(source, kind))
        for key, value in table.items():
            np.testing.assert_array_equal(found[key], value, strict=True)


@pytest.mark.parametrize("form", ["ark", "ark,t"])
def test_the_other_kinds_come_back(form):
    selection = np.array([[3, 1], [2, -1]])
    for kind, value in (
        ("gselect", selection),
        ("text", ["née", "b"]),
        ("text", []),
        ("int", 7),
        ("float", 0.5),
        ("matrix", np.zeros((0, 0))),
    ):
        write(f"{form}:a.ark", {"a": value, "b": value}, kind)
        np.testing.assert_array_equal(Table("ark:a.ark", kind)["b"], value)
    write(f"{form}:a.ark", POSTERIORS, "posterior")
    sparse = Table("ark:a.ark", "posterior")["u1"]
    assert isinstance(sparse, csr_array) and (sparse.shape, sparse[0, 7], sparse[2, 1]) == (
        (3, 8),
        0.75,
        -1.5,
    )
    write("ark,t:b.ark", {"u1": sparse}, "posterior")
    assert Path("b.ark").read_text() == "u1 [ 3 0.25 7 0.75 ] [ ] [ 1 -1.5 ] \n"


@pytest.mark.parametrize("form", ["ark", "ark,t"])
@pytest.mark.parametrize("compact", [True, False])
@given(st.integers(0, 2**32))
def test_lattices_keep_every_path(form, compact, seed):
    lattice = toys.utterance(np.random.default_rng(seed))[0]
    write(
        f"{form}:a.ark.gz",
        {"a": lattice, "empty": kaldiext.Lattice([]), "b": pickle.loads(pickle.dumps(lattice))},
        "lattice",
        compact=compact,
    )
    found = dict(read_table("ark:a.ark.gz", "lattice"))
    assert found["empty"].start is None
    for a, b in zip(
        sorted(reference.paths(found["b"])), sorted(reference.paths(lattice)), strict=True
    ):
        assert a[:2] == b[:2] and a[2:] == pytest.approx(b[2:], abs=1e-5)


def test_pipes_gzip_ranges_and_single_objects():
    write("ark:| gzip -c > a.gz", MATRICES)
    for source in ("ark:gunzip -c a.gz |", "ark:a.gz", "ark:cat a.gz |"):
        assert_same(read_table(source), MATRICES)
    write("ark,scp:a.ark,a.scp", MATRICES)
    entry = Path("a.scp").read_text().split()[-1]
    np.testing.assert_array_equal(
        kaldiext.read_object(f"{entry}[2:4,1:2]"), MATRICES["u30"][2:5, 1:3]
    )
    np.testing.assert_array_equal(kaldiext.read_object(f"{entry}[28:31]"), MATRICES["u30"][28:])
    kaldiext.write_object("one.mat", MATRICES["u3"], binary=False)
    with open("b.scp", "w") as script:
        script.write("a one.mat\nb cat one.mat |\n")
    assert_same(read_table("scp:b.scp"), dict.fromkeys("ab", MATRICES["u3"]))


def test_a_table_is_a_mapping_whose_script_is_read_once_and_shared_by_threads():
    write("ark,scp:a.ark,a.scp", MATRICES)
    tables = Table("scp:a.scp"), Table("ark:a.ark")
    os.remove("a.scp")
    for table in tables:
        with ThreadPoolExecutor(4) as pool:
            assert all(
                pool.map(
                    lambda key, table=table: np.array_equal(table[key], MATRICES[key]),
                    list(MATRICES) * 50,
                )
            )
        assert (list(table), len(table), "u3" in table, table.get("absent")) == (
            list(MATRICES),
            3,
            True,
            None,
        )


def test_a_failed_block_leaves_the_old_file(tmp_path):
    write("ark:a.ark", MATRICES)
    with (
        pytest.raises(KaldiError, match=r"key 'bad'.*2 dimensions"),
        TableWriter("ark:a.ark") as writer,
    ):
        writer["good"] = np.zeros((2, 2))
        writer["bad"] = np.zeros(2)
    assert_same(read_table("ark:a.ark"), MATRICES)
    assert os.listdir(tmp_path) == ["a.ark"]


@pytest.mark.parametrize(
    ("key", "value", "kind"),
    [
        ("a b", [1], "alignment"),
        ("", [1], "alignment"),
        ("a", [1.5], "alignment"),
        ("a", [2**31], "alignment"),
        ("a", [[1j]], "matrix"),
        ("a", ["two words"], "text"),
    ],
)
def test_what_cannot_be_stored_is_refused(key, value, kind):
    with pytest.raises(KaldiError):
        write("ark:a.ark", {key: value}, kind)


def test_kaldi_io_reads_ours_and_we_read_its():
    for kind, table, their_reader, their_writer in (
        ("matrix", MATRICES, kaldi_io.read_mat_ark, kaldi_io.write_mat),
        ("vector", VECTORS, kaldi_io.read_vec_flt_ark, kaldi_io.write_vec_flt),
        ("alignment", ALIGNMENTS, kaldi_io.read_vec_int_ark, kaldi_io.write_vec_int),
    ):
        for form in ("ark", "ark,t"):
            write(f"{form}:ours.ark", table, kind)
            assert_same({k: v.astype(table[k].dtype) for k, v in their_reader("ours.ark")}, table)
        with open("theirs.ark", "wb") as file:
            for key, value in table.items():
                their_writer(file, value, key=key)
        assert_same(read_table("ark:theirs.ark", kind), table)
    # kaldi-io cannot read any compressed matrix under NumPy 2.4, so other peers check those.
    write("ark,scp:a.ark,a.scp", MATRICES)
    assert_same(kaldi_io.read_mat_scp("a.scp"), MATRICES)
    dense = {"u1": [[(3, 0.25), (7, 0.75)], [(1, -1.5)]]}
    write("ark:post.ark", dense, "posterior")
    assert dict(kaldi_io.read_post_ark("post.ark")) == dense


def test_kaldi_io_iterators_are_feature_sources(tmp_path, demo):
    write(tmp_path / "raw.ark", read_table("scp:data/test/feats.scp"))
    features = kaldiext.Features("data/test", "exp/tri2")
    fmpe = kaldiext.read_transform("../../tests/parity/in/1.fmpe.gz")
    found = fmpe.apply_all(features.process(kaldi_io.read_mat_ark(str(tmp_path / "raw.ark"))))
    assert_same(found, {key: fmpe.apply(x) for key, x in features.items()}, 1e-3)


@pytest.mark.parametrize("method", range(1, 8))
def test_compression_agrees_with_kaldiio_and_kaldi_native_io(method):
    table = {
        key: (abs(m) * 40).round() if method in (4, 6) else abs(m) / 4
        for key, m in MATRICES.items()
    }
    write("ark:ours.ark", table, compress=method)
    ours = dict(read_table("ark:ours.ark"))
    assert_same(ours, table, 0.01)
    assert_same(kaldiio.load_ark("ours.ark"), ours, 1e-5)
    with native.CompressedMatrixWriter("ark:theirs.ark") as writer:
        for key, value in table.items():
            writer.write(key, value, native.CompressionMethod(method))
    assert_same(read_table("ark:theirs.ark"), ours, 1e-4)


@pytest.mark.parametrize("text", [False, True])
def test_round_trips_with_kaldiio_and_kaldi_native_io(text):
    form = "ark,t" if text else "ark"
    for kind, table in (("matrix", MATRICES), ("vector", VECTORS), ("alignment", ALIGNMENTS)):
        kaldiio.save_ark("a.ark", table, scp="a.scp", text=text)
        write(f"{form}:b.ark", read_table("scp:a.scp", kind), kind)
        assert_same(kaldiio.load_ark("b.ark"), table, 1e-6)
    with (
        native.FloatMatrixWriter(f"{form}:a.ark") as matrices,
        native.PosteriorWriter(f"{form}:a.post") as posteriors,
    ):
        for key, value in MATRICES.items():
            matrices[key] = value
        posteriors["u1"] = POSTERIORS["u1"]
    write(f"{form}:b.ark", read_table("ark:a.ark"))
    write(f"{form}:b.post", read_table("ark:a.post", "posterior"), "posterior")
    assert_same(
        ((key, value.copy()) for key, value in native.SequentialFloatMatrixReader("ark:b.ark")),
        MATRICES,
        1e-6,
    )
    assert dict(native.SequentialPosteriorReader("ark:b.post")) == POSTERIORS


def test_anything_with_the_array_protocol_is_accepted():
    class Foreign:
        def __array__(self, dtype=None, copy=None):
            return MATRICES["u3"][:, ::-1]

    write("ark:a.ark", {"a": Foreign()})
    assert_same(read_table("ark:a.ark"), {"a": MATRICES["u3"][:, ::-1]})


def test_htk_and_sphinx_features():
    matrix = RANDOM.normal(size=(5, 13)).astype(">f4")
    for name, header in (
        ("htk", struct.pack(">iihh", 5, 100000, 52, 6)),
        ("sphinx", struct.pack(">i", 65)),
    ):
        with open("in.feat", "wb") as file:
            file.write(header + matrix.tobytes())
        cli("copy-feats", f"--{name}-in", "in.feat", "out.mat")
        np.testing.assert_array_equal(kaldiext.read_object("out.mat"), matrix)


def test_several_gzip_members_mixed_encodings_and_offsets_past_4_gb():
    parts = []
    for (key, value), (form, options) in zip(
        MATRICES.items(),
        [("ark,t", {}), ("ark", {"kind": "double-matrix"}), ("ark", {"compress": 3})],
        strict=True,
    ):
        write(f"{form}:part.ark", {key: value}, **options)
        parts.append(Path("part.ark").read_bytes())
    with open("a.gz", "wb") as file:
        file.write(b"".join(map(gzip.compress, parts)) + bytes(7))
    assert_same(read_table("ark:a.gz"), MATRICES, 1e-4)
    with open("sparse.ark", "wb") as file:
        file.seek(5_000_000_000)
        file.write(parts[1])
    np.testing.assert_array_equal(kaldiext.read_object("sparse.ark:5000000003"), MATRICES["u3"])


def test_importing_prints_nothing_and_leaves_the_environment_alone():
    script = (
        "import os, sys; before = dict(os.environ); import kaldiext; "
        "[getattr(kaldiext, name) for name in kaldiext.__all__]; assert dict(os.environ) == "
        "before; "
        "assert not {'scipy', 'torch', 'matplotlib'} & set(sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, b"", b"")
