"""The driver of every stage with a lattice criterion, from checked inputs to a finished folder."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from kaldiext.base import KaldiError, Name
from kaldiext.corpus.corpus import Corpus
from kaldiext.corpus.loading import CorpusSource
from kaldiext.corpus.perturbation import Perturbation
from kaldiext.corpus.shard import HELD_OUT, TRAIN, VALID
from kaldiext.criteria.criterion import Criterion
from kaldiext.experiment.outputs import LM_WEIGHT, clear_model, copy_file
from kaldiext.experiment.training.graphs import make_graphs
from kaldiext.experiment.training.held_out import (
    load_with_held_out,
    load_with_validation,
    speaker_frames,
    speakers_of_gender,
)
from kaldiext.experiment.training.inputs import Inputs
from kaldiext.experiment.training.run import TrainingRun
from kaldiext.experiment.workspace import StageOptions, Workspace, require_files, workspace
from kaldiext.features.transform import Transform
from kaldiext.io.text import job_files, write_text
from kaldiext.runtime.memory import memory
from kaldiext.runtime.options import Range, given, ignore
from kaldiext.system.files import read_ngselect
from kaldiext.system.system import System
from kaldiext.training.checkpoints import Checkpoints, Fingerprint, digest
from kaldiext.training.control import HeldOutControl
from kaldiext.training.folds import deal_speakers
from kaldiext.training.graphs import Graphs
from kaldiext.training.loop import LogFormat, Loop
from kaldiext.training.step import Step

#: Goes into every fingerprint. Change it only when earlier checkpoints must no longer resume.
_METHODS = "0.1.0"
#: For a transform, the options that are built into it, which a restart therefore cannot change.
Design = Callable[[Transform], Mapping[str, Any]]

HeldOut = Annotated[
    float,
    "share of the speakers to set aside; a step that harms them is undone. 0 turns that off",
    Range(0, 0.33),
]


@dataclass(frozen=True, kw_only=True)
class TrainingOptions(StageOptions):
    """The options of every discriminative stage: where it starts, and its held-out control."""

    stage: Annotated[int, "start at this iteration, from its files in the output folder"] = 0
    held_out: HeldOut = 0.0
    valid_data: Annotated[
        str, "a data folder to control training with, in place of set-aside speakers"
    ] = ""
    valid_ali: Annotated[str, "its alignments, and its speakers' transforms for a SAT model"] = ""
    valid_lats: Annotated[str, "its denominator lattices"] = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        if len({bool(self.valid_data), bool(self.valid_ali), bool(self.valid_lats)}) > 1:
            raise KaldiError("--valid-data, --valid-ali and --valid-lats go together")
        if self.valid_data:
            ignore(self, "--valid-data takes its place", "held_out")


CONTROL_OPTIONS = ("held_out", "valid_data", "valid_ali", "valid_lats")


@dataclass(frozen=True)
class Plan:
    """A description of what a discriminative stage trains, and by which steps."""

    system: System
    steps: Sequence[Step]
    log_format: LogFormat
    ngselect: int | None = None
    perturbation: Perturbation | None = None
    alignments: bool = False  #: Whether the folder is to serve as a later stage's <ali-dir>.
    finish: Callable[[System], None] | None = None  #: Writes more files, before final.mdl appears.
    design: Design = lambda transform: {}
    lm_weight: float | None = None  #: The result's best LM weight, if that is not the usual one.
    search_stride: int = 1  #: Held-out control decodes one utterance in so many.


class DiscriminativeRun(TrainingRun[Plan, Checkpoints]):
    """A run that starts from a trained model, and keeps its tree. `training` makes one."""

    def __init__(
        self, space: Workspace, inputs: Inputs, options: TrainingOptions, corpus: Corpus,
        criterion: Criterion | None, files: list[Path],
    ) -> None:  # fmt: skip
        super().__init__(space, corpus, options.stage, inputs.files() + files)
        self.inputs, self.options, self.criterion = inputs, options, criterion

    @cached_property
    def graphs(self) -> Graphs:
        """The unigram decoding graph and the training graphs, which are built on first use."""
        return make_graphs(self.space, self.inputs, self.corpus)

    def _control(self, search_stride: int) -> HeldOutControl | None:
        if not (self.corpus.part(HELD_OUT) or self.corpus.part(VALID)):
            return None
        try:
            with self.space.journal.phase("setup"):
                graphs: Graphs | None = self.graphs
        except KaldiError as error:
            graphs = None
            self.space.journal.warn(
                "held-out control cannot decode its speakers, so it judges by their lattices "
                f"alone, which may miss overtraining: {error}"
            )
        return HeldOutControl(self.corpus, self.inputs.lang.silence, graphs, search_stride)

    def _checkpoints(self, plan: Plan, checksums: list[int], features: int) -> Checkpoints:
        space, lang, steps = self.space, self.inputs.lang, len(plan.steps)
        if self.first > steps:
            raise KaldiError(f"--stage is {self.first}, but there are only {steps} iterations")
        main = digest(
            _METHODS, space.name, space.settings(), checksums, features, (self.criterion,)
        )
        valid = [Path(self.options.valid_data, "text")] if self.options.valid_data else []
        held_out = sum(shard.digest for shard in self.corpus.shards if shard.part != TRAIN)
        extra = digest(lang.silence, held_out, space.checksums([lang.folder / "oov.int", *valid]))
        return Checkpoints(space.folder, Fingerprint(main, extra), self.inputs.base, plan.ngselect)

    def _prepare(
        self, plan: Plan, saved: Checkpoints, start: int, stored: System | None
    ) -> tuple[Loop, System]:
        folder, wanted = self.space.folder, plan.system.transform
        if self.first and stored and wanted:
            require_files(path := folder / f"{start}.{wanted.suffix}")
            self._check_design(path, stored.transform, wanted, plan.design)
        ngselect = plan.ngselect or (read_ngselect(folder) if self.first else None)
        clear_model(folder, keep_iterations=True)
        self.inputs.carry_over(folder, ngselect, plan.alignments)
        if plan.lm_weight:
            write_text(folder / LM_WEIGHT, f"{plan.lm_weight:g}\n")
        elif self.inputs.base:
            copy_file(self.inputs.model_dir / LM_WEIGHT, folder / LM_WEIGHT)
        lengths = ("stage", "schedule", "num_iters", "mpe_iters")
        settings = digest({k: v for k, v in self.space.settings().items() if k not in lengths})[:16]
        more = self._control(plan.search_stride), plan.perturbation, plan.finish
        return Loop(self.corpus, plan.steps, saved, plan.log_format, settings, *more), plan.system

    def _check_design(
        self, path: Path, stored: Transform | None, wanted: Transform, design: Design
    ) -> None:
        if stored is None or type(stored) is not type(wanted):
            raise KaldiError(f"{path}: it is not the kind of transform that this run trains")
        built = design(stored)
        for name, value in design(wanted).items():
            found = built[name]
            if isinstance(value, np.ndarray):
                if value.shape != found.shape or not np.allclose(found, value, 1e-3, 1e-3):
                    raise KaldiError(f"{path}: it has another {name}, which --stage cannot change")
            elif found != value:
                what = f"{path}: it was made with --{name.replace('_', '-')} {found}"
                if name in given(self.options):
                    raise KaldiError(f"{what}, which --stage cannot change to {value}")
                self.space.journal.warn(f"{what}, and keeps that")


@contextmanager
def training(
    name: str,
    inputs: Inputs,
    exp_dir: Name,
    options: TrainingOptions,
    criterion: Criterion | None,
    folders: Sequence[Path] = (),
    local: bool = False,
    shard_frames: int = 0,
    gender: str = "",
    folds: Callable[[int], int] | None = None,
    **changes: Any,
) -> Iterator[DiscriminativeRun]:
    """Open a discriminative stage's workspace, load its corpus, and yield the run.

    `folders` are further inputs, and `changes` set fields of each CorpusSource. With `local`, no
    cluster jobs are sent. With a `gender`, only speakers of that gender are trained on or held out.
    `folds` gives the number of cross-validation folds, from the number of frames.
    """
    valid_names = options.valid_data, options.valid_ali, options.valid_lats
    valid = [Path(each) for each in valid_names if each and criterion]
    files = [*job_files(valid[1], "ali.{}.gz"), *job_files(valid[2], "lat.{}.gz")] if valid else []
    with workspace(name, exp_dir, options, [*inputs.folders, *folders, *valid]) as space:
        if options.stage > 0:
            require_files(space.folder / f"{options.stage}.mdl")
        only = speakers_of_gender(inputs.data, gender) if gender else None
        sources = inputs.sources(space, criterion, only=only, **changes)
        if folds:
            frames = speaker_frames(inputs, sources[0])
            dealt = deal_speakers(frames, folds(frames.total()))
            sources = [replace(source, folds=dealt) for source in sources]
        corpus = space.corpus(local)

        def load(sources: Sequence[CorpusSource]) -> None:
            corpus.load(sources, options.max_skipped, shard_frames)

        if valid:
            load_with_validation(space, inputs, corpus, load, sources, valid, gender)
        elif criterion and options.held_out:
            load_with_held_out(inputs, corpus, load, sources, options.held_out)
        else:
            load(sources)
        # The first model, the current one and the next. Control and folds make more of each.
        copies = 9 if len(corpus.part()) < len(corpus.shards) or sources[0].folds else 3
        gmm = inputs.model.gmm
        memory().set_aside(copies * 4 * gmm.num_gaussians * gmm.expanded_dim)
        yield DiscriminativeRun(space, inputs, options, corpus, criterion, files)
