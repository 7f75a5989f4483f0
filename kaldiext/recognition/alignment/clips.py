"""Cutting aligned recordings into sentence-sized clips, as a corpus that `train` reads."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kaldiext.base import Array, log
from kaldiext.experiment.outputs import move_files
from kaldiext.experiment.schedule import duration
from kaldiext.io.audio_streams import cut_audio
from kaldiext.io.text import read_lines, write_text
from kaldiext.recognition.alignment.listings import format_table, text_cell
from kaldiext.recognition.results import RecordingResult
from kaldiext.runtime.replacing import discard
from kaldiext.runtime.written import Records

_MANIFEST = "manifest.tsv"
_HEAD = "file", "duration", "score", "speaker", "recording", "start", "end", "text"
_LONGEST_NAME = 200  # Bytes of a file's name, before its number and suffix.


def _write_wav(path: Path, samples: Array, rate: int) -> None:
    """Write samples on the scale of 16 bits, in 24 bits if they are finer than that."""
    import soundfile

    whole = samples.dtype.kind == "i" or np.array_equal(samples, np.round(samples))
    scaled = np.clip(samples * 65536.0, -(2**31), 2**31 - 1).astype(np.int32)
    with path.open("wb") as file:
        soundfile.write(file, scaled, rate, "PCM_16" if whole else "PCM_24", format="WAV")


def _file_name(key: str) -> str:
    """Return a key as the name of one visible file or folder."""
    name = key.replace("/", "%2F").encode("utf-8", "surrogateescape")[:_LONGEST_NAME]
    return "_" * key.startswith(".") + name.decode("utf-8", "ignore") or "_"


class ClipWriter:
    """Writes clips that have at least a given score, and their manifest, into a scratch folder."""

    def __init__(self, staged: Path, least_score: float) -> None:
        self._staged, self._least_score = staged, least_score
        self._rows: list[Sequence[str]] = []
        self._counts: dict[str, int] = {}  # Of the clips that have been named after each recording.
        self._seconds, self._left_out = 0.0, 0

    def add(self, result: RecordingResult) -> None:
        """Write a recording's clips. Their names do not depend on which are left out."""
        recording, stem = result.recording, _file_name(result.recording.key)
        clips = [(c.times, c, u) for u, own in result.clips.items() for c in own]
        clips.sort(key=lambda each: each[0])
        first = self._counts.get(stem.casefold(), 0) + 1
        self._counts[stem.casefold()] = first + len(clips) - 1
        kept = [
            (n, *each) for n, each in enumerate(clips, first) if each[1].score >= self._least_score
        ]
        self._left_out += len(clips) - len(kept)
        audio = cut_audio(recording.source, [each[1] for each in kept]) if kept else ()
        for (number, times, clip, utterance), (samples, rate) in zip(kept, audio, strict=True):
            name = Path(_file_name(utterance.speaker), f"{stem}_{number:05}.wav")
            (path := self._staged / name).parent.mkdir(exist_ok=True)
            _write_wav(
                path, samples if utterance.channel is None else samples[:, utterance.channel], rate
            )
            write_text(path.with_suffix(".txt"), clip.text + "\n")
            self._seconds += len(samples) / rate
            numbers = [f"{value:.3f}" for value in (len(samples) / rate, clip.score, *times)]
            texts = [
                text_cell(str(each))
                for each in (name, utterance.speaker, recording.source, clip.text)
            ]
            self._rows.append([texts[0], *numbers[:2], *texts[1:3], *numbers[2:], texts[3]])

    def _remove_stale(self, target: Path) -> None:
        """Remove an earlier run's clips of the same recordings, unless they have been changed."""
        records = Records()
        for audio in target.glob("[!.]*/*_[0-9][0-9][0-9][0-9][0-9]*.wav"):
            pair, stem = (audio, audio.with_suffix(".txt")), audio.name.rpartition("_")[0]
            is_stale = not (self._staged / audio.relative_to(target)).exists()
            if is_stale and stem.casefold() in self._counts and all(map(records.is_ours, pair)):
                for path in pair:
                    discard(path)

    def publish(self, target: Path) -> None:
        """Move the clips into `target`, whose manifest goes on listing any others that it has."""
        self._remove_stale(target)
        rows = {row[0]: row for row in self._rows}
        if Records().is_ours(manifest := target / _MANIFEST):
            for row in (line.split("\t") for line in read_lines(manifest)[1:]):
                if (target / row[0].removeprefix("'")).exists():
                    rows.setdefault(row[0], row)
        write_text(
            self._staged / _MANIFEST, format_table([_HEAD, *map(rows.__getitem__, sorted(rows))])
        )
        move_files(self._staged, target)
        left_out = f". {self._left_out} scored under --min-score" * bool(self._left_out)
        size = f"{len(self._rows)} clips, of {duration(self._seconds)} in all,"
        log.info(f"Wrote {size} into {target}{left_out}")
