"""A data folder's audio: which stretch of which recording each utterance is."""

import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from kaldiext import _core
from kaldiext.base import Array, BadUtterance, KaldiError, about
from kaldiext.experiment.workspace import require_files
from kaldiext.features.channels import ChannelLevels
from kaldiext.features.front_end import FrontEnd, prepare_wave
from kaldiext.io.audio import Audio, read_audio
from kaldiext.io.audio_decoding import MIXED
from kaldiext.io.text import read_lists, read_text, to_int, to_seconds
from kaldiext.io.vocabulary import Vocabulary
from kaldiext.transcripts.recordings import MOST_OVERSHOOT

SHORTEST_SEGMENT = 0.1  # In seconds, as in Kaldi's extract-segments.


@dataclass(frozen=True)
class Cut:
    """An utterance's place in its recording: a line of `segments`, or else the whole recording."""

    key: str
    source: str  #: The recording's file or command, as wav.scp gives it.
    times: tuple[float, float] | None = None  #: In seconds. An end of -1 is the recording's end.
    channel: int | None = None

    def within(self, length: float) -> tuple[float, float]:
        """Return the cut's start and end in a recording of `length` seconds.

        Raises BadUtterance if the segment lies past the recording's end, or is too short.
        """
        if self.times is None:
            return 0, length
        start, end = self.times
        if start > length or end > length + MOST_OVERSHOOT:
            raise BadUtterance(f"{self.source} ends at {length:g} s, before its segment does")
        end = length if end < 0 else min(end, length)
        if end - start < SHORTEST_SEGMENT - 1e-9:
            raise BadUtterance(f"its segment is shorter than {SHORTEST_SEGMENT} s")
        return start, end

    def of(self, audio: Audio) -> Audio:
        """Return the part of the recording's audio that the cut covers."""
        if self.times is None:
            return audio
        start, end = self.within(audio.seconds)
        samples = audio.samples[int(start * audio.rate + 0.5) : int(end * audio.rate + 0.5)]
        return replace(audio, samples=samples)


def parse_segment(fields: list[str]) -> tuple[str, tuple[float, float], int | None]:
    """Parse what follows the key in a line of `segments`: recording, times and any channel."""
    if len(fields) not in (3, 4):
        raise KaldiError("expected a recording, a start, an end and perhaps a channel")
    start, end = (to_seconds(text, "the times") for text in fields[1:3])
    if start < 0 or (end <= start and end != -1):
        raise KaldiError(f"the segment from {start:g} to {end:g} s is empty, or starts before 0")
    return fields[0], (start, end), to_int(fields[3], "the channel") if fields[3:] else None


def read_cuts(data: Path) -> list[Cut]:
    """Return a data folder's utterances as cuts. Those of one recording are consecutive."""
    require_files(data / "wav.scp")
    sources, path = _core.read_script(data / "wav.scp"), data / "segments"
    if not path.exists():
        return [Cut(key, source) for key, source in sources.items()]
    known = Vocabulary(sources, "wav.scp")
    cuts: dict[str, list[Cut]] = {recording: [] for recording in sources}
    for key, fields in read_lists(path).items():
        with about(f"{path}, key {key!r}"):
            recording, times, channel = parse_segment(fields)
            if len(alike := known.alike(recording)) != 1:
                raise KaldiError(f"recording {recording!r} is not in {data / 'wav.scp'}")
        cuts[alike[0]].append(Cut(key, sources[alike[0]], times, channel))
    return [cut for own in cuts.values() for cut in own]


def utterances_by_recording(data: Path) -> dict[str, list[str]]:
    """Return the keys of each recording's utterances, in order of time, from `segments`."""
    require_files(path := data / "segments")
    rows, found = [], dict[str, list[str]]()
    for key, fields in read_lists(path).items():
        with about(f"{path}, key {key!r}"):
            rows.append((*parse_segment(fields)[:2], key))
    for recording, _, key in sorted(rows):
        found.setdefault(recording, []).append(key)
    return found


class SharedAudio:
    """A recording that several cuts share. It is read once, by the first thread to want it."""

    def __init__(self, source: str) -> None:
        self.source, self._lock = source, threading.Lock()
        self._audio: Audio | str | None = None  # Or why it cannot be read.
        self._compared = False

    def wave(self, cut: Cut, options: FrontEnd, warn: Callable[[str], None]) -> tuple[Array, float]:
        """Return the cut's samples, ready for the front end `options`, and its seconds."""
        with self._lock:
            if self._audio is None:
                try:
                    self._audio = read_audio(self.source)
                    if self._audio.warning:
                        warn(self._audio.warning)
                except BadUtterance as error:
                    self._audio = str(error)
        if isinstance(self._audio, str):
            raise BadUtterance(self._audio)
        audio = cut.of(self._audio)
        return prepare_wave(audio, cut.key, options, warn, cut.channel), audio.seconds

    def check_mixing(self, warn: Callable[[str], None]) -> None:
        """Warn, only once, if the channels of the audio that was read hold different speech."""
        with self._lock:
            is_first, self._compared = not self._compared, True
        if is_first and isinstance(self._audio, Audio):
            (levels := ChannelLevels()).add(self._audio)
            if levels.differ():
                warn(f"{self.source}: {MIXED}")


def with_audio(cuts: Iterable[Cut]) -> Iterator[tuple[Cut, SharedAudio]]:
    """Pair each cut with its recording, which stays in memory only while its cuts are in use."""
    recording = None
    for cut in cuts:
        if recording is None or recording.source != cut.source:
            recording = SharedAudio(cut.source)
        yield cut, recording


def read_frame_shift(data: Path, default: float = 0.01) -> float:
    """Return the seconds between the frames of a data folder's features."""
    path = data / "frame_shift"
    if not (shift := to_seconds(read_text(path).strip(), path) if path.exists() else default) > 0:
        raise KaldiError(f"{path}: a frame shift must be above 0")
    return shift
