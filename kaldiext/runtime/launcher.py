"""Running an array of shell jobs, here or through Kaldi's queue.pl, slurm.pl and the like."""

import contextlib
import os
import re
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from kaldiext.base import KaldiError
from kaldiext.runtime.limits import available_cores
from kaldiext.runtime.options import split_words
from kaldiext.runtime.parallel import check_cancelled, each, threads


def is_local(cmd: str) -> bool:
    """Tell whether `cmd` is empty or is run.pl with no job limit, so that we can run the jobs."""
    words = split_words(cmd)
    limited = "--max-jobs-run" in words or "-tc" in words
    return not words or (Path(words[0]).name == "run.pl" and not limited)


@contextlib.contextmanager
def plain_name(folder: Path) -> Iterator[str]:
    """Yield a name for `folder` that Kaldi's scripts cannot misread.

    They paste names into shell commands unquoted, and replace JOB wherever it stands. So an unusual
    name gets a link in the working directory, which a cluster's jobs share.
    """
    if re.fullmatch(r"[A-Za-z0-9_./][A-Za-z0-9_./+-]*", str(folder)) and "JOB" not in str(folder):
        yield str(folder)
        return
    name = f".kaldiext-{os.urandom(6).hex()}"
    link = Path(name) if os.access(".", os.W_OK) else Path(tempfile.gettempdir(), name)
    link.symlink_to(folder.resolve())
    try:
        yield str(link)
    finally:
        link.unlink()


def run_command(words: list[str], log: Path) -> int:
    """Run a command with its output going to `log`, and return its exit status.

    If the caller is interrupted, the command and its children are terminated.
    """
    with log.open("wb") as output:
        try:
            process = subprocess.Popen(
                words,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        except OSError as error:
            raise KaldiError(f"cannot run {words[0]!r}: {error.strerror}") from None
    try:
        while True:
            with contextlib.suppress(subprocess.TimeoutExpired):
                return process.wait(0.1)
            check_cancelled()
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGTERM)
            process.wait()


def launch(cmd: str, script: Path, logs: Path, name: str, jobs: int, threads_per_job: int) -> None:
    """Run the bash script with $1 from 1 to `jobs`, logging to logs/name.JOB.log.

    What `cmd` itself prints goes to logs/name.launcher.log. The jobs must leave their own signs of
    success, because a queue's exit status says nothing of a job that it has started again.
    """
    for old in logs.iterdir():  # They would be taken for this run's, if its jobs never started.
        if re.fullmatch(rf"{re.escape(name)}\.([0-9]+|launcher)\.log", old.name):
            old.unlink()
    if is_local(cmd):

        def run(job: int) -> int:
            return run_command(["bash", str(script), str(job)], logs / f"{name}.{job}.log")

        with threads(max(1, available_cores() // threads_per_job)):
            each(run, range(1, jobs + 1))
        return
    words = split_words(cmd)
    if threads_per_job > 1:
        words += ["--num-threads", str(threads_per_job)]
    with plain_name(logs) as log_dir, plain_name(script.parent) as script_dir:
        array = [f"JOB=1:{jobs}", f"{log_dir}/{name}.JOB.log"]
        command = ["bash", f"{script_dir}/{script.name}", "JOB"]
        run_command([*words, *array, *command], logs / f"{name}.launcher.log")
