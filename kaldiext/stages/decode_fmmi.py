"""Kaldi's decode_fmmi.sh: our features, piped into Kaldi's decoder."""

import os
import shlex
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext import _core
from kaldiext.base import KaldiError, Name
from kaldiext.io.text import write_text
from kaldiext.models.diagonal import DiagGmm
from kaldiext.options import POSITIVE, Range, split_words
from kaldiext.skips import Skips
from kaldiext.stages.decoding import (
    SystemOptions,
    gender_dirs,
    model_dir_of,
    open_features,
    open_system,
)
from kaldiext.stages.feature_job import FeatureJob, Share, split_by_speaker
from kaldiext.stages.lang import Words
from kaldiext.stages.scoring import (
    ScoringOptions,
    ScoringResult,
    hypotheses_of,
    read_lattices,
    remove_scores,
    score,
    write_origin,
)
from kaldiext.stages.workspace import Workspace, require_files, workspace
from kaldiext.training.launcher import is_local
from kaldiext.training.roster import Roster


@dataclass(frozen=True, kw_only=True)
class DecodeFmmiOptions(SystemOptions):
    nj: Annotated[int, "decoding jobs", Range(1)] = 4
    num_threads: Annotated[int, "threads in each job", Range(1)] = 1
    stage: Annotated[int, "3 only scores the lattices that are there"] = 1
    acwt: Annotated[float, "acoustic scale; it affects only pruning", POSITIVE] = 0.083333
    beam: Annotated[float, "search beam", POSITIVE] = 13.0
    lattice_beam: Annotated[float, "lattice beam", POSITIVE] = 6.0
    maxactive: Annotated[int, "most states active on a frame", Range(2)] = 7000
    skip_scoring: Annotated[bool, "only write lattices"] = False
    scoring_opts: Annotated[str, "options for local/score.sh"] = ""
    parallel_opts: Annotated[str, "no effect, as in Kaldi"] = ""


def _decode(
    space: Workspace,
    graph: Path,
    data: Path,
    options: DecodeFmmiOptions,
    decoder: str,
    job: FeatureJob,
) -> None:
    features = open_features(data, job.model_dir, options)
    model = job.model_dir / f"{options.iter}.mdl"
    if job.loglikes:
        model = space.work / "transitions.mdl"
        _core.write_model(model, job.system.model.transitions, None, True)
    command = [
        decoder,
        *([f"--num-threads={options.num_threads}"] if options.num_threads > 1 else []),
        f"--max-active={options.maxactive}",
        f"--beam={options.beam}",
        f"--lattice-beam={options.lattice_beam}",
        f"--acoustic-scale={options.acwt}",
        "--allow-partial=true",
        f"--word-symbol-table={(graph / 'words.txt').absolute()}",
        *(str(path.absolute()) for path in (model, graph / "HCLG.fst")),
        "ark:-",
        "ark:-",
    ]
    shares = [
        Share(keys, "ark:-", None, space.work / f"gselect.{number}.gz")
        for number, keys in enumerate(split_by_speaker(features, options.nj), 1)
    ]
    pipe = f'| {shlex.join(command)} | gzip -c > "$work/lat.$1.gz"'
    skipped = {
        k: why
        for result in space.jobs.map("decode", job, shares, pipe)
        for k, why in result.items()
    }
    Roster(features, options.max_skipped).settle(
        space.journal, (k for k in features if k not in skipped), skipped
    )
    remove_scores(space.folder)
    space.publish("lat.*.gz", "gselect.*.gz")
    write_text(space.folder / "num_jobs", f"{options.nj}\n")


def _score(space: Workspace, graph: Path, data: Path, options: DecodeFmmiOptions) -> ScoringResult:
    """By the recipe's local/score.sh if there is one, and else as rescore does."""
    if os.access("local/score.sh", os.X_OK):
        folders = map(str, (data, graph, space.folder))
        command = [
            "local/score.sh",
            "--cmd",
            options.cmd,
            *split_words(options.scoring_opts),
            *folders,
        ]
        if subprocess.run(command, check=False).returncode:
            raise KaldiError(
                f"local/score.sh failed on {space.folder}; --skip-scoring true leaves it out"
            )
        return ScoringResult(space.folder, {})
    words, skips = Words(graph), Skips(space.journal.warn)
    hypotheses, scoring = {}, ScoringOptions()
    for path, key, lattice in read_lattices(space.folder):
        with skips.utterance(path, key):
            hypotheses[key] = hypotheses_of(lattice, words, scoring._lm_weights, mbr=False)
    result = score(space.journal, space.folder, data, hypotheses, scoring)
    write_origin(space.folder, data, model_dir_of(space.folder) / f"{options.iter}.mdl")
    return result


def decode_fmmi(
    graph_dir: Name, data: Name, decode_dir: Name, options: DecodeFmmiOptions | None = None
) -> ScoringResult:
    """Decode with the system in the parent of <decode-dir>. The search is Kaldi's."""
    options = options or DecodeFmmiOptions()
    graph, data, model_dir = Path(graph_dir), Path(data), model_dir_of(Path(decode_dir))
    system = open_system(model_dir, options)
    if folders := gender_dirs(model_dir):
        raise KaldiError(
            f"{model_dir} has a model for each gender: decode each one's speakers under "
            f"{' and '.join(map(str, folders.values()))}"
        )
    job = FeatureJob(
        data, model_dir, options._transform_dir, system, not isinstance(system.gmm, DiagGmm)
    )
    decoder = "latgen-faster-mapped" if job.loglikes else "gmm-latgen-faster"
    decoder += "-parallel" if options.num_threads > 1 else ""
    if options.stage <= 2:
        if is_local(options.cmd) and not shutil.which(decoder):
            raise KaldiError(
                f"Kaldi's {decoder} is not on PATH, and decode_fmmi needs it for the search. "
                "Without Kaldi, `kaldiext rescore` scores the lattices of an earlier decode."
            )
        require_files(graph / "HCLG.fst", graph / "words.txt")
    with workspace("decode_fmmi", decode_dir, options, [graph, data]) as space:
        if options.stage <= 2:
            _decode(space, graph, data, options, decoder, job)
        if options.skip_scoring or options.stage > 3:
            return ScoringResult(space.folder, {})
        return _score(space, graph, data, options)
