"""Passes as cluster jobs. Each job's shards stay on the shared disk from one pass to the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kaldiext.base import log
from kaldiext.corpus.cache import Cache
from kaldiext.corpus.corpus import Corpus, Pass, S, run_on_threads
from kaldiext.corpus.loading import CorpusSource, Loaded, ShardLoader
from kaldiext.corpus.perturbation import Perturbation
from kaldiext.corpus.shard import Shard
from kaldiext.features.pipeline import Features
from kaldiext.runtime.jobs import JobArray
from kaldiext.runtime.journal import Journal
from kaldiext.runtime.memory import memory_limit


@dataclass(frozen=True)
class _Load:
    """A cluster job that loads its part of a source into shards on the shared disk."""

    folder: Path
    source: CorpusSource
    name: str
    shard_frames: int

    def __call__(self, job: int) -> Loaded:
        loader = ShardLoader(self.source, self.source.features(), self.name, Cache(self.folder, 0))
        return loader.load([job], self.shard_frames, lambda done: None)


@dataclass(frozen=True)
class _Run:
    """A cluster job that runs a pass over its shards, and writes to a draft of the cache."""

    folder: Path
    work: Pass[Any]
    perturbation: Perturbation | None
    in_order: bool
    max_memory: str

    def __call__(self, shards: list[Shard], draft: Path) -> Any:
        cache = Cache(draft, 0, under=self.folder)
        with memory_limit(self.max_memory, log.warning):
            return run_on_threads(
                self.work, shards, cache, lambda done: None, self.perturbation, self.in_order
            )


class ClusterCorpus(Corpus):
    """A corpus that loads its shards and runs its passes as cluster jobs."""

    def __init__(self, journal: Journal, jobs: JobArray, max_memory: str) -> None:
        super().__init__(journal, Cache(jobs.work, 0))
        self._jobs, self._max_memory = jobs, max_memory
        self._job_of: dict[str, tuple[str, int]] = {}
        self._passes = 0

    def _name(self, title: str) -> str:
        self._passes += 1
        return f"{title.replace(' ', '_')}.{self._passes}"

    def _load(
        self, source: CorpusSource, features: Features, name: str, shard_frames: int
    ) -> Loaded:
        total, task = Loaded(), _Load(self._jobs.work, source, name, shard_frames)
        results = self._jobs.map(self._name("load"), task, range(source.num_jobs))
        for job, loaded in enumerate(results):
            self._job_of.update((shard.name, (name, job)) for shard in loaded.shards)
            total += loaded
        return total

    def _run(self, work: Pass[S], title: str, shards: Sequence[Shard], in_order: bool) -> S:
        shares: dict[tuple[str, int], list[Shard]] = {}
        for shard in shards:
            shares.setdefault(self._job_of[shard.name], []).append(shard)
        if not shares:
            return work.start()
        task = _Run(self._jobs.work, work, self.perturbation, in_order, self._max_memory)
        total: S = self._jobs.total(self._name(title), task, list(shares.values()))
        return total
