"""Scoring a new decode: by the recipe's local/score.sh, or else as rescore does."""

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import KaldiError
from kaldiext.experiment import outputs
from kaldiext.experiment.lang import Lang, Words
from kaldiext.experiment.lattices import Decodes
from kaldiext.experiment.scores import (
    Scorer,
    ScoringOptions,
    ScoringResult,
    decode_type,
    write_origin,
)
from kaldiext.experiment.workspace import Workspace
from kaldiext.features.speakers import read_speakers
from kaldiext.io.arguments import parse_option_text
from kaldiext.io.transcripts import read_transcripts
from kaldiext.models.acoustic import read_transitions
from kaldiext.runtime import replacing
from kaldiext.runtime.options import Alias, NoEffect, split_words
from kaldiext.runtime.skips import SkipLog

SkipScoring = Annotated[bool, "only write lattices"]
ScoringOpts = Annotated[
    str, "options for local/score.sh, or without one for our scoring, as rescore takes them"
]

_SCRIPT = Path("local/score.sh")
_STOCK = ("score_kaldi.sh", "score_kaldi_wer.sh")  # We write all that these do, and sooner.
_FIXED = NoEffect("our scoring always runs whole, in this process, on unpruned lattices")


@dataclass(frozen=True, kw_only=True)
class _ScoreScriptOptions(ScoringOptions):
    """What Kaldi's local/score.sh takes."""

    decode_mbr: Annotated[bool, "", Alias("mbr")] = False
    cmd: Annotated[str, "", _FIXED] = ""
    stage: Annotated[int, "", _FIXED] = 0
    stats: Annotated[bool, "", _FIXED] = True
    beam: Annotated[float, "", _FIXED] = 6.0
    iter: Annotated[str, "", NoEffect("give it to the decoding stage itself")] = ""


class DecodeScorer:
    """It reads its options and the references at once, so that a fault shows before the search."""

    def __init__(self, space: Workspace, graph: Path, data: Path, text: str, skip: bool) -> None:
        self._space, self._graph, self._data, self._text, self._skip = (
            space,
            graph,
            data,
            text,
            skip,
        )
        self._ours: tuple[Scorer, _ScoreScriptOptions] | None = None
        if skip:
            return
        self._words = Words(graph)
        if not os.access(_SCRIPT, os.X_OK) or _SCRIPT.resolve().name in _STOCK:
            values = parse_option_text(_ScoreScriptOptions, text, "--scoring-opts", "scoring")
            options = _ScoreScriptOptions(**values)
            self._ours = Scorer(data, self._words, options, space.journal), options
        elif (data / "text").exists():
            known = self._words.vocabulary
            references = read_transcripts(data / "text", read_speakers(data), known)
            space.journal.remark(self._words.describe_oov(references))

    def score(self, model: Path) -> ScoringResult:
        """The result is empty unless the scoring is ours."""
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
