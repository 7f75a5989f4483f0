"""From audio to text."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from kaldiext import _core
from kaldiext.base import KaldiError, Name
from kaldiext.io.text import write_text
from kaldiext.recognition import formats
from kaldiext.recognition.corpora import SpeakerOptions, find_tapes
from kaldiext.recognition.models import Model
from kaldiext.recognition.results import Heard
from kaldiext.recognition.transcribing import RecognizerOptions, Transcriber
from kaldiext.runtime import progress
from kaldiext.runtime.parallel import threads
from kaldiext.stages.whole.listening import list_set_aside, listen

_SUFFIXES = {"text": "txt", "ctm": "ctm", "srt": "srt", "textgrid": "TextGrid", "json": "json"}


@dataclass(frozen=True, kw_only=True)
class TranscribeOptions(RecognizerOptions, SpeakerOptions):
    format: Annotated[
        Literal["text", "ctm", "srt", "textgrid", "json"],
        "text is a key and its words on each line; the rest have times",
    ] = "text"
    output: Annotated[
        str,
        "a file, in place of standard output. A folder, or a name that ends in /, gets a file for "
        "each recording",
    ] = ""


def _formatted(recordings: Iterable[Heard], form: str) -> Iterator[str]:
    if form != "json":
        yield from map(getattr(formats, form), recordings)
        return
    previous = ""
    for item in (item for heard in recordings for item in formats.json_items(heard)):
        yield f"{previous},\n" if previous else "[\n"
        previous = item
    yield f"{previous}\n]\n"


def transcribe(
    model: Name, audio: Name, *more_audio: Name, options: TranscribeOptions | None = None
) -> None:
    """Print what is said in audio files, in folders of them, or in a Kaldi data folder.

    <model> is from train, or a Kaldi experiment. Audio may have any length and sample rate. A file
    that cannot be read is named, and the rest go on.
    """
    options = options or TranscribeOptions()
    system, found = Model(Path(model), options), find_tapes([audio, *more_audio], options)
    form, output = options.format, Path(options.output)
    apart = bool(options.output) and (options.output.endswith("/") or output.is_dir())
    if form in ("srt", "textgrid") and found.tapes[1:]:
        if not options.output or output.is_file():
            raise KaldiError(f"--format {form} of several recordings needs an --output folder")
        apart = True
    sources = [Path(tape.source) for tape in found.tapes if not isinstance(tape.source, str)]
    files = {tape.key: output / f"{tape.stem}.{_SUFFIXES[form]}" for tape in found.tapes}
    for tape in (tape for tape in found.tapes if apart and files[tape.key].exists()):
        if files[tape.key].parent.resolve() == Path(tape.source).parent.resolve() and form in (
            "text",
            "textgrid",
        ):
            raise KaldiError(f"{files[tape.key]}: it may be a transcript; choose another --output")
    if output.is_file() and any(source.exists() and source.samefile(output) for source in sources):
        raise KaldiError(f"{output}: the output is also an input; choose another")
    (output if apart else output.parent).mkdir(parents=True, exist_ok=True)
    with threads(options.num_threads):
        everything = listen(found, system, Transcriber(system, options), "transcribe")
        recordings = (heard for heard in everything if heard.transcripts)
        if apart:
            for heard in recordings:
                files[heard.tape.key].parent.mkdir(parents=True, exist_ok=True)
                write_text(files[heard.tape.key], "".join(_formatted([heard], form)))
        elif options.output:
            parts = _formatted(recordings, form)
            _core.write_pieces(output, (part.encode("utf-8", "surrogateescape") for part in parts))
        else:
            for part in filter(None, _formatted(recordings, form)):
                progress.write_line(part.removesuffix("\n"), to_stdout=True)
    list_set_aside(found.set_aside)
