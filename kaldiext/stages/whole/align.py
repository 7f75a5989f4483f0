"""The align command, which finds the times of words and phones from audio and transcripts."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import Annotated, Literal

from kaldiext import _core
from kaldiext.base import KaldiError, Name, log
from kaldiext.experiment import outputs
from kaldiext.experiment.data.corpora import CorpusOptions, find_recordings
from kaldiext.experiment.package import ModelOptions, load_model
from kaldiext.experiment.workspace import StageOptions, Workspace, workspace
from kaldiext.io.text import write_text
from kaldiext.recognition import formats
from kaldiext.recognition.alignment import listings
from kaldiext.recognition.alignment.clips import ClipWriter
from kaldiext.recognition.alignment.pipeline import AlignmentPipeline, TextOptions
from kaldiext.recognition.alignment.speller import Speller
from kaldiext.recognition.elan_output import eaf
from kaldiext.recognition.processing import list_set_aside, nothing_done, process_recordings
from kaldiext.recognition.results import RecordingResult
from kaldiext.report.alignments import AlignmentReport
from kaldiext.runtime import replacing
from kaldiext.runtime.options import BARE, FRACTION, files_in, ignore
from kaldiext.runtime.written import Records
from kaldiext.transcripts.missing_words import describe_missing, format_missing, listing_beside
from kaldiext.transcripts.recordings import Recording, RecordingSet

_SHOWN = 5  # Sentences that are printed.
_REPORT = "report.html"
_EXACT_HINT = "If the text is right, --exact places every word"


@dataclass(frozen=True, kw_only=True)
class AlignOptions(TextOptions, ModelOptions, CorpusOptions):
    clips: Annotated[str, "a folder for sentence-sized audio and text, laid out for train"] = ""
    min_score: Annotated[float, "leave out clips with a lower score; try 0.8", FRACTION] = 0.0
    report: Annotated[bool, f"write {_REPORT}, to see and hear the worst stretches", BARE] = False
    format: Annotated[
        Literal["auto", "textgrid", "eaf"],
        "of each recording's file. auto: .eaf for a transcript that is one, and else a TextGrid",
    ] = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.clips:
            ignore(self, "it is for --clips", "min_score")


@dataclass
class _Totals:
    """What the whole run found."""

    utterances: int = 0  #: That were aligned.
    sentences: list[listings.SentenceRow] = field(default_factory=list)
    mismatches: list[Sequence[str]] = field(default_factory=list)  #: Rows of mismatches.tsv.
    kinds: str = ""  #: How many of each kind those are.

    def add(self, result: RecordingResult) -> None:
        self.utterances += len(result.transcripts)
        self.sentences += listings.sentence_rows(result)
        for utterance, own in result.mismatches.items():
            for mismatch in own:
                self.mismatches += listings.mismatch_rows(result.recording, utterance, mismatch)


def _file_in(folder: Path, recording: Recording, form: str) -> Path:
    """Return the path of a recording's TextGrid or .eaf, as --format chooses."""
    is_elan = form == "eaf" or (form == "auto" and recording.elan_tiers)
    return folder / f"{recording.stem}.{'eaf' if is_elan else 'TextGrid'}"


def _stage_tiers(staged: Path, target: Path, form: str, result: RecordingResult) -> None:
    """Write a recording's TextGrid or .eaf into `staged`, from where it will move to `target`."""
    if result.transcripts:
        (path := _file_in(staged, result.recording, form)).parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".eaf":
            write_text(path, eaf(result, _file_in(target, result.recording, form).parent))
        else:
            _core.write_pieces(path, map(formats.as_bytes, formats.textgrid_pieces(result)))


def _stage_results(
    results: Iterable[RecordingResult],
    staged: Path,
    others: Sequence[Callable[[RecordingResult], None]],
) -> _Totals:
    """Write the CTM files and the tables. `others` are given each result too."""
    totals = _Totals()
    with TemporaryFile(dir=staged) as spool:
        ctms = {level: formats.Ctm(spool, level, digits=3) for level in ("words", "phones")}
        for result in results:
            for add in (totals.add, *(ctm.add for ctm in ctms.values()), *others):
                add(result)
        for level, ctm in ctms.items():
            _core.write_pieces(staged / f"{level}.ctm", map(formats.as_bytes, ctm.parts()))
    totals.sentences.sort(key=lambda row: (row.score, row.fit, row.name))
    write_text(staged / "fit.tsv", listings.format_fits(totals.sentences))
    totals.kinds = listings.write_mismatches(staged / "mismatches.tsv", totals.mismatches)
    return totals


def _publish(space: Workspace, staged: Path, found: RecordingSet, form: str) -> None:
    # Our TextGrid or .eaf from an earlier run would now mislead. One that was corrected stays.
    records = Records()
    for recording in found.recordings:
        path = _file_in(space.folder, recording, form)
        if not _file_in(staged, recording, form).exists() and records.is_ours(path):
            replacing.discard(path, keep=True)
    if records.is_ours(space.folder / _REPORT):
        replacing.discard(space.folder / _REPORT)
    space.publish([r"fit\.tsv"], staged)
    list_set_aside(found.set_aside, space.folder / "set_aside.txt")


def _summarise(totals: _Totals, target: Path, exact: bool) -> None:
    if totals.kinds:
        listing = f"{target / 'mismatches.tsv'} lists where the text and the audio differ"
        hint = "" if exact else f". {_EXACT_HINT}"
        log.warning(f"{listing}: {totals.kinds}{hint}")
    log.info(f"Aligned {totals.utterances} utterance{'s' * (totals.utterances != 1)} into {target}")
    if (placed := [row for row in totals.sentences if row.start is not None])[1:]:
        log.info("These sentences match worst. A score is from 0 to 1, and under 0.5 is doubtful:")
        for row in placed[:_SHOWN]:
            log.info(
                f"{row.score:7.2f}  {row.name}, worst at {row.worst_time:.2f} s: {row.worst_words}"
            )


def align(model: Name, corpus: Name, out_dir: Name, options: AlignOptions | None = None) -> Path:
    """Find a corpus's word and phone times, and write them as TextGrids or .eaf, and CTM.

    <model> is from train, a Kaldi experiment, or MFA's zip, folder or Hugging Face repository.
    <corpus> is as train takes it, or one recording with its transcript beside it. The text need not
    match: <out-dir>/mismatches.tsv lists where it differs, and fit.tsv scores the sentences.
    """
    options, source, target = options or AlignOptions(), Path(corpus), Path(out_dir)
    speller = Speller(load_model(Path(model), options), options)
    clips = [Path(options.clips)] if options.clips else []
    folders = [path for path in (speller.model.folder, source) if path.is_dir()]
    for output in (target, *clips):
        outputs.check_apart(output, folders)
    if any(each.resolve() == target.resolve() for each in clips):
        raise KaldiError(f"{target}: --clips needs a folder of its own, which may lie inside this")
    found = find_recordings([source], options, [target, *clips], speller.spelling.coverage)
    if found.stored and (clips or options.report):
        raise KaldiError(f"{source}: it has no wav.scp, and --clips and --report need its audio")
    pipeline = AlignmentPipeline(speller, options, options.adapt, found.genders)
    lexicons = files_in(options.lexicon)
    listing = listing_beside(target / "missing_words.txt", lexicons)
    files = [path for each in found.recordings for path in (each.source, each.transcript) if path]
    files += (path for path in (speller.model.folder, *lexicons) if path.is_file())
    threads = StageOptions(num_threads=options.num_threads)
    with workspace("align", target, threads, folders, files=files) as space:
        for recording in found.recordings:
            replacing.check(_file_in(target, recording, options.format))
        for folder in clips:
            folder.mkdir(parents=True, exist_ok=True)
        cutters = [ClipWriter(space.staging(), options.min_score) for _ in clips]
        reports = [AlignmentReport()] if options.report else []
        missing, made = speller.prepare(each.text for _, each in found.utterances())
        results = process_recordings(found, pipeline, "align")
        others = [each.add for each in cutters] + [each.add for each in reports]
        write_tiers = partial(_stage_tiers, staged := space.staging(), target, options.format)
        totals = _stage_results(results, staged, [write_tiers, *others])
        write_text(staged / listing.name, format_missing(missing, made))
        for report in reports:
            write_text(staged / _REPORT, report.page())
        _publish(space, staged, found, options.format)
        for cutter, folder in zip(cutters, clips, strict=True):
            cutter.publish(folder)
    if not totals.utterances:
        hint = f". {_EXACT_HINT}" if totals.kinds and not options.exact else ""
        raise KaldiError(f"{nothing_done(found)}{hint}")
    if missing:
        log.warning(describe_missing(missing, made, listing))
    _summarise(totals, target, options.exact)
    return target
