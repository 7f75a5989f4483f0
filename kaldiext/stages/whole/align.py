"""The align command, which finds the times of words and phones from audio and transcripts."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple

import numpy as np

from kaldiext import _core
from kaldiext.base import Name, log
from kaldiext.experiment import outputs
from kaldiext.experiment.data.corpora import CorpusOptions, find_recordings
from kaldiext.experiment.package import ModelOptions, load_model
from kaldiext.experiment.workspace import StageOptions, workspace
from kaldiext.io.text import write_text
from kaldiext.recognition import formats
from kaldiext.recognition.aligning import Spell, aligner
from kaldiext.recognition.processing import list_set_aside, process_recordings
from kaldiext.recognition.results import RecordingResult
from kaldiext.runtime import replacing
from kaldiext.runtime.characters import on_one_line
from kaldiext.runtime.written import Records
from kaldiext.transcripts.recordings import Recording
from kaldiext.transcripts.spelling import describe_missing, format_counts

_SHOWN, _STRETCH = 5, 3  # Utterances that are printed, and words that a worst place spans.


@dataclass(frozen=True, kw_only=True)
class AlignOptions(ModelOptions, CorpusOptions):
    pass


class _Fit(NamedTuple):
    """How well an utterance's transcript fits its audio, and where it fits worst."""

    fit: float
    name: str
    time: float  #: When the words that fit worst start, in seconds.
    words: str


def _fits(result: RecordingResult) -> Iterator[_Fit]:
    for utterance, transcript in result.transcripts.items():
        words = transcript.words
        confidences = [word.confidence for word in words]
        sums = np.convolve(confidences, np.ones(min(_STRETCH, len(words))), "valid")
        worst = words[sums.argmin() :][:_STRETCH]
        name, text = result.recording.name(utterance), " ".join(word.text for word in worst)
        yield _Fit(transcript.fit or 0, name, result.recording.origin + worst[0].start, text)


def _cell(text: str) -> str:
    """Return text that stays one cell, and that a spreadsheet takes for no formula or quotation."""
    return "'" * text.startswith(tuple('=+-@"')) + on_one_line(text)


def _format_fits(fits: list[_Fit]) -> str:
    rows = [("fit", "utterance", "worst at", "worst words")]
    rows += ((f"{f.fit:.3f}", _cell(f.name), f"{f.time:.2f}", _cell(f.words)) for f in fits)
    return "".join("\t".join(row) + "\n" for row in rows)


def _grid_in(folder: Path, recording: Recording) -> Path:
    return folder / f"{recording.stem}.TextGrid"


def _stage_results(recordings: Iterable[RecordingResult], staged: Path) -> list[_Fit]:
    """Write the TextGrids, the CTM files and fit.tsv. Return the fits, the worst first."""
    fits: list[_Fit] = []
    with TemporaryFile(dir=staged) as spool:
        ctms = {level: formats.Ctm(spool, level) for level in ("words", "phones")}
        for result in (result for result in recordings if result.transcripts):
            (grid := _grid_in(staged, result.recording)).parent.mkdir(parents=True, exist_ok=True)
            write_text(grid, formats.textgrid(result))
            fits += _fits(result)
            for ctm in ctms.values():
                ctm.add(result)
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
    spell = Spell(load_model(Path(model), options))
    outputs.check_apart(target, folders := [Path(model), *([source] if source.is_dir() else [])])
    found = find_recordings([source], options, [target], spell.spelling.coverage)
    pipeline = aligner(spell, options.adapt, found.genders)
    tokens = (token for _, each in found.utterances() for token in spell.tokens(each.text))
    missing = Counter(word for word, known in tokens if not known)
    files = [path for each in found.recordings for path in (each.source, each.transcript) if path]
    threads = StageOptions(num_threads=options.num_threads)
    with workspace("align", target, threads, folders, files=files) as space:
        for recording in found.recordings:
            replacing.check(_grid_in(target, recording))
        results = process_recordings(found, pipeline, "align")
        fits = _stage_results(results, staged := space.staging())
        write_text(staged / "missing_words.txt", format_counts(missing))
        # Our TextGrid from an earlier run would now mislead. One that was corrected stays.
        records = Records()
        for recording in found.recordings:
            grid = _grid_in(target, recording)
            if not _grid_in(staged, recording).exists() and records.is_ours(grid):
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
