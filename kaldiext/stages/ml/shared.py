"""The start of an ML training stage's run, including alignment by the system of --aligner-dir."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kaldiext import _core
from kaldiext.base import Name
from kaldiext.corpus.alignments import Alignments
from kaldiext.experiment.jobs import split
from kaldiext.experiment.loading import Experiment
from kaldiext.experiment.training.ml import MlRun
from kaldiext.experiment.training.ml_inputs import MlInputs
from kaldiext.experiment.training.ml_options import MlOptions
from kaldiext.experiment.workspace import Workspace, workspace
from kaldiext.features.pipeline import Features
from kaldiext.recognition.table_alignment import AlignStageOptions
from kaldiext.recognition.tables import TableJob, search_table


def _align_by_other(
    space: Workspace, inputs: MlInputs, options: MlOptions
) -> tuple[Alignments, _core.TransitionModel]:
    """Align the data by the system of --aligner-dir, on its own kind of features."""
    source = Path(options.aligner_dir)
    model = Experiment(source, lang=inputs.lang.folder).load()
    features = Features(inputs.data, source, source if model.needs_transforms else None)
    names = "retry_beam", "careful", "boost_silence", "scale_opts"
    same = {name: getattr(options, name) for name in names}
    settings = AlignStageOptions(beam=options.beam_for(options.num_iters + 1), **same)
    with space.journal.phase("align"):
        shares = split(features, len(inputs.shares))
        align, shares = settings.prepare(space, model, inputs.data, shares)
        job = TableJob([align], features, space.staging(), "alignment")
        search_table(space, job, shares)
    return space.alignments(job.target, "aligned"), model.transitions()


@contextmanager
def ml_training(name: str, inputs: MlInputs, exp_dir: Name, options: MlOptions) -> Iterator[MlRun]:
    """Lock the output folder of the ML stage `name`, and yield its run."""
    others = [Path(options.aligner_dir)] if options.aligner_dir else []
    with workspace(name, exp_dir, options, [*inputs.folders, *others]) as space:
        yield MlRun(space, inputs, options, _align_by_other)
