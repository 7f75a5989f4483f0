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


class Forked:
    """A running command, with those methods of subprocess.Popen that the tests use."""

    def __init__(self, words):
        self._folder = tempfile.TemporaryDirectory()
        self._outputs = [Path(self._folder.name, name) for name in ("stdout", "stderr")]
        self._process = CONTEXT.Process(
            target=_child, args=(words, dict(os.environ), self._outputs)
        )
        self._process.start()
        self.kill = self._process.kill

    def poll(self):
        return self._process.exitcode

    returncode = property(poll)

    def communicate(self):
        self._process.join()
        with self._folder:
            return [path.read_text("utf-8", "surrogateescape") for path in self._outputs]


def run_forked(words):
    process = Forked(words)
    texts = process.communicate()
    return subprocess.CompletedProcess(words, process.returncode, *texts)
