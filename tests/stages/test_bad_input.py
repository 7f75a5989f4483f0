"""Odd input gives the clean result, a counted skip, or a refusal that names its cause."""

import gzip
import os
import random
import resource
import struct
from pathlib import Path

import numpy as np
import pytest
from support import (
    LATS,
    ROOT,
    TEST,
    TRAIN,
    UBM,
    change_every_text_file,
    cli,
    read_jobs,
    refused,
    same_gmm,
    wer,
    with_model,
    write_features,
    write_jobs,
)

import kaldiext
from kaldiext import Arc, KaldiError, Lattice, TrainMpeOptions

IN = ROOT / "tests/parity/in"
ONE = TrainMpeOptions(num_iters=1, accuracy="word")
MPE = "train_mpe", "--num-iters=1", *TRAIN, LATS, "out"
SPELLINGS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "trailing spaces": lambda text: text.replace("\n", "  \n").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "no final newline": lambda text: text.rstrip("\n").encode(),
}


def respell(path, spelling):
    Path(path).write_bytes(SPELLINGS[spelling](Path(path).read_text()))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_text_files_however_they_were_saved(small, spelling):
    change_every_text_file(lambda path: respell(path, spelling))
    assert wer("odd") == wer("clean")


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_text_archives_and_models_however_they_were_saved(tmp_path, spelling):
    cli("gmm-copy", "--binary=false", IN / "final.mdl.gz", tmp_path / "model")
    respell(tmp_path / "model", spelling)
    assert np.array_equal(
        *(
            kaldiext.AcousticModel.read(path).gmm.means
            for path in (tmp_path / "model", IN / "final.mdl.gz")
        )
    )
    for kind, text, wanted in (
        ("matrix", "a [\n 1 2\n 3 4 ]\nb [ 5 ]\n", [[[1, 2], [3, 4]], [[5]]]),
        ("alignment", "a 1 2\nb\nc 3\n", [[1, 2], [], [3]]),
    ):
        (tmp_path / "ark").write_bytes(SPELLINGS[spelling](text))
        assert [
            value.tolist() for _, value in kaldiext.read_table(tmp_path / "ark", kind)
        ] == wanted
    text = "a \n0 1 7 1,2,3_4\n1 2 8 1,2,5\n2\n\nb \n0 1 9 0,0,1\n1\n\n"
    (tmp_path / "ark").write_bytes(SPELLINGS[spelling](text))
    if spelling == "blank lines":  # A blank line ends a lattice, so it can only come between them.
        assert "expected a lattice" in refused(
            "lattice-copy", f"ark:{tmp_path}/ark", "ark:/dev/null"
        )
        (tmp_path / "ark").write_text("\n" + text.replace("\n\n", "\n\n\n\n"))
    assert [
        lattice.best_path().words.tolist()
        for _, lattice in kaldiext.read_table(tmp_path / "ark", "lattice")
    ] == [[7, 8], [9]]


def test_keys_in_any_encoding_pass_through(small):
    kaldiext.train_mpe(*TRAIN, LATS, "clean", ONE)
    prefix = "話\u3000\u00a0é".encode() + b"\xe9\x85\xa0"
    for path in [
        *Path("data/train").glob("*.scp"),
        *(Path("data/train", name) for name in ("utt2spk", "text")),
    ]:
        path.write_bytes(path.read_bytes().replace(b"spk", prefix))
    for path in [*Path(TRAIN[2]).glob("*.gz"), *Path(LATS).glob("*.gz")]:
        path.write_bytes(
            gzip.compress(gzip.decompress(path.read_bytes()).replace(b"spk0", prefix + b"0"), 1)
        )
    kaldiext.train_mpe(*TRAIN, LATS, "odd", ONE)
    same_gmm("odd", "clean", 0)
    cli("copy-feats", "scp:data/train/feats.scp", "ark,scp:copy.ark,copy.scp")
    assert Path("copy.scp").read_bytes().startswith(prefix + b"00-000 ")


def test_awkward_paths_stay_text(small):
    kaldiext.train_mpe(*TRAIN, LATS, "clean", ONE)
    name = "é 'a' \"b\" $(touch hit):12 `touch hit` [0:1] |"
    Path("exp").rename(name)
    folders = f"{name}/tri2_ali", f"{name}/tri2_denlats", f"{name}/out {name}"
    cli("train_mpe", "--num-iters=1", "--accuracy=word", *TRAIN[:2], *folders)
    same_gmm(folders[2], "clean", 0)
    cli("rescore", *TEST[:2], f"{name}/tri2/decode_test", f"{folders[2]}/{name}")
    assert not Path("hit").exists()


def test_the_api_can_refuse_pipes(tmp_path):
    (tmp_path / "a.scp").write_text(f"key touch {tmp_path}/hit |\n")
    for read in (
        lambda: list(kaldiext.read_table(tmp_path / "a.scp", allow_pipes=False)),
        lambda: kaldiext.Table(tmp_path / "a.scp", allow_pipes=False)["key"],
    ):
        with pytest.raises(KaldiError, match=r"a\.scp, key 'key': pipes are not allowed"):
            read()
    assert not (tmp_path / "hit").exists()


def test_unsorted_data_and_different_numbers_of_jobs(small):
    kaldiext.train_mpe(*TRAIN, LATS, "clean", ONE)
    shuffle = random.Random(0).shuffle
    for folder, stem, kind, jobs in (
        (TRAIN[2], "ali", "alignment", 5),
        (LATS, "lat", "lattice", 3),
    ):
        shuffle(items := list(read_jobs(folder, stem, kind).items()))
        write_jobs(folder, stem, kind, dict(items), jobs)
    shuffle(lines := Path("data/train/feats.scp").read_text().splitlines(keepends=True))
    Path("data/train/feats.scp").write_text("".join(lines))
    kaldiext.train_mpe(*TRAIN, LATS, "odd", ONE)
    same_gmm("odd", "clean")


def tables():
    return (
        dict(kaldiext.read_table("scp:data/train/feats.scp")),
        read_jobs(TRAIN[2], "ali", "alignment"),
        read_jobs(LATS, "lat", "lattice"),
    )


def store(features, alignments, lattices):
    write_features("data/train", features)
    write_jobs(TRAIN[2], "ali", "alignment", alignments)
    write_jobs(LATS, "lat", "lattice", lattices)


def test_unusable_utterances_are_skipped_counted_and_named(small):
    features, alignments, lattices = tables()
    keys = list(features)[:10]
    frames = [len(features[key]) for key in keys]
    del features[keys[0]], alignments[keys[1]], lattices[keys[2]]
    lattices[keys[3]] = Lattice([])
    lattices[keys[4]] = Lattice([Arc(0, 1, 0, 0, 0, [1]), Arc(1, 0), Arc(1, None)])
    lattices[keys[5]] = Lattice([arc._replace(graph_cost=np.nan) for arc in lattices[keys[5]].arcs])
    features[keys[6]][3, 3], features[keys[7]][0, 0] = np.nan, np.inf
    alignments[keys[8]] = alignments[keys[8]][::3]
    features[keys[9]], alignments[keys[9]] = features[keys[9]][:-1], alignments[keys[9]][:-1]
    store(features, alignments, lattices)
    warnings = cli(*MPE).stderr.splitlines()
    causes = [
        "no features",
        "no alignment",
        "no lattice",
        "empty",
        "cycle",
        "NaN",
        "NaN",
        "infinite",
    ]
    causes += [
        f"{frames[8]} frames, but the alignment has {len(alignments[keys[8]])} (was one made "
        "with frame subsampling?)"
    ]
    causes += [f"has {frames[9]} frames, but the features have {frames[9] - 1}"]
    for key, cause in zip(keys, causes, strict=True):
        assert any(repr(key) in line and cause in line for line in warnings), cause
    assert "skipped 10 of 144" in warnings[-1]
    store(
        *(
            {key: value for key, value in table.items() if key not in keys}
            for table in (features, alignments, lattices)
        )
    )
    cli(*MPE[:-1], "without")
    same_gmm("out", "without")
    assert "10 of 144 utterances cannot be used" in refused(
        *MPE[:-1], "--max-skipped=0.05", "strict"
    )
    assert not Path("strict/final.mdl").exists()


def test_no_model_comes_from_no_data(small):
    features, alignments, lattices = tables()
    store(features, alignments, dict.fromkeys(lattices, Lattice([])))
    assert "144 of 144 utterances cannot be used" in refused(*MPE, "--max-skipped=1")
    assert "no utterance could be used" in refused(
        "lattice-to-post", f"ark:{LATS}/lat.1.gz", "ark:post"
    )
    assert not list(Path("out").glob("*.mdl")) and not Path("post").exists()


def cut(path, share=0.5):
    Path(path).write_bytes(Path(path).read_bytes()[: int(share * Path(path).stat().st_size)])


def replace_bytes(path, old, new):
    Path(path).write_bytes(Path(path).read_bytes().replace(old, new, 1))


def change_table(index, key, change):
    all_tables = tables()
    all_tables[index][key] = change(all_tables[index][key])
    store(*all_tables)


def neural_model(path):
    data = Path(path).read_bytes()
    Path(path).write_bytes(
        data[: data.index(b"<DIMENSION>")] + b"<Nnet3> \ninput-node name=input dim=40\n"
    )


KEY = "spk01-003"
DAMAGE = {
    "missing shard": (lambda: os.remove(f"{LATS}/lat.2.gz"), ["lat.2.gz: no such file"]),
    "truncated lattices": (lambda: cut(f"{LATS}/lat.2.gz"), ["lat.2.gz", "truncated"]),
    "no gzip trailer": (lambda: cut(f"{TRAIN[2]}/ali.1.gz", 0.999), ["ali.1.gz", "truncated"]),
    "empty shard": (lambda: cut(f"{LATS}/lat.2.gz", 0), ["72 of 144", "no lattice"]),
    "truncated features": (
        lambda: cut("data/train/data/raw_mfcc_train.1.ark", 0.2),
        ["feats.scp, key 'spk0", "raw_mfcc_train.1.ark:"],
    ),
    "missing model": (lambda: os.remove(f"{TRAIN[2]}/final.mdl"), ["final.mdl: no such file"]),
    "truncated model": (lambda: cut(f"{TRAIN[2]}/final.mdl"), ["final.mdl", "truncated"]),
    "neural model": (
        lambda: neural_model(f"{TRAIN[2]}/final.mdl"),
        ["final.mdl", "found a neural network"],
    ),
    "alignments for lattices": (
        lambda: (
            os.replace(f"{TRAIN[2]}/ali.1.gz", f"{LATS}/lat.1.gz")
            or os.link(f"{LATS}/lat.1.gz", f"{TRAIN[2]}/ali.1.gz")
        ),
        ["lat.1.gz, key 'spk00-000'", "found integers"],
    ),
    "foreign alignment": (
        lambda: change_table(1, KEY, lambda ids: ids + 5000),
        ["ali.*.gz", KEY, "another system"],
    ),
    "foreign lattice": (
        lambda: change_table(
            2, KEY, lambda each: Lattice([Arc(0, None, 0, 0, 0, [9999] * each.num_frames)])
        ),
        ["lat.1.gz", KEY, "9999", "another system"],
    ),
    "foreign phones": (
        lambda: replace_bytes(f"{LATS}/phones.txt", b"EY", b"OY"),
        ["tri2_denlats/phones.txt", "'EY'", "another system"],
    ),
    "wrong dimension": (
        lambda: change_table(0, KEY, lambda x: x[:, :12]),
        [KEY, "dimension 12", "13"],
    ),
    "lost projection": (
        lambda: os.remove(f"{TRAIN[2]}/final.mat"),
        ["dimension 39", "the model has 40"],
    ),
    "SAT": (lambda: Path(f"{TRAIN[2]}/final.alimdl").touch(), ["trans.1", "needs its transforms"]),
    "unknown option": (
        lambda: Path(f"{TRAIN[2]}/cmvn_opts").write_text("--norm-var=true"),
        ["cmvn_opts", "did you mean --norm-vars"],
    ),
    "bad num_jobs": (lambda: Path(f"{LATS}/num_jobs").write_text("two"), ["num_jobs", "'two'"]),
    "repeated key": (
        lambda: replace_bytes("data/train/feats.scp", b"spk00-001", b"spk00-000"),
        ["feats.scp", "'spk00-000' appears twice"],
    ),
}


@pytest.mark.parametrize(("damage", "words"), DAMAGE.values(), ids=DAMAGE)
def test_a_stage_refuses_broken_input(small, damage, words):
    damage()
    message = refused(*MPE)
    assert all(word in message for word in words), message
    assert not list(Path().glob("out/*.mdl"))


def test_a_stage_checks_first_and_never_writes_into_an_input(small):
    cut(f"{LATS}/lat.1.gz")  # It must not get as far as reading this.
    kaldiext.DiagGmm([1], [[0]], [[1]]).write(f"{UBM}/final.dubm")
    assert "the UBM has dimension 1" in refused("train_fmpe", *TRAIN, UBM, LATS, "out")
    assert "also an input" in refused(*MPE[:-1], TRAIN[2])
    assert "also an input" in refused("rescore", *TEST, TEST[2])
    write_jobs(TRAIN[2], "ali", "alignment", {"other": [1]})
    assert "no alignment" in refused(*MPE)


def test_rescore_refuses_lattices_of_another_tree(an4, tmp_path):
    assert "another system" in refused(
        "rescore", *TEST[:2], "exp/tri1/decode_test", with_model(tmp_path / "ml") / "decode"
    )


TOOLS = {
    "failed input pipe": (
        ["copy-feats", f"ark:cat {IN}/feats.ark; exit 3 |", "ark:out"],
        ["status 3"],
    ),
    "failed first stage": (
        ["copy-feats", "ark:gunzip -c absent.gz | cat |", "ark:out"],
        ["absent.gz", "status 1"],
    ),
    "failed output pipe": (
        ["copy-feats", f"ark:{IN}/feats.ark", "ark:| cat > /dev/null; exit 4"],
        ["status 4"],
    ),
    "failed second table": (
        [
            "gmm-acc-stats-ali",
            IN / "final.mdl.gz",
            f"ark:{IN}/feats.ark",
            f"ark:cat {IN}/ali.ark.gz; false |",
            "out",
        ],
        ["status 1"],
    ),
    "full device": (
        ["copy-feats", f"ark:{IN}/feats.ark", "ark:/dev/full"],
        ["/dev/full", "No space left"],
    ),
    "no file": (["copy-feats", "ark:", "ark:out"], ["names no file"]),
    "no specifier": (["lattice-copy", "lat.gz", "ark:out"], ["must start with ark: or scp:"]),
    "range": (
        ["copy-feats", f"scp:echo 'key {IN}/feats.ark:10[900:901]' |", "ark:out"],
        ["'key'", "[900:901] does not fit"],
    ),
    "ragged": (["copy-feats", r"ark:printf 'key [\n1 2\n3 ]' |", "ark:out"], ["'key'", "ragged"]),
    "lattice for matrix": (
        ["copy-feats", f"ark:{IN}/lat.ark.gz", "ark:out"],
        ["'spk00-000'", "found a lattice"],
    ),
    "matrix for lattice": (["lattice-copy", f"ark:{IN}/feats.ark", "ark:out"], ["found a matrix"]),
    "archive for script": (["copy-feats", f"scp:{IN}/feats.ark", "ark:out"], ["found an archive"]),
    "UBM for model": (
        ["gmm-copy", IN / "final.dubm", "out"],
        ["final.dubm", "found a single diagonal GMM"],
    ),
    "UBM for transform": (
        ["fmpe-apply-transform", IN / "final.dubm", f"ark:{IN}/feats.ark", "ark:out"],
        ["only a diagonal GMM"],
    ),
    "model for statistics": (
        ["gmm-sum-accs", "out", IN / "final.mdl.gz"],
        ["found an acoustic model"],
    ),
    "unsorted table": (
        ["compute-wer", r"ark:echo 'c x' |", r"ark,s,cs:printf 'b x\na x\n' |"],
        ["'a' comes after 'b'"],
    ),
    "unsorted requests": (
        ["compute-wer", r"ark:printf 'b x\na x\n' |", r"ark,s,cs:printf 'a x\nb x\n' |"],
        ["'a' was asked for after 'b'"],
    ),
    "dimension": (
        ["gmm-gselect", IN / "final.dubm", "ark:echo 'key [ 1 2 ]' |", "ark:out"],
        ["'key'", "dimension 2", "40"],
    ),
}


@pytest.mark.parametrize(("words", "causes"), TOOLS.values(), ids=TOOLS)
def test_a_tool_refuses_broken_input(tmp_path, words, causes):
    message = refused(*words, cwd=tmp_path)
    assert all(cause in message for cause in causes), message
    assert not os.listdir(tmp_path)


FST = b"key \xd6\xfd\xb2\x7e\6\0\0\0vector\x10\0\0\0compactlattice44\2\0\0\0\0\0\0\0" + bytes(16)
LIES = {
    "matrix": ("copy-feats", b"key \0BFM " + struct.pack("<bibi", 4, 40_000, 4, 40_000)),
    "matrix past the limit": (
        "copy-feats",
        b"key \0BFM " + struct.pack("<bibi", 4, 2**30, 4, 2**30),
    ),
    "negative": ("copy-feats", b"key \0BFM " + struct.pack("<bibi", 4, -1, 4, 3)),
    "compressed": ("copy-feats", b"key \0BCM " + struct.pack("<ffii", 0, 1, 10**8, 13)),
    "states": ("lattice-copy", FST + struct.pack("<qq", 10**9, 0)),
    "arc string": ("lattice-copy", FST + struct.pack("<qqffi", 1, 0, 0, 0, 10**9)),
}


@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.parametrize(("tool", "data"), LIES.values(), ids=LIES)
def test_a_false_size_is_refused_under_a_memory_cap(tmp_path, tool, data, piped):
    (tmp_path / "in").write_bytes(data + bytes(200))
    message = refused(
        tool,
        "ark:cat in |" if piped else "ark:in",
        "ark:out",
        cwd=tmp_path,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30)),
    )
    assert "key 'key'" in message and ("truncated" in message or "limits" in message), message
