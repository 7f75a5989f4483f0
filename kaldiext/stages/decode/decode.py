"""Kaldi's decode.sh, for every system that our stages train."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

from kaldiext.base import KaldiError, Name
from kaldiext.corpus.loading import CorpusSource
from kaldiext.experiment import outputs
from kaldiext.experiment.lang import Lang
from kaldiext.experiment.models import model_dir_of, usual_lm_weight
from kaldiext.experiment.scores import ScoringResult
from kaldiext.experiment.splits import transforms_pattern, write_speaker_transforms
from kaldiext.experiment.workspace import Workspace, require_files, workspace
from kaldiext.features.pipeline import Features
from kaldiext.features.speakers import needs_transforms
from kaldiext.io.arguments import parse_option_text
from kaldiext.runtime.options import POSITIVE, Range, ignore, names_of
from kaldiext.search.decoding import LARGEST, LatticeBeam, MinActive, SearchOptions, usual_beams
from kaldiext.stages.decode.scoring import DecodeScorer, ScoringOpts, SkipScoring
from kaldiext.stages.decode.search_job import (
    GraphSource,
    JobThreads,
    ParallelOpts,
    SearchJob,
    job_threads,
)
from kaldiext.stages.decode.shares import Done, Jobs, Share, run_shares, split
from kaldiext.stages.decode.speaker_systems import AdaptOptions, SpeakerSystems, features_to_adapt
from kaldiext.stages.decode.system import check_selection, open_system, system_at
from kaldiext.training.system import System


@dataclass(frozen=True, kw_only=True)
class DecodeOptions(AdaptOptions):
    nj: Jobs = 4
    num_threads: JobThreads = 0
    stage: Annotated[int, "1 only scores the lattices that are there"] = 0
    model: Annotated[str, "a model file to use, such as final.alimdl, in place of --iter's"] = ""
    acwt: Annotated[
        float | None,
        "acoustic scale, for pruning; 1/12, or with fMPE 1/16 or 1 over the lm_weight file",
        POSITIVE,
    ] = None
    beam: Annotated[float | None, "search beam; 13, or 15 with fMPE", POSITIVE] = None
    lattice_beam: LatticeBeam = 6.0
    max_active: Annotated[
        int | None, "most states active on a frame; 7000, or 10000 with fMPE", Range(2, LARGEST)
    ] = None
    min_active: MinActive = 200
    decode_extra_opts: Annotated[str, "more options, as gmm-latgen-faster takes them"] = ""
    skip_scoring: SkipScoring = False
    scoring_opts: ScoringOpts = ""
    parallel_opts: ParallelOpts = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stage > 0:
            kept = {"stage", "iter", "model", "cmd", "num_threads", "skip_scoring", "scoring_opts"}
            names = set(names_of(DecodeOptions)) - kept - {"parallel_opts"}
            ignore(self, f"--stage {self.stage} does not decode", *names)
        if self.skip_scoring:
            ignore(self, "nothing is scored", "scoring_opts")
        if self.model and self.adapt != "none":
            raise KaldiError("--adapt works on the folder's own model; use --iter, not --model")


@dataclass(frozen=True)
class _AdaptingJob:
    """Decodes, adapts to each speaker on those lattices, and decodes again."""

    search: SearchJob
    speakers: SpeakerSystems
    source: CorpusSource
    lang: Lang
    work: Path

    def __call__(self, shares: list[Share]) -> Done:
        replace(self.search, target=self.work)(shares)
        files = tuple(self.work / f"lat.{share.number}.gz" for share in shares)
        warnings = self.speakers.adapt(
            self.work, replace(self.source, lattice_files=files), self.lang
        )
        done = self.search(shares)
        done.warnings += warnings
        done.transforms.update(self.speakers.feature_transforms())
        return done


def _open_system(model_dir: Path, options: DecodeOptions) -> System:
    if not options.model:
        return open_system(model_dir, options)
    ignore(options, "--model is given", "iter")
    system = system_at(Path(options.model), model_dir, options.ngselect)
    return check_selection(system, options.model, options)


def _search(space: Workspace, graph: Path, data: Path, model: Path, options: DecodeOptions) -> None:
    model_dir, adapts = model_dir_of(space.folder), options.adapt != "none"
    system, speakers = _open_system(model_dir, options), None
    if adapts or (outputs.gender_dirs(model_dir) and not options.model):
        features = features_to_adapt(data, model_dir, system, options)
        speakers = SpeakerSystems(system, features, model_dir, options)
    else:
        features = Features(data, model_dir, options.transform_path)
        if needs_transforms(model_dir) and not options.transform_dir and model.suffix != ".alimdl":
            space.journal.warn(
                f"{model_dir}: the model is speaker-adaptively trained (SAT), but is decoding "
                "without transforms. Use decode_fmllr, --adapt fmllr or --transform-dir"
            )
    names = "beam", "lattice_beam", "max_active", "min_active"
    chosen = {name: getattr(options, name) for name in names} | {"acoustic_scale": options.acwt}
    beams = usual_beams(usual_lm_weight(model_dir) if system.transform else None)
    beams["allow_partial"] = True
    beams |= {name: value for name, value in chosen.items() if value is not None}
    beams |= parse_option_text(SearchOptions, options.decode_extra_opts, "--decode-extra-opts")
    transitions, staged = system.model.transitions, space.staging()
    source = GraphSource(graph, transitions, model)
    search = SearchJob(source, features, system, SearchOptions(**beams), staged, speakers=speakers)
    shares = split(features, options.nj, whole_speakers=adapts)
    if speakers and adapts:
        corpus = CorpusSource(data, model_dir, options.transform_path, transitions, system.dim)
        job = _AdaptingJob(search, speakers, corpus, Lang(graph), space.staging())
        done = run_shares(space, features, job, shares)
        if "fmllr" in options.adapt.split("+"):
            pattern, keys = transforms_pattern(bool(system.transform)), [s.keys for s in shares]
            write_speaker_transforms(staged, pattern, done.transforms, features.speakers, keys)
    else:
        run_shares(space, features, search, shares)
    space.publish(outputs.decode_names(space.folder, options.transform_path), staged, len(shares))


def decode(
    graph_dir: Name, data: Name, decode_dir: Name, options: DecodeOptions | None = None
) -> ScoringResult:
    """Decode with the system in the parent of <decode-dir>, and print the best WER.

    A local/score.sh of the recipe's own does the scoring, if there is one.
    """
    options = options or DecodeOptions()
    graph, data, model_dir = Path(graph_dir), Path(data), model_dir_of(Path(decode_dir))
    model = Path(options.model or model_dir / f"{options.iter}.mdl")
    require_files(model)
    with workspace("decode", decode_dir, options, [graph, data]) as space:
        scorer = DecodeScorer(space, graph, data, options.scoring_opts, options.skip_scoring)
        with job_threads(options, options.nj):
            if options.stage <= 0:
                _search(space, graph, data, model, options)
            return scorer.score(model)
