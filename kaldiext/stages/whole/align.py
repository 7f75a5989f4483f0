"""From audio and transcripts to the times of words and phones."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple

import numpy as np

from kaldiext import _core
from kaldiext.base import Name, log
from kaldiext.experiment import outputs
from kaldiext.experiment.workspace import StageOptions, workspace
from kaldiext.io.text import write_text
from kaldiext.recognition import formats
from kaldiext.recognition.aligning import TranscriptAligner
from kaldiext.recognition.by_gender import ByGender
from kaldiext.recognition.corpora import CorpusOptions, find_tapes
from kaldiext.recognition.models import Model, ModelOptions
from kaldiext.recognition.results import Heard
from kaldiext.recognition.spelling import describe_missing, format_counts
from kaldiext.recognition.tapes import Tape
from kaldiext.runtime import replacing
from kaldiext.runtime.characters import on_one_line
from kaldiext.runtime.written import Records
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
        yield _Fit(transcript.fit or 0, name, heard.tape.origin + worst[0].start, text)


def _cell(text: str) -> str:
    """Return text that stays one cell, and that a spreadsheet takes for no formula or quotation."""
    return "'" * text.startswith(tuple('=+-@"')) + on_one_line(text)


def _format_fits(fits: list[_Fit]) -> str:
    rows = [("fit", "utterance", "worst at", "worst words")]
    rows += ((f"{f.fit:.3f}", _cell(f.name), f"{f.time:.2f}", _cell(f.words)) for f in fits)
    return "".join("\t".join(row) + "\n" for row in rows)


def _grid_in(folder: Path, tape: Tape) -> Path:
    return folder / f"{tape.stem}.TextGrid"


def _stage_results(recordings: Iterable[Heard], staged: Path) -> list[_Fit]:
    """Write the TextGrids, the CTM files and fit.tsv. Returns the fits, the worst first."""
    fits: list[_Fit] = []
    with TemporaryFile(dir=staged) as spool:
        ctms = {level: formats.Ctm(spool, level) for level in ("words", "phones")}
        for heard in (heard for heard in recordings if heard.transcripts):
            (grid := _grid_in(staged, heard.tape)).parent.mkdir(parents=True, exist_ok=True)
            write_text(grid, formats.textgrid(heard))
            fits += _fits(heard)
            for ctm in ctms.values():
                ctm.add(heard)
        for level, ctm in ctms.items():
            _core.write_pieces(staged / f"{level}.ctm", map(formats.as_bytes, ctm.parts()))
    write_text(staged / "fit.tsv", _format_fits(fits := sorted(fits)))
    return fits


def align(model: Name, corpus: Name, out_dir: Name, options: AlignOptions | None = None) -> Path:
    """Find the times of a corpus's words and phones, and write them as TextGrids and CTM.

    <model> is from train, or a Kaldi experiment. <corpus> is as train takes it, or one audio file
    with its transcript beside it. <out-dir>/fit.tsv lists the utterances, the worst fit first.
    """
    options, source, target = options or AlignOptions(), Path(corpus), Path(out_dir)
    system, make = Model(Path(model), options), partial(TranscriptAligner, adapts=options.adapt)
    aligner, folders = make(system), [system.folder, *([source] if source.is_dir() else [])]
    outputs.check_apart(target, folders)
    found = find_tapes([source], options, [target], aligner.coverage)
    task = ByGender(system, make, found.genders) if system.by_gender else aligner
    tokens = (token for _, each in found.utterances() for token in aligner.tokens(each.text))
    missing = Counter(word for word, known in tokens if not known)
    files = [path for tape in found.tapes for path in (tape.source, tape.transcript) if path]
    threads = StageOptions(num_threads=options.num_threads)
    with workspace("align", target, threads, folders, files=files) as space:
        for tape in found.tapes:
            replacing.check(_grid_in(target, tape))
        fits = _stage_results(listen(found, system, task, "align"), staged := space.staging())
        write_text(staged / "missing_words.txt", format_counts(missing))
        # Our TextGrid from an earlier run would now mislead. One that was corrected stays.
        records = Records()
        for tape in (tape for tape in found.tapes if not _grid_in(staged, tape).exists()):
            if records.is_ours(grid := _grid_in(target, tape)):
                replacing.discard(grid, keep=True)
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
