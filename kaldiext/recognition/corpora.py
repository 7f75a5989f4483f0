"""Finding the recordings and transcripts in people's folders."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Annotated, Literal

from kaldiext._core import Kind
from kaldiext.base import KaldiError, Name, log
from kaldiext.experiment.data_tables import DataTables, keyed_lines
from kaldiext.experiment.recordings import Cut, read_cuts
from kaldiext.io.tables import Index
from kaldiext.io.text import read_lines, split_line
from kaldiext.recognition.tapes import Tape, Tapes, Utterance, as_key
from kaldiext.recognition.tiers import Coverage
from kaldiext.recognition.transcript_files import TranscriptReader
from kaldiext.runtime.characters import RAW_BYTE, as_seen
from kaldiext.runtime.options import Options, ignore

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
_SIDES = "reco2file_and_channel"
_DOCUMENTS = (".md", ".pdf", ".tsv", ".csv", ".json", ".xml", ".html", ".log", ".ctm", ".dict")


@dataclass(frozen=True, kw_only=True)
class SpeakerOptions(Options):
    speakers: Annotated[
        Literal["auto", "files", "one"],
        "who is one speaker. auto: a subfolder, a TextGrid's tier, or else a file",
    ] = "auto"


@dataclass(frozen=True, kw_only=True)
class CorpusOptions(SpeakerOptions):
    tiers: Annotated[str, "the TextGrid tiers to read, between commas; by default all"] = ""


def is_data_folder(path: Path) -> bool:
    return (path / "wav.scp").exists() or (path / "feats.scp").exists()


def _read_data(data: Path, found: Tapes) -> None:
    if (data / "wav.scp").exists():
        cuts = read_cuts(data)
    else:
        if (shift := data / "frame_shift").exists() and read_lines(shift) != ["0.01"]:
            raise KaldiError(f"{shift}: without wav.scp, frames must be 0.01 s apart")
        found.stored = Index(data / "feats.scp", Kind.MATRIX)
        cuts = [Cut(key, "") for key in found.stored.keys()]  # noqa: SIM118
    tables = DataTables.read(data, speakers={cut.key: cut.key for cut in cuts})
    tables.speakers.update({cut.key: cut.key for cut in cuts if cut.key not in tables.speakers})
    recordings, texts = tables.owners("recording"), tables.tables.get("text", {})
    sides = tables.tables.get(_SIDES, {})
    found.genders, tapes = tables.tables.get("spk2gender", {}), dict[str, Tape]()
    for key, source, times, channel in map(astuple, cuts):
        name = recordings[key] if times else key
        if name not in tapes:
            if len(side := split_line(sides.get(name, ""))) < 2 and sides:
                found.remark(f"{data / _SIDES} has no file and channel for it", name)
            stem, own = Path(name.replace("/", "%2F")), (side[0], side[1]) if side[1:] else None
            tapes[name] = Tape(name, source, stem, [], side=own)
        tapes[name].utterances.append(
            Utterance(key, tables.speakers[key], texts.get(key, ""), times, channel)
        )
    lost = (tables.speakers.keys() | texts.keys()) - {cut.key for cut in cuts}
    found.set_aside |= dict.fromkeys(sorted(lost), f"{data} has no audio for it")
    found.tapes += tapes.values()


def _walk(root: Path, without: Sequence[Path]) -> Iterator[tuple[Path, list[Path]]]:
    """Each folder once, even through links, with its files. Hidden ones are passed over."""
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


def _by_stem(files: Iterable[Path]) -> dict[str, list[Path]]:
    """Return the transcripts among these files, in order of preference."""
    texts: dict[str, list[Path]] = {}
    known = (path for path in files if path.suffix.lower() in _TRANSCRIPTS)
    for path in sorted(known, key=lambda path: _TRANSCRIPTS.index(path.suffix.lower())):
        if not path.name.endswith(".trans.txt"):
            texts.setdefault(as_seen(path.stem), []).append(path)
    return texts


def _note_passed_over(files: list[Path], stems: set[str], found: Tapes) -> None:
    """Name the files that may be recordings, but have no suffix that we read."""
    for path in files:  # A name such as README is no recording's.
        if (suffix := path.suffix.lower()) in AUDIO + _UNREAD + _TRANSCRIPTS + _DOCUMENTS:
            continue
        if suffix in _OTHER_MEDIA and as_seen(path.stem) not in stems:
            found.set_aside[str(path)] = "it is in a format that is not read; convert it to WAV"
        elif suffix in _OTHER_MEDIA or (
            as_seen(path.stem) not in stems and not path.name.isupper()
        ):
            found.remark("it is passed over, as its suffix is not one of audio that is read", path)


def _read_folder(
    root: Path, found: Tapes, with_text: bool, without: Sequence[Path]
) -> Iterator[tuple[Tape, list[Path]]]:
    """Each recording, as one utterance, and the transcripts that are yet to be read."""
    for folder, files in _walk(root, without):
        texts = _by_stem(files if with_text else ())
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
            yield Tape("", path, place / path.stem, [whole]), texts.get(as_seen(path.stem), [])
        _note_passed_over(files, stems, found)
        for stem in (stem for stem in [*texts, *listed] if stem not in stems):
            path = texts.get(stem, [folder / stem])[0]
            if audio:
                found.set_aside[str(path)] = "it has no audio beside it"
            elif place.parts:  # A corpus's top folder often has a README.txt.
                found.remark("it is passed over, as its folder has no audio", path)


def _named(tapes: Sequence[Tape]) -> Iterator[Tape]:
    """A key is the file's stem, with its folders and then its suffix if another has that too."""
    stems, places = Counter(t.stem.name for t in tapes), Counter(t.stem for t in tapes)
    taken: set[str] = set()
    for tape in tapes:
        stem = tape.stem
        if places[stem] > 1:
            stem = stem.with_name(Path(tape.source).name.replace(".", "_"))
        key = first = as_key("-".join(stem.parts) if stems[tape.stem.name] > 1 else stem.name)
        copies = 1
        while key in taken:
            key = f"{first}-{(copies := copies + 1)}"
        taken.add(key)
        whole = tape.utterances[0]
        yield Tape(
            key,
            tape.source,
            stem.with_name(f"{stem.name}-{copies}") if copies > 1 else stem,
            [whole._replace(key=key, speaker=whole.speaker or key)],
        )


def _example(found: Tapes) -> str:
    """Return the first file that was set aside and why, to end a message."""
    return "; {}: {}".format(*next(iter(found.set_aside.items()))) if found.set_aside else ""


def _fault(utterance: Utterance) -> str:
    if not utterance.text.strip():
        return "it has no transcript"
    if RAW_BYTE.search(utterance.text):
        return "its transcript is neither UTF-8 nor UTF-16; save it as UTF-8"
    start, end = utterance.times or (0, -1)
    return "it ends before it starts" if 0 <= end <= start else ""


def find_tapes(
    paths: Sequence[Name], options: SpeakerOptions, without: Sequence[Path] = (),
    coverage: Coverage | None = None,
) -> Tapes:  # fmt: skip
    """From audio files, folders of them, or one data folder. `without` are folders to pass over.

    With CorpusOptions, transcripts are read too, and what has none is set aside. `coverage` then
    tells a transcript from its translation.
    """
    found, loose = Tapes(), list[tuple[Tape, list[Path]]]()
    tiers = options.tiers if isinstance(options, CorpusOptions) else None
    for path in map(Path, paths):
        if is_data_folder(path):
            if len(paths) > 1:
                raise KaldiError(f"{path}: a data folder must be given alone")
            _read_data(path, found)
        elif path.is_dir():
            if not (own := list(_read_folder(path, found, tiers is not None, without))):
                raise KaldiError(
                    f"{path}: it has no wav.scp, and no file of {' '.join(AUDIO)}{_example(found)}"
                )
            loose += own
        elif path.exists():
            texts = _by_stem(path.parent.iterdir() if tiers is not None else ())
            tape = Tape("", path, Path(path.stem), [Utterance("", "")])
            loose.append((tape, texts.get(as_seen(path.stem), [])))
        else:
            raise KaldiError(f"{path}: no such file or folder")
    reader = TranscriptReader(found, tiers or "", coverage)
    for tape, (_, beside) in zip(_named([tape for tape, _ in loose]), loose, strict=True):
        try:
            found.tapes.append(reader.read(tape, beside) if beside else tape)
        except (KaldiError, OSError) as error:
            name = next((p for p in beside if str(error).startswith(f"{p}: ")), beside[0])
            found.set_aside[str(name)] = str(error).replace(f"{name}: ", "")
    for tape in found.tapes if options.speakers != "auto" else ():
        speaker = tape.key if options.speakers == "files" else "speaker"
        tape.utterances[:] = [each._replace(speaker=speaker) for each in tape.utterances]
    if tiers is not None:
        found.keep({each.key: _fault(each) for _, each in found.utterances()})
        if not found.tiers:
            ignore(options, "no TextGrid was read", "tiers")
        elif reader.unseen:
            log.warning(f"--tiers: no TextGrid has {' or '.join(map(repr, sorted(reader.unseen)))}")
    for text, named in found.remarks.items():
        more = f", and {len(named) - 3} more" if named[3:] else ""
        log.warning(f"{', '.join(map(str, named[:3]))}{more}: {text}")
    if not found.tapes:
        raise KaldiError(f"{paths[0]}: it has no usable recording{_example(found)}")
    return found
