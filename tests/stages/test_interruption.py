"""Nothing is lost: a run that is killed, interrupted or out of disk resumes to the same result."""

import os
import random
import resource
import signal
import subprocess
import time
from pathlib import Path

import pytest
from forked import Forked
from support import KALDIEXT, LATS, TRAIN, UBM, cli, refused, write_features

import kaldiext

pytestmark = pytest.mark.thin

COMMAND = "train_fmpe", "--schedule", "fmfm", "--max-memory", "2M", *TRAIN, UBM, LATS


def start(folder, *options):
    return subprocess.Popen(
        [*KALDIEXT, *COMMAND, *options, folder],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )


def wait_for(path, process):
    while not Path(path).exists() and process.poll() is None:
        time.sleep(0.002)


def result(folder):
    return [Path(folder, name).read_bytes() for name in ("final.mdl", "final.fmpe", "objf.3.log")]


def assert_whole(folder):
    for path in Path(folder).glob("*.mdl"):
        kaldiext.AcousticModel.read(path)
    for path in Path(folder).glob("*.fmpe"):
        kaldiext.read_transform(path)


def test_kill_9_at_seeded_points(small):
    cli(*COMMAND, "whole")
    points, killed = random.Random(0), 0
    marks = [
        ".work",
        "tree",
        "0.mdl",
        "0.fmpe",
        "1.mdl",
        "objf.0.log",
        "checkpoint.json",
        "2.fmpe",
        "3.mdl",
        "objf.2.log",
        "4.mdl",
    ]
    for trial in range(24):
        process = Forked([*COMMAND, f"run{trial}"])
        wait_for(f"run{trial}/{marks[trial % len(marks)]}", process)
        time.sleep(points.uniform(0, 0.02) * (trial >= len(marks)))
        process.kill()
        process.communicate()
        killed += process.returncode == -signal.SIGKILL
        assert_whole(f"run{trial}")
        cli(*COMMAND, f"run{trial}")
        assert result(f"run{trial}") == result("whole")
        assert sorted(os.listdir(f"run{trial}")) == sorted(os.listdir("whole"))
    assert killed >= 20


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_ends_the_run_cleanly_and_it_resumes(small, number):
    long = "--schedule", "fm" * 4, "--held-out", "0"
    process = start("out", *long)
    wait_for("out/checkpoint.json", process)
    process.send_signal(number)
    assert (
        process.communicate(timeout=120)[1] == "kaldiext: interrupted\n"
        and process.returncode == -number
    )
    assert not Path("out/.work").exists() and not Path("out/final.mdl").exists()
    assert "Resuming" in cli(*COMMAND, *long, "out").stdout
    cli(*COMMAND, *long, "whole")
    assert result("out") == result("whole")


def test_an_interrupt_reaches_a_tool_that_waits_for_input(tmp_path):
    with subprocess.Popen(
        [*KALDIEXT, "copy-feats", "ark:-", "ark:out"],
        cwd=tmp_path,
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as process:
        while not os.listdir(tmp_path):
            time.sleep(0.01)
        time.sleep(0.2)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == -signal.SIGINT
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("limit", [1000, 200_000, 1_000_000])
def test_a_full_disk(small, limit):
    """A limit on the size of files makes writes fail as a full disk does."""
    assert "File too large" in refused(
        *COMMAND,
        "out",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    assert_whole("out")
    for folder in ("out", "whole"):
        cli(*COMMAND, folder)
    assert result("out") == result("whole")


def change_features():
    table = dict(kaldiext.read_table("scp:data/train/feats.scp"))
    table["spk00-000"][0, 0] += 1
    write_features("data/train", table)


@pytest.mark.parametrize("change", ["option", "features", "model", "cmvn", "output"])
def test_a_change_is_noticed(small, change):
    cli(*COMMAND, "out")
    assert "Iteration" not in cli(*COMMAND, "--cmd", "", "out").stdout
    options = ["--tau", "100"] if change == "option" else []
    if change == "features":
        change_features()
    elif change == "model":
        kaldiext.AcousticModel.read("out/2.mdl").write(f"{TRAIN[2]}/final.mdl")
    elif change == "cmvn":
        Path(TRAIN[2], "cmvn_opts").write_text("--skip-dims=12")
    elif change == "output":
        os.replace("out/1.mdl", "out/4.mdl")
    assert "Resuming" not in cli(*COMMAND, *options, "out").stdout
    cli(*COMMAND, *options, "fresh")
    assert result("out") == result("fresh")


def test_a_second_run_is_refused_while_the_first_lives(small):
    process = start("out", "--schedule", "fm" * 4)
    wait_for("out/0.mdl", process)
    process.send_signal(signal.SIGSTOP)
    try:
        assert "another kaldiext run is using this folder" in refused(*COMMAND, "out")
    finally:
        process.send_signal(signal.SIGCONT)
    process.communicate()
    assert process.returncode == 0
