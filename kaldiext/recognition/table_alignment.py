"""Setting up the Align pass of a stage: its options, its transcripts and any stored graphs."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

from kaldiext._core import Kind
from kaldiext.experiment.jobs import Jobs, Share
from kaldiext.experiment.workspace import StageOptions, Workspace
from kaldiext.io.tables import Index, TableWriter, entries
from kaldiext.io.text import job_files
from kaldiext.recognition.searching import Align
from kaldiext.search.aligning import (
    SCALES,
    AlignBeam,
    BoostSilence,
    Careful,
    RetryBeam,
    ScaleOpts,
    ViterbiOptions,
    with_scales,
)
from kaldiext.system.model import TrainedModel


def _stored_graphs(space: Workspace, source: Path) -> Index | None:
    """Copy a folder's fsts.N.gz into one archive that can be read by key."""
    if not (source / "fsts.1.gz").exists():
        space.journal.remark(f"{source} has no fsts.N.gz, so the graphs come from the transcripts")
        return None
    script = space.work.absolute() / "graphs.scp"
    with TableWriter(script.with_suffix(".ark"), Kind.FST, script=script) as writer:
        for path in job_files(source, "fsts.{}.gz"):
            for key, graph in entries(path, Kind.FST):
                writer.write_core(key, graph)
    return Index(script, Kind.FST)


@dataclass(frozen=True, kw_only=True)
class AlignStageOptions(StageOptions):
    """The options that Kaldi's aligning scripts share."""

    nj: Jobs = 4
    beam: AlignBeam = 10.0
    retry_beam: RetryBeam = 40.0
    careful: Careful = False
    boost_silence: BoostSilence = 1.0
    scale_opts: ScaleOpts = SCALES
    use_graphs: Annotated[bool, "take the graphs from <src-dir>'s fsts.N.gz, if it has them"] = (
        False
    )
    keeps_caches = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._search()

    def _search(self) -> ViterbiOptions:
        return with_scales(self.scale_opts, self.beam, self.retry_beam, self.careful)

    def prepare(
        self, space: Workspace, model: TrainedModel, data: Path, shares: list[Share]
    ) -> tuple[Align, list[Share]]:
        """Return the pass for the final system, and the shares with their transcripts."""
        lang = model.lang()
        stored = _stored_graphs(space, model.folder) if self.use_graphs else None
        if stored is None:
            model.compiler()  # A tree that does not fit is refused before any job starts.
            words = lang.transcripts(data, space.journal.remark)
            shares = [
                replace(s, transcripts={k: words[k] for k in s.keys if k in words}) for s in shares
            ]
        boosts = lang.silence_boosts(model.transitions(), self.boost_silence)
        return Align(model, self._search(), "final", boosts, stored), shares
