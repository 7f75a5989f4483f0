"""Kaldi's decode_fmllr.sh: decoding in several passes, with an fMLLR transform for each speaker."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated

from kaldiext.adaptation.fmllr import FmllrUpdateType
from kaldiext.adaptation.unsupervised import single_estimate
from kaldiext.base import KaldiError, Name
from kaldiext.experiment import outputs
from kaldiext.experiment.decodes.recipe_scoring import DecodeScorer, ScoredOptions
from kaldiext.experiment.decodes.scores import ScoringResult
from kaldiext.experiment.jobs import Jobs, JobThreads, ParallelOpts, Share, job_threads, split
from kaldiext.experiment.loading import Experiment, load_for_fmllr, warn_genders_unused
from kaldiext.experiment.models import check_same_tree, model_dir_of
from kaldiext.experiment.splits import write_speaker_transforms
from kaldiext.experiment.workspace import Workspace, require_files, workspace
from kaldiext.features.pipeline import Features
from kaldiext.recognition.adapting import Fmllr, gender_passes
from kaldiext.recognition.searching import Decode
from kaldiext.recognition.tables import StoredLattices, TableJob, search_table
from kaldiext.runtime.options import FRACTION, POSITIVE, NoEffect, Range
from kaldiext.search.decoding import LARGEST, Beam, LatticeBeam, MaxActive, SearchOptions

SUPERVISION_BEAM = 4.0  # Of the lattices for the second estimate, as in Kaldi.


@dataclass(frozen=True, kw_only=True)
class DecodeFmllrOptions(ScoredOptions):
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
    parallel_opts: ParallelOpts = ""
    max_fmllr_jobs: Annotated[int, "", NoEffect("each decoding job finds its own transforms")] = 25

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stage > 4:
            self.only_scores(self.stage, "final_model", "max_fmllr_jobs", "max_memory")


def _first_pass(
    space: Workspace, job: TableJob, shares: list[Share], path: Path, graph: Path,
    options: DecodeFmllrOptions,
) -> StoredLattices:  # fmt: skip
    """Return the speaker-independent lattices, decoding them unless they are to be reused.

    `job` decodes into <decode-dir>.si. `path` is the file of its model.
    """
    folder, features = Path(options.si_dir or f"{space.folder}.si"), job.features
    assert features is not None
    if not options.si_dir and options.stage <= 0:
        with (
            workspace("decode", folder, options, [graph, features.data]) as own,
            job_threads(options, options.nj),
        ):
            scorer = DecodeScorer(own, graph, features.data, options)
            search_table(own, replace(job, target=(staged := own.staging())), shares)
            own.publish(outputs.DECODE, staged, len(shares))
            scorer.score(path)
        return StoredLattices(folder, folder)
    if (theirs := model_dir_of(folder) / "final.mdl").exists():
        check_same_tree(job.passes[0].model.transitions(), path, theirs)
    lattices = StoredLattices.regrouped(space, folder, shares)
    if not lattices.count:
        raise KaldiError(f"{folder}: it has a lattice for no utterance of {features.data}")
    return lattices


def _search(
    space: Workspace, graph: Path, data: Path, final: Path, options: DecodeFmllrOptions
) -> None:
    """Run all passes, and write the lattices and transforms. `final` is the last pass's model."""
    experiment = Experiment(
        model_dir_of(space.folder), final_model=options.final_model, graph=graph,
        unadapted_model=options.alignment_model, adaptation_model=options.adapt_model,
    )  # fmt: skip
    if options.final_model:  # The first pass must not follow it.
        experiment = replace(experiment, unadapted_model=experiment.unadapted_file)
    model, features = load_for_fmllr(experiment), Features(data, experiment.folder)
    if options.final_model:  # It takes the transform of its own folder, and not of this one.
        theirs = Experiment(final.parent, final_model=final).load().systems.final
        model = replace(model, systems=model.systems._replace(final=theirs))
    has_genders = not options.final_model and (data / "spk2gender").exists()
    if not has_genders:
        why = "--final-model is given" if options.final_model else f"{data} has no spk2gender"
        warn_genders_unused(model, why)

    beams = partial(SearchOptions, acoustic_scale=options.acwt, allow_partial=True)
    narrow = partial(beams, beam=options.first_beam, max_active=options.first_max_active)
    wide = beams(
        beam=options.beam, max_active=options.max_active, lattice_beam=options.lattice_beam
    )
    settings = single_estimate(options.fmllr_update_type, options.silence_weight, options.acwt)
    first = Decode(model, narrow(lattice_beam=6.0), "unadapted")
    passes = [
        Fmllr(model, settings, model.graph_lang),
        Decode(model, narrow(lattice_beam=SUPERVISION_BEAM), "adaptation"),
        Fmllr(model, settings, model.graph_lang),
        *(gender_passes(model, features) if has_genders else []),
        Decode(model, wide, "final"),
    ]
    shares = split(features, options.nj, whole_speakers=True)
    job = TableJob([first], features, space.staging())
    lattices = _first_pass(space, job, shares, experiment.unadapted_file, graph, options)
    done = search_table(space, replace(job, passes=passes, lattices=lattices), shares)
    matrices, keys = done.matrices(model.systems.unadapted().dim), [share.keys for share in shares]
    write_speaker_transforms(job.target, "trans.{}", matrices, features.speakers, keys)
    space.publish(outputs.DECODE, job.target, len(shares))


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
        scorer = DecodeScorer(space, graph, data, options)
        if options.stage <= 4:
            _search(space, graph, data, final, options)
        return scorer.score(final)
