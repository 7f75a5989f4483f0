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
#: From this many frames, discriminative training works in 16 bits. With fewer it would save only
#: seconds, and more of the projection would rest on terms that round to zero.
LARGE_FROM = 360_000
_FOR_FRAME = 1024  # About the bytes of a pass's temporaries.


class Pass(Protocol[S]):
    """A computation over a corpus, one batch at a time. It must pickle, to run in cluster jobs.

    Its result adds with +=: statistics (see Additive), or a table by utterance (see Keyed). If
    it only counts, it can set `any_order`, and each shard then goes to the first free thread.
    """

    def start(self) -> S:
        """Return empty statistics, for one thread to add to."""

    def add(self, batch: Batch, stats: S) -> None:
        """Process one batch, and add its results to `stats`."""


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
    """Run a pass over the shards on threads, and return the sum of their statistics.

    Unless the pass sets `any_order`, each thread's share is fixed, so a run repeats bit for bit.
    """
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
    """Holds utterances in shards, with any lattices and alignments, and runs passes over them."""

    def __init__(self, journal: Journal, cache: Cache) -> None:
        self.journal = journal
        self.cache = cache
        self.shards: list[Shard] = []
        self.perturbation: Perturbation | None = None  #: Applied to the training part's features.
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
                    unaligned = (key for key in unused.keys if not source.alignments.length(key))
                    unused.check_share(dict.fromkeys(unaligned, reason))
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
        """Whether there are enough frames for discriminative training to work in 16 bits."""
        return sum(shard.frames for shard in self.shards) >= LARGE_FROM

    def part(self, name: str = TRAIN) -> list[Shard]:
        """Return the shards of one part. TRAIN includes HELD_OUT inside `with_held_out`."""
        names = self._trained_on if name == TRAIN else (name,)
        return [shard for shard in self.shards if shard.part in names]

    @contextmanager
    def with_held_out(self, wanted: bool = True) -> Iterator[None]:
        """Include the held-out speakers in training within the block, if `wanted`."""
        before, self._trained_on = self._trained_on, (TRAIN, HELD_OUT) if wanted else (TRAIN,)
        try:
            yield
        finally:
            self._trained_on = before

    def frames(self, name: str = TRAIN) -> int:
        """Return the number of frames in one part of the corpus."""
        return sum(shard.frames for shard in self.part(name))

    def speaker_frames(self) -> Counter[str]:
        """Return each training speaker's number of frames."""
        frames: Counter[str] = Counter()
        for shard in self.part():
            for speaker, own in shard.speaker_runs:
                frames[speaker] += own.stop - own.start
        return frames

    def pdf_frames(self, transitions: _core.TransitionModel) -> Array:
        """Return the number of training frames that are aligned to each pdf."""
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
        """Run a pass and return its statistics. By default `shards` are all that are trained on.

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
    """A corpus that loads its shards and runs its passes on this process's threads."""

    def _load(
        self, source: CorpusSource, features: Features, name: str, shard_frames: int
    ) -> Loaded:
        with progress("load", len(features), "utterances") as advance:
            loader = ShardLoader(source, features, name, self.cache)
            return loader.load(list(range(source.num_jobs)), shard_frames, advance)

    def _run(self, work: Pass[S], title: str, shards: Sequence[Shard], in_order: bool) -> S:
        with progress(title, sum(shard.frames for shard in shards)) as advance:
            return run_on_threads(work, shards, self.cache, advance, self.perturbation, in_order)
