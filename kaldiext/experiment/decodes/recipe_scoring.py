"""Scoring a new decode: by the recipe's local/score.sh, or else as rescore does."""

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import KaldiError
from kaldiext.experiment import outputs
from kaldiext.experiment.decodes.lattices import Decodes
from kaldiext.experiment.decodes.scores import (
    Scorer,
    ScoringOptions,
    ScoringResult,
    decode_type,
    write_origin,
)
from kaldiext.experiment.workspace import StageOptions, Workspace
from kaldiext.features.speakers import read_speakers
from kaldiext.io.arguments import parse_option_text
from kaldiext.io.transcripts import read_transcripts
from kaldiext.models.acoustic import read_transitions
from kaldiext.runtime import replacing
from kaldiext.runtime.options import Alias, NoEffect, ignore, names_of, split_words
from kaldiext.runtime.skips import SkipLog
from kaldiext.system.lang import Lang, Words

_SCRIPT = Path("local/score.sh")
_STOCK = ("score_kaldi.sh", "score_kaldi_wer.sh")  # We write all that these do, and sooner.
_FIXED = NoEffect("our scoring always runs whole, in this process, on unpruned lattices")


@dataclass(frozen=True, kw_only=True)
class _ScoreScriptOptions(ScoringOptions):
    """The options that Kaldi's local/score.sh takes, as --scoring-opts gives them."""

    decode_mbr: Annotated[bool, "", Alias("mbr")] = False
    cmd: Annotated[str, "", _FIXED] = ""
    stage: Annotated[int, "", _FIXED] = 0
    stats: Annotated[bool, "", _FIXED] = True
    beam: Annotated[float, "", _FIXED] = 6.0
    iter: Annotated[str, "", NoEffect("give it to the decoding stage itself")] = ""


@dataclass(frozen=True, kw_only=True)
class ScoredOptions(StageOptions):
    """The options of a stage that scores the lattices that it writes."""

    skip_scoring: Annotated[bool, "only write lattices"] = False
    scoring_opts: Annotated[
        str, "options for local/score.sh, or without one for our scoring, as rescore takes them"
    ] = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.skips_scoring:
            ignore(self, "nothing is scored", "scoring_opts")

    @property
    def skips_scoring(self) -> bool:
        """Whether the lattices are left unscored. A subclass may also go by its --stage."""
        return self.skip_scoring

    def only_scores(self, stage: int, *kept: str) -> None:
        """Warn of given options that are unused because --stage skips decoding, except `kept`."""
        used = {"stage", "cmd", "num_threads", "skip_scoring", "scoring_opts", "parallel_opts"}
        unused = set(names_of(type(self))) - used - set(kept)
        ignore(self, f"--stage {stage} does not decode", *unused)


class DecodeScorer:
    """Scores a workspace's lattices. It reads the references at once, so a fault shows early."""

    def __init__(self, space: Workspace, graph: Path, data: Path, options: ScoredOptions) -> None:
        self._space, self._graph, self._data = space, graph, data
        self._text, self._skip = options.scoring_opts, options.skips_scoring
        self._ours: tuple[Scorer, _ScoreScriptOptions] | None = None
        if self._skip:
            return
        self._words = Words(graph)
        if not os.access(_SCRIPT, os.X_OK) or _SCRIPT.resolve().name in _STOCK:
            values = parse_option_text(_ScoreScriptOptions, self._text, "--scoring-opts", "scoring")
            own = _ScoreScriptOptions(**values)
            self._ours = Scorer(data, self._words, own, space.journal), own
        elif (data / "text").exists():
            known = self._words.vocabulary
            references = read_transcripts(data / "text", read_speakers(data), known)
            space.journal.remark(self._words.describe_oov(references))

    def score(self, model: Path) -> ScoringResult:
        """Score the lattices, which the model in file `model` made.

        The result is empty if scoring is skipped, or if the recipe's local/score.sh does it.
        """
        folder, journal = self._space.folder, self._space.journal
        if self._skip:
            return ScoringResult(folder, {})
        replacing.keep_progress()  # The lattices stay, even if they cannot be scored.
        outputs.remove(folder, outputs.SCORES)
        if not self._ours:
            words = [str(_SCRIPT), "--cmd", self._space.options.cmd, *split_words(self._text)]
            done = subprocess.run([*words, self._data, self._graph, folder], check=False)
            replacing.adopt(outputs.matching(folder, outputs.SCORES))
            if done.returncode:
                raise KaldiError(f"{_SCRIPT} failed on {folder}; --skip-scoring true leaves it out")
            return ScoringResult(folder, {})
        (scorer, options), skips = self._ours, SkipLog(journal.warn)
        decodes = Decodes([folder], [1.0], self._words, options.decode_mbr, journal, skips)
        result = scorer.score(folder, decodes)
        graph = "" if self._graph.name == "graph" else self._graph.name
        how = self._space.name, self._space.options, graph, "mbr" if options.decode_mbr else ""
        write_origin(folder, self._data, model, decode_type(*how))
        if options.ctm:
            lexicon = Lang(self._graph).lexicon()
            scorer.write_ctm(result, decodes, [read_transitions(model)], lexicon)
        return result
