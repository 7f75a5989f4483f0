"""The results of recognition and alignment: words and phones with their times."""

from dataclasses import dataclass, field
from typing import NamedTuple

from kaldiext.transcripts.recordings import Recording, Utterance


class Span(NamedTuple):
    """A word or a phone, with its times in seconds from the start of the recording."""

    text: str
    start: float
    end: float
    confidence: float  #: From 0 to 1.


@dataclass(frozen=True)
class Transcript:
    """A sequence of words with their times. `str(transcript)` is its text."""

    words: list[Span]
    #: These two come only from alignment. The fit is 0 at best, and falls for a wrong transcript.
    phones: list[Span] = field(default_factory=list)
    fit: float | None = None

    @property
    def text(self) -> str:
        """The words, with spaces between them."""
        return " ".join(word.text for word in self.words)

    def __str__(self) -> str:
        return self.text


@dataclass
class RecordingResult:
    """The result for one recording: each utterance's transcript, or the reason that it has none."""

    recording: Recording
    seconds: float = 0.0
    transcripts: dict[Utterance, Transcript] = field(default_factory=dict)
    failures: dict[Utterance, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def in_order(self) -> list[tuple[Utterance, Transcript]]:
        """Return the utterances with their transcripts, in order of time."""
        return sorted(self.transcripts.items(), key=lambda item: item[0].times or (0, 0))
