"""A corpus as recordings, and the utterances in them."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from kaldiext.base import Name
from kaldiext.io.tables import Index
from kaldiext.runtime.characters import as_seen

MOST_OVERSHOOT = 0.5  #: Seconds by which an utterance may outlast its audio, as in Kaldi.


class Utterance(NamedTuple):
    """One speaker's stretch of a recording, with its transcript."""

    key: str
    speaker: str
    text: str = ""
    times: tuple[float, float] | None = None  #: Start and end in seconds; -1 is the audio's end.
    channel: int | None = None
    tier: int = 0  #: Its place among its recording's `tiers`.


@dataclass(frozen=True)
class Recording:
    """A recording, and the utterances in it."""

    key: str
    source: Name  #: A file, or as a str the rest of a line of wav.scp.
    stem: Path  #: Where files about it go, in an output folder.
    utterances: list[Utterance]
    transcript: Path | None = None  #: The file that they were read from.
    tiers: tuple[str, ...] = ()  #: The names of its TextGrid's or .eaf's speakers, in order.
    origin: float = 0.0  #: The time in that file at which the audio starts.
    side: tuple[str, str] | None = None  #: Its file and channel, from reco2file_and_channel.
    elan_tiers: tuple[str, ...] = ()  #: For an .eaf, the tier that each of `tiers` was read from.

    def name(self, utterance: Utterance) -> str:
        """Return the utterance's name in messages: its file with its times or tier, or its key."""
        if isinstance(self.source, str):
            return utterance.key
        start, end = (self.origin + time for time in utterance.times or (0, -1))
        if utterance.times and utterance.times[1] >= 0:
            return f"{self.source} at {start:g} to {end:g} s"
        tier = f", tier {self.tiers[utterance.tier]}" if self.tiers[1:] else ""
        return f"{self.source}{tier}"


@dataclass
class RecordingSet:
    """The recordings of a corpus, with what was set aside or remarked on in reading it."""

    recordings: list[Recording] = field(default_factory=list)
    set_aside: dict[str, str] = field(default_factory=dict)  #: Each unused item's reason, by name.
    #: A data folder's features and their frame shift in seconds, if it has those and no audio.
    stored: tuple[Index, float] | None = None
    tiers: Counter[str] = field(default_factory=Counter)  #: Files read, by tier name.
    genders: dict[str, str] = field(default_factory=dict)  #: By speaker, from spk2gender.
    #: For each remark on how the corpus was read, the files that it is true of.
    remarks: dict[str, list[Name]] = field(default_factory=dict)

    def remark(self, text: str, name: Name) -> None:
        """Record that the remark `text` applies to the file `name`."""
        self.remarks.setdefault(text, []).append(name)

    def utterances(self) -> Iterator[tuple[Recording, Utterance]]:
        return ((each, utterance) for each in self.recordings for utterance in each.utterances)

    def set_aside_utterances(self, reasons: dict[str, str]) -> None:
        """Set aside the utterances whose keys have a reason."""
        for recording, utterance in self.utterances():
            if reasons.get(utterance.key):
                self.set_aside[recording.name(utterance)] = reasons[utterance.key]
        for recording in self.recordings:
            recording.utterances[:] = [u for u in recording.utterances if not reasons.get(u.key)]
        self.recordings = [recording for recording in self.recordings if recording.utterances]


def as_key(name: str) -> str:
    """Return a name as a Kaldi key, with underscores for whitespace and control characters."""
    return re.sub(r"[\s\x00-\x1f\x7f]", "_", as_seen(name)) or "_"
