"""--cmd, against a real single-node Slurm on loopback and against a plain launcher."""

import getpass
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from support import (
    LATS,
    LOOP,
    PARSE,
    TEST,
    TRAIN,
    UBM,
    cli,
    read_jobs,
    refused,
    same_gmm,
    script,
    with_model,
    write_features,
    write_jobs,
)

import kaldiext

pytestmark = pytest.mark.thin

SBATCH = PARSE + (
    'exec sbatch --wait --array=1-$jobs -o "${log//JOB/%a}" --wrap '
    '"${line//JOB/\\$SLURM_ARRAY_TASK_ID}"\n'
)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture
def slurm(tmp_path_factory, monkeypatch):
    """The --cmd for a private Slurm."""
    if not all(map(shutil.which, ("slurmctld", "slurmd", "sbatch"))) or os.geteuid():
        pytest.skip("needs Slurm's slurmctld, slurmd and sbatch, and root to run slurmd")
    folder = tmp_path_factory.mktemp("slurm")
    settings = {
        "ClusterName": "test",
        "SlurmctldHost": "localhost(127.0.0.1)",
        "SlurmctldPort": free_port(),
        "SlurmdPort": free_port(),
        "CommunicationParameters": "NoInAddrAny,NoCtldInAddrAny",
        "AuthType": "auth/none",
        "CredType": "cred/none",
        "SlurmUser": getpass.getuser(),
        "StateSaveLocation": folder,
        "SlurmdSpoolDir": folder,
        "SlurmctldPidFile": folder / "control.pid",
        "SlurmdPidFile": folder / "node.pid",
        "ProctrackType": "proctrack/linuxproc",
        "TaskPlugin": "task/none",
        "MpiDefault": "none",
        "MailProg": "/bin/true",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "SlurmdParameters": "config_overrides",
        "SchedulerParameters": "batch_sched_delay=0,sched_min_interval=0",
        "NodeName": "localhost NodeAddr=127.0.0.1 CPUs=2 State=UNKNOWN",
        "PartitionName": "shared Nodes=localhost Default=YES State=UP",
    }
    (folder / "slurm.conf").write_text(
        "".join(f"{name}={value}\n" for name, value in settings.items())
    )
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    with (folder / "daemons.log").open("w") as log:
        daemons = [
            subprocess.Popen(command, stdout=log, stderr=log)
            for command in (["slurmctld", "-D"], ["slurmd", "-D", "-N", "localhost"])
        ]
    try:
        for _ in range(150):
            if (
                subprocess.run(
                    ["sinfo", "-h", "-o", "%t"], capture_output=True, text=True
                ).stdout.strip()
                == "idle"
            ):
                break
            time.sleep(0.2)
        else:
            pytest.fail((folder / "daemons.log").read_text())
        kaldis = Path(os.environ.get("KALDI_ROOT", "."), "egs/wsj/s5/utils/parallel/slurm.pl")
        yield str(kaldis) if kaldis.exists() else script(folder / "submit", SBATCH)
    finally:
        for daemon in daemons:
            daemon.terminate()
            daemon.wait()


def test_slurm_gives_the_same_objectives_and_names_a_failed_jobs_log(small, slurm):
    runs = [
        kaldiext.train_mpe(*TRAIN, LATS, name, kaldiext.TrainMpeOptions(num_iters=2, cmd=cmd))
        for name, cmd in (("here", "run.pl"), ("it's there", slurm))
    ]
    np.testing.assert_allclose(runs[0].objectives, runs[1].objectives, atol=1e-7)
    same_gmm("here", "it's there")
    assert len(list(Path("it's there/log").glob("statistics.*.[12].log"))) >= 4
    Path(LATS, "lat.2.gz").write_bytes(Path(LATS, "lat.2.gz").read_bytes()[:999])
    message = refused("train_mpe", "--cmd", slurm, *TRAIN, LATS, "broken")
    assert "1 of 2 jobs failed; see broken/log/load.1.2.log" in message and "lat.2.gz" in message


@pytest.mark.parametrize(
    "words",
    [
        ["train_fmpe", "--schedule", "fm", "--accuracy", "word", *TRAIN, UBM, LATS],
        ["train_dsat", "--ml-iters", "1", "--num-iters", "1", *TRAIN, LATS],
        ["train_hlda", "--num-iters", "1", "--input", "same", *TRAIN],
    ],
    ids=lambda words: words[0],
)
def test_jobs_give_the_same_model_under_an_awkward_path(small, words):
    name = "a 'b' \"c\" $(touch hit) JOB é:"
    cli(*words, "here")
    cli(*words, "--cmd", f"{script(small / 'loop.pl', LOOP)} --mem 2G", name)
    same_gmm("here", name, 2e-3)
    assert not Path("hit").exists() and not list(small.glob(".kaldiext-*"))


def test_many_jobs_give_the_threads_model_though_one_is_lost(small):
    write_jobs(LATS, "lat", "lattice", read_jobs(LATS, "lat", "lattice"), jobs=6)
    words = "train_mpe", "--num-iters=1", *TRAIN, LATS
    kills = LOOP.replace("do bash", "do [[ $log$j == *statistics.?.JOB.log3 ]] && continue; bash")
    cli(*words, "here")
    assert "1 of 6 jobs failed" in cli(*words, "--cmd", script("kills.pl", kills), "there").stderr
    same_gmm("here", "there")
    assert "6 jobs left 4 files" in Path("there/log/train_mpe.log").read_text()


def test_a_missing_launcher_is_named(small):
    assert "cannot run 'absent.pl'" in refused(
        "train_mpe", "--cmd", "absent.pl -q all", *TRAIN, LATS, "out"
    )


@pytest.mark.parametrize("adapt", ["none", "fmllr+mllr"])
def test_rescore_runs_as_jobs_even_if_a_speaker_spans_two_files(small, adapt):
    write_jobs(TEST[2], "lat", "lattice", read_jobs(TEST[2], "lat", "lattice"), jobs=5)
    folder, cmd = with_model(small / "ml"), script("loop.pl", LOOP)
    here, there = (
        kaldiext.rescore(*TEST, folder / name, kaldiext.RescoreOptions(adapt=adapt, **more))
        for name, more in (("here", {}), ("there", {"cmd": cmd}))
    )
    assert (folder / "there/log/rescore.5.log").exists() and here.errors == there.errors
    assert "kaldiext" in (folder / "there/log/rescore.log").read_text()
    theirs = read_jobs(folder / "there", "lat", "lattice")
    for key, lattice in read_jobs(folder / "here", "lat", "lattice").items():
        assert lattice.best_path()[2:] == pytest.approx(theirs[key].best_path()[2:], rel=1e-4)


def test_jobs_import_nothing_from_the_recipes_folder(small, monkeypatch):
    for name in ("random.py", "numpy.py", "kaldiext/__init__.py"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text("raise SystemExit('imported from the recipe')\n")
    monkeypatch.setenv("PYTHONPATH", ":")  # As `export PYTHONPATH=$PYTHONPATH:...` leaves it.
    for name, cmd in (("here", "run.pl"), ("there", script("loop.pl", LOOP))):
        kaldiext.train_mpe(*TRAIN, LATS, name, kaldiext.TrainMpeOptions(num_iters=1, cmd=cmd))
    same_gmm("here", "there")


def test_python_m_kaldiext_ignores_the_recipes_modules_too(small):
    Path("random.py").write_text("raise SystemExit('imported from the recipe')\n")
    assert "objf was" in cli("train_mpe", "--num-iters=1", *TRAIN, LATS, "out", cwd=".").stdout


def test_a_job_that_outlives_a_killed_run_cannot_serve_old_features_to_the_next(small):
    """The old job is held at its last utterance, and let go once the new run has loaded."""
    lines = Path("data/train/feats.scp").read_text().splitlines()
    old = dict(kaldiext.read_table("scp:data/train/feats.scp"))
    key = lines[-1].split()[0]
    kaldiext.write_object("last.mat", old[key])
    lines[-1] = f"{key} touch held; until [ -e go ]; do sleep 0.05; done; cat last.mat |"
    Path("data/train/feats.scp").write_text("\n".join(lines) + "\n")
    words = "train_mmi", "--num-iters=1", *TRAIN, LATS
    first = script("first.pl", LOOP.replace("exit $failed", "touch ended"))
    with subprocess.Popen([sys.executable, "-m", "kaldiext", *words, "--cmd", first, "out"]) as run:
        while not Path("held").exists() and run.poll() is None:
            time.sleep(0.01)
        run.kill()
    try:
        write_features("data/train", {key: x[::-1] for key, x in old.items()})
        release = "touch go; until [ -e ended ]; do sleep 0.05; done"
        cli(*words, "--cmd", script("second.pl", LOOP.replace("exit $failed", release)), "out")
    finally:
        Path("go").touch()
    cli(*words, "fresh")
    same_gmm("out", "fresh")


def test_a_launcher_that_fails_is_not_explained_by_an_old_jobs_log(small):
    words = "train_mpe", "--num-iters=1", *TRAIN, LATS, "out", "--cmd"
    cli(*words, script("loop.pl", LOOP))
    assert "the queue is full" in refused(
        *words, script("full.pl", "#!/bin/sh\necho the queue is full; exit 1")
    )
