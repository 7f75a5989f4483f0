"""The options of the step that makes fresh lattices, and its graphs."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

from kaldiext.base import KaldiError
from kaldiext.criteria.criterion import Criterion
from kaldiext.experiment.graphs import open_graph, training_graphs, unigram_lang, write_graph
from kaldiext.experiment.inputs import Inputs
from kaldiext.experiment.workspace import require_files
from kaldiext.runtime.options import POSITIVE, Options, ignore, names_of
from kaldiext.stages.train.shared.run import Training
from kaldiext.training.steps.lattices import Graphs, RefreshStep

DENSE = 2.5  # Pdfs on a frame. Denser lattices have gained nothing from fresh ones.


@dataclass(frozen=True, kw_only=True)
class RefreshOptions(Options):
    lattice_beam: Annotated[float, "of fresh lattices", POSITIVE] = 6.5
    merge_lattices: Annotated[bool, "keep the paths of <denlat-dir> beside the fresh ones"] = True

    def make_refresh_step(
        self, run: Training, criterion: Criterion, optional: bool = False
    ) -> RefreshStep | None:
        """An `optional` step is left out if the lattices are dense, or if it cannot be made."""
        if not optional:
            return self._step(run, criterion)
        shards, journal = run.corpus.part(), run.space.journal
        density = sum(shard.pairs for shard in shards) / run.corpus.frames()
        if density >= DENSE:
            journal.say(f"The lattices have {density:.1f} pdfs on a frame, so none are made afresh")
        else:
            try:
                require_files(*refresh_files(run.inputs))
                return self._step(run, criterion)
            except KaldiError as error:
                journal.warn(f"the lattices are narrow, but fresh ones cannot be made: {error}")
        ignore(self, "no fresh lattices are made", *names_of(RefreshOptions))
        run.corpus.cache.release(".given")
        return None

    def _step(self, run: Training, criterion: Criterion) -> RefreshStep:
        """The denominator is a unigram of the transcripts, as in make_denlats."""
        space, inputs, lang = run.space, run.inputs, run.inputs.lang
        transitions, tree = inputs.model.transitions, inputs.model_dir / "tree"
        transcripts, graph = lang.transcripts(inputs.data), space.staging()
        unigram = unigram_lang(lang, inputs.data, transcripts, space.staging())
        write_graph(graph, unigram, tree, transitions, space.work, space.journal.warn)
        run.files += refresh_files(inputs)
        graphs = Graphs(
            partial(open_graph, graph, transitions, inputs.model_dir / "final.mdl"),
            partial(training_graphs, lang.folder, tree, transitions),
            transcripts,
        )
        return RefreshStep(
            graphs=graphs,
            criterion=criterion,
            lexicon=lang.lexicon() if criterion.accuracy == "word" else None,
            beam=self.lattice_beam,
            merge=self.merge_lattices,
        )


def refresh_files(inputs: Inputs) -> list[Path]:
    """What the step reads."""
    lexicons = (inputs.lang.folder / name for name in ("L.fst", "L_disambig.fst"))
    return [inputs.model_dir / "tree", inputs.data / "text", *lexicons]
