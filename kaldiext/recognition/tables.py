"""Running passes on a data folder's features, and writing lat.N.gz or ali.N.gz."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Literal

import numpy as np

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.adaptation.speakers import compose
from kaldiext.base import Array, KaldiError
from kaldiext.corpus.skipped import SkippedUtterances
from kaldiext.experiment.jobs import JobResult, Share, run_jobs
from kaldiext.experiment.splits import job_paths, keys_of, regroup
from kaldiext.experiment.workspace import Workspace
from kaldiext.features.pipeline import Features
from kaldiext.io.tables import TableWriter, entries
from kaldiext.io.text import job_files
from kaldiext.recognition.batch import Segment, SpeakerBatch
from kaldiext.recognition.passes import RecognitionPass, run_passes
from kaldiext.runtime.additive import Keyed
from kaldiext.runtime.memory import memory
from kaldiext.runtime.parallel import batches, each, num_threads
from kaldiext.runtime.progress import progress
from kaldiext.system.model import Role

_SMALL_BATCH = 16  # Utterances, where no pass needs all of a speaker's.
_UTTERANCE_BYTES = 1 << 20  # About what an utterance's features and compiled lattice take.


@dataclass(eq=False)
class Searched(JobResult):
    """The result of one or more jobs of recognition passes, with their totals and transforms."""

    #: Each adapted speaker's fMLLR transform, which is None if there was too little speech.
    transforms: Keyed[Array | None] = field(default_factory=Keyed)
    partial: list[str] = field(default_factory=list)  #: Keys that reached no final state.
    retried: list[str] = field(default_factory=list)  #: Keys that needed the retry beam.
    frames: int = 0
    loglike: float = 0.0  #: Of the best paths, with their graph costs, in acoustic units.

    def add(self, batch: SpeakerBatch, whole: bool) -> list[Segment]:
        """Count a finished batch, which may be a `whole` speaker. Returns its usable segments."""
        usable = [segment for segment in batch.segments if not segment.failure]
        self.skipped.update((s.key, s.failure) for s in batch.segments if s.failure)
        for segment in usable:
            self.used.append(segment.key)
            self.warnings += (f"utterance {segment.key!r}: {text}" for text in segment.warnings)
            self.frames += segment.num_frames
            self.loglike += segment.loglike
            if segment.remark:
                getattr(self, segment.remark).append(segment.key)
        self.warnings += batch.warnings
        if usable and whole:
            after = batch.final_adaptation and batch.final_adaptation[1]
            self.transforms[batch.speaker] = after.features if after else batch.fmllr
        return usable

    def matrices(self, dim: int, earlier: Mapping[str, Array] = {}) -> dict[str, Array]:
        """Return the speakers' fMLLR transforms, each composed with any `earlier` one.

        A speaker with too little speech gets the identity, of dimension `dim`.
        """
        return {
            speaker: compose(np.eye(dim) if matrix is None else matrix, earlier.get(speaker))
            for speaker, matrix in self.transforms.items()
        }


def _with_lattice(lattice: _core.Lattice, segment: Segment) -> Segment:
    return replace(segment, lattice=lattice, num_frames=lattice.num_frames())


@dataclass(frozen=True)
class StoredLattices:
    """The lattices of an earlier decode, in `folder`, with a file for each job's share."""

    folder: Path
    origin: Path  #: The decode that they are from, for messages.
    foreign: Sequence[str] = ()  #: The keys of its lattices that are in no share.
    count: int = 0  #: How many of its lattices are in a share, if they have been regrouped.

    @classmethod
    def regrouped(cls, space: Workspace, origin: Path, shares: list[Share]) -> "StoredLattices":
        """Copy a decode's lattices, in any order and number of files, into one file per share."""
        files, folder = job_files(origin, "lat.{}.gz"), space.staging()
        sources = dict(zip(files, each(partial(keys_of, kind=Kind.LATTICE), files), strict=True))
        counts = Counter(key for keys in sources.values() for key in keys)
        wanted = {key for share in shares for key in share.keys}
        if twice := [key for key, count in counts.items() if count > 1 and key in wanted]:
            raise KaldiError(f"{origin}: key {twice[0]!r} appears twice among the lattices")
        targets = job_paths(folder, "lat.{}.gz", len(shares))
        regroup(sources, "lattice", [share.keys for share in shares], targets)
        foreign = [key for key in counts if key not in wanted]
        return cls(folder, origin, foreign, len(wanted & counts.keys()))

    def attach(self, share: Share, segments: Iterable[Segment]) -> Iterator[Segment]:
        """Give each of a share's segments its lattice, or else a failure."""
        stored = entries(self.folder / f"lat.{share.number}.gz", Kind.LATTICE)
        key, lattice = next(stored, ("", None))
        for segment in segments:
            if lattice is not None and segment.key == key:
                yield segment.attempt(partial(_with_lattice, lattice))
                key, lattice = next(stored, ("", None))
            else:
                yield replace(segment, failure=f"it has no lattice in {self.origin}")


@dataclass(frozen=True, eq=False)
class TableJob:
    """Runs passes on some shares of a data folder, and writes each share's archive in `target`.

    With no `features`, the utterances are just those of the `lattices`.
    """

    passes: Sequence[RecognitionPass]
    features: Features | None
    target: Path
    output: Literal["lattice", "alignment"] = "lattice"
    compact: bool = True  #: If false, lattices are written at the level of states.
    lattices: StoredLattices | None = None  #: What the first pass starts from.
    role: Role = "unadapted"  #: The system that those lattices count as coming from.

    def _segments(self, share: Share) -> Iterator[Segment]:
        if (features := self.features) is not None:
            source, words = features.data / "feats.scp", share.transcripts
            segments = (
                Segment(key, partial(features.compute, key), source, words=words.get(key))
                for key in share.keys
            )
            return self.lattices.attach(share, segments) if self.lattices else segments
        assert self.lattices
        stored = entries(path := self.lattices.folder / f"lat.{share.number}.gz", Kind.LATTICE)
        return (Segment(key, partial(np.zeros, 0), path, lattice=own) for key, own in stored)

    def _batches(self, shares: Sequence[Share], whole: bool) -> Iterator[SpeakerBatch]:
        speakers = self.features.speakers if self.features else {}
        systems = self.passes[0].model.systems
        most = memory().room() // (_UTTERANCE_BYTES * (num_threads() + 1))
        for share in shares:
            for speaker, own in groupby(self._segments(share), lambda s: speakers.get(s.key, "")):
                for segments in [[*own]] if whole else batches(own, lambda _: 1, _SMALL_BATCH):
                    is_large = whole and len(segments) > most
                    yield SpeakerBatch(
                        speaker, segments, systems, self.role, is_large=is_large, job=share.number
                    )

    def __call__(self, shares: Sequence[Share]) -> Searched:
        done, kind = Searched(), self.output
        whole = any(one.needs_whole_speakers for one in self.passes)
        results = run_passes(self.passes, self._batches(shares, whole))
        total = sum(len(share.keys) for share in shares)
        with progress(kind + "s", total, "utterances") as advance:
            batch = next(results, None)
            for share in shares:
                path = self.target / f"{kind[:3]}.{share.number}.gz"
                with TableWriter(path, kind, compact=self.compact) as writer:
                    while batch and batch.job == share.number:
                        for segment in done.add(batch, whole):
                            writer.write_core(segment.key, getattr(segment, kind))
                        advance(len(batch.segments))
                        batch = next(results, None)
        return done


def search_table(space: Workspace, job: TableJob, shares: list[Share]) -> Searched:
    """Run a job that decodes or aligns, report utterances' troubles, and fail if too many fail."""
    features = job.features
    assert features is not None
    unused, journal = SkippedUtterances(features, space.options.max_skipped), space.journal
    done = run_jobs(space, job, shares)
    for key in done.retried:
        journal.note(f"utterance {key!r} needed the retry beam")
    journal.warn_some(done.warnings)
    lost = dict.fromkeys(features, f"it has no speaker in {features.data / 'utt2spk'}")
    unused.settle(journal, done.used, lost | done.skipped)
    failed = len(unused.keys) - len(done.used)
    counts = {"failed": failed, "partial": len(done.partial), "retried": len(done.retried)}
    troubles = "".join(f", {count} {name}" for name, count in counts.items() if count)
    journal.remark(
        f"Done {len(done.used)} utterances{troubles}. Overall log-likelihood per frame is "
        f"{done.loglike / done.frames:.4f} over {done.frames} frames"
    )
    return done
