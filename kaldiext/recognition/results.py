"""What recognition and alignment give."""

from dataclasses import dataclass, field
from typing import NamedTuple

from kaldiext.transcripts.recordings import Recording, Utterance


class Span(NamedTuple):
    """A word or a phone. Times are in seconds, from the start of the recording."""

    text: str
    start: float
    end: float
    confidence: float  #: From 0 to 1.


@dataclass(frozen=True)
class Transcript:
    """Words with their times. `str` of it is its text."""

    words: list[Span]
    #: These two come only from alignment. The fit is 0 at best, and falls for a wrong transcript.
    phones: list[Span] = field(default_factory=list)
    fit: float | None = None

    @property
    def text(self) -> str:
        return " ".join(word.text for word in self.words)

    def __str__(self) -> str:
        return self.text


@dataclass
class RecordingResult:
    """What became of one recording."""

    recording: Recording
    seconds: float = 0.0
    transcripts: dict[Utterance, Transcript] = field(default_factory=dict)
    failures: dict[Utterance, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def in_order(self) -> list[tuple[Utterance, Transcript]]:
        return sorted(self.transcripts.items(), key=lambda item: item[0].times or (0, 0))
