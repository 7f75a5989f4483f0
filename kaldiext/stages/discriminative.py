"""From checked inputs to a finished experiment folder, for every stage with a lattice criterion."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

from kaldiext.base import KaldiError, Name
from kaldiext.criteria import Criterion
from kaldiext.io.text import job_files, read_map
from kaldiext.options import Range
from kaldiext.stages.inputs import Inputs
from kaldiext.stages.workspace import StageOptions, Workspace, require_files, workspace
from kaldiext.training.checkpoints import Checkpoints
from kaldiext.training.control import MONITOR, Control, choose_held_out
from kaldiext.training.corpus import Corpus
from kaldiext.training.feature_step import FeatureStep
from kaldiext.training.loading import Source
from kaldiext.training.loop import Loop, TrainingResult, Wording
from kaldiext.training.perturbation import Perturbation
from kaldiext.training.shard import HELD_OUT
from kaldiext.training.steps import ModelStep, Step
from kaldiext.training.system import System

HeldOut = Annotated[
    float,
    "share of the speakers to set aside; a step that harms them is undone. 0 turns that off",
    Range(0, 0.33),
]


@dataclass(frozen=True, kw_only=True)
class TrainingOptions(StageOptions):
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


@dataclass
class Training:
    """A stage whose corpus is loaded."""

    space: Workspace
    inputs: Inputs
    options: TrainingOptions
    corpus: Corpus
    criterion: Criterion | None
    files: list[Path] = field(default_factory=list)  #: More that the result depends on.

    def run(
        self,
        system: System,
        steps: Sequence[Step],
        wording: Wording,
        ngselect: int | None = None,
        perturbation: Perturbation | None = None,
        alignments: bool = False,
        finish: Callable[[System], None] | None = None,
    ) -> TrainingResult:
        first, folder = max(self.options.stage, 0), self.space.folder
        if first > len(steps):
            raise KaldiError(f"--stage is {first}, but there are only {len(steps)} iterations")
        if first > 0 and system.transform:
            require_files(folder / f"{first}.{system.transform._suffix}")
        fingerprint = self.space.fingerprint(
            self.corpus, self.inputs.files() + self.files, self.criterion
        )
        checkpoints = Checkpoints(folder, fingerprint, self.inputs.base, ngselect)
        (folder / "final.mdl").unlink(missing_ok=True)  # It appears last, to mark a whole folder.
        self.inputs.carry_over(folder, ngselect, alignments)
        floors = any(isinstance(step, ModelStep) and step.variance_floor for step in steps)
        retrains = any(isinstance(s, FeatureStep) and s.model_update == "ml" for s in steps)
        lenient = bool(self.criterion and self.criterion.accuracy and (floors or perturbation))
        control = (
            Control(not self.options.valid_data, lenient, retrains)
            if self.corpus.part(HELD_OUT)
            else None
        )
        return Loop(self.corpus, steps, checkpoints, wording, control, perturbation, finish).run(
            system, first
        )


def _with_held_out(
    space: Workspace, inputs: Inputs, options: TrainingOptions, sources: list[Source]
) -> list[Source]:
    source = sources[0]
    if options.valid_data:
        data, ali_dir = Path(options.valid_data), Path(options.valid_ali)
        valid = replace(
            source,
            data=data,
            transform_dir=ali_dir if inputs.adapted else None,
            alignments=space.alignments(ali_dir, "valid-alignments"),
            lattice_files=tuple(job_files(Path(options.valid_lats), "lat.{}.gz")),
            transcripts=source.transcripts and inputs.lang.transcripts(data),
            all_held_out=True,
        )
        return [*sources, valid]
    frames: Counter[str] = Counter()
    for key, speaker in read_map(inputs.data / "utt2spk").items():
        if (
            source.alignments
            and source.alignments.length(key)
            and (source.only is None or speaker in source.only)
        ):
            frames[speaker] += source.alignments.length(key)
    chosen = choose_held_out(frames, options.held_out) if frames else frozenset()
    if chosen:
        space.journal.note(f"held-out speakers: {' '.join(sorted(chosen))}")
    else:
        space.journal.warn(
            f"{inputs.data} has too few speakers to set any aside, so nothing guards against "
            "overtraining; see --valid-data"
        )
    return [replace(each, held_out=chosen) for each in sources]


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
    **changes: Any,
) -> Iterator[Training]:
    """`folders` are further inputs, and `changes` are to the fields of each Source."""
    valid = [
        Path(name) for name in (options.valid_data, options.valid_ali, options.valid_lats) if name
    ]
    files = [*job_files(valid[1], "ali.{}.gz"), *job_files(valid[2], "lat.{}.gz")] if valid else []
    with workspace(name, exp_dir, options, [*inputs.folders, *folders, *valid]) as space:
        if options.stage > 0:
            require_files(space.folder / f"{options.stage}.mdl")
        sources, corpus = (
            inputs.sources(space, criterion, monitor=MONITOR, **changes),
            space.corpus(local),
        )
        if criterion and (options.held_out or valid):
            sources = _with_held_out(space, inputs, options, sources)
        corpus.load(sources, options.max_skipped, shard_frames)
        if not corpus.part():
            raise KaldiError(f"{inputs.data}: only held-out utterances are usable")
        yield Training(space, inputs, options, corpus, criterion, files)
