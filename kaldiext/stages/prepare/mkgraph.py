"""Kaldi's utils/mkgraph.sh: the decoding graph, HCLG.fst."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import Name
from kaldiext.experiment import outputs
from kaldiext.experiment.graphs import write_graph
from kaldiext.experiment.workspace import StageOptions, require_files, workspace
from kaldiext.models.acoustic import read_transitions
from kaldiext.runtime.options import BARE, NoEffect, Options
from kaldiext.search.aligning import SelfLoopScale, TransitionScale
from kaldiext.system.lang import Lang

_FROM_TREE = NoEffect("the context is the tree's")


@dataclass(frozen=True, kw_only=True)
class MkgraphOptions(Options):
    transition_scale: TransitionScale = 1.0
    self_loop_scale: SelfLoopScale = 0.1
    remove_oov: Annotated[bool, "leave out the lang folder's unknown word", BARE] = False
    mono: Annotated[bool, "", _FROM_TREE, BARE] = False
    left_biphone: Annotated[bool, "", _FROM_TREE, BARE] = False
    quinphone: Annotated[bool, "", _FROM_TREE, BARE] = False


def mkgraph(
    lang: Name, model_dir: Name, graph_dir: Name, options: MkgraphOptions | None = None
) -> Path:
    """Build the decoding graph, HCLG.fst, from a lang folder with G.fst and a model's tree."""
    options = options or MkgraphOptions()
    lang, source = Path(lang), Path(model_dir)
    require_files(lang / "L_disambig.fst", lang / "G.fst", source / "tree", source / "final.mdl")
    language, transitions = Lang(lang), read_transitions(source / "final.mdl")
    language.check(transitions, source / "final.mdl", source)
    with workspace("mkgraph", graph_dir, StageOptions(), [lang, source]) as space:
        space.journal.note(str(options))
        if (source / "frame_subsampling_factor").exists() and options.self_loop_scale == 0.1:
            space.journal.warn(f"{source} has a chain model, which needs --self-loop-scale 1.0")
        staged, scales = space.staging(), (options.transition_scale, options.self_loop_scale)
        graph = write_graph(
            staged, language, source / "tree", transitions, space.work, space.journal.warn,
            *scales, options.remove_oov,
        )  # fmt: skip
        space.publish(outputs.GRAPH, staged)
        space.journal.say(
            f"Wrote {space.folder / 'HCLG.fst'}: {graph.num_states} states, {graph.num_arcs} arcs"
        )
        return space.folder
