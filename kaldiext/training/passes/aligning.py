"""Passes that align a corpus. An unaligned utterance has transition-ids of 0."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, BadUtterance, Deferred, Ints, offsets_of
from kaldiext.corpus.alignments import Alignments
from kaldiext.corpus.shard import Batch
from kaldiext.features.transform import Transform
from kaldiext.hmm.trees import ContextStats, TreeSettings
from kaldiext.runtime.additive import Additive, Keyed
from kaldiext.runtime.parallel import check_cancelled
from kaldiext.runtime.skips import check_length
from kaldiext.search.aligning import ViterbiOptions, align_in, in_kaldi_order, search_graph
from kaldiext.system.system import System

_NO_GRAPH = _core.FstArrays(-1, np.zeros(0, "f4"), np.zeros((0, 4), "i4"), np.zeros(0, "f4"))


@dataclass(eq=False)
class Aligned(Additive):
    """The result of an alignment pass: the utterances that failed, and how many were retried."""

    failed: Keyed[str] = field(default_factory=Keyed)  #: Each failed utterance's reason.
    retried: int = 0


@dataclass(eq=False)
class GraphPass:
    """Compiles and caches each transcript's graph. With no transition costs, it stays valid."""

    compiler: Deferred[_core.TrainingGraphCompiler]
    transitions: _core.TransitionModel
    transcripts: Mapping[str, Ints]

    def start(self) -> Aligned:
        return Aligned()

    def add(self, batch: Batch, stats: Aligned) -> None:
        graphs = []
        for key in batch.shard.keys:
            try:
                graph = search_graph(self.compiler(), self.transcripts[key], self.transitions)
                graphs.append(graph.arrays())
            except BadUtterance as error:
                stats.failed[key] = str(error)
                graphs.append(_NO_GRAPH)
        starts, finals, arcs, weights = zip(*graphs, strict=True)
        ends = (offsets_of([len(each) for each in parts]) for parts in (finals, arcs))
        joined = map(np.concatenate, (finals, arcs, weights))
        batch.keep("graphs", (np.array(starts), *ends, *joined))


def _graphs(batch: Batch) -> Callable[[int], _core.Fst]:
    starts, state_ends, arc_ends, finals, arcs, weights = batch.kept("graphs")

    def graph(i: int) -> _core.Fst:
        if starts[i] < 0:
            raise BadUtterance("the lexicon cannot say its transcript")
        own = slice(*arc_ends[i : i + 2])
        return _core.Fst(starts[i], finals[slice(*state_ends[i : i + 2])], arcs[own], weights[own])

    return graph


class AlignmentPass(ABC):
    """A pass that replaces each utterance's alignment with what `aligner` gives."""

    @abstractmethod
    def aligner(self, batch: Batch, stats: Aligned) -> Callable[[int, slice], Ints]:
        """Return a function that aligns one utterance, or raises BadUtterance.

        Its arguments are the utterance's index in the batch and the slice of its frames.
        """

    def start(self) -> Aligned:
        return Aligned()

    def add(self, batch: Batch, stats: Aligned) -> None:
        align, ids = self.aligner(batch, stats), np.zeros(batch.shard.frames, np.int32)
        for i, key in enumerate(batch.shard.keys):
            check_cancelled()
            frames = slice(*batch.offsets[i : i + 2].tolist())
            try:
                ids[frames] = align(i, frames)
            except BadUtterance as error:
                stats.failed[key] = str(error)
        batch.replace(ids)


@dataclass(eq=False)
class EqualPass(AlignmentPass):
    """Aligns for a flat start, by evenly stretching a random path that the utterance key seeds."""

    transitions: _core.TransitionModel

    def aligner(self, batch: Batch, stats: Aligned) -> Callable[[int, slice], Ints]:
        graph = _graphs(batch)

        def align(i: int, frames: slice) -> Ints:
            seed = zlib.crc32(ascii(batch.shard.keys[i]).encode())
            ids = _core.equal_alignment(graph(i), frames.stop - frames.start, seed)
            return in_kaldi_order(self.transitions, ids)

        return align


@dataclass(eq=False)
class ViterbiPass(AlignmentPass):
    """Force-aligns each utterance in its cached graph. `boosts` is added to the pdfs' scores."""

    system: System
    options: ViterbiOptions
    boosts: Array

    def aligner(self, batch: Batch, stats: Aligned) -> Callable[[int, slice], Ints]:
        graph, y = _graphs(batch), batch.features(self.system.transform)

        def align(i: int, frames: slice) -> Ints:
            found = align_in(graph(i), self.system.model, y[frames], self.options, self.boosts)
            stats.retried += found.retried
            return found.ids

        return align


@dataclass(eq=False)
class StoredPass(AlignmentPass):
    """Copies stored alignments into the corpus, and checks their lengths."""

    alignments: Alignments

    def aligner(self, batch: Batch, stats: Aligned) -> Callable[[int, slice], Ints]:
        def align(i: int, frames: slice) -> Ints:
            if (ids := self.alignments.get(batch.shard.keys[i])) is None:
                raise BadUtterance("the aligning system could not align it")
            check_length(frames.stop - frames.start, len(ids), "the alignment has")
            return ids

        return align


@dataclass(eq=False)
class ConversionPass(AlignmentPass):
    """Converts alignments from the transition-ids of one model to those of another."""

    converter: Deferred[_core.AlignmentConverter]

    def aligner(self, batch: Batch, stats: Aligned) -> Callable[[int, slice], Ints]:
        old = batch.alignment

        def align(i: int, frames: slice) -> Ints:
            return self.converter().convert(old[frames]) if old[frames.start] else old[frames]

        return align


@dataclass(frozen=True)
class ContextPass:
    """Accumulates the statistics of phones in context, for building a decision tree."""

    transitions: _core.TransitionModel
    transform: Transform | None
    dim: int
    settings: TreeSettings
    independent: Ints  #: The phones that get no context.

    def start(self) -> ContextStats:
        return ContextStats(self.settings.width, self.dim)

    def add(self, batch: Batch, stats: ContextStats) -> None:
        parts = map(batch.split, (batch.alignment, batch.features(self.transform)))
        for ids, y in zip(*parts, strict=True):
            if ids[0]:
                stats.core.add(self.transitions, ids, y, self.settings.centre, self.independent)
