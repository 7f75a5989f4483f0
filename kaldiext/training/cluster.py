"""Passes as JOB=1:N arrays. Each job keeps its own shards on the shared disk between passes.

Tasks and results are pickled in the stage's .work folder, and are read only by the same run.
"""

import os
import pickle
import shlex
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kaldiext import _core
from kaldiext.base import KaldiError
from kaldiext.parallel import threads
from kaldiext.training.corpus import LARGEST_SHARD, Corpus, Pass, S, run_on_threads
from kaldiext.training.journal import Journal
from kaldiext.training.launcher import launch
from kaldiext.training.loading import Loaded, Loader, Source
from kaldiext.training.shard import Shard
from kaldiext.training.store import Store
from kaldiext.transforms.frontend import Features


@dataclass(frozen=True)
class _Load:
    source: Source
    name: str
    shard_frames: int

    def __call__(self, job: int, store: Store) -> Loaded:
        loader = Loader(self.source, self.source.features(), self.name, store)
        return loader.load([job], self.shard_frames, lambda done: None)


@dataclass(frozen=True)
class _Run:
    work: Pass[Any]

    def __call__(self, shards: list[Shard], store: Store) -> Any:
        return run_on_threads(self.work, shards, store, lambda done: None)


class ClusterCorpus(Corpus):
    def __init__(self, journal: Journal, folder: Path, cmd: str, threads_per_job: int) -> None:
        super().__init__(journal)
        self._folder, self._work = folder, folder / ".work"
        self._cmd, self._threads = cmd, threads_per_job
        self._job_of: dict[str, tuple[str, int]] = {}
        self._passes = 0

    def _load(self, source: Source, features: Features, name: str, shard_frames: int) -> Loaded:
        total = Loaded()
        task = _Load(source, name, shard_frames if self._threads > 1 else LARGEST_SHARD)
        for job, loaded in enumerate(self._launch("load", task, range(source.num_jobs))):
            self._job_of.update((shard.name, (name, job)) for shard in loaded.shards)
            total += loaded
        return total

    def _run(self, work: Pass[S], title: str, shards: Sequence[Shard]) -> S:
        shares: dict[tuple[str, int], list[Shard]] = {}
        for shard in shards:
            shares.setdefault(self._job_of[shard.name], []).append(shard)
        total: Any = work.start()
        for stats in self._launch(title, _Run(work), list(shares.values())):
            total += stats
        return total  # type: ignore[no-any-return]

    def _launch(self, title: str, task: Any, arguments: Sequence[Any]) -> Iterator[Any]:
        """Each job's result, one in memory at a time."""
        _dump((task, self._threads), self._work / "task")
        for job, argument in enumerate(arguments, 1):
            _dump(argument, self._work / f"argument.{job}")
        name = f"{title.replace(' ', '_')}.{self._passes}"
        self._passes += 1
        command = shlex.join([sys.executable, "-m", __name__, str(self._work)])

        def done(job: int) -> bool:
            return f"result.{job}" in os.listdir(self._work)  # Listing refreshes NFS's cache.

        script = f'OPENBLAS_NUM_THREADS=1 exec {command} "$1"'
        launch(self._cmd, self._folder, name, len(arguments), script, done, self._threads)
        for job in range(1, len(arguments) + 1):
            result = _read(self._work / f"result.{job}")
            (self._work / f"result.{job}").unlink()
            yield result


def _dump(value: Any, path: Path) -> None:
    _core.write_bytes(path, pickle.dumps(value, pickle.HIGHEST_PROTOCOL))


def _read(path: Path) -> Any:
    return pickle.loads(path.read_bytes())


def _job(work: Path, job: str) -> None:
    task, count = _read(work / "task")
    _core.keep_freed_memory()
    try:
        with threads(count):
            _dump(task(_read(work / f"argument.{job}"), Store(work, 0)), work / f"result.{job}")
    except (KaldiError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    _job(Path(sys.argv[1]), sys.argv[2])
