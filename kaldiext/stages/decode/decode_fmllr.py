"""Kaldi's decode_fmllr.sh."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

import numpy as np

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.adaptation.estimation import FmllrEstimator
from kaldiext.adaptation.fmllr import TransformStats
from kaldiext.base import Array, KaldiError, Name
from kaldiext.criteria.lattices import NO_REFERENCE, OWN_COSTS
from kaldiext.experiment import outputs
from kaldiext.experiment.genders import GenderModels, warn_genders_unused
from kaldiext.experiment.lang import Lang
from kaldiext.experiment.models import check_same_tree, model_dir_of
from kaldiext.experiment.scores import ScoringResult
from kaldiext.experiment.splits import job_paths, keys_of, regroup, write_speaker_transforms
from kaldiext.experiment.workspace import StageOptions, Workspace, require_files, streams, workspace
from kaldiext.features.pipeline import Features
from kaldiext.io.tables import entries
from kaldiext.io.text import job_files
from kaldiext.models.acoustic import diagonal
from kaldiext.models.diagonal import DiagGmm
from kaldiext.runtime.options import FRACTION, POSITIVE, NoEffect, Range, ignore, names_of
from kaldiext.runtime.parallel import stream
from kaldiext.runtime.skips import SkipLog
from kaldiext.search.decoding import LARGEST, Beam, LatticeBeam, MaxActive, SearchOptions
from kaldiext.stages.decode.fmllr_models import FmllrUpdateType, read_fmllr_models, unadapted_model
from kaldiext.stages.decode.scoring import DecodeScorer, ScoringOpts, SkipScoring
from kaldiext.stages.decode.search_job import (
    GraphSource,
    JobThreads,
    ParallelOpts,
    SearchJob,
    job_threads,
)
from kaldiext.stages.decode.shares import (
    Done,
    Jobs,
    Share,
    adapted,
    run_shares,
    speaker_batches,
    split,
)
from kaldiext.stages.decode.system import system_at
from kaldiext.training.system import System

SUPERVISION_BEAM = 4.0  # Of the lattices for the second estimate, as in Kaldi.


@dataclass(frozen=True, kw_only=True)
class DecodeFmllrOptions(StageOptions):
    nj: Jobs = 4
    num_threads: JobThreads = 0
    stage: Annotated[int, "1 takes the first pass from <decode-dir>.si; 5 only scores"] = 0
    si_dir: Annotated[str, "a speaker-independent decode, to use as the first pass"] = ""
    alignment_model: Annotated[str, "for the first pass; by default final.alimdl, if any"] = ""
    adapt_model: Annotated[str, "to estimate the transforms for; by default final.mdl"] = ""
    final_model: Annotated[str, "for the last pass; by default final.mdl"] = ""
    acwt: Annotated[float, "acoustic scale, for pruning and for the transforms", POSITIVE] = (
        0.083333
    )
    first_beam: Annotated[float, "beam of the passes before the last", POSITIVE] = 10.0
    first_max_active: Annotated[int, "their most active states", Range(2, LARGEST)] = 2000
    beam: Beam = 13.0
    lattice_beam: LatticeBeam = 6.0
    max_active: MaxActive = 7000
    silence_weight: Annotated[float, "what a frame of silence counts for", FRACTION] = 0.01
    fmllr_update_type: FmllrUpdateType = "full"
    skip_scoring: SkipScoring = False
    scoring_opts: ScoringOpts = ""
    parallel_opts: ParallelOpts = ""
    max_fmllr_jobs: Annotated[int, "", NoEffect("each decoding job finds its own transforms")] = 25

    def __post_init__(self) -> None:
        super().__post_init__()
        streams(self)
        if self.stage > 4:
            kept = {"stage", "final_model", "cmd", "num_threads", "skip_scoring", "scoring_opts"}
            names = set(names_of(DecodeFmllrOptions)) - kept - {"parallel_opts", "max_fmllr_jobs"}
            ignore(self, f"--stage {self.stage} does not decode", *names)
        if self.skip_scoring:
            ignore(self, "nothing is scored", "scoring_opts")

    def search(self, beam: float, max_active: int, lattice_beam: float) -> SearchOptions:
        return SearchOptions(
            acoustic_scale=self.acwt,
            beam=beam,
            max_active=max_active,
            lattice_beam=lattice_beam,
            allow_partial=True,
        )


@dataclass(frozen=True)
class _FmllrJob:
    """Estimates transforms on the first pass's lattices, again on adapted ones, and decodes."""

    estimator: FmllrEstimator
    unadapted: DiagGmm
    first_pass: Path
    second: SearchJob
    last: SearchJob

    def __call__(self, shares: list[Share]) -> Done:
        transforms, _ = self._estimate(self.first_pass, shares, self.unadapted, {})
        replace(self.second, transforms=transforms)(shares)
        transforms, warnings = self._estimate(
            self.second.target, shares, self.estimator.gmm, transforms
        )
        done = replace(self.last, transforms=transforms)(shares)
        speakers, identity = (
            self.last.features.speakers,
            np.eye(self.unadapted.dim, self.unadapted.dim + 1),
        )
        done.transforms.update({speakers[key]: identity for key in done.used} | transforms)
        done.warnings += warnings
        return done

    def _estimate(
        self, folder: Path, shares: list[Share], judge: DiagGmm, earlier: Mapping[str, Array]
    ) -> tuple[dict[str, Array], list[str]]:
        features, skips = self.last.features, SkipLog(warn=None)  # The last pass reports faults.

        def gather(
            item: tuple[str, list[tuple[str, _core.Lattice]]],
        ) -> tuple[str, TransformStats | None]:
            compiler, xs = _core.BatchCompiler(self.last.system.model.transitions, None), []
            for key, lattice in item[1]:
                with skips.utterance(folder, key):
                    x = adapted(features, key, earlier)
                    compiler.add(lattice, NO_REFERENCE, NO_REFERENCE, len(x))
                    xs.append(x)
            if not xs:
                return item[0], None
            batch = compiler.finish()
            weights = batch.posteriors(OWN_COSTS, self.last.options.acoustic_scale, 1.0)
            slots = batch.pairs, batch.pair_of_slot, batch.slot_ids, weights
            return item[0], self.estimator.stats(judge, np.concatenate(xs), *slots)

        lattices = (e for s in shares for e in entries(folder / f"lat.{s.number}.gz", Kind.LATTICE))
        parts = stream(gather, speaker_batches(lattices, features.speakers))
        return self.estimator.transforms(parts, earlier)


def _first_pass(
    space: Workspace,
    search: SearchJob,
    shares: list[Share],
    model: Path,
    options: DecodeFmllrOptions,
) -> Path:
    """A folder with the speaker-independent lattices of each share."""
    folder = Path(options.si_dir or f"{space.folder}.si")
    if not options.si_dir and options.stage <= 0:
        graph, data = search.source.folder, search.features.data
        with (
            workspace("decode", folder, options, [graph, data]) as own,
            job_threads(options, options.nj),
        ):
            scorer = DecodeScorer(own, graph, data, options.scoring_opts, options.skip_scoring)
            staged = own.staging()
            run_shares(own, search.features, replace(search, target=staged), shares)
            own.publish(outputs.DECODE, staged, len(shares))
            scorer.score(model)
        return folder
    if (theirs := model_dir_of(folder) / "final.mdl").exists():
        check_same_tree(search.system.model.transitions, model, theirs)
    sources = {path: keys_of(path, Kind.LATTICE) for path in job_files(folder, "lat.{}.gz")}
    if not any(key in search.features for keys in sources.values() for key in keys):
        raise KaldiError(f"{folder}: it has a lattice for no utterance of {search.features.data}")
    copy = space.staging()
    regroup(sources, "lattice", [s.keys for s in shares], job_paths(copy, "lat.{}.gz", len(shares)))
    return copy


def _search(
    space: Workspace, graph: Path, data: Path, final: Path, options: DecodeFmllrOptions
) -> None:
    model_dir = model_dir_of(space.folder)
    first_path = Path(options.alignment_model or unadapted_model(model_dir))
    first, second = read_fmllr_models(
        first_path, Path(options.adapt_model or model_dir / "final.mdl")
    )
    check_same_tree(first.transitions, first_path, final)
    features, source = Features(data, model_dir), GraphSource(graph, first.transitions, final)
    shares, staged = split(features, options.nj, whole_speakers=True), space.staging()
    last, genders = system_at(final, final.parent), None
    if options.final_model or not (data / "spk2gender").exists():
        why = "--final-model is given" if options.final_model else f"{data} has no spk2gender"
        warn_genders_unused(model_dir, why)
    elif outputs.gender_dirs(model_dir):
        genders = GenderModels.read(model_dir, features)

    def search(system: System, target: Path, beam: float, active: int, lattice: float) -> SearchJob:
        return SearchJob(source, features, system, options.search(beam, active, lattice), target)

    narrow = options.first_beam, options.first_max_active
    weights = Lang(graph).id_weights(first.transitions, options.silence_weight)
    job = _FmllrJob(
        FmllrEstimator(diagonal(second.gmm), weights, options.fmllr_update_type),
        diagonal(first.gmm),
        _first_pass(
            space, search(System(first), staged, *narrow, 6.0), shares, first_path, options
        ),
        search(System(second), space.staging(), *narrow, SUPERVISION_BEAM),
        replace(
            search(last, staged, options.beam, options.max_active, options.lattice_beam),
            speakers=genders,
        ),
    )
    done, keys = run_shares(space, features, job, shares), [share.keys for share in shares]
    write_speaker_transforms(staged, "trans.{}", done.transforms, features.speakers, keys)
    space.publish(outputs.DECODE, staged, len(shares))


def decode_fmllr(
    graph_dir: Name, data: Name, decode_dir: Name, options: DecodeFmllrOptions | None = None
) -> ScoringResult:
    """Decode with an fMLLR transform for each speaker, and print the best WER.

    The first, speaker-independent pass goes to <decode-dir>.si.
    """
    options = options or DecodeFmllrOptions()
    graph, data = Path(graph_dir), Path(data)
    final = Path(options.final_model or model_dir_of(Path(decode_dir)) / "final.mdl")
    require_files(final)
    inputs = [graph, data, *map(Path, filter(None, [options.si_dir]))]
    with (
        workspace("decode_fmllr", decode_dir, options, inputs) as space,
        job_threads(options, options.nj),
    ):
        scorer = DecodeScorer(space, graph, data, options.scoring_opts, options.skip_scoring)
        if options.stage <= 4:
            _search(space, graph, data, final, options)
        return scorer.score(final)
