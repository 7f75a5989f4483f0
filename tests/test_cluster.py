"""--cmd, against a real single-node Slurm on loopback and against a plain launcher."""

import getpass
import os
import shutil
import socket
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from support import LATS, TRAIN, UBM, cli, refused, same_gmm

import kaldiext

# Each takes [options] JOB=1:N log command..., and pastes those into a shell line as Kaldi's do.
PARSE = """#!/bin/bash
while [[ $1 == --* ]]; do shift 2; done
jobs=${1#JOB=1:}; log=$2; shift 2; line="$*"
"""
LOOP = PARSE + (
    'for j in $(seq $jobs); do bash -c "${line//JOB/$j} > ${log//JOB/$j} 2>&1" || failed=1; '
    "done; exit $failed\n"
)
SBATCH = PARSE + (
    'exec sbatch --wait --array=1-$jobs -o "${log//JOB/%a}" --wrap '
    '"${line//JOB/\\$SLURM_ARRAY_TASK_ID}"\n'
)


def script(path, text):
    path.write_text(text)
    path.chmod(0o755)
    return str(path)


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


def test_a_missing_launcher_is_named(small):
    assert "cannot run 'absent.pl'" in refused(
        "train_mpe", "--cmd", "absent.pl -q all", *TRAIN, LATS, "out"
    )
