"""Aligning some jobs' utterances, and the folder that holds the result."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import Array, BadUtterance, Ints, Parameters
from kaldiext.experiment import outputs
from kaldiext.experiment.graphs import training_graphs
from kaldiext.experiment.lang import Lang
from kaldiext.experiment.models import copy_description
from kaldiext.experiment.splits import write_speaker_transforms
from kaldiext.experiment.workspace import StageOptions, Workspace, streams
from kaldiext.features.pipeline import Features
from kaldiext.features.speakers import ADAPTED_MARKER
from kaldiext.io.tables import Index, TableWriter, entries
from kaldiext.io.text import job_files
from kaldiext.search.alignment import (
    SCALES,
    AlignBeam,
    AlignOptions,
    BoostSilence,
    Careful,
    RetryBeam,
    ScaleOpts,
    align,
    align_in,
    search_graph,
    with_scales,
)
from kaldiext.stages.decode.shares import Done, Jobs, Share, adapted, write_results
from kaldiext.training.system import System


@dataclass(frozen=True, kw_only=True)
class AlignStageOptions(StageOptions):
    nj: Jobs = 4
    beam: AlignBeam = 10.0
    retry_beam: RetryBeam = 40.0
    careful: Careful = False
    boost_silence: BoostSilence = 1.0
    scale_opts: ScaleOpts = SCALES
    use_graphs: Annotated[bool, "take the graphs from <src-dir>'s fsts.N.gz, if it has them"] = (
        False
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        streams(self)
        self.search()

    def search(self) -> AlignOptions:
        return with_scales(self.scale_opts, self.beam, self.retry_beam, self.careful)


@dataclass(eq=False)
class TrainingGraphs(Parameters):
    """Each utterance's graph: from its transcript, or from the script `stored`."""

    lang: Path
    tree: Path
    transitions: _core.TransitionModel
    text: Path
    stored: Index | None

    @cached_property
    def compiler(self) -> _core.TrainingGraphCompiler:
        return training_graphs(self.lang, self.tree, self.transitions)

    def stored_graph(self, key: str, options: AlignOptions) -> _core.Fst:
        graph: _core.Fst | None = self.stored.find(key) if self.stored else None
        if graph is None:
            raise BadUtterance(f"it has no graph in {self.tree.parent}/fsts.*.gz")
        graph.add_transition_costs(
            self.transitions, options.transition_scale, options.self_loop_scale
        )
        return graph


@dataclass(frozen=True, eq=False)
class AlignJob:
    """Writes ali.N.gz in `target`."""

    graphs: TrainingGraphs
    features: Features
    system: System
    options: AlignOptions
    boosts: Array
    target: Path
    transforms: Mapping[str, Array] = field(default_factory=dict)

    def aligner(self, shares: list[Share]) -> Callable[[str], tuple[Array, _core.Alignment]]:
        """A function from a key to its features and its alignment."""
        transcripts = {key: words for share in shares for key, words in share.transcripts.items()}
        model, transform = self.system.model, self.system.transform

        def run(key: str) -> tuple[Array, _core.Alignment]:
            y = adapted(self.features, key, self.transforms)
            y = transform.apply(y) if transform else y
            graphs, rest = self.graphs, (model, y, self.options, self.boosts)
            if graphs.stored:
                return y, align(graphs.stored_graph(key, self.options), *rest)
            if key not in transcripts:
                raise BadUtterance(f"it has no transcript in {graphs.text}")
            graph = search_graph(graphs.compiler, transcripts[key], model.transitions)
            return y, align_in(graph, *rest)

        return run

    def __call__(self, shares: list[Share]) -> Done:
        run = self.aligner(shares)

        def work(key: str, done: Done) -> Ints:
            y, found = run(key)
            if found.retried:
                done.notes.append(f"utterance {key!r} needed the retry beam")
            done.frames += len(y)
            done.loglike -= found.cost / self.options.acoustic_scale
            done.retried += found.retried
            return found.ids

        target, origin = self.target / "ali.{}.gz", self.features.data / "feats.scp"
        return write_results("align", shares, target, "alignment", work, origin, batch=16)


def _stored_graphs(space: Workspace, source: Path) -> Index | None:
    if not (source / "fsts.1.gz").exists():
        space.journal.remark(f"{source} has no fsts.N.gz, so the graphs come from the transcripts")
        return None
    script = space.work.absolute() / "graphs.scp"
    with TableWriter(script.with_suffix(".ark"), Kind.FST, script=script) as writer:
        for path in job_files(source, "fsts.{}.gz"):
            for key, graph in entries(path, Kind.FST):
                writer.write_core(key, graph)
    return Index(script, Kind.FST)


def prepare(
    space: Workspace,
    features: Features,
    lang: Lang,
    system: System,
    shares: list[Share],
    options: AlignStageOptions,
) -> tuple[AlignJob, list[Share]]:
    """The job, and the shares with their transcripts."""
    source, transitions = features.model_dir, system.model.transitions
    lang.check(transitions, source / "final.mdl", source)
    stored = _stored_graphs(space, source) if options.use_graphs else None
    graphs = TrainingGraphs(
        lang.folder, source / "tree", transitions, features.data / "text", stored
    )
    if stored is None:
        graphs.compiler  # noqa: B018  A tree that does not fit is refused before any job starts.
        words = lang.transcripts(features.data, space.journal.remark)
        shares = [
            replace(s, transcripts={k: words[k] for k in s.keys if k in words}) for s in shares
        ]
    boosts = lang.silence_boosts(transitions, options.boost_silence)
    return AlignJob(graphs, features, system, options.search(), boosts, space.staging()), shares


def publish(
    space: Workspace, job: AlignJob, shares: list[Share], transforms: Mapping[str, Array] | None
) -> None:
    """The alignments, beside a copy of the system that made them."""
    source, staged = job.features.model_dir, job.target
    copy_description(source, staged, "full.mat", "final.fmpe", "final.mdl", ADAPTED_MARKER)
    outputs.copy_file(job.graphs.lang / "phones.txt", staged / "phones.txt")
    if transforms is None:  # The folder must not claim to need transforms that it has not got.
        outputs.remove(staged, [r"final\.alimdl", ADAPTED_MARKER])
    else:
        keys = [share.keys for share in shares]
        write_speaker_transforms(staged, "trans.{}", transforms, job.features.speakers, keys)
    outputs.clear_model(space.folder)
    space.publish(outputs.ALIGNMENTS, staged, len(shares))
