"""Words with their times in the recordings, in NIST's CTM format."""

from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from kaldiext.base import KaldiError
from kaldiext.io.text import read_rows, to_int, to_seconds
from kaldiext.io.vocabulary import Vocabulary
from kaldiext.scoring.confusion import Word


class Place(NamedTuple):
    """The file, channel and start time of an utterance in its recording."""

    file: str
    channel: str
    start: float  #: In seconds.


def _lines_for(
    path: Path, width: int, keys: Collection[str], optional: int = 0
) -> dict[str, list[str]]:
    table = Vocabulary(keys, "the data").rekey(read_rows(path, width, optional), path)
    if missing := [key for key in keys if key not in table]:
        raise KaldiError(f"{path}: there is no line for key {missing[0]!r}")
    return {key: table[key] for key in keys}


def read_places(data: Path, keys: Collection[str]) -> dict[str, Place]:
    """Read where each utterance is, from the data's segments and reco2file_and_channel.

    Without those files, each utterance is a file of its own.
    """
    places = {key: Place(key, "1", 0.0) for key in keys}
    if (path := data / "segments").exists():
        for key, (recording, start, _, *channel) in _lines_for(path, 3, keys, 1).items():
            where = f"{path}, key {key!r}"
            side = 1 + to_int(channel[0], where) if channel else 1
            places[key] = Place(recording, str(side), to_seconds(start, where))
    if (path := data / "reco2file_and_channel").exists():
        files = _lines_for(path, 2, dict.fromkeys(place.file for place in places.values()))
        for key, (recording, _, offset) in places.items():
            places[key] = Place(files[recording][0], files[recording][1], offset)
    return places


def time_digits(shift: float) -> int:
    """Return the decimal places of CTM times, as Kaldi chooses them for this frame shift."""
    return 2 if shift > 0.01 else 3


def format_ctm(
    utterances: Iterable[tuple[Place, Sequence[Word], list[str]]],
    shift: float,
    confidences: bool = True,
) -> str:
    """Return CTM text for utterances, each given as its place, its words and their spellings.

    `shift` is in seconds a frame. The lines are in the order that sclite needs: by file, channel
    and time.
    """
    digits = 2 if confidences else time_digits(shift)
    rows = [
        (file, channel, offset + word.start * shift, word, spelling)
        for (file, channel, offset), words, spellings in utterances
        for word, spelling in zip(words, spellings, strict=True)
    ]
    return "".join(
        f"{file} {channel} {start:.{digits}f} {(word.end - word.start) * shift:.{digits}f} "
        + (f"{spelling} {word.confidence:.3f}\n" if confidences else f"{spelling}\n")
        for file, channel, start, word, spelling in sorted(rows, key=lambda row: row[:3])
    )
