"""The step that gives a corpus fresh alignments and lattices."""

from dataclasses import dataclass, field

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, BadUtterance, Ints
from kaldiext.corpus.corpus import Corpus
from kaldiext.corpus.shard import TRAIN, Batch
from kaldiext.criteria.criterion import Criterion, accuracy_measure
from kaldiext.criteria.lattices import NO_REFERENCE
from kaldiext.criteria.objective import Objective, Totals
from kaldiext.runtime.additive import Additive
from kaldiext.runtime.parallel import check_cancelled
from kaldiext.search.aligning import align_in, search_graph, usual_scales
from kaldiext.search.decoding import PARTIAL, Search, SearchOptions, scored
from kaldiext.system.system import System
from kaldiext.training.graphs import Graphs
from kaldiext.training.passes.statistics import score
from kaldiext.training.step import Step, StepContext, StepKind, StepResult

_ALIGNING = usual_scales(beam=10.0, retry_beam=40.0)
#: A low acoustic scale lets in the paths that training's own low scale gives weight to.
_ACOUSTIC_SCALE, _BEAM_MARGIN, _MAX_ACTIVE, _MAX_MEM = 0.045, 3.5, 2500, 5_000_000


@dataclass(eq=False)
class _Refreshed(Additive):
    """The objective, lattice sizes and warnings from regenerating lattices."""

    totals: Totals = field(default_factory=Totals)  #: On the new lattices.
    pairs: int = 0
    troubles: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class RefreshStep(Step):
    """Regenerates the corpus's alignments and lattices from unperturbed features.

    The system does not change. The corpus must keep the lattices that it was given, because an
    utterance whose search fails falls back on its given lattice and its last alignment.
    """

    graphs: Graphs
    criterion: Criterion
    lexicon: _core.Lexicon | None  #: For the word accuracy.
    beam: float
    merge: bool  #: Whether the given lattices' paths stay, beside the new ones.
    kind = StepKind.LATTICES

    def __call__(self, corpus: Corpus, system: System, context: StepContext) -> StepResult:
        corpus.perturbation = None
        found = corpus.run(_RefreshPass(self, system, context.iteration == 0), "lattices")
        corpus.journal.warn_some(sorted(set(found.troubles)))
        density = found.pairs / corpus.frames()
        corpus.journal.note(f"the new lattices have {density:.1f} pdfs on a frame")
        return StepResult(system, found.totals, None, {"pdfs_per_frame": density})


@dataclass(frozen=True)
class _RefreshPass:
    """Aligns and decodes each utterance again, for a RefreshStep."""

    step: RefreshStep
    system: System
    before_control: bool

    def start(self) -> _Refreshed:
        return _Refreshed()

    def _align(self, key: str, y: Array) -> Ints:
        graphs, model = self.step.graphs, self.system.model
        if key not in graphs.transcripts:
            raise BadUtterance("it has no transcript")
        graph = search_graph(graphs.compiler(), graphs.transcripts[key], model.transitions)
        return align_in(graph, model, y, _ALIGNING).ids

    def _search(self) -> Search:
        options = SearchOptions(
            acoustic_scale=_ACOUSTIC_SCALE,
            beam=self.step.beam + _BEAM_MARGIN,
            lattice_beam=self.step.beam,
            max_active=_MAX_ACTIVE,
            max_mem=_MAX_MEM,
            allow_partial=True,
        )
        return Search(self.step.graphs.denominator(), options)

    def add(self, batch: Batch, stats: _Refreshed) -> None:
        step, transitions, search = self.step, self.system.model.transitions, self._search()
        measure = accuracy_measure(step.criterion, transitions, lexicon=step.lexicon)
        compiler, alignments = _core.BatchCompiler(transitions, measure), []
        features, old = map(batch.split, (batch.features(self.system.transform), batch.alignment))
        # Control compares its figures over the whole run, so its lattices change only before that.
        for_control = batch.shard.part != TRAIN and self.before_control
        gmm = self.system.without_fold(batch.shard.fold if for_control else None).gmm
        plain = _core.BatchCompiler(transitions, None)
        for key, y, ids, given in zip(
            batch.shard.keys, features, old, batch.given_lattices(), strict=True
        ):
            check_cancelled()
            words = step.graphs.transcripts.get(key, NO_REFERENCE)
            try:
                new = self._align(key, y) if for_control or batch.shard.part == TRAIN else ids
                decoded = search.run(scored(gmm, y))
                if not decoded.reached_final:
                    stats.troubles.append(f"utterance {key!r}: {PARTIAL}")
                lattice = decoded.lattice.united(given) if step.merge else decoded.lattice
                compiler.add(lattice, new, words, len(y))
            except BadUtterance as error:
                stats.troubles.append(f"utterance {key!r} keeps its given lattice, because {error}")
                compiler.add(lattice := given, new := ids, words, len(y))
            if for_control:
                plain.add(lattice, NO_REFERENCE, NO_REFERENCE, len(y))
            alignments.append(new)
        batch.replace(np.concatenate(alignments), compiler.finish())
        if for_control:
            batch.keep_plain(plain.finish())
        score(batch, self.system, Objective(step.criterion), stats.totals)
        stats.pairs += len(batch.lattices.pairs)
