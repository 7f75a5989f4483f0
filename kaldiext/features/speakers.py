"""Who speaks in a data folder, and the transforms that an experiment holds for them."""

from collections.abc import Collection, Iterable
from pathlib import Path

from kaldiext._core import Kind
from kaldiext.base import Array, KaldiError
from kaldiext.io.tables import Index, entries
from kaldiext.io.text import job_files, read_map
from kaldiext.io.vocabulary import Vocabulary
from kaldiext.runtime.characters import as_seen, quote


def read_speaker_transforms(folder: Path) -> dict[str, Array]:
    """Read the speakers' fMLLR matrices from a folder's trans.1, trans.2 and so on."""
    files = job_files(folder, "trans.{}")
    return {key: matrix for path in files for key, matrix in entries(path, Kind.MATRIX)}


def read_speakers(data: Path) -> dict[str, str]:
    """Read utt2spk, with utterances spelled as in feats.scp and speakers as in cmvn.scp."""

    def known(name: str) -> Vocabulary:
        keys = Index(data / name, Kind.MATRIX).keys() if (data / name).exists() else ()
        return Vocabulary(keys, name)

    path = data / "utt2spk"
    speakers = known("feats.scp").rekey(read_map(path), path)
    names = known("cmvn.scp").match(dict.fromkeys(speakers.values()), path)
    return {key: names[speaker] for key, speaker in speakers.items()}


def read_genders(data: Path, speakers: Iterable[str], allowed: Collection[str]) -> dict[str, str]:
    """Read spk2gender, which must give each of the speakers one of the `allowed` genders."""
    path, names = data / "spk2gender", sorted(set(speakers))
    genders = Vocabulary(names, "utt2spk").rekey(read_map(path), path)
    genders = {speaker: as_seen(gender).strip() for speaker, gender in genders.items()}
    for speaker in names:
        if genders.get(speaker) not in allowed:
            found = quote(genders[speaker]) if speaker in genders else "no line"
            raise KaldiError(
                f"{path}, key {speaker!r}: expected {' or '.join(allowed)}, found {found}"
            )
    return {speaker: genders[speaker] for speaker in names}
