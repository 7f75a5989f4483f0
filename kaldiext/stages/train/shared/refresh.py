"""The options of the step that makes fresh lattices, and its graphs."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated

from kaldiext.criteria.criterion import Criterion
from kaldiext.experiment.graphs import open_graph, training_graphs, unigram_lang, write_graph
from kaldiext.runtime.options import POSITIVE, Options, Range
from kaldiext.stages.train.shared.run import Training
from kaldiext.training.steps.lattices import Graphs, RefreshStep


@dataclass(frozen=True, kw_only=True)
class RefreshOptions(Options):
    lattice_beam: Annotated[float, "of fresh lattices", POSITIVE] = 6.5
    merge_lattices: Annotated[bool, "keep the paths of <denlat-dir> beside the fresh ones"] = True
    folds: Annotated[
        int,
        "of speakers; each is decoded by the model without it. 1 uses the whole model",
        Range(1, 20),
    ] = 5

    def make_refresh_step(self, run: Training, criterion: Criterion) -> RefreshStep:
        """The denominator is a unigram of the transcripts, as in make_denlats."""
        space, inputs, lang = run.space, run.inputs, run.inputs.lang
        transitions, tree = inputs.model.transitions, inputs.model_dir / "tree"
        transcripts, graph = lang.transcripts(inputs.data), space.staging()
        unigram = unigram_lang(lang, inputs.data, transcripts, space.staging())
        write_graph(graph, unigram, tree, transitions, space.work, space.journal.warn)
        run.files += [tree, lang.folder / "L.fst", lang.folder / "L_disambig.fst"]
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
            folds=self.folds,
        )
