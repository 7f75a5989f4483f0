"""Kaldi's make_denlats.sh: denominator lattices for discriminative training."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

from kaldiext.base import Name
from kaldiext.experiment import outputs
from kaldiext.experiment.graphs import unigram_lang, write_graph
from kaldiext.experiment.jobs import Jobs, JobThreads, ParallelOpts, job_threads, split
from kaldiext.experiment.loading import Experiment, SystemOptions, warn_genders_unused
from kaldiext.experiment.workspace import workspace
from kaldiext.recognition.searching import Decode
from kaldiext.recognition.tables import TableJob, search_table
from kaldiext.runtime.options import NoEffect
from kaldiext.search.decoding import (
    Acwt,
    Beam,
    LatticeBeam,
    MaxActive,
    MaxMem,
    MinActive,
    SearchOptions,
)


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
        int, "", NoEffect("a larger --nj does the same", lambda o: o.sub_split > 1)
    ] = 1
    parallel_opts: ParallelOpts = ""
    keeps_caches = False


def make_denlats(
    data: Name, lang: Name, src_dir: Name, denlat_dir: Name,
    options: MakeDenlatsOptions | None = None,
) -> Path:  # fmt: skip
    """Decode the training data with a unigram of its transcripts, for discriminative training."""
    options = options or MakeDenlatsOptions()
    data, source = Path(data), Path(src_dir)
    model = options.load_model(source, lang=lang)
    features, language = options.open_features(data, model), model.lang()
    warn_genders_unused(model)
    shares, copy = split(features, options.nj), Path(lang).resolve().name
    copy = "lang" if copy in ("log", "dengraph") else copy
    names = "beam", "lattice_beam", "max_active", "min_active", "max_mem"
    beams = SearchOptions(acoustic_scale=options.acwt, **{n: getattr(options, n) for n in names})
    inputs = [data, Path(lang), source, *filter(None, [options.transform_path])]
    outputs.check_apart(Path(denlat_dir, copy), inputs)
    with workspace("make_denlats", denlat_dir, options, inputs) as space:
        staged = space.staging()
        transcripts, graph = language.transcripts(data, space.journal.remark), staged / "dengraph"
        unigram = unigram_lang(language, data, transcripts, staged / copy)
        write_graph(
            graph, unigram, source / "tree", model.transitions(), space.work, space.journal.warn
        )
        model = replace(model, graph=Experiment(source, options.iter, graph=graph).load().graph)
        with job_threads(options, options.nj):
            search_table(space, TableJob([Decode(model, beams)], features, staged), shares)
        outputs.copy_file(source / "final.mat", staged / "final.mat")
        outputs.copy_file(language.folder / "phones.txt", staged / "phones.txt")
        space.publish((*outputs.DENLATS, outputs.literally(copy)), staged, len(shares))
        return space.folder
