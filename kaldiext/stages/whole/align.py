"""From audio and transcripts to the times of words and phones."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldiext.base import Name, log
from kaldiext.experiment.workspace import StageOptions, workspace
from kaldiext.io.text import write_text
from kaldiext.recognition import formats
from kaldiext.recognition.aligning import TranscriptAligner
from kaldiext.recognition.corpora import CorpusOptions, find_tapes
from kaldiext.recognition.models import Model, ModelOptions
from kaldiext.recognition.results import Heard
from kaldiext.recognition.spelling import describe_missing, format_counts
from kaldiext.stages.whole.listening import list_set_aside, listen

_SHOWN, _STRETCH = 5, 3  # Utterances that are printed, and words that a worst place spans.


@dataclass(frozen=True, kw_only=True)
class AlignOptions(ModelOptions, CorpusOptions):
    pass


class _Fit(NamedTuple):
    fit: float
    name: str
    time: float  #: Of the words that fit worst.
    words: str


def _fits(heard: Heard) -> Iterator[_Fit]:
    for utterance, transcript in heard.transcripts.items():
        words = transcript.words
        sums = np.convolve(
            [w.confidence for w in words], np.ones(min(_STRETCH, len(words))), "valid"
        )
        worst = words[sums.argmin() :][:_STRETCH]
        name, text = heard.tape.name(utterance), " ".join(word.text for word in worst)
        yield _Fit(transcript.fit or 0, name, worst[0].start, text)


def align(model: Name, corpus: Name, out_dir: Name, options: AlignOptions | None = None) -> Path:
    """Find the times of a corpus's words and phones, and write them as TextGrids and CTM.

    <model> is from train, or a Kaldi experiment. <corpus> is as train takes it, or one audio file
    with its transcript beside it. <out-dir>/fit.tsv lists the utterances, the worst fit first.
    """
    options, source, target = options or AlignOptions(), Path(corpus), Path(out_dir)
    system, found = Model(Path(model), options), find_tapes([source], options)
    inputs = [system.folder]  # No TextGrid that is a transcript may be written over.
    if source.is_dir() or source.with_suffix(".TextGrid").exists():
        inputs.append(source if source.is_dir() else source.parent)
    aligner, fits = TranscriptAligner(system, options.adapt), list[_Fit]()
    tokens = (token for _, each in found.utterances() for token in aligner.tokens(each.text))
    missing = Counter(word for word, known in tokens if not known)
    with workspace("align", target, StageOptions(num_threads=options.num_threads), inputs) as space:
        staged = space.staging()
        paths = {level: staged / f"{level}.ctm" for level in ("words", "phones")}
        for heard in listen(found, system, aligner, "align"):
            grid = target / f"{heard.tape.stem}.TextGrid"
            if not heard.transcripts:
                grid.unlink(missing_ok=True)  # An earlier run's.
                continue
            grid.parent.mkdir(parents=True, exist_ok=True)
            write_text(grid, formats.textgrid(heard))
            fits += _fits(heard)
            for level, path in paths.items():
                with path.open("a", encoding="utf-8", errors="surrogateescape") as file:
                    file.write(formats.ctm(heard, level))
        fits.sort()
        rows = [("fit", "utterance", "worst at", "worst words")]
        rows += ((f"{each.fit:.3f}", each.name, f"{each.time:.2f}", each.words) for each in fits)
        write_text(staged / "fit.tsv", "".join("\t".join(row) + "\n" for row in rows))
        write_text(staged / "missing_words.txt", format_counts(missing))
        space.publish([r"fit\.tsv"], staged)
        list_set_aside(found.set_aside, target / "set_aside.txt")
    if missing:
        log.warning(
            f"{describe_missing(missing, target / 'missing_words.txt')}. They are aligned as noise"
        )
    log.info(f"Aligned {len(fits)} utterance{'s' * (len(fits) > 1)} into {target}")
    if fits[1:]:
        median = fits[len(fits) // 2].fit
        log.info(
            f"These fit their transcripts worst. The median fit is {median:.2f}, and 0 is perfect:"
        )
        for each in fits[:_SHOWN]:
            log.info(f"{each.fit:7.2f}  {each.name}, worst at {each.time:.2f} s: {each.words}")
    return target
