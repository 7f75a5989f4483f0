"""Kaldi's make_denlats.sh."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import Name
from kaldiext.experiment import outputs
from kaldiext.experiment.genders import warn_genders_unused
from kaldiext.experiment.graphs import unigram_lang, write_graph
from kaldiext.experiment.lang import Lang
from kaldiext.experiment.workspace import streams, workspace
from kaldiext.runtime.options import NoEffect
from kaldiext.search.decoding import Beam, LatticeBeam, MaxActive, MaxMem, MinActive, SearchOptions
from kaldiext.stages.decode.search_job import (
    Acwt,
    GraphSource,
    JobThreads,
    ParallelOpts,
    SearchJob,
    job_threads,
)
from kaldiext.stages.decode.shares import Jobs, run_shares, split
from kaldiext.stages.decode.system import SystemOptions, open_features, open_system


@dataclass(frozen=True, kw_only=True)
class MakeDenlatsOptions(SystemOptions):
    nj: Jobs = 4
    num_threads: JobThreads = 0
    acwt: Acwt = 0.1
    beam: Beam = 13.0
    lattice_beam: LatticeBeam = 7.0
    max_active: MaxActive = 5000
    min_active: MinActive = 200
    max_mem: MaxMem = 20_000_000
    sub_split: Annotated[
        int,
        "",
        NoEffect("a larger --nj does the same", lambda o: o.sub_split > 1),
    ] = 1
    parallel_opts: ParallelOpts = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        streams(self)


def make_denlats(
    data: Name, lang: Name, src_dir: Name, denlat_dir: Name,
    options: MakeDenlatsOptions | None = None,
) -> Path:  # fmt: skip
    """Decode the training data with a unigram of its transcripts, for discriminative training."""
    options = options or MakeDenlatsOptions()
    data, source, language = Path(data), Path(src_dir), Lang(Path(lang))
    system, features = open_system(source, options), open_features(data, source, options)
    warn_genders_unused(source)
    transitions, model = system.model.transitions, source / f"{options.iter}.mdl"
    language.check(transitions, model, source)
    shares, copy = split(features, options.nj), Path(lang).resolve().name
    copy = "lang" if copy in ("log", "dengraph") else copy
    beams = SearchOptions(
        acoustic_scale=options.acwt,
        **{
            n: getattr(options, n)
            for n in ("beam", "lattice_beam", "max_active", "min_active", "max_mem")
        },
    )
    inputs = [data, Path(lang), source, *filter(None, [options.transform_path])]
    outputs.check_apart(Path(denlat_dir, copy), inputs)
    with workspace("make_denlats", denlat_dir, options, inputs) as space:
        staged = space.staging()
        transcripts, graph = language.transcripts(data, space.journal.remark), staged / "dengraph"
        unigram = unigram_lang(language, data, transcripts, staged / copy)
        graph.mkdir()
        write_graph(graph, unigram, source / "tree", transitions, space.work, space.journal.warn)
        job = SearchJob(GraphSource(graph, transitions, model), features, system, beams, staged)
        with job_threads(options, options.nj):
            run_shares(space, features, job, shares)
        outputs.copy_file(source / "final.mat", staged / "final.mat")
        outputs.copy_file(language.folder / "phones.txt", staged / "phones.txt")
        space.publish((*outputs.DENLATS, outputs.literally(copy)), staged, len(shares))
        return space.folder
