"""Kaldi's decode_fmmi.sh: our features, piped into Kaldi's decoder."""

import os
import shlex
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext import _core
from kaldiext.base import KaldiError, Name, about
from kaldiext.corpus.skipped import SkippedUtterances
from kaldiext.experiment import outputs
from kaldiext.experiment.lang import Lang, Words
from kaldiext.experiment.lattices import Decodes
from kaldiext.experiment.models import model_dir_of
from kaldiext.experiment.scores import (
    Scorer,
    ScoringOptions,
    ScoringResult,
    describe_oov,
    write_origin,
)
from kaldiext.experiment.workspace import Workspace, require_files, streams, workspace
from kaldiext.features.speakers import read_speakers
from kaldiext.io.arguments import parse_words
from kaldiext.io.transcripts import read_transcripts
from kaldiext.models.acoustic import read_transitions
from kaldiext.models.diagonal import DiagGmm
from kaldiext.runtime.launcher import is_local
from kaldiext.runtime.options import (
    POSITIVE,
    Alias,
    NoEffect,
    Range,
    ignore,
    options_of,
    split_words,
)
from kaldiext.runtime.skips import SkipLog
from kaldiext.stages.decode.feature_job import FeatureJob, JobShare
from kaldiext.stages.decode.system import SystemOptions, open_features, open_system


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
    scoring_opts: Annotated[
        str, "options for local/score.sh, or without one for our scoring, as rescore takes them"
    ] = ""
    parallel_opts: Annotated[str, "", NoEffect("Kaldi's script ignores it too")] = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        streams(self)
        if self.stage > 2:
            search = ("nj", "acwt", "beam", "lattice_beam", "maxactive", "ngselect", "max_skipped")
            ignore(self, f"--stage {self.stage} does not decode", "transform_dir", *search)
        if self.skip_scoring or self.stage > 3:
            ignore(self, "nothing is scored", "scoring_opts")


_FIXED = NoEffect("our scoring always runs whole, in this process, on unpruned lattices")


@dataclass(frozen=True, kw_only=True)
class _ScoreScriptOptions(ScoringOptions):
    """What Kaldi's local/score.sh takes."""

    decode_mbr: Annotated[bool, "", Alias("mbr")] = False
    cmd: Annotated[str, "", _FIXED] = ""
    stage: Annotated[int, "", _FIXED] = 0
    stats: Annotated[bool, "", _FIXED] = True
    beam: Annotated[float, "", _FIXED] = 6.0
    iter: Annotated[str, "", NoEffect("give it to decode_fmmi itself")] = ""


def _scoring_options(text: str) -> _ScoreScriptOptions:
    with about("--scoring-opts"):
        values, rest = parse_words(options_of(_ScoreScriptOptions), split_words(text), "scoring")
        if rest:
            raise KaldiError(f"{rest[0]!r} is not an option")
        return _ScoreScriptOptions(**values)


def _decode(
    space: Workspace, graph: Path, options: DecodeFmmiOptions, decoder: str, job: FeatureJob
) -> None:
    features, staged = job.features, space.staging()
    model = model_dir_of(space.folder) / f"{options.iter}.mdl"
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
        JobShare(keys, "ark:-", None, staged / f"gselect.{number}.gz")
        for number, keys in enumerate(job.split(options.nj), 1)
    ]
    pipe = f'| {shlex.join(command)} | gzip -c > "$work/{staged.name}/lat.$1.gz"'
    skipped = {
        k: why
        for result in space.jobs.map("decode", job, shares, pipe)
        for k, why in result.items()
    }
    SkippedUtterances(features, options.max_skipped).settle(
        space.journal, (k for k in features if k not in skipped), skipped
    )
    owned = set(outputs.DECODE)
    if options.transform_dir and os.path.samefile(options.transform_dir, space.folder):
        owned -= set(outputs.SPEAKER_TRANSFORMS)
    space.publish(owned, staged, options.nj)


def _run_score_script(
    space: Workspace, graph: Path, data: Path, options: DecodeFmmiOptions
) -> None:
    if (data / "text").exists():
        words = Words(graph)
        references = read_transcripts(data / "text", read_speakers(data), words.vocabulary)
        space.journal.remark(describe_oov(references, words))
    folders = map(str, (data, graph, space.folder))
    command = ["local/score.sh", "--cmd", options.cmd, *split_words(options.scoring_opts), *folders]
    if subprocess.run(command, check=False).returncode:
        raise KaldiError(
            f"local/score.sh failed on {space.folder}; --skip-scoring true leaves it out"
        )


def _score(
    space: Workspace, graph: Path, data: Path, model: Path, options: _ScoreScriptOptions
) -> ScoringResult:
    words, skips = Words(graph), SkipLog(space.journal.warn)
    scorer = Scorer(data, words, options, space.journal)
    decodes = Decodes([space.folder], [1.0], words, options.decode_mbr, space.journal, skips)
    result = scorer.score(space.folder, decodes)
    write_origin(space.folder, data, model)
    if options.ctm:
        scorer.write_ctm(result, decodes, [read_transitions(model)], Lang(graph).lexicon())
    return result


def decode_fmmi(
    graph_dir: Name, data: Name, decode_dir: Name, options: DecodeFmmiOptions | None = None
) -> ScoringResult:
    """Decode with the system in the parent of <decode-dir>. The search is Kaldi's.

    The recipe's local/score.sh scores the lattices. Without one, they are scored as in rescore.
    """
    options = options or DecodeFmmiOptions()
    graph, data, model_dir = Path(graph_dir), Path(data), model_dir_of(Path(decode_dir))
    system = open_system(model_dir, options)
    if folders := outputs.gender_dirs(model_dir):
        raise KaldiError(
            f"{model_dir} has a model for each gender: decode each one's speakers under "
            f"{' and '.join(map(str, folders.values()))}"
        )
    scores = not options.skip_scoring and options.stage <= 3
    ours = scores and not os.access("local/score.sh", os.X_OK)
    scoring = _scoring_options(options.scoring_opts) if ours else None
    loglikes = not isinstance(system.gmm, DiagGmm)
    decoder = "latgen-faster-mapped" if loglikes else "gmm-latgen-faster"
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
            job = FeatureJob(open_features(data, model_dir, options), system, loglikes)
            _decode(space, graph, options, decoder, job)
        if scores:
            outputs.remove(space.folder, outputs.SCORES)
            if scoring:
                return _score(space, graph, data, model_dir / f"{options.iter}.mdl", scoring)
            _run_score_script(space, graph, data, options)
        return ScoringResult(space.folder, {})
