"""Kaldi's decode_fmmi.sh."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import Ints, KaldiError, Name
from kaldiext.experiment import outputs
from kaldiext.experiment.models import model_dir_of
from kaldiext.experiment.scores import ScoringResult
from kaldiext.experiment.workspace import streams, workspace
from kaldiext.features.transform import Frames
from kaldiext.fmpe.transform import Fmpe
from kaldiext.io.values import unpad_rows
from kaldiext.runtime.options import Range, ignore
from kaldiext.search.decoding import Beam, LatticeBeam, MaxActive, SearchOptions
from kaldiext.stages.decode.scoring import DecodeScorer, ScoringOpts, SkipScoring
from kaldiext.stages.decode.search_job import (
    Acwt,
    GraphSource,
    ParallelOpts,
    SearchJob,
    job_threads,
)
from kaldiext.stages.decode.shares import Done, Jobs, Share, run_shares, split, write_results
from kaldiext.stages.decode.system import SystemOptions, open_features, open_system


@dataclass(frozen=True, kw_only=True)
class DecodeFmmiOptions(SystemOptions):
    nj: Jobs = 4
    num_threads: Annotated[int, "threads for each of the --nj jobs", Range(1)] = 1
    stage: Annotated[int, "3 only scores the lattices that are there"] = 1
    acwt: Acwt = 0.083333
    beam: Beam = 13.0
    lattice_beam: LatticeBeam = 6.0
    maxactive: MaxActive = 7000
    skip_scoring: SkipScoring = False
    scoring_opts: ScoringOpts = ""
    parallel_opts: ParallelOpts = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        streams(self)
        if self.stage > 2:
            search = ("nj", "acwt", "beam", "lattice_beam", "maxactive", "ngselect", "max_skipped")
            ignore(self, f"--stage {self.stage} does not decode", "transform_dir", *search)
        if self.skip_scoring or self.stage > 3:
            ignore(self, "nothing is scored", "scoring_opts")


@dataclass(frozen=True)
class _SelectingJob:
    """Also leaves the Gaussian selection, as Kaldi's script does."""

    search: SearchJob

    def __call__(self, shares: list[Share]) -> Done:
        done, features, fmpe = (
            self.search(shares),
            self.search.features,
            self.search.system.transform,
        )
        if isinstance(fmpe, Fmpe) and fmpe.fits_kaldi:

            def select(key: str, _: Done) -> tuple[Ints, Ints]:
                return unpad_rows(fmpe.selector.select(Frames.join([features.compute(key)]))[0])

            target = self.search.target / "gselect.{}.gz"
            write_results("select", shares, target, "gselect", select, features.data, batch=8)
        return done


def decode_fmmi(
    graph_dir: Name, data: Name, decode_dir: Name, options: DecodeFmmiOptions | None = None
) -> ScoringResult:
    """Decode with the fMMI or fMPE system in the parent of <decode-dir>, and print the best WER.

    A local/score.sh of the recipe's own does the scoring, if there is one.
    """
    options = options or DecodeFmmiOptions()
    graph, data, model_dir = Path(graph_dir), Path(data), model_dir_of(Path(decode_dir))
    system, model = open_system(model_dir, options), model_dir / f"{options.iter}.mdl"
    if outputs.gender_dirs(model_dir):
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
        skip = options.skip_scoring or options.stage > 3
        scorer = DecodeScorer(space, graph, data, options.scoring_opts, skip)
        if options.stage <= 2:
            features, staged = open_features(data, model_dir, options), space.staging()
            shares, source = (
                split(features, options.nj),
                GraphSource(graph, system.model.transitions, model),
            )
            job = _SelectingJob(SearchJob(source, features, system, beams, staged))
            run_shares(space, features, job, shares)
            owned = outputs.decode_names(space.folder, options.transform_path)
            space.publish(owned, staged, len(shares))
        return scorer.score(model)
