"""A unigram graph of the transcripts, for fresh lattices and for held-out control."""

from pathlib import Path

from kaldiext.base import Deferred
from kaldiext.corpus.corpus import Corpus
from kaldiext.corpus.shard import VALID
from kaldiext.experiment.graphs import open_graph, training_graphs, unigram_lang, write_graph
from kaldiext.experiment.training.inputs import Inputs
from kaldiext.experiment.workspace import Workspace, require_files
from kaldiext.training.graphs import Graphs


def graph_files(inputs: Inputs) -> list[Path]:
    """Return the files that `make_graphs` builds its graphs from."""
    lexicons = (inputs.lang.folder / name for name in ("L.fst", "L_disambig.fst"))
    return [inputs.model_dir / "tree", inputs.data / "text", *lexicons]


def make_graphs(space: Workspace, inputs: Inputs, corpus: Corpus) -> Graphs:
    """Build the denominator graph, and return it with the training graphs and the transcripts.

    The denominator is the unigram graph of make_denlats, for the utterances that are in use.
    """
    require_files(*graph_files(inputs))
    lang, transitions, tree = inputs.lang, inputs.model.transitions, inputs.model_dir / "tree"
    transcripts, graph = lang.transcripts(inputs.data), space.staging()
    keys = (key for shard in corpus.shards if shard.part != VALID for key in shard.keys)
    used = {key: transcripts[key] for key in keys if key in transcripts}
    unigram = unigram_lang(lang, inputs.data, used, space.staging())
    write_graph(graph, unigram, tree, transitions, space.work, space.journal.warn)
    return Graphs(
        Deferred(open_graph, graph, transitions, inputs.model_dir / "final.mdl"),
        Deferred(training_graphs, lang.folder, tree, transitions),
        transcripts,
    )
