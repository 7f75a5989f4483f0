"""Running `transcribe` or `align` over a corpus, and reporting the recordings at fault."""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

from kaldiext.base import KaldiError, log
from kaldiext.io.audio_decoding import MIXED, counted_warnings, is_harmless
from kaldiext.io.text import write_text
from kaldiext.recognition.audio import AudioPipeline
from kaldiext.recognition.results import RecordingResult
from kaldiext.runtime.characters import on_one_line
from kaldiext.runtime.parallel import stream
from kaldiext.runtime.progress import progress
from kaldiext.runtime.skips import SHOWN
from kaldiext.transcripts.recordings import RecordingSet


def process_recordings(
    found: RecordingSet, pipeline: AudioPipeline, title: str
) -> Iterator[RecordingResult]:
    """Yield every recording's result, a speaker at a time, under a progress bar named `title`.

    Warnings are logged, and failures go into `found.set_aside`. If all fail, KaldiError is raised,
    unless there are mismatches to write.
    """
    first: dict[str, int] = {}
    for recording in found.recordings:
        first.setdefault(recording.utterances[0].speaker, len(first))
    recordings = sorted(found.recordings, key=lambda each: first[each.utterances[0].speaker])
    read = partial(pipeline.read_stored, *found.stored) if found.stored else pipeline.read
    loaded, any_done = stream(read, recordings, ahead=2), False
    common: list[str] = []
    with progress(title, len(recordings), "recordings") as advance:
        for result in pipeline.run(loaded):
            for warning in result.warnings:
                is_common = is_harmless(warning) or warning.endswith(MIXED)
                (common.append if is_common else log.warning)(warning)
            found.set_aside |= {result.recording.name(u): why for u, why in result.failures.items()}
            any_done |= bool(result.transcripts or result.mismatches)
            advance(1)
            yield result
    for warning in counted_warnings(common):
        log.warning(warning)
    if not any_done:
        raise nothing_done(found)


def nothing_done(found: RecordingSet) -> KaldiError:
    """Return the error for a run in which every recording was set aside."""
    name, why = [*found.set_aside.items()][-1]
    others = ", and no other could be used" if found.recordings[1:] else ""
    return KaldiError(f"{name}: {why}{others}")


def list_set_aside(
    new: Mapping[str, str], path: Path | None = None, earlier: Mapping[str, str] = {}
) -> None:
    """Warn of what has been set aside, given the reasons by name.

    With a `path`, only the first few are warned of, and that file lists the `earlier` ones too.
    """
    for name in [*new][: SHOWN if path else None]:
        log.warning(f"set aside {name}: {new[name]}")
    if path:
        reasons = {**earlier, **new}
        lines = (on_one_line(f"{name}: {why}") + "\n" for name, why in reasons.items())
        write_text(path, "".join(lines))
        if new:
            log.warning(f"{path} lists all that is set aside, {len(reasons)} so far")
