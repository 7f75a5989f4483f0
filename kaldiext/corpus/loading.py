"""Reading a corpus once: features are computed, and lattices compiled, into shards."""

import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from zlib_ng import zlib_ng

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import Array, BadUtterance, Ints, KaldiError
from kaldiext.corpus.alignments import Alignments
from kaldiext.corpus.cache import Cache
from kaldiext.corpus.shard import HELD_OUT, TRAIN, VALID, Batch, Shard
from kaldiext.criteria.criterion import Criterion, accuracy_measure
from kaldiext.criteria.lattices import NO_REFERENCE
from kaldiext.features.pipeline import Features
from kaldiext.features.transform import Frames, Transform
from kaldiext.io.tables import entries
from kaldiext.runtime.additive import Additive, Keyed
from kaldiext.runtime.parallel import batches, check_cancelled, each, num_threads
from kaldiext.runtime.skips import SkipLog, check_length

TYPICAL_FRAMES = 800  # Of an utterance, where no alignment tells.
CONTROL_FRAMES = 4096  # In a shard that control decodes. They are few, and each thread needs some.
Item = tuple[str, _core.Lattice | None]


@dataclass(frozen=True, eq=False)
class CorpusSource:
    """Describes a data folder to load, with its alignments, lattices and feature settings.

    With no lattices, the folder is read in `jobs` pieces.
    """

    data: Path
    model_dir: Path
    transform_dir: Path | None
    transitions: _core.TransitionModel
    dim: int | None  #: The dimension that the features must have.
    alignments: Alignments | None = None
    lattice_files: tuple[Path, ...] = ()
    criterion: Criterion | None = None  #: What the lattices are compiled for, given alignments.
    lexicon: _core.Lexicon | None = None  #: For the word accuracy.
    transcripts: dict[str, Ints] | None = None  #: If given, an utterance must have one.
    jobs: int = 1
    held_out: frozenset[str] = frozenset()  #: The held-out speakers.
    validation: bool = False  #: Whether the data is for validation only.
    folds: Mapping[str, int] = field(default_factory=dict)  #: By speaker. Shards do not mix folds.
    by_speaker: bool = False  #: Give each shard one speaker.
    normalised_only: bool = False  #: Stop after CMVN.
    base: Transform | None = None  #: Applied once, after the other steps.
    only: frozenset[str] | None = None  #: The speakers to read; None means all.
    keeps_unaligned: bool = False  #: An utterance with no alignment gets ids of 0.
    keeps_lattices: bool = False  #: Cache the lattices as read, for Batch.given_lattices.

    @property
    def num_jobs(self) -> int:
        return len(self.lattice_files) or self.jobs

    def features(self) -> Features:
        return Features(self.data, self.model_dir, self.transform_dir)

    def length(self, key: str) -> int:
        """Return the utterance's frames by its alignment, or a typical number if it has none."""
        return (self.alignments and self.alignments.length(key)) or TYPICAL_FRAMES


@dataclass(eq=False)
class Loaded(Additive):
    """The shards and the skipped utterances from reading some jobs of one source."""

    shards: list[Shard] = field(default_factory=list)
    skipped: Keyed[str] = field(default_factory=Keyed)
    foreign: list[str] = field(default_factory=list)  #: Lattices of other data.


class _Group(NamedTuple):
    """The part, fold and speaker that all the utterances of a shard share."""

    part: str
    fold: int | None
    speaker: str | None


@dataclass
class _Job:
    """One job's input, in numbered batches, which threads take turns to read."""

    number: int
    batches: Iterator[tuple[int, list[Item]]]
    lock: threading.Lock = field(default_factory=threading.Lock)
    users: int = 0


class ShardLoader:
    """Computes a source's features and compiles its lattices into shards in the cache."""

    def __init__(self, source: CorpusSource, features: Features, name: str, cache: Cache) -> None:
        self._source, self._features, self._name, self._cache = source, features, name, cache
        self._measure = (
            accuracy_measure(source.criterion, source.transitions, lexicon=source.lexicon)
            if source.criterion and source.alignments
            else None
        )
        self._skips = SkipLog(warn=None)
        self._foreign: list[str] = []
        self._key_of_dim: dict[int, str] = {}

    def load(self, jobs: list[int], shard_frames: int, advance: Callable[[int], None]) -> Loaded:
        """Load these jobs into shards of about `shard_frames` frames.

        A file is read by one thread at a time, but compiled by all that are free.
        """
        open_jobs = [
            _Job(j, enumerate(batches(self._items(j), self._size, shard_frames))) for j in jobs
        ]
        choosing = threading.Lock()
        shards: list[Shard] = []

        def work(_: int) -> None:
            while True:
                with choosing:
                    if not open_jobs:
                        return
                    job = min(open_jobs, key=lambda job: job.users)
                    job.users += 1
                with job.lock:
                    index, items = next(job.batches, (0, []))
                with choosing:
                    job.users -= 1
                    if not items and job in open_jobs:
                        open_jobs.remove(job)
                for rank, (group, chosen) in enumerate(self._divide(items, shard_frames)):
                    shards.extend(self._build(job.number, f"{index:06}-{rank:04}", group, chosen))
                advance(len(items))

        each(work, range(num_threads()))
        shards.sort(key=lambda shard: shard.name)
        return Loaded(shards, Keyed(self._skips.reasons), self._foreign)

    def _size(self, item: Item) -> int:
        return self._source.length(item[0])

    def _divide(self, items: list[Item], shard_frames: int) -> Iterator[tuple[_Group, list[Item]]]:
        groups: dict[_Group, list[Item]] = {}
        for item in items:
            groups.setdefault(self._group(item[0]), []).append(item)
        for group, chosen in groups.items():
            if group.part == TRAIN or shard_frames <= CONTROL_FRAMES:
                yield group, chosen
            else:
                yield from ((group, some) for some in batches(chosen, self._size, CONTROL_FRAMES))

    def _group(self, key: str) -> _Group:
        source, speaker = self._source, self._features.speakers.get(key, "")
        part = VALID if source.validation else HELD_OUT if speaker in source.held_out else TRAIN
        return _Group(part, source.folds.get(speaker), speaker if source.by_speaker else None)

    def _items(self, job: int) -> Iterator[Item]:
        source, features = self._source, self._features
        items: Iterator[Item]
        if source.lattice_files:
            items = entries(source.lattice_files[job], Kind.LATTICE)
        else:
            first, last = (len(features) * j // source.jobs for j in (job, job + 1))
            items = ((key, None) for key in features.utterances[first:last])
        for key, lattice in items:
            check_cancelled()
            if key not in features.speakers and key not in features:
                self._foreign.append(key)
            elif source.only is None or features.speakers.get(key) in source.only:
                yield key, lattice

    def _utterance(self, key: str) -> tuple[Array, Ints]:
        source, features = self._source, self._features
        alignment = source.alignments.get(key) if source.alignments else NO_REFERENCE
        if alignment is None and not source.keeps_unaligned:
            raise BadUtterance(
                f"it has no alignment in {source.alignments and source.alignments.folder}"
            )
        x = features.normalised(key) if source.normalised_only else features.compute(key)
        self._key_of_dim.setdefault(x.shape[1], key)
        if source.dim is None and len(self._key_of_dim) > 1:
            (a, first), (b, second), *_ = self._key_of_dim.copy().items()
            raise KaldiError(f"the features of {first!r} have dimension {a}, and of {second!r} {b}")
        if source.dim not in (None, x.shape[1]):
            raise KaldiError(
                f"{source.data / 'feats.scp'}, key {key!r}: the features have dimension "
                f"{x.shape[1]} after the steps that {source.model_dir} describes, but the model "
                f"has {source.dim}"
            )
        if alignment is None:
            return x, np.zeros(len(x), np.int32)
        if source.alignments:
            check_length(len(x), len(alignment), "the alignment has")
            if not 0 < alignment.min() <= alignment.max() <= source.transitions.num_ids:
                raise KaldiError(
                    f"{source.alignments.folder}/ali.*.gz, key {key!r}: a transition-id is not "
                    f"among the model's {source.transitions.num_ids}: it comes from another system"
                )
        return x, alignment

    def _transcript(self, key: str) -> Ints:
        transcripts = self._source.transcripts
        if transcripts is not None and key not in transcripts:
            raise BadUtterance(f"it has no transcript in {self._source.data / 'text'}")
        return NO_REFERENCE if transcripts is None else transcripts[key]

    def _build(self, job: int, suffix: str, group: _Group, items: list[Item]) -> list[Shard]:
        """Build, cache and return one shard, or none if no utterance is usable."""
        source = self._source
        origin = source.lattice_files[job] if source.lattice_files else source.data / "feats.scp"
        compiler = _core.BatchCompiler(source.transitions, self._measure)
        plain = None if group.part == TRAIN else _core.BatchCompiler(source.transitions, None)
        keys, xs, alignments = [], [], []
        given: list[Array] = []
        for key, lattice in items:
            check_cancelled()
            with self._skips.utterance(origin, key):
                x, alignment = self._utterance(key)
                transcript = self._transcript(key)
                if lattice is not None:
                    compiler.add(lattice, alignment, transcript, len(x))
                    if plain:
                        plain.add(lattice, NO_REFERENCE, NO_REFERENCE, len(x))
                    given += lattice.dump() if source.keeps_lattices else ()
                keys.append(key)
                xs.append(x)
                alignments.append(alignment)
        if not keys:
            return []
        name, frames = f"{self._name}-{job:05}-{suffix}", Frames.join(xs)
        speakers = [self._features.speakers[key] for key in keys]
        lattices = compiler.finish() if source.lattice_files else None
        pairs = len(lattices.pairs) if lattices else 0
        self._cache.put(f"{name}.x", source.base.forward(frames) if source.base else frames.x)
        if source.base and lattices:
            self._cache.put(f"{name}.raw", frames.x)
        digest = sum(
            zlib_ng.crc32(x.data, zlib_ng.crc32(ascii((k, s)).encode()))
            for x, k, s in zip(xs, keys, speakers, strict=True)
        )
        shard = Shard(name, group.part, keys, speakers, frames.offsets, pairs, digest, group.fold)
        batch = Batch(shard, self._cache)
        batch.replace(np.concatenate(alignments), lattices)
        if plain:
            batch.keep_plain(plain.finish())
        if given:
            self._cache.put(f"{name}.given", tuple(given))
        return [shard]
