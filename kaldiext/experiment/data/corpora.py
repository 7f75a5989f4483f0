"""Finding the recordings of a corpus, which is folders of audio or one Kaldi data folder."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Annotated, Literal

from kaldiext._core import Kind
from kaldiext.base import KaldiError, Name, log
from kaldiext.experiment.data.audio import Cut, read_cuts, read_frame_shift
from kaldiext.experiment.data.tables import DataTables
from kaldiext.io.tables import Index
from kaldiext.io.text import split_line
from kaldiext.runtime.characters import RAW_BYTE
from kaldiext.runtime.options import Options, ignore
from kaldiext.transcripts.channel_speakers import separate_channels
from kaldiext.transcripts.folders import AUDIO, BY_FFMPEG, read_folder, transcripts_of, with_keys
from kaldiext.transcripts.recordings import Recording, RecordingSet, Utterance
from kaldiext.transcripts.tiers import Coverage
from kaldiext.transcripts.transcript_files import TranscriptReader

_SIDES = "reco2file_and_channel"


@dataclass(frozen=True, kw_only=True)
class SpeakerOptions(Options):
    """The options that say which of a corpus's recordings count as one speaker."""

    speakers: Annotated[
        Literal["auto", "files", "one"],
        "who is one speaker. auto: a subfolder, a tier or its participant, or else a file",
    ] = "auto"
    channels: Annotated[
        Literal["mixed", "separate"],
        "separate takes each channel for a speaker, and pairs the channels with tiers",
    ] = "mixed"


@dataclass(frozen=True, kw_only=True)
class CorpusOptions(SpeakerOptions):
    """The options for reading a corpus together with its transcripts."""

    tiers: Annotated[str, "the TextGrid or ELAN tiers to read, between commas; by default all"] = ""


def is_data_folder(path: Path) -> bool:
    """Say whether the path is a Kaldi data folder, which has wav.scp or feats.scp."""
    return (path / "wav.scp").exists() or (path / "feats.scp").exists()


def _read_data(data: Path, found: RecordingSet) -> None:
    if (data / "wav.scp").exists():
        cuts = read_cuts(data)
    else:
        found.stored = Index(data / "feats.scp", Kind.MATRIX), read_frame_shift(data)
        cuts = [Cut(key, "") for key in found.stored[0].keys()]  # noqa: SIM118
    tables = DataTables.read(data, speakers={cut.key: cut.key for cut in cuts})
    tables.speakers.update({cut.key: cut.key for cut in cuts if cut.key not in tables.speakers})
    owners, texts = tables.owners("recording"), tables.tables.get("text", {})
    sides = tables.tables.get(_SIDES, {})
    found.genders, recordings = tables.tables.get("spk2gender", {}), dict[str, Recording]()
    for key, source, times, channel in map(astuple, cuts):
        name = owners[key] if times else key
        if name not in recordings:
            if len(side := split_line(sides.get(name, ""))) < 2 and sides:
                found.remark(f"{data / _SIDES} has no file and channel for it", name)
            stem, own = Path(name.replace("/", "%2F")), (side[0], side[1]) if side[1:] else None
            recordings[name] = Recording(name, source, stem, [], side=own)
        recordings[name].utterances.append(
            Utterance(key, tables.speakers[key], texts.get(key, ""), times, channel)
        )
    lost = (tables.speakers.keys() | texts.keys()) - {cut.key for cut in cuts}
    found.set_aside |= dict.fromkeys(sorted(lost), f"{data} has no audio for it")
    found.recordings += recordings.values()


def _example(found: RecordingSet) -> str:
    """Return the first file that was set aside and why, to end a message."""
    return "; {}: {}".format(*next(iter(found.set_aside.items()))) if found.set_aside else ""


def _fault(utterance: Utterance) -> str:
    if not utterance.text.strip():
        return "it has no transcript"
    if RAW_BYTE.search(utterance.text):
        return "its transcript is neither UTF-8 nor UTF-16; save it as UTF-8"
    start, end = utterance.times or (0, -1)
    return "it ends before it starts" if 0 <= end <= start else ""


def _assign_speakers(found: RecordingSet, options: SpeakerOptions) -> None:
    """Apply --channels and then --speakers. Separate channels stay separate speakers."""
    is_separate = options.channels == "separate"
    if is_separate and found.stored:
        ignore(options, "the data folder has no audio", "channels")
    elif is_separate and not separate_channels(found, isinstance(options, CorpusOptions)):
        ignore(options, "no recording has several channels to choose from", "channels")
    for recording in found.recordings if options.speakers != "auto" else ():
        speaker = recording.key if options.speakers == "files" else "speaker"
        for number, each in enumerate(recording.utterances):
            side = f"-{each.channel + 1}" if is_separate and each.channel is not None else ""
            recording.utterances[number] = each._replace(speaker=speaker + side)


def find_recordings(
    paths: Sequence[Name], options: SpeakerOptions, without: Sequence[Path] = (),
    coverage: Coverage | None = None,
) -> RecordingSet:  # fmt: skip
    """Return the recordings in audio files, in folders of them, or in one data folder.

    `without` are folders to pass over. With CorpusOptions, transcripts are read too, and what has
    none is set aside. `coverage` then tells a transcript from its translation.
    """
    found, loose = RecordingSet(), list[tuple[Recording, list[Path]]]()
    tiers = options.tiers if isinstance(options, CorpusOptions) else None
    for path in map(Path, paths):
        if is_data_folder(path):
            if len(paths) > 1:
                raise KaldiError(f"{path}: a data folder must be given alone")
            _read_data(path, found)
        elif path.is_dir():
            if not (own := list(read_folder(path, found, tiers is not None, without))):
                kinds = " ".join(AUDIO + BY_FFMPEG)
                raise KaldiError(
                    f"{path}: it has no wav.scp, and no file of {kinds}{_example(found)}"
                )
            loose += own
        elif path.exists():
            recording = Recording("", path, Path(path.stem), [Utterance("", "")])
            loose.append((recording, [] if tiers is None else transcripts_of(path)))
        else:
            raise KaldiError(f"{path}: no such file or folder")
    reader = TranscriptReader(found, tiers or "", coverage, options.channels == "separate")
    keyed = with_keys([recording for recording, _ in loose])
    for recording, (_, beside) in zip(keyed, loose, strict=True):
        try:
            found.recordings.append(reader.read(recording, beside) if beside else recording)
        except (KaldiError, OSError) as error:
            name = next((p for p in beside if str(error).startswith(f"{p}: ")), beside[0])
            found.set_aside[str(name)] = str(error).replace(f"{name}: ", "")
    if tiers is not None:
        found.set_aside_utterances({each.key: _fault(each) for _, each in found.utterances()})
        if not found.tiers:
            ignore(options, "no TextGrid or .eaf was read", "tiers")
        elif reader.unseen:
            kind = ".eaf or TextGrid" if any(r.elan_tiers for r in found.recordings) else "TextGrid"
            log.warning(f"--tiers: no {kind} has {' or '.join(map(repr, sorted(reader.unseen)))}")
    _assign_speakers(found, options)
    for text, named in found.remarks.items():
        more = f", and {len(named) - 3} more" if named[3:] else ""
        log.warning(f"{', '.join(map(str, named[:3]))}{more}: {text}")
    if not found.recordings:
        raise KaldiError(f"{paths[0]}: it has no usable recording{_example(found)}")
    return found
