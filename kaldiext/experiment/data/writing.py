"""Writing data folders."""

import os
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from kaldiext._core import Kind
from kaldiext.base import Array
from kaldiext.experiment import outputs
from kaldiext.features.speakers import read_speakers
from kaldiext.io.tables import TableWriter
from kaldiext.io.text import read_lines_by_key, read_map, read_text, write_text
from kaldiext.runtime import replacing

_BY_UTTERANCE = ("feats.scp", "utt2num_frames", "utt2dur")
_BY_SPEAKER = ("cmvn.scp", "spk2gender")


def kaldi_order(keys: Iterable[str]) -> list[str]:
    """Return the keys sorted by their bytes, as Kaldi needs them (LC_ALL=C)."""
    return sorted(keys, key=lambda key: key.encode("utf-8", "surrogateescape"))


def write_sorted(path: Path, lines: Mapping[str, str]) -> None:
    """Write a table of keys and the rest of their lines, in the order that Kaldi needs."""
    write_text(path, "".join(f"{key} {lines[key]}\n" for key in kaldi_order(lines)))


def write_subsets(target: Path, parts: list[tuple[Path, set[str]]], text: dict[str, str]) -> None:
    """Write a data folder that joins the chosen utterances of several, with `text` as its text.

    Each of `parts` is a data folder and the keys to take from it.
    """
    target.mkdir(parents=True, exist_ok=True)
    outputs.remove(target, outputs.DATA)
    owners = [
        {key: speaker for key, speaker in read_speakers(folder).items() if key in keys}
        for folder, keys in parts
    ]
    write_sorted(target / "utt2spk", {key: s for own in owners for key, s in own.items()})
    for name in (*_BY_UTTERANCE, *_BY_SPEAKER):
        if all((folder / name).exists() for folder, _ in parts):
            lines: dict[str, str] = {}
            for (folder, keys), own in zip(parts, owners, strict=True):
                wanted = set(own.values()) if name in _BY_SPEAKER else keys
                table = read_lines_by_key(folder / name)
                lines |= {key: line for key, line in table.items() if key in wanted}
            write_sorted(target / name, lines)
    write_sorted(target / "text", text)
    by_speaker: dict[str, list[str]] = {}
    for key, speaker in read_map(target / "utt2spk").items():
        by_speaker.setdefault(speaker, []).append(key)
    write_sorted(target / "spk2utt", {s: " ".join(keys) for s, keys in by_speaker.items()})


def write_with_features(target: Path, source: Path, scripts: Iterable[Path]) -> None:
    """Copy the data folder `source`, with the features that `scripts` list and no cmvn.scp."""
    for path in source.iterdir():
        if path.is_file() and path.name not in ("feats.scp", "cmvn.scp") and path.name[0] != ".":
            outputs.copy_file(path, target / path.name)
    write_text(target / "feats.scp", "".join(map(read_text, scripts)))


@contextmanager
def editing(data: Path, names: Iterable[str]) -> Iterator[None]:
    """Copy the named files that exist into the data's .backup, where Kaldi's scripts put them.

    The block may then change them. A file that was the user's stays so, whatever is done to it.
    """
    replacement, theirs = replacing.current.get(), []
    for path in filter(Path.exists, (data / name for name in names)):
        (copy := data / replacing.BACKUP / path.name).parent.mkdir(exist_ok=True)
        outputs.copy_file(path, copy)
        if replacement and not replacement.note_copy(path, copy):
            theirs.append(path)
    yield
    for path in filter(Path.exists, theirs):
        assert replacement
        replacement.claim(path, ours=False)


def back_up(data: Path, *names: str) -> None:
    """Move the named files that exist into the data folder's .backup."""
    with editing(data, names):
        for name in names:
            replacing.discard(data / name)


def archive_suffix(marker: Path, data: Path) -> str:
    """Return a suffix for the data's archives: empty, as in Kaldi, unless other data has the names.

    `marker`, beside the archives, records whose they are.
    """
    data = data.resolve()
    owner = Path(read_text(marker)) if marker.exists() else data
    if owner != data and (owner / "feats.scp").exists():
        return f"_{zlib.crc32(os.fsencode(data)):08x}"
    write_text(marker, str(data))
    return ""


def clear_for_features(target: Path, fea_dir: Path) -> str:
    """Remove the data folder's files and its archives, and return the new archives' suffix."""
    for folder in (target, fea_dir):
        folder.mkdir(parents=True, exist_ok=True)
    suffix = archive_suffix(fea_dir / "feats_fmmi.owner", target)
    outputs.remove(target, outputs.DATA)
    outputs.remove(fea_dir, [rf"feats_fmmi{suffix}\.N\.(ark|scp)", rf"gselect{suffix}\.N\.gz"])
    return suffix


def write_cmvn_stats(data: Path, store: Path, totals: dict[str, Array]) -> None:
    """Write the speakers' statistics as an archive in `store`, and the data folder's cmvn.scp."""
    store.mkdir(parents=True, exist_ok=True)
    stem = f"cmvn_{data.resolve().name}"
    stem += archive_suffix(store / f".{stem}.owner", data)
    script = store / f"{stem}.scp"
    with TableWriter(store / f"{stem}.ark", Kind.DOUBLE_MATRIX, script=script) as writer:
        for speaker in kaldi_order(totals):
            writer.write_core(speaker, totals[speaker])
    outputs.copy_file(script, data / "cmvn.scp")
