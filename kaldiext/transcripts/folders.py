"""Finding the recordings and transcripts in a corpus's folders."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from kaldiext.base import KaldiError
from kaldiext.io.text import keyed_lines
from kaldiext.runtime.characters import as_seen
from kaldiext.transcripts.recordings import Recording, RecordingSet, Utterance, as_key

AUDIO = (
    *(".wav", ".flac", ".ogg", ".opus", ".mp3", ".sph", ".nist", ".aif", ".aiff", ".au", ".caf"),
    *(".oga", ".aifc", ".w64", ".rf64", ".bwf", ".wave", ".snd", ".mp2"),
)
_UNREAD = (".m4a", ".aac", ".wma", ".mp4", ".webm", ".amr")  # These are found only to be listed.
_OTHER_MEDIA = (
    *(".mov", ".mkv", ".mka", ".avi", ".mpg", ".mpeg", ".m4b", ".m4v", ".3gp", ".3ga", ".wmv"),
    *(".flv", ".mts", ".ogv", ".spx", ".ape", ".wv", ".wv1", ".wv2", ".shn", ".ac3", ".pcm"),
)
MEDIA = AUDIO + _UNREAD + _OTHER_MEDIA
_TRANSCRIPTS = (".textgrid", ".lab", ".txt")  # In order of preference.
_DOCUMENTS = (".md", ".pdf", ".tsv", ".csv", ".json", ".xml", ".html", ".log", ".ctm", ".dict")


def _walk(root: Path, without: Sequence[Path]) -> Iterator[tuple[Path, list[Path]]]:
    """Yield each folder once, even through links, with its files. Hidden ones are skipped."""
    seen = {path.resolve() for path in without}

    def refuse(error: OSError) -> None:
        raise KaldiError(f"{error.filename}: {error.strerror}")

    for top, folders, files in os.walk(root, onerror=refuse, followlinks=True):
        if (real := Path(top).resolve()) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if name[0] != ".")
        yield Path(top), [Path(top, name) for name in sorted(files) if name[0] != "."]


def transcripts_by_stem(files: Iterable[Path]) -> dict[str, list[Path]]:
    """Return the transcripts among these files by stem, each stem's in order of preference."""
    texts: dict[str, list[Path]] = {}
    known = (path for path in files if path.suffix.lower() in _TRANSCRIPTS)
    for path in sorted(known, key=lambda path: _TRANSCRIPTS.index(path.suffix.lower())):
        if not path.name.endswith(".trans.txt"):
            texts.setdefault(as_seen(path.stem), []).append(path)
    return texts


def _note_passed_over(files: list[Path], stems: set[str], found: RecordingSet) -> None:
    """Name the files that may be recordings, but have no suffix that we read."""
    for path in files:  # A name such as README is no recording's.
        if (suffix := path.suffix.lower()) in AUDIO + _UNREAD + _TRANSCRIPTS + _DOCUMENTS:
            continue
        has_audio = as_seen(path.stem) in stems
        if suffix in _OTHER_MEDIA and not has_audio:
            found.set_aside[str(path)] = "it is in a format that is not read; convert it to WAV"
        elif suffix in _OTHER_MEDIA or not (has_audio or path.name.isupper()):
            found.remark("it is passed over, as its suffix is not one of audio that is read", path)


def read_folder(
    root: Path, found: RecordingSet, with_text: bool, without: Sequence[Path]
) -> Iterator[tuple[Recording, list[Path]]]:
    """Yield each recording under `root`, as one utterance, with its unread transcript files.

    The folders in `without` are skipped. Files that cannot be used are noted in `found`.
    """
    for folder, files in _walk(root, without):
        texts = transcripts_by_stem(files if with_text else ())
        listed: dict[str, str] = {}  # LibriSpeech has one file of transcripts for each chapter.
        for path in (path for path in files if with_text and path.name.endswith(".trans.txt")):
            try:
                listed |= {key: text for _, key, text in keyed_lines(path)}
            except KaldiError as error:
                found.set_aside[str(path)] = str(error).removeprefix(f"{path}: ")
        audio = [path for path in files if path.suffix.lower() in AUDIO + _UNREAD]
        place, stems = folder.relative_to(root), {as_seen(path.stem) for path in audio}
        for path in audio:
            chapter = re.fullmatch(rf"([^-]+)-{re.escape(folder.name)}-[0-9]+", path.stem)
            speaker = chapter[1] if chapter else "-".join(place.parts)
            whole = Utterance("", speaker and as_key(speaker), listed.get(path.stem, ""))
            yield Recording("", path, place / path.stem, [whole]), texts.get(as_seen(path.stem), [])
        _note_passed_over(files, stems, found)
        for stem in (stem for stem in [*texts, *listed] if stem not in stems):
            path = texts.get(stem, [folder / stem])[0]
            if audio:
                found.set_aside[str(path)] = "it has no audio beside it"
            elif place.parts:  # A corpus's top folder often has a README.txt.
                found.remark("it is passed over, as its folder has no audio", path)


def with_keys(recordings: Sequence[Recording]) -> Iterator[Recording]:
    """Yield the recordings with unique keys: the file's stem, plus folders and suffix if needed."""
    stems, places = Counter(t.stem.name for t in recordings), Counter(t.stem for t in recordings)
    taken: set[str] = set()
    for recording in recordings:
        stem = recording.stem
        if places[stem] > 1:
            stem = stem.with_name(Path(recording.source).name.replace(".", "_"))
        key = first = as_key("-".join(stem.parts) if stems[recording.stem.name] > 1 else stem.name)
        copies = 1
        while key in taken:
            key = f"{first}-{(copies := copies + 1)}"
        taken.add(key)
        if copies > 1:
            stem = stem.with_name(f"{stem.name}-{copies}")
        whole = recording.utterances[0]
        whole = whole._replace(key=key, speaker=whole.speaker or key)
        yield Recording(key, recording.source, stem, [whole])
