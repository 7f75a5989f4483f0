"""Recordings and their transcripts, as people keep them."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, field, replace
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from kaldiext._core import Kind
from kaldiext.base import KaldiError, Name
from kaldiext.experiment.data_tables import DataTables, keyed_lines
from kaldiext.experiment.recordings import Cut, read_cuts
from kaldiext.io.tables import Index
from kaldiext.io.text import read_lines
from kaldiext.io.textgrid import Interval, Tier, read_textgrid
from kaldiext.runtime.characters import RAW_BYTE, as_seen
from kaldiext.runtime.options import Options, ignore

AUDIO = (".wav", ".flac", ".ogg", ".opus", ".mp3", ".sph", ".nist", ".aif", ".aiff", ".au", ".caf")
_UNREAD = (".m4a", ".aac", ".wma", ".mp4", ".webm", ".amr")  # These are found only to be listed.
_TRANSCRIPTS = (".textgrid", ".lab", ".txt")  # The first that a recording has is used.
_HTK_LABEL = re.compile(r"[0-9.]+\s+[0-9.]+\s+(\S+)")


@dataclass(frozen=True, kw_only=True)
class SpeakerOptions(Options):
    speakers: Annotated[
        Literal["auto", "files", "one"],
        "who is one speaker. auto: a subfolder, a TextGrid's tier, or else a file",
    ] = "auto"


@dataclass(frozen=True, kw_only=True)
class CorpusOptions(SpeakerOptions):
    tiers: Annotated[str, "the TextGrid tiers to read, between commas; by default all"] = ""


class Utterance(NamedTuple):
    key: str
    speaker: str
    text: str = ""
    times: tuple[float, float] | None = None  #: As a Cut has them.
    channel: int | None = None


@dataclass(frozen=True)
class Tape:
    """A recording, and the utterances in it."""

    key: str
    source: Name  #: A file, or as a str the rest of a line of wav.scp.
    stem: Path  #: Where files about it go, in an output folder.
    utterances: list[Utterance]

    def name(self, utterance: Utterance) -> str:
        """By which its owner would look for it."""
        if isinstance(self.source, str):
            return utterance.key
        when = " at {:g} to {:g} s".format(*utterance.times) if utterance.times else ""
        return f"{self.source}{when}"


@dataclass
class Tapes:
    tapes: list[Tape] = field(default_factory=list)
    set_aside: dict[str, str] = field(default_factory=dict)  #: Why, by name.
    #: A data folder's features, if it has those and no audio.
    stored: Index | None = None
    tiers: Counter[str] = field(default_factory=Counter)  #: The TextGrids that each was read from.

    def utterances(self) -> Iterator[tuple[Tape, Utterance]]:
        return ((tape, utterance) for tape in self.tapes for utterance in tape.utterances)

    def keep(self, reasons: dict[str, str]) -> None:
        """Set aside the utterances whose keys have a reason."""
        for tape, utterance in self.utterances():
            if reasons.get(utterance.key):
                self.set_aside[tape.name(utterance)] = reasons[utterance.key]
        for tape in self.tapes:
            tape.utterances[:] = [each for each in tape.utterances if not reasons.get(each.key)]
        self.tapes = [tape for tape in self.tapes if tape.utterances]


def as_key(name: str) -> str:
    return re.sub(r"[\s\x00-\x1f\x7f]", "_", as_seen(name)) or "_"


def _is_data_folder(path: Path) -> bool:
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
    tapes: dict[str, Tape] = {}
    for key, source, times, channel in map(astuple, cuts):
        name = recordings[key] if times else key
        tape = tapes.setdefault(name, Tape(name, source, Path(name.replace("/", "%2F")), []))
        tape.utterances.append(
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


def _spoken_tiers(tiers: list[Tier], wanted: str) -> list[Tier]:
    """Those with utterances. A TextGrid that an aligner wrote has words and phones as well."""
    if wanted:
        names = [name.strip() for name in wanted.split(",")]
        tiers = [tier for tier in tiers if tier.name in names]
    have, found = {tier.name for tier in tiers}, []
    for name, intervals in (tier for tier in tiers if tier.intervals):
        owner, _, kind = name.rpartition(" - ")
        if kind.lower() == "words" and name.removesuffix(kind) + "text" not in have:
            whole = " ".join(each.label for each in intervals)
            found.append(Tier(name, [Interval(0, -1, whole)]))
        elif wanted or kind.lower() not in ("words", "phones", "notes"):
            found.append(Tier(owner if owner and kind == "text" else name, intervals))
    return found


def _transcribed(whole: Utterance, path: Path, tiers: str, found: Tapes) -> list[Utterance]:
    if path.suffix.lower() != ".textgrid":
        lines = read_lines(path)
        labels = [_HTK_LABEL.fullmatch(line) for line in lines]
        if path.suffix.lower() == ".lab" and lines[1:] and all(labels):
            lines = [label[1] for label in labels if label and label[1] not in ("sil", "sp")]
        return [whole._replace(text=" ".join(lines))]
    if not (spoken := _spoken_tiers(read_textgrid(path), tiers)):
        raise KaldiError(f"{path}: no tier{f' of {tiers}' if tiers else ''} has any text")
    found.tiers.update(tier.name for tier in spoken)
    rows = sorted((each, tier.name) for tier in spoken for each in tier.intervals)
    return [
        Utterance(
            f"{whole.key}-{number:04}",
            f"{whole.speaker}-{as_key(tier)}" if spoken[1:] else whole.speaker,
            label,
            (max(start, 0), end),
        )
        for number, ((start, end, label), tier) in enumerate(rows, 1)
    ]


def _read_folder(
    root: Path, found: Tapes, tiers: str | None, without: Sequence[Path]
) -> Iterator[tuple[Tape, Path | None]]:
    """Each recording, as one utterance, and any transcript that is yet to be read."""
    for folder, files in _walk(root, without):
        texts: dict[str, Path] = {}
        listed: dict[str, str] = {}  # LibriSpeech has one file of transcripts for each chapter.
        for suffix in _TRANSCRIPTS if tiers is not None else ():
            for path in (path for path in files if path.suffix.lower() == suffix):
                if not path.name.endswith(".trans.txt"):
                    texts.setdefault(as_seen(path.stem), path)
                    continue
                try:
                    listed |= {key: text for _, key, text in keyed_lines(path)}
                except KaldiError as error:
                    found.set_aside[str(path)] = str(error).removeprefix(f"{path}: ")
        audio, place = (
            [p for p in files if p.suffix.lower() in AUDIO + _UNREAD],
            folder.relative_to(root),
        )
        for path in audio:
            chapter = re.fullmatch(rf"([^-]+)-{re.escape(folder.name)}-[0-9]+", path.stem)
            speaker = chapter[1] if chapter else "-".join(place.parts)
            whole = Utterance("", speaker and as_key(speaker), listed.get(path.stem, ""))
            yield Tape("", path, place / path.stem, [whole]), texts.get(as_seen(path.stem))
        stems = {as_seen(path.stem) for path in audio}
        for stem in (stem for stem in [*texts, *listed] if stem not in stems and audio):
            found.set_aside[str(texts.get(stem, folder / stem))] = "it has no audio beside it"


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


def _fault(utterance: Utterance) -> str:
    if not utterance.text.strip():
        return "it has no transcript"
    if RAW_BYTE.search(utterance.text):
        return "its transcript is neither UTF-8 nor UTF-16; save it as UTF-8"
    start, end = utterance.times or (0, -1)
    return "it ends before it starts" if 0 <= end <= start else ""


def find_tapes(
    paths: Sequence[Name], options: SpeakerOptions, without: Sequence[Path] = ()
) -> Tapes:
    """From audio files, folders of them, or one data folder. `without` are folders to pass over.

    With CorpusOptions, transcripts are read too, and what has none is set aside.
    """
    found, loose = Tapes(), list[tuple[Tape, Path | None]]()
    tiers = options.tiers if isinstance(options, CorpusOptions) else None
    for path in map(Path, paths):
        if _is_data_folder(path):
            if len(paths) > 1:
                raise KaldiError(f"{path}: a data folder must be given alone")
            _read_data(path, found)
        elif path.is_dir():
            if not (own := list(_read_folder(path, found, tiers, without))):
                raise KaldiError(f"{path}: it has no wav.scp, and no file of {' '.join(AUDIO)}")
            loose += own
        elif path.exists():
            beside = (path.with_suffix(suffix) for suffix in (".TextGrid", *_TRANSCRIPTS))
            text = next(filter(Path.exists, beside), None) if tiers is not None else None
            loose.append((Tape("", path, Path(path.stem), [Utterance("", "")]), text))
        else:
            raise KaldiError(f"{path}: no such file or folder")
    for tape, (_, text) in zip(_named([tape for tape, _ in loose]), loose, strict=True):
        try:
            if text:
                own_utterances = _transcribed(tape.utterances[0], text, tiers or "", found)
                tape = replace(tape, utterances=own_utterances)
            found.tapes.append(tape)
        except (KaldiError, OSError) as error:
            found.set_aside[str(text)] = str(error).removeprefix(f"{text}: ")
    for tape in found.tapes if options.speakers != "auto" else ():
        speaker = tape.key if options.speakers == "files" else "speaker"
        tape.utterances[:] = [each._replace(speaker=speaker) for each in tape.utterances]
    if tiers is not None:
        found.keep({each.key: _fault(each) for _, each in found.utterances()})
        if not found.tiers:
            ignore(options, "no TextGrid was read", "tiers")
    if not found.tapes:
        first = "; {}: {}".format(*next(iter(found.set_aside.items()))) if found.set_aside else ""
        raise KaldiError(f"{paths[0]}: it has no usable recording{first}")
    return found
