"""Running an array of jobs through Kaldi's run.pl, queue.pl or slurm.pl."""

import os
import re
import shlex
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from kaldiext.base import KaldiError
from kaldiext.io.text import read_text, write_text
from kaldiext.options import split_words


def is_local(cmd: str) -> bool:
    """Whether `cmd` asks for nothing more than this machine's cores."""
    words = split_words(cmd)
    limited = "--max-jobs-run" in words or "-tc" in words
    return not words or (Path(words[0]).name == "run.pl" and not limited)


@contextmanager
def plain_name(folder: Path) -> Iterator[str]:
    """A name for `folder` that Kaldi's scripts cannot misread.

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


def launch(
    cmd: str,
    folder: Path,
    name: str,
    jobs: int,
    script: str,
    done: Callable[[int], bool],
    threads: int = 1,
) -> None:
    """Run the bash `script`, with $1 from 1 to `jobs`, logging to folder/log/name.JOB.log.

    `folder` is a stage's own, with its .work inside. `done` tells whether a job left its result.
    """
    write_text(
        folder / ".work/job.sh", f"set -eo pipefail\ncd {shlex.quote(os.getcwd())}\n{script}\n"
    )
    words = split_words(cmd) + (["--num-threads", str(threads)] if threads > 1 else [])
    with plain_name(folder) as plain:
        array = [
            f"JOB=1:{jobs}",
            f"{plain}/log/{name}.JOB.log",
            "bash",
            f"{plain}/.work/job.sh",
            "JOB",
        ]
        try:
            result = subprocess.run(
                [*words, *array], capture_output=True, stdin=subprocess.DEVNULL, check=False
            )
        except OSError as error:
            raise KaldiError(f"--cmd: cannot run {words[0]!r}: {error.strerror}") from None
    failed = [job for job in range(1, jobs + 1) if not done(job)]
    if failed or result.returncode:
        raise job_failure(folder, name, failed or [1], jobs, result.stderr.decode(errors="replace"))


def job_failure(
    folder: Path, name: str, failed: list[int], jobs: int, fallback: str = ""
) -> KaldiError:
    path = folder / "log" / f"{name}.{failed[0]}.log"
    lines = [s for s in (read_text(path) if path.exists() else "").splitlines() if s[:1] not in "#"]
    cause = (
        [s for s in lines if s.startswith(("error", "ERROR"))][:1] or lines or fallback.splitlines()
    )
    return KaldiError(
        f"{len(failed)} of {jobs} jobs failed; see {path}" + (f": {cause[-1]}" if cause else "")
    )
