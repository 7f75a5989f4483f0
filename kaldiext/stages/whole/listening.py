"""What transcribe and align share: going through the recordings, and telling of those at fault."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from kaldiext.base import KaldiError, log
from kaldiext.io.audio_decoding import counted_warnings, is_harmless
from kaldiext.io.text import write_text
from kaldiext.recognition.models import Model
from kaldiext.recognition.results import Heard
from kaldiext.recognition.sessions import Loader, Task, hear
from kaldiext.recognition.tapes import Tapes
from kaldiext.runtime.characters import on_one_line
from kaldiext.runtime.parallel import stream
from kaldiext.runtime.progress import progress
from kaldiext.runtime.skips import SHOWN


def listen(found: Tapes, model: Model, task: Task, title: str) -> Iterator[Heard]:
    """Each recording, with its speaker's others. Failures join `found.set_aside`."""
    first: dict[str, int] = {}
    for tape in found.tapes:
        first.setdefault(tape.utterances[0].speaker, len(first))
    tapes = sorted(found.tapes, key=lambda tape: first[tape.utterances[0].speaker])
    loaded, any_done = stream(Loader(model, task.cuts_speech, found.stored), tapes, ahead=2), False
    headers: list[str] = []
    with progress(title, len(tapes), "recordings") as advance:
        for heard in hear(loaded, model, task):
            for warning in heard.warnings:
                (headers.append if is_harmless(warning) else log.warning)(warning)
            found.set_aside |= {heard.tape.name(u): why for u, why in heard.failures.items()}
            any_done |= bool(heard.transcripts)
            advance(1)
            yield heard
    for warning in counted_warnings(headers):
        log.warning(warning)
    if not any_done:
        name, why = [*found.set_aside.items()][-1]
        raise KaldiError(f"{name}: {why}" + (", and no other could be used" if tapes[1:] else ""))


def list_set_aside(
    new: Mapping[str, str], path: Path | None = None, earlier: Mapping[str, str] = {}
) -> None:
    """Warn of each, or else of the first few, and list them in `path` with the `earlier` ones."""
    for name in [*new][: SHOWN if path else None]:
        log.warning(f"set aside {name}: {new[name]}")
    if path:
        reasons = {**earlier, **new}
        write_text(
            path, "".join(on_one_line(f"{name}: {why}") + "\n" for name, why in reasons.items())
        )
        if new:
            log.warning(f"{path} lists all that is set aside, {len(reasons)} so far")
