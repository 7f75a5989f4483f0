"""The passes that search, and that change lattices: decoding, aligning and rescoring."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, BadUtterance, Deferred
from kaldiext.criteria.lattices import NO_REFERENCE, rescore_batch
from kaldiext.io.tables import Index
from kaldiext.models.acoustic import AcousticModel
from kaldiext.recognition.batch import Segment, SpeakerBatch
from kaldiext.recognition.passes import SegmentPass, SpeakerPass
from kaldiext.runtime.parallel import batches, stream
from kaldiext.search.aligning import NO_BOOSTS, ViterbiOptions, align, align_in, search_graph
from kaldiext.search.decoding import Search, SearchOptions, scored
from kaldiext.system.model import Role

SCORED_TOGETHER = 16384  # Frames of a speaker that are scored together.


@dataclass(eq=False)
class Decode(SegmentPass):
    """Searches the model's graph with one of its systems, and gives each segment a lattice."""

    options: SearchOptions
    role: Role = "final"

    def __post_init__(self) -> None:
        self.model.graph()  # A graph that does not fit is refused before any job starts.
        self._search = Deferred(Search, self.model.graph, self.options)

    def begin(self, batch: SpeakerBatch) -> SpeakerBatch:
        return batch.for_search(self.role)

    def apply(self, batch: SpeakerBatch, segment: Segment) -> Segment:
        y, search, scale = batch.features(segment), self._search(), self.options.acoustic_scale
        decoded = search.run(scored(batch.gmm(), batch.adapted(y)))
        best = decoded.lattice.best_path(1.0, scale)
        return replace(
            segment, num_frames=len(y), system=batch.system, y=None if batch.is_large else y,
            lattice=decoded.lattice, loglike=-(best.graph_cost / scale + best.acoustic_cost),
            remark="" if decoded.reached_final else "partial",
            warnings=tuple(search.troubles(decoded)),
        )  # fmt: skip


@dataclass(eq=False)
class Align(SegmentPass):
    """Gives each segment the best path through the graph of its `words`."""

    options: ViterbiOptions
    role: Role = "final"
    boosts: Array = field(default_factory=lambda: NO_BOOSTS)  #: Added to each pdf's scores.
    stored: Index | None = None  #: Graphs from fsts.N.gz, to use in place of the words.
    chunk = 16

    def path(
        self, segment: Segment, model: AcousticModel, y: Array, options: ViterbiOptions
    ) -> _core.Alignment:
        """Return the best path. Raises BadUtterance if none reaches the transcript's end."""
        transitions = model.transitions
        if self.stored:
            if (graph := self.stored.find(segment.key)) is None:
                raise BadUtterance(f"it has no graph in {self.model.folder}/fsts.*.gz")
            graph.add_transition_costs(
                transitions, options.transition_scale, options.self_loop_scale
            )
            return align(graph, model, y, options, self.boosts)
        if segment.words is None:
            raise BadUtterance(
                f"it has no transcript in {Path(str(segment.source)).with_name('text')}"
            )
        graph = search_graph(self.model.compiler(), segment.words, transitions)
        return align_in(graph, model, y, options, self.boosts)

    def begin(self, batch: SpeakerBatch) -> SpeakerBatch:
        return batch.for_search(self.role)

    def apply(self, batch: SpeakerBatch, segment: Segment) -> Segment:
        found = self.path(segment, batch.system.model, y := batch.features(segment), self.options)
        return replace(
            segment, num_frames=len(y), system=batch.system, y=None if batch.is_large else y,
            alignment=found.ids, loglike=-found.cost / self.options.acoustic_scale,
            remark="retried" if found.retried else "",
        )  # fmt: skip


def in_frame_blocks(segments: Sequence[Segment]) -> Iterator[list[Segment]]:
    """Group consecutive segments, so that each pdf is scored against many frames at once."""
    return batches(segments, lambda segment: segment.num_frames, SCORED_TOGETHER)


def compile_lattices(
    batch: SpeakerBatch, segments: Sequence[Segment]
) -> tuple[list[Segment], tuple[Array, _core.LatticeBatch] | None]:
    """Prepare some segments' lattices to be scored together.

    Returns the segments, each with a copy of its lattice or with a failure. Then come the features
    and the compiled lattices of those that have not failed, if there are any.
    """
    compiler, ys = _core.BatchCompiler(batch.system.model.transitions, None), list[Array]()

    def add(segment: Segment) -> Segment:
        assert segment.lattice
        y, lattice = batch.searched_features(segment), segment.lattice.copy()
        compiler.add(lattice, NO_REFERENCE, NO_REFERENCE, len(y))
        ys.append(y)
        return replace(segment, lattice=lattice, y=None)

    copies = [segment.attempt(add) for segment in segments]
    return copies, (np.concatenate(ys), compiler.finish()) if ys else None


class RescoreAcoustics(SpeakerPass):
    """Replaces the lattices' acoustic costs with the final system's, as adapted to the speaker."""

    def apply(self, batch: SpeakerBatch) -> SpeakerBatch:
        batch = replace(batch, role="final")

        def rescore(block: list[Segment]) -> list[Segment]:
            copies, compiled = compile_lattices(batch, block)
            if compiled:
                lattices = [each.lattice for each in copies if each.lattice and not each.failure]
                rescore_batch(compiled[1], lattices, batch.gmm(), batch.adapted(compiled[0]))
            return copies

        blocks = stream(rescore, in_frame_blocks(batch.segments))
        return replace(batch, segments=[segment for block in blocks for segment in block])


class RescoreLm(SegmentPass):
    """Replaces the language model's costs in each lattice, by the model's `rescorer`."""

    def apply(self, batch: SpeakerBatch, segment: Segment) -> Segment:
        rescorer, warnings = self.model.rescorer(), [*segment.warnings]
        assert segment.lattice and rescorer
        lattice = rescorer(segment.lattice, warnings.append)
        return replace(segment, lattice=lattice, warnings=tuple(warnings))
