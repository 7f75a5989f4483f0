"""Kaldi's decode_fmmi.sh: decoding with an fMMI or fMPE feature transform."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import Ints, KaldiError, Name
from kaldiext.experiment import outputs
from kaldiext.experiment.decodes.recipe_scoring import DecodeScorer, ScoredOptions
from kaldiext.experiment.decodes.scores import ScoringResult
from kaldiext.experiment.jobs import Jobs, ParallelOpts, Share, job_threads, split
from kaldiext.experiment.loading import SystemOptions
from kaldiext.experiment.models import model_dir_of
from kaldiext.experiment.workspace import workspace
from kaldiext.features.transform import Frames
from kaldiext.fmpe.transform import Fmpe
from kaldiext.io.tables import TableWriter
from kaldiext.io.values import unpad_rows
from kaldiext.recognition.searching import Decode
from kaldiext.recognition.tables import Searched, TableJob, search_table
from kaldiext.runtime.options import Range
from kaldiext.runtime.parallel import stream
from kaldiext.search.decoding import Acwt, Beam, LatticeBeam, MaxActive, SearchOptions


@dataclass(frozen=True, kw_only=True)
class DecodeFmmiOptions(ScoredOptions, SystemOptions):
    nj: Jobs = 4
    num_threads: Annotated[int, "threads for each of the --nj jobs", Range(1)] = 1
    stage: Annotated[int, "3 only scores the lattices that are there"] = 1
    acwt: Acwt = 0.083333
    beam: Beam = 13.0
    lattice_beam: LatticeBeam = 6.0
    maxactive: MaxActive = 7000
    parallel_opts: ParallelOpts = ""
    keeps_caches = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stage > 2:
            self.only_scores(self.stage, "iter", "max_memory")

    @property
    def skips_scoring(self) -> bool:
        return self.skip_scoring or self.stage > 3


class _SelectingJob(TableJob):
    """Decodes, and then writes the Gaussian selection too, as Kaldi's script does."""

    def __call__(self, shares: Sequence[Share]) -> Searched:
        done, features, fmpe = (
            super().__call__(shares),
            self.features,
            self.passes[0].model.systems.final().transform,
        )
        if features is not None and isinstance(fmpe, Fmpe) and fmpe.fits_kaldi:

            def select(key: str) -> tuple[str, tuple[Ints, Ints]]:
                frames = Frames.join([features.compute(key)])
                return key, unpad_rows(fmpe.selector.select(frames)[0])

            for share in shares:
                with TableWriter(self.target / f"gselect.{share.number}.gz", "gselect") as writer:
                    keys = (key for key in share.keys if key not in done.skipped)
                    for key, selection in stream(select, keys, ahead=8):
                        writer.write_core(key, selection)
        return done


def decode_fmmi(
    graph_dir: Name, data: Name, decode_dir: Name, options: DecodeFmmiOptions | None = None
) -> ScoringResult:
    """Decode with the fMMI or fMPE system in the parent of <decode-dir>, and print the best WER.

    A local/score.sh of the recipe's own does the scoring, if there is one.
    """
    options = options or DecodeFmmiOptions()
    graph, data, model_dir = Path(graph_dir), Path(data), model_dir_of(Path(decode_dir))
    model = options.load_model(model_dir, graph=graph)
    if model.by_gender:
        raise KaldiError(f"{model_dir} has a model for each gender: use decode, which chooses")
    beams = SearchOptions(
        acoustic_scale=options.acwt,
        beam=options.beam,
        lattice_beam=options.lattice_beam,
        max_active=options.maxactive,
        allow_partial=True,
    )
    with (
        workspace("decode_fmmi", decode_dir, options, [graph, data]) as space,
        job_threads(options, options.nj),
    ):
        scorer = DecodeScorer(space, graph, data, options)
        if options.stage <= 2:
            features = options.open_features(data, model)
            job = _SelectingJob([Decode(model, beams)], features, space.staging())
            shares = split(features, options.nj)
            search_table(space, job, shares)
            owned = outputs.decode_names(space.folder, options.transform_path)
            space.publish(owned, job.target, len(shares))
        return scorer.score(model_dir / f"{options.iter}.mdl")
