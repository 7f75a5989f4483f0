"""The transcribe command, which turns audio into text."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile
from typing import Annotated, Literal

from kaldiext import _core
from kaldiext.base import KaldiError, Name, log
from kaldiext.experiment.data.corpora import SpeakerOptions, find_recordings, is_data_folder
from kaldiext.experiment.data.tables import KEYS
from kaldiext.experiment.package import load_model, owned_files
from kaldiext.io.audio_ffmpeg import ffmpeg_format
from kaldiext.io.containers.layout import holds_audio
from kaldiext.io.text import write_text
from kaldiext.recognition import formats
from kaldiext.recognition.elan_output import eaf
from kaldiext.recognition.processing import list_set_aside, process_recordings
from kaldiext.recognition.results import RecordingResult
from kaldiext.recognition.transcribing import RecognizerOptions, transcriber
from kaldiext.runtime import progress
from kaldiext.runtime.options import given, ignore, named_files
from kaldiext.runtime.parallel import threads
from kaldiext.runtime.replacing import check, replacing
from kaldiext.runtime.written import Records
from kaldiext.transcripts.folders import MEDIA
from kaldiext.transcripts.recordings import RecordingSet

_SUFFIXES = {
    "text": "txt",
    "ctm": "ctm",
    "srt": "srt",
    "vtt": "vtt",
    "textgrid": "TextGrid",
    "eaf": "eaf",
    "json": "json",
}
_OTHERS = "transcribe did not write, or that have changed since"
#: Suffixes of formats that we do not write, whose programs could not open our output.
_NOT_WRITTEN = re.compile(r"\.(ass|ssa|sbv|trs|cha|exb|xml|docx?|odt|pdf|xlsx?|ods)")
_OTHER_TEXT = (".csv", ".tsv", ".jsonl", ".stm", ".html", ".rtf")


@dataclass(frozen=True, kw_only=True)
class TranscribeOptions(RecognizerOptions, SpeakerOptions):
    format: Annotated[
        Literal["text", "ctm", "srt", "vtt", "textgrid", "eaf", "json"],
        "text is a key and its words on each line; the rest have times. The suffix of --output "
        "chooses too",
    ] = "text"
    output: Annotated[
        str,
        "a file, in place of standard output. A folder, or a name that ends in /, gets a file for "
        "each recording",
    ] = ""


def _is_recording(path: Path) -> bool:
    with path.open("rb") as file:
        return holds_audio(path) or bool(ffmpeg_format(file))


def _format_of(options: TranscribeOptions) -> str:
    """Return --format, or else the one that the suffix of --output stands for."""
    output = Path(options.output)
    suffix = "" if options.output.endswith("/") or output.is_dir() else output.suffix.lower()
    named = next((form for form, own in _SUFFIXES.items() if suffix == f".{own.lower()}"), "")
    if suffix in MEDIA or (output.is_file() and _is_recording(output)):
        raise KaldiError(f"--output {output}: that is a recording; was the output's name left out?")
    if "format" not in given(options) and _NOT_WRITTEN.fullmatch(suffix):
        raise KaldiError(
            f"--output {output}: transcribe cannot write {suffix}; its formats are "
            f"{', '.join(_SUFFIXES)}. To use this name all the same, give --format"
        )
    form = options.format if "format" in given(options) else named or options.format
    if named not in ("", "text", form) or suffix in _OTHER_TEXT or _NOT_WRITTEN.fullmatch(suffix):
        log.warning(f"{output} is written as {form}, which its suffix does not say")
    return form


def _formatted(recordings: Iterable[RecordingResult], form: str, folder: Path) -> Iterator[str]:
    """Yield the results as consecutive pieces of text in the format `form`, for `folder`."""
    if form == "eaf":
        yield from (eaf(result, folder) for result in recordings)
        return
    if form == "ctm":
        with TemporaryFile() as spool:
            ctm = formats.Ctm(spool)
            for result in recordings:
                ctm.add(result)
            yield from ctm.parts()
        return
    if form != "json":
        yield from map(getattr(formats, form), recordings)
        return
    previous = ""
    for item in (item for result in recordings for item in formats.json_items(result)):
        yield f"{previous},\n" if previous else "[\n"
        previous = item
    yield f"{previous}\n]\n"


def _refuse_transcripts(files: dict[str, Path], found: RecordingSet) -> None:
    """Refuse to fill a corpus's own folder with files that would displace its transcripts."""
    records = Records()
    for recording in found.recordings:
        path = files[recording.key]
        beside = path.exists() and path.parent.resolve() == Path(recording.source).parent.resolve()
        if beside and not records.is_ours(path):
            raise KaldiError(f"{path}: it may be a transcript; choose another --output")


def transcribe(
    model: Name, audio: Name, *more_audio: Name, options: TranscribeOptions | None = None
) -> None:
    """Print what is said in audio or video files, in folders of them, or in a Kaldi data folder.

    <model> is from train, a Kaldi experiment, or MFA's with --lm or --lm-text. Audio may have any
    length and sample rate. A file that cannot be read is named, and the rest go on.
    """
    options = options or TranscribeOptions()
    form, output, paths = _format_of(options), Path(options.output), [audio, *more_audio]
    if not (options.lm_files() or options.lexicon):
        ignore(options, "it is for the words of --lm or --lm-text", "guess", "language")
    trained = load_model(Path(model), options, options.graph)
    with threads(options.num_threads):
        found = find_recordings(paths, options)
    apart = bool(options.output) and (options.output.endswith("/") or output.is_dir())
    if form in ("srt", "vtt", "textgrid", "eaf") and found.recordings[1:]:
        if not options.output or output.is_file():
            raise KaldiError(f"--format {form} of several recordings needs an --output folder")
        apart = True
    files = {each.key: output / f"{each.stem}.{_SUFFIXES[form]}" for each in found.recordings}
    if apart and form in ("text", "textgrid", "eaf"):
        _refuse_transcripts(files, found)
    sources = [recording.source for recording in found.recordings]
    inputs = [*sources, *named_files(options), *owned_files(trained.folder)]
    inputs += (Path(audio, name) for name in KEYS if is_data_folder(Path(audio)))
    (output if apart else output.parent).mkdir(parents=True, exist_ok=True)
    with (
        replacing(output if apart else None, inputs, "transcribe", _OTHERS),
        threads(options.num_threads),
    ):
        for path in files.values() if apart else [output] * bool(options.output):
            check(path)
        pipeline = transcriber(trained, options, found.genders)
        everything = process_recordings(found, pipeline, "transcribe")
        recordings = (result for result in everything if result.transcripts)
        if apart:
            for result in recordings:
                (path := files[result.recording.key]).parent.mkdir(parents=True, exist_ok=True)
                write_text(path, "".join(_formatted([result], form, path.parent)))
        elif options.output:
            parts = _formatted(recordings, form, output.parent)
            _core.write_pieces(output, map(formats.as_bytes, parts))
        else:
            for part in filter(None, _formatted(recordings, form, Path())):
                progress.write_line(part.removesuffix("\n"), to_stdout=True)
    list_set_aside(found.set_aside)
