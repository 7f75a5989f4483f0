"""Passes that give a corpus its alignments. An utterance that has none has ids of 0."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, BadUtterance, Ints, Parameters, offsets_of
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
    failed: Keyed[str] = field(default_factory=Keyed)  #: With the reasons.
    retried: int = 0


@dataclass(eq=False)
class GraphPass(Parameters):
    """Compiles each transcript once. The graphs have no transition costs, so they stay good."""

    make_compiler: Callable[[], _core.TrainingGraphCompiler]
    transitions: _core.TransitionModel
    transcripts: Mapping[str, Ints]

    @cached_property
    def compiler(self) -> _core.TrainingGraphCompiler:
        return self.make_compiler()

    def start(self) -> Aligned:
        return Aligned()

    def add(self, batch: Batch, stats: Aligned) -> None:
        graphs = []
        for key in batch.shard.keys:
            try:
                graph = search_graph(self.compiler, self.transcripts[key], self.transitions)
                graphs.append(graph.arrays())
            except BadUtterance as error:
                stats.failed[key] = str(error)
                graphs.append(_NO_GRAPH)
        starts, finals, arcs, weights = zip(*graphs, strict=True)
        ends = (offsets_of([len(each) for each in parts]) for parts in (finals, arcs))
        batch.keep(
            "graphs", (np.array(starts), *ends, *map(np.concatenate, (finals, arcs, weights)))
        )


def _graphs(batch: Batch) -> Callable[[int], _core.Fst]:
    starts, state_ends, arc_ends, finals, arcs, weights = batch.kept("graphs")

    def graph(i: int) -> _core.Fst:
        if starts[i] < 0:
            raise BadUtterance("the lexicon cannot say its transcript")
        own = slice(*arc_ends[i : i + 2])
        return _core.Fst(starts[i], finals[slice(*state_ends[i : i + 2])], arcs[own], weights[own])

    return graph


class AlignmentPass(Parameters, ABC):
    """Replaces each utterance's alignment."""

    @abstractmethod
    def aligner(self, batch: Batch, stats: Aligned) -> Callable[[int, slice], Ints]:
        """A function of an utterance's place in the batch and its frames. It may raise
        BadUtterance."""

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
    """The flat start: a path that the key chooses at random, stretched evenly."""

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
    """From the transition-ids of one model to those of another."""

    old: _core.TransitionModel
    tree: Callable[[], _core.Tree]
    new: _core.TransitionModel
    phone_map: Sequence[int] = ()

    @cached_property
    def converter(self) -> _core.AlignmentConverter:
        return _core.AlignmentConverter(self.old, self.tree(), self.new, self.phone_map)

    def aligner(self, batch: Batch, stats: Aligned) -> Callable[[int, slice], Ints]:
        old = batch.alignment

        def align(i: int, frames: slice) -> Ints:
            return self.converter.convert(old[frames]) if old[frames.start] else old[frames]

        return align


@dataclass(frozen=True)
class ContextPass:
    """The statistics for a tree."""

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
