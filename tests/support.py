"""Running commands, and making and changing experiments."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from forked import run_forked

import kaldiext

ROOT = Path(__file__).resolve().parent.parent
DEMO, SHARED = ROOT / "egs/demo", ROOT.parent / "shared"
MODEL = ROOT / "tests/stored/v1/model"  # Trained on the synthetic speech of speech.py.
KALDIEXT = [sys.executable, "-m", "kaldiext"]
TRAIN = ("data/train", "data/lang", "exp/tri2_ali")
LATS, UBM = "exp/tri2_denlats", "exp/dubm"
TEST = ("data/test", "data/lang", "exp/tri2/decode_test")


def cli(*words, check=True, **options):
    """Any option of subprocess.run, such as `env`, also gets the command a new interpreter."""
    words = [str(word) for word in words]
    if options:
        result = subprocess.run(
            [*KALDIEXT, *words], capture_output=True, text=True, errors="surrogateescape", **options
        )
    else:
        result = run_forked(words)
    assert "Traceback" not in result.stderr, result.stderr
    assert (result.returncode == 0) == check, result.stdout + result.stderr
    return result


def refused(*words, **options):
    """The message of a command that must fail."""
    return cli(*words, check=False, **options).stderr


def shell(script, **options):
    """Run bash, with kaldiext on PATH."""
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    result = subprocess.run(
        ["bash", "-eo", "pipefail", "-c", script],
        capture_output=True,
        text=True,
        env=env,
        **options,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result


def read_jobs(folder, stem, kind):
    paths = sorted(Path(folder).glob(f"{stem}.*.gz"))
    return {key: value for path in paths for key, value in kaldiext.read_table(path, kind)}


def write_jobs(folder, stem, kind, table, jobs=2):
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    for path in folder.glob(f"{stem}.*.gz"):
        path.unlink()
    for job, keys in enumerate(np.array_split(np.array(list(table), object), jobs), 1):
        with kaldiext.TableWriter(folder / f"{stem}.{job}.gz", kind) as writer:
            writer.write_all((key, table[key]) for key in keys)
    (folder / "num_jobs").write_text(f"{jobs}\n")


def write_features(data, table):
    data = Path(data)
    with kaldiext.TableWriter(data / "changed.ark", script=data / "feats.scp") as writer:
        writer.write_all(table)


def copy_subset(source, target, speakers):
    """The demo, with only its first few training speakers."""
    shutil.copytree(source / "data", target / "data")
    for name in ("tri2", "tri2_ali", "tri2_denlats", "dubm"):
        shutil.copytree(source / "exp" / name, target / "exp" / name)
    data = target / "data/train"
    chosen = tuple(
        line.split()[0] for line in (data / "spk2utt").read_text().splitlines()[:speakers]
    )
    for name in ("feats.scp", "cmvn.scp", "utt2spk", "spk2utt", "text"):
        lines = (data / name).read_text().splitlines(keepends=True)
        (data / name).write_text("".join(line for line in lines if line.startswith(chosen)))
    for folder, stem, kind in (
        ("tri2_ali", "ali", "alignment"),
        ("tri2_denlats", "lat", "lattice"),
    ):
        table = read_jobs(target / "exp" / folder, stem, kind)
        write_jobs(
            target / "exp" / folder,
            stem,
            kind,
            {k: v for k, v in table.items() if k.startswith(chosen)},
        )


def wer(folder, name="decode", **options):
    options.setdefault("word_ins_penalty", "0.0")  # The only one that the result is from.
    return kaldiext.rescore(*TEST, Path(folder) / name, kaldiext.RescoreOptions(**options)).wer


def with_model(folder, source="exp/tri2"):
    """A folder to decode under, with a copy of a model."""
    return shutil.copytree(source, folder, ignore=shutil.ignore_patterns("decode*"))


def same_gmm(a, b, tolerance=1e-4):
    a, b = (kaldiext.AcousticModel.read(Path(folder) / "final.mdl").gmm for folder in (a, b))
    for name in ("weights", "means", "variances"):
        np.testing.assert_allclose(
            getattr(a, name), getattr(b, name), rtol=tolerance, atol=tolerance
        )


# Takes [options] JOB=1:N log command..., and pastes those into a shell line as Kaldi's do.
PARSE = """#!/bin/bash
while [[ $1 == --* ]]; do shift 2; done
jobs=${1#JOB=1:}; log=$2; shift 2; line="$*"
"""
LOOP = PARSE + (
    'for j in $(seq $jobs); do bash -c "${line//JOB/$j} > ${log//JOB/$j} 2>&1" || failed=1; '
    "done; exit $failed\n"
)


def script(path, text):
    path = Path(path).absolute()
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)
    path.chmod(0o755)
    return str(path)


def fmpe(folder, ubm=UBM, **options):
    return kaldiext.train_fmpe(*TRAIN, ubm, LATS, folder, kaldiext.TrainFmpeOptions(**options))


def read_text_table(path):
    return dict(kaldiext.read_table(Path(path), "text"))


def write_genders(*folders):
    """Every other speaker is f."""
    for data in folders:
        speakers = enumerate(read_text_table(Path(data, "spk2utt")))
        Path(data, "spk2gender").write_text("".join(f"{s} {'fm'[i % 2]}\n" for i, s in speakers))


def keep_utterances(data, keys):
    for name in ("feats.scp", "utt2spk", "text"):
        lines = Path(data, name).read_text().splitlines(keepends=True)
        Path(data, name).write_text("".join(line for line in lines if line.split()[0] in keys))


def thin(data, lattices, count):
    """Keep each speaker's first few utterances, and their lattices."""
    table = read_jobs(lattices, "lat", "lattice")
    kept = {key: lattice for key, lattice in table.items() if int(key[-3:]) < count}
    keep_utterances(data, kept)
    write_jobs(lattices, "lat", "lattice", kept)
    kaldiext.fix_data_dir(data)


def change_every_text_file(change):
    """Train before and after change(path) on each text file. Nothing may differ."""
    options = kaldiext.TrainMpeOptions(num_iters=1, tau=400, accuracy="word")
    kaldiext.train_mpe(*TRAIN, LATS, "clean", options)
    Path("config").write_text("num_iters=1 tau=400\naccuracy=word\n")
    names = ("*.scp", "utt2spk", "text", "*_opts", "num_jobs", "*.txt", "*.csl", "*.int")
    found = [path for top in ("data", "exp") for name in names for path in Path(top).rglob(name)]
    for path in [Path("config"), *found]:
        change(path)
    cli("train_mpe", "--config", "config", *TRAIN, LATS, "odd")
    assert Path("odd/final.mdl").read_bytes() == Path("clean/final.mdl").read_bytes()


def contents_under(folder):
    """What its files hold, backups included."""
    return {path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def read_ctm(path):
    table = {}
    for key, _, start, length, word in map(str.split, Path(path).read_text().splitlines()):
        table.setdefault(key, []).append(
            (word, float(start), round(float(start) + float(length), 2))
        )
    return table
