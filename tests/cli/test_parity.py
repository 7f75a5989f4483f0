"""Tools and stages against what Kaldi wrote."""

import gzip
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import KALDIEXT, LATS, TRAIN, UBM, cli

import kaldiext

PARITY = Path(__file__).parents[1] / "parity"
MODEL, FEATS, ALI, LAT = (
    "in/final.mdl.gz",
    "ark:in/feats.ark",
    "ark:in/ali.ark.gz",
    "ark:in/lat.ark.gz",
)
ACCS = "in/num.acc.gz in/den.acc.gz"
SIGNED = f"--acoustic-scale=0.1 --silence-phones=1 {MODEL} {ALI}"
NUMBERS = {
    "feats-compressed": "copy-feats ark:in/compressed.ark ark,t:-",
    "feats-ranges": "copy-feats scp:in/ranges.scp ark,t:-",
    "best-path": f"lattice-best-path --acoustic-scale=0.02 {LAT} ark,t:-",
    "acc-den": f"gmm-acc-stats2 --binary=false {MODEL} {FEATS} ark:in/mmi.post.gz /dev/null -",
    "ebw-gaussians": f"gmm-est-gaussians-ebw --tau=100 {MODEL} {ACCS} -",
    "ebw-weights": f"gmm-est-weights-ebw --weight-tau=10 {MODEL} {ACCS} -",
    "fmpe-init": "fmpe-init --binary=false in/final.dubm -",
    "gselect": f"gmm-gselect --n=2 in/1.fmpe.gz {FEATS} ark,t:-",
    "stats-deriv": f"gmm-get-stats-deriv --binary=false {MODEL} {ACCS} in/num.acc.gz -",
    "fmpe-acc-indirect": (
        f"gmm-fmpe-acc-stats --binary=false --model-derivative=in/deriv.acc.gz {MODEL} "
        "in/1.fmpe.gz "
        f"{FEATS} ark:in/gselect.ark.gz ark:in/mmi.post.gz -"
    ),
    "est-rescale": f"gmm-est-rescale --binary=false {MODEL} in/num.acc.gz in/new-ml.acc.gz -",
}
POSTERIORS = {
    "lattice-from-text": "lattice-to-post --acoustic-scale=0.1 ark:in/lat.txt.gz",
    "lattice-state": "lattice-to-post --acoustic-scale=0.1 ark:in/state-level.ark.gz",
    "post": f"lattice-to-post --acoustic-scale=0.1 --lm-scale=0.8 {LAT}",
    "mpfe-post": f"lattice-to-mpe-post {SIGNED} {LAT}",
    "mpfe-one-silence": f"lattice-to-mpe-post --one-silence-class {SIGNED} {LAT}",
    "smbr-post": f"lattice-to-smbr-post {SIGNED} {LAT}",
    "mpe-post": f"lattice-to-mpe-post --accuracy=phone {SIGNED} ark:in/small-lat.ark.gz",
}
LATTICES = {
    "rescore": f"gmm-rescore-lattice in/trained.mdl.gz {LAT} {FEATS}",
    "boost": f"lattice-boost-ali --b=0.1 --silence-phones=1 {MODEL} {LAT} {ALI}",
}
STAGES = {
    "bmmi": ["train_mmi", "--boost", "0.1", *TRAIN],
    "mpe": ["train_mpe", *TRAIN],
    "smbr": ["train_smbr", *TRAIN],
    "fmmi": ["train_mmi_fmmi", "--boost", "0.1", *TRAIN, UBM],
    "fmmi_indirect": ["train_mmi_fmmi_indirect", "--boost", "0.1", *TRAIN, UBM],
}
NUMBER = r"(?<![\w<,:;.-])-?\d[\d.]*(?:e[-+]?\d+)?(?=\s|$)"


def expected(name):
    return PARITY / f"expected/{name}.gz"


@pytest.mark.parametrize("name", NUMBERS)
def test_text_output_has_kaldis_words_and_numbers(name):
    ours = cli(*NUMBERS[name].split(), cwd=PARITY).stdout.splitlines()
    theirs = gzip.decompress(expected(name).read_bytes()).decode().splitlines()
    for a, b in zip(ours, theirs, strict=True):
        assert re.sub(NUMBER, "#", a).split() == re.sub(NUMBER, "#", b).split()
        found, wanted = (np.array(re.findall(NUMBER, line), float) for line in (a, b))
        exact = name in ("best-path", "gselect")
        slack = (
            0
            if exact
            else 1e-3 * (abs(wanted) + np.linalg.norm(wanted) / max(len(wanted), 1) ** 0.5) + 1e-5
        )
        assert (abs(found - wanted) <= slack).all(), (a, b)


@pytest.mark.parametrize("name", POSTERIORS)
def test_posteriors(name, tmp_path):
    cli(*POSTERIORS[name].split(), f"ark:{tmp_path}/post", cwd=PARITY)
    ours, theirs = (
        kaldiext.read_table(path, "posterior") for path in (tmp_path / "post", expected(name))
    )
    for (key, a), (their_key, b) in zip(ours, theirs, strict=True):
        assert (key, a.shape[0]) == (their_key, b.shape[0])
        for each in (a, b):
            each.resize(each.shape[0], 1000)
        np.testing.assert_allclose(a.toarray(), b.toarray(), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", LATTICES)
def test_lattice_costs(name, tmp_path):
    cli(*LATTICES[name].split(), f"ark:{tmp_path}/lat", cwd=PARITY)
    ours, theirs = (
        kaldiext.read_table(path, "lattice") for path in (tmp_path / "lat", expected(name))
    )
    for (_, a), (_, b) in zip(ours, theirs, strict=True):
        for scales in ((0.1, 1), (0, 1), (0, -1), (-1, 0)):
            costs = [np.dot(scales[::-1], each.best_path(*scales)[2:]) for each in (a, b)]
            assert costs[0] == pytest.approx(costs[1], rel=2e-5, abs=1e-3)


@pytest.mark.parametrize(
    ("tool", "name", "prefix"), [("gmm-copy", MODEL, ""), ("copy-feats", "in/feats.ark", "ark:")]
)
def test_binary_files_are_written_back_byte_for_byte(tool, name, prefix):
    stored = (PARITY / name).read_bytes()
    output = subprocess.run(
        [*KALDIEXT, tool, prefix + name, prefix + "-"], cwd=PARITY, capture_output=True, check=True
    ).stdout
    assert output == (gzip.decompress(stored) if name.endswith(".gz") else stored)


@pytest.mark.parametrize("name", STAGES)
def test_stage_objectives(name, demo, tmp_path):
    wanted = dict(kaldiext.read_table(PARITY / "kaldi-objf.txt", "text"))[name]
    cli(*STAGES[name], LATS, tmp_path)
    found = [
        re.search(r"objf was (\S+),", (tmp_path / f"objf.{i}.log").read_text())[1]
        for i in range(len(wanted))
    ]
    np.testing.assert_allclose(np.array(found, float), np.array(wanted, float), atol=2e-4)


@pytest.mark.parametrize(
    "check", ["check", "check-stages experiments/spell", "check-stages experiments/an4"]
)
def test_the_whole_parity_suite(shared, check):
    script, *folder = check.split()
    command = [
        sys.executable,
        shared / "parity" / script,
        *(shared / each for each in folder),
        "--prefix",
        shlex.join(KALDIEXT),
    ]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0 and " 0 failed" in result.stdout, result.stdout
