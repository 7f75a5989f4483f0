"""Finding the audio streams in a file of any format, in order."""

from collections.abc import Callable
from pathlib import Path

from kaldiext.base import BadUtterance
from kaldiext.io.containers.mpeg import is_mpeg, mpeg_streams, next_frames
from kaldiext.io.containers.ogg import ogg_streams
from kaldiext.io.containers.pcm import is_pcm, pcm_streams, starts_audio
from kaldiext.io.containers.streams import FileBytes, Stream


def _flac_streams(data: FileBytes, start: int) -> tuple[list[Stream], int]:
    """Return the FLAC stream that starts at `start`, and where it ends.

    FLAC has checksums and states its length, so only a joined file has to be looked for.
    """
    end = start
    while (end := data.find(b"fLaC", end + 4)) < data.size and not starts_audio(data, end):
        pass
    return [Stream([range(start, end)])], end


def holds_audio(path: Path) -> bool:
    """Tell whether a file starts as audio does, whatever its name."""
    with path.open("rb") as file:
        start = (data := FileBytes(file)).after_tags(0)
        return starts_audio(data, start) or is_mpeg(data, start)


def find_streams(data: FileBytes) -> list[Stream]:
    """Return a file's audio streams. An unknown format is one stream, for libsndfile to judge."""
    if not data.size:
        raise BadUtterance("it is empty")
    read: Callable[[FileBytes, int], tuple[list[Stream], int]]
    streams, place = list[Stream](), 0
    may_be_padding = data.after_tags(0) > 0  # MPEG's frames may have that around them.
    while (place := data.after_tags(place)) < data.size:
        if is_pcm(data, place):
            read = pcm_streams
        elif (mark := data.at(place, 4)) in (b"OggS", b"fLaC"):
            read = ogg_streams if mark == b"OggS" else _flac_streams
        elif is_mpeg(data, place):
            read = mpeg_streams
        elif may_be_padding:
            place = next_frames(data, place)
            continue
        elif streams:
            place = data.find(b"OggS\0\2", place + 1)
            continue
        else:
            break
        found, place = read(data, place)
        streams += found
        may_be_padding = read is mpeg_streams
    return streams or [Stream([range(data.size)])]
