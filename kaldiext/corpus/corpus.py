"""A corpus runs passes over its shards: here on threads, and in cluster.py as jobs."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Protocol, TypeVar

import numpy as np

from kaldiext import _core
from kaldiext.base import Array
from kaldiext.corpus.cache import Cache
from kaldiext.corpus.loading import CorpusSource, Loaded, ShardLoader
from kaldiext.corpus.perturbation import Perturbation
from kaldiext.corpus.shard import HELD_OUT, TRAIN, Batch, Shard
from kaldiext.corpus.skipped import SkippedUtterances
from kaldiext.features.pipeline import Features
from kaldiext.runtime.additive import add_up
from kaldiext.runtime.journal import Journal
from kaldiext.runtime.memory import memory, size_of
from kaldiext.runtime.parallel import check_cancelled, each, num_threads
from kaldiext.runtime.progress import progress

S = TypeVar("S")

# A larger shard reuses each block of a model more often, but falls out of the cache.
LARGEST_SHARD, SMALLEST_SHARD = 32768, 2048
#: Frames, from which discriminative training works in 16 bits. With fewer it would save only
#: seconds, and more of the projection would rest on terms that round to zero.
LARGE_FROM = 360_000
_FOR_FRAME = 1024  # About the bytes of a pass's temporaries.


class Pass(Protocol[S]):
    """Work on one batch at a time. A pass must pickle, so that cluster jobs can run it too.

    Its result adds with +=: statistics (see Additive), or a table by utterance (see Keyed). If
    it only counts, it can set `any_order`, and each shard then goes to the first free thread.
    """

    def start(self) -> S: ...

    def add(self, batch: Batch, stats: S) -> None: ...


def _by_cost(shards: Sequence[Shard], count: int) -> list[list[Shard]]:
    shares: list[list[Shard]] = [[] for _ in range(count)]
    loads = [0] * count
    for shard in sorted(shards, key=lambda shard: -shard.cost):
        lightest = loads.index(min(loads))
        shares[lightest].append(shard)
        loads[lightest] += shard.cost
    return [sorted(share, key=lambda shard: shard.fold or 0) for share in shares]


def _in_order(shards: Sequence[Shard], count: int) -> list[list[Shard]]:
    shares: list[list[Shard]] = [[] for _ in range(count)]
    done, total = 0, sum(shard.cost for shard in shards)
    for shard in shards:
        shares[(done + shard.cost // 2) * count // total].append(shard)
        done += shard.cost
    return shares


def run_on_threads(
    work: Pass[S],
    shards: Sequence[Shard],
    cache: Cache,
    advance: Callable[[int], None],
    perturbation: Perturbation | None = None,
    in_order: bool = False,
) -> S:
    """Each thread gets a fixed share, so that a run repeats bit for bit."""
    limit, started = memory(), [work.start()]
    own = size_of(started[0])
    temporaries = _FOR_FRAME * max((shard.frames for shard in shards), default=0)
    count = limit.threads_for(own + temporaries, min(num_threads(), len(shards)))
    limit.make_room(count * own)
    shares: Sequence[Iterable[Shard]] = (_in_order if in_order else _by_cost)(shards, count)
    if getattr(work, "any_order", False):
        shares = [iter(sorted(shards, key=lambda shard: -shard.cost))] * count

    def run(index: int) -> S:
        stats = started.pop() if index == 0 else work.start()
        for shard in shares[index]:
            check_cancelled()
            work.add(Batch(shard, cache, perturbation), stats)
            advance(shard.frames)
        return stats

    total: S = add_up(each(run, range(count)))
    return total


class Corpus(ABC):
    """Utterances in shards. It runs passes over them, and need not have lattices or alignments."""

    def __init__(self, journal: Journal, cache: Cache) -> None:
        self.journal = journal
        self.cache = cache
        self.shards: list[Shard] = []
        self.perturbation: Perturbation | None = None  #: Of the features that are trained on.
        self._trained_on: tuple[str, ...] = (TRAIN,)

    def load(
        self,
        sources: Sequence[CorpusSource],
        max_skipped: float,
        shard_frames: int = 0,
        largest_shard: int = LARGEST_SHARD,
    ) -> None:
        """Read the sources, in place of any that were read before.

        Fails if more than the share `max_skipped` of one cannot be used.
        """
        again, self.shards = bool(self.shards), []
        self.cache.clear()
        with self.journal.phase("load"):
            for index, source in enumerate(sources):
                features = source.features()
                unused = SkippedUtterances(features, max_skipped, source.only)
                if source.alignments:  # This much can be told before the long work.
                    reason = f"it has no alignment in {source.alignments.folder}"
                    unused.check_share(
                        {k: reason for k in unused.keys if not source.alignments.length(k)}
                    )
                size = sum(map(source.length, unused.keys)) // (8 * num_threads())
                size = shard_frames or min(max(size, SMALLEST_SHARD), largest_shard)
                loaded = self._load(source, features, str(index), size)
                used = (key for shard in loaded.shards for key in shard.keys)
                lattice_dir = source.lattice_files[0].parent if source.lattice_files else None
                if not again:
                    unused.settle(self.journal, used, loaded.skipped, lattice_dir, loaded.foreign)
                self.shards += loaded.shards
        if self.is_large and any(source.lattice_files for source in sources):
            self.shards = [replace(shard, may_round=True) for shard in self.shards]

    @property
    def is_large(self) -> bool:
        return sum(shard.frames for shard in self.shards) >= LARGE_FROM

    def part(self, name: str = TRAIN) -> list[Shard]:
        names = self._trained_on if name == TRAIN else (name,)
        return [shard for shard in self.shards if shard.part in names]

    @contextmanager
    def with_held_out(self, wanted: bool = True) -> Iterator[None]:
        """In the block, the held-out speakers are trained on too."""
        before, self._trained_on = self._trained_on, (TRAIN, HELD_OUT) if wanted else (TRAIN,)
        try:
            yield
        finally:
            self._trained_on = before

    def frames(self, name: str = TRAIN) -> int:
        return sum(shard.frames for shard in self.part(name))

    def speaker_frames(self) -> Counter[str]:
        frames: Counter[str] = Counter()
        for shard in self.part():
            for speaker, own in shard.speaker_runs:
                frames[speaker] += own.stop - own.start
        return frames

    def pdf_frames(self, transitions: _core.TransitionModel) -> Array:
        """How many of the training frames are aligned to each pdf."""
        counts = np.zeros(transitions.num_pdfs)
        for shard in self.part():
            ids = Batch(shard, self.cache).alignment
            counts += np.bincount(transitions.pdfs[ids], minlength=len(counts))
        return counts

    def run(
        self,
        work: Pass[S],
        title: str,
        shards: Sequence[Shard] | None = None,
        in_order: bool = False,
    ) -> S:
        """The pass's statistics over `shards`, which are by default all that are trained on.

        With `in_order`, each thread takes a run of consecutive shards. That balances less well.
        """
        with self.journal.phase(title):
            return self._run(work, title, self.part() if shards is None else shards, in_order)

    @abstractmethod
    def _load(
        self, source: CorpusSource, features: Features, name: str, shard_frames: int
    ) -> Loaded: ...

    @abstractmethod
    def _run(self, work: Pass[S], title: str, shards: Sequence[Shard], in_order: bool) -> S: ...


class LocalCorpus(Corpus):
    def _load(
        self, source: CorpusSource, features: Features, name: str, shard_frames: int
    ) -> Loaded:
        with progress("load", len(features), "utterances") as advance:
            loader = ShardLoader(source, features, name, self.cache)
            return loader.load(list(range(source.num_jobs)), shard_frames, advance)

    def _run(self, work: Pass[S], title: str, shards: Sequence[Shard], in_order: bool) -> S:
        with progress(title, sum(shard.frames for shard in shards)) as advance:
            return run_on_threads(work, shards, self.cache, advance, self.perturbation, in_order)
