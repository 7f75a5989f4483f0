"""Kaldi's decode.sh: lattice generation and scoring, for every system that our stages train."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import KaldiError, Name
from kaldiext.experiment import outputs
from kaldiext.experiment.decodes.recipe_scoring import DecodeScorer, ScoredOptions
from kaldiext.experiment.decodes.scores import ScoringResult
from kaldiext.experiment.jobs import Jobs, JobThreads, ParallelOpts, job_threads, split
from kaldiext.experiment.models import model_dir_of
from kaldiext.experiment.workspace import Workspace, require_files, workspace
from kaldiext.features.pipeline import Features
from kaldiext.io.arguments import parse_option_text
from kaldiext.recognition.adapting import gender_passes
from kaldiext.recognition.searching import Decode
from kaldiext.recognition.tables import TableJob, search_table
from kaldiext.runtime.options import POSITIVE, Range, ignore
from kaldiext.search.decoding import (
    LARGEST,
    LatticeBeam,
    MinActive,
    SearchOptions,
    decoding_options,
)
from kaldiext.stages.decode.shared import AdaptOptions
from kaldiext.system.model import Role


@dataclass(frozen=True, kw_only=True)
class DecodeOptions(ScoredOptions, AdaptOptions):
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
    parallel_opts: ParallelOpts = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stage > 0:
            self.only_scores(self.stage, "iter", "model")
        if self.model and self.adapt != "none":
            raise KaldiError("--adapt works on the folder's own model; use --iter, not --model")


def _search(space: Workspace, graph: Path, data: Path, options: DecodeOptions) -> None:
    """Write the lattices. With --adapt, adapt to each speaker on a first pass and decode again."""
    if options.model:
        ignore(options, "--model is given", "iter")
    model = options.load_model(model_dir_of(space.folder), graph=graph, final_model=options.model)
    first: Role = "final"
    if options.adapt != "none" or model.by_gender:
        features, first = options.open_for_adaptation(data, model)
    else:
        features = Features(data, model.folder, options.transform_path)
        is_alimdl = options.model.endswith(".alimdl")
        if model.needs_transforms and not (options.transform_dir or is_alimdl):
            space.journal.warn(
                f"{model.folder}: the model is speaker-adaptively trained (SAT), but is decoding "
                "without transforms. Use decode_fmllr, --adapt fmllr or --transform-dir"
            )
    names = "beam", "lattice_beam", "max_active", "min_active"
    chosen = {name: getattr(options, name) for name in names} | {"acoustic_scale": options.acwt}
    chosen |= parse_option_text(SearchOptions, options.decode_extra_opts, "--decode-extra-opts")
    beams = decoding_options(model.defaults, model.systems.final(), **chosen)

    passes = [*gender_passes(model, features), Decode(model, beams, first)]
    if adapt := options.adaptation_passes(model, model.graph_lang):
        passes += [*adapt, Decode(model, beams, "final")]
    job = TableJob(passes, features, space.staging(), compact=beams.determinize_lattice)
    shares = split(features, options.nj, whole_speakers=bool(adapt))
    options.write_transforms(job, shares, search_table(space, job, shares))
    owned = outputs.decode_names(space.folder, options.transform_path)
    space.publish(owned, job.target, len(shares))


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
        scorer = DecodeScorer(space, graph, data, options)
        with job_threads(options, options.nj):
            if options.stage <= 0:
                _search(space, graph, data, options)
            return scorer.score(model)
