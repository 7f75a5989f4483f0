"""Runs the kaldiext program in a fork of a process that has already imported the package.

Importing is most of the time of a short command. The command still has a process of its own.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from kaldiext.cli.commands import COMMANDS
from kaldiext.cli.main import run

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(
    ["kaldiext.cli.main", "kaldiext.cli.interface"]
    + [f"kaldiext.{command.module}" for command in COMMANDS.values()]
)


def _child(words, environment, outputs):
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["kaldiext", *words]
    run()


def run_forked(words):
    with tempfile.TemporaryDirectory() as folder:
        outputs = Path(folder, "stdout"), Path(folder, "stderr")
        process = CONTEXT.Process(target=_child, args=(words, dict(os.environ), outputs))
        process.start()
        process.join()
        texts = [path.read_text("utf-8", "surrogateescape") for path in outputs]
    return subprocess.CompletedProcess(words, process.exitcode, *texts)
