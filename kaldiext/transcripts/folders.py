"""Finding the recordings and transcripts in a corpus's folders."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from kaldiext.base import KaldiError
from kaldiext.io.elan import linked_names, media_links, read_document
from kaldiext.io.text import keyed_lines
from kaldiext.runtime.characters import as_seen
from kaldiext.transcripts.recordings import Recording, RecordingSet, Utterance, as_key

AUDIO = (
    *(".wav", ".flac", ".ogg", ".opus", ".mp3", ".sph", ".nist", ".aif", ".aiff", ".au", ".caf"),
    *(".oga", ".aifc", ".w64", ".rf64", ".bwf", ".wave", ".snd", ".mp2"),
)
VIDEO = (
    *(".mp4", ".mov", ".mkv", ".webm", ".m4v", ".avi", ".mpg", ".mpeg", ".mts", ".m2ts", ".3gp"),
    *(".wmv", ".flv"),
)
#: These are read with ffmpeg. Of several with one stem, the first is taken.
BY_FFMPEG = (".m4a", ".m4b", ".mka", ".aac", ".wma", ".3ga", ".amr", *VIDEO)
_OTHER_MEDIA = (".ogv", ".spx", ".ape", ".wv", ".wv1", ".wv2", ".shn", ".ac3", ".pcm")
MEDIA = AUDIO + BY_FFMPEG + _OTHER_MEDIA
TIMED = (".textgrid", ".eaf")  #: The transcripts that have tiers and times.
_TRANSCRIPTS = (*TIMED, ".lab", ".txt")  # In order of preference.
_ELAN_FILES = (".pfsx", ".pfs", ".etf", ".001")  # Preferences, templates and backups.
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


def _transcripts_by_stem(files: Iterable[Path]) -> dict[str, list[Path]]:
    """Return the transcripts among these files by stem, each stem's in order of preference."""
    texts: dict[str, list[Path]] = {}
    known = (path for path in files if path.suffix.lower() in _TRANSCRIPTS)
    for path in sorted(known, key=lambda path: _TRANSCRIPTS.index(path.suffix.lower())):
        if not path.name.endswith(".trans.txt"):
            texts.setdefault(as_seen(path.stem), []).append(path)
    return texts


def _note_passed_over(files: list[Path], stems: set[str], found: RecordingSet) -> None:
    """Name the files that may be recordings, but have no suffix that we read."""
    known = AUDIO + BY_FFMPEG + _TRANSCRIPTS + _DOCUMENTS + _ELAN_FILES
    for path in files:  # A name such as README is no recording's.
        if (suffix := path.suffix.lower()) in known:
            continue
        has_audio = as_seen(path.stem) in stems
        if suffix in _OTHER_MEDIA and not has_audio:
            found.set_aside[str(path)] = "it is in a format that is not read; convert it to WAV"
        elif suffix in _OTHER_MEDIA or not (has_audio or path.name.isupper()):
            found.remark("it is passed over, as its suffix is not one of audio that is read", path)


def _recordings_among(files: list[Path], found: RecordingSet) -> list[Path]:
    """Return the files that are recordings, less any video or the like that has a better twin."""
    chosen = {path for path in files if path.suffix.lower() in AUDIO}
    stems = {as_seen(path.stem) for path in chosen}
    others = (path for path in files if path.suffix.lower() in BY_FFMPEG)
    for path in sorted(others, key=lambda path: BY_FFMPEG.index(path.suffix.lower())):
        if as_seen(path.stem) in stems:
            found.remark("it is passed over for the recording that has the same stem", path)
        else:
            chosen.add(path)
            stems.add(as_seen(path.stem))
    return [path for path in files if path in chosen]


def _follow_links(texts: dict[str, list[Path]], recordings: Sequence[Path]) -> None:
    """Give each .eaf that has no recording's stem to a recording that it links to by name.

    `texts` is from `_transcripts_by_stem`. A recording that has a transcript keeps it, and sound is
    preferred to video.
    """
    stems = {as_seen(path.stem) for path in recordings}
    free = [path for path in recordings if as_seen(path.stem) not in texts]
    free.sort(key=lambda path: path.suffix.lower() in VIDEO)
    ranks = {as_seen(path.name).casefold(): (n, as_seen(path.stem)) for n, path in enumerate(free)}
    loose = [
        (s, p) for s in texts if s not in stems for p in texts[s] if p.suffix.lower() == ".eaf"
    ]
    for stem, path in loose if free else ():
        with suppress(KaldiError, OSError):  # It is then listed as having no audio.
            names = (name for x in media_links(read_document(path)) for name in linked_names(x))
            linked = [
                ranks[name] for name in names if name in ranks and ranks[name][1] not in texts
            ]
            if linked:
                texts[min(linked)[1]] = [path]
                texts[stem].remove(path)
                if not texts[stem]:
                    del texts[stem]


def transcripts_of(recording: Path) -> list[Path]:
    """Return the transcripts beside one recording, in order of preference."""
    files = sorted(
        path
        for path in recording.parent.iterdir()
        if path.name[0] != "." or path.stem == recording.stem
    )
    texts = _transcripts_by_stem(files)
    _follow_links(texts, [recording])
    return texts.get(as_seen(recording.stem), [])


def read_folder(
    root: Path, found: RecordingSet, with_text: bool, without: Sequence[Path]
) -> Iterator[tuple[Recording, list[Path]]]:
    """Yield each recording under `root`, as one utterance, with its unread transcript files.

    The folders in `without` are skipped. Files that cannot be used are noted in `found`.
    """
    for folder, files in _walk(root, without):
        texts = _transcripts_by_stem(files if with_text else ())
        listed: dict[str, str] = {}  # LibriSpeech has one file of transcripts for each chapter.
        for path in (path for path in files if with_text and path.name.endswith(".trans.txt")):
            try:
                listed |= {key: text for _, key, text in keyed_lines(path)}
            except KaldiError as error:
                found.set_aside[str(path)] = str(error).removeprefix(f"{path}: ")
        _follow_links(texts, audio := _recordings_among(files, found))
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
