"""The results of recognition and alignment: words and phones with their times."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from kaldiext.transcripts.recordings import Recording, Utterance
from kaldiext.transcripts.sentences import SplitText

#: The fit of a frame that has no text, and of a word that was not read. A wrong word has about it.
MISMATCH_FIT = -10.0


class Span(NamedTuple):
    """A word, a phone or a sentence, with its times in seconds from the recording's start."""

    text: str
    start: float
    end: float
    confidence: float  #: From 0 to 1.


class Mismatch(NamedTuple):
    """A stretch where a recording and its text differ, with its times in seconds."""

    #: Words that were not said, sound that has no text, both at once, or a long silence.
    kind: Literal["unread", "untranscribed", "different", "silence"]
    start: float  #: For unread words, the times are those of the pause where they would have been.
    end: float
    text: str  #: The words that were not found, as they were written.


@dataclass(frozen=True)
class Transcript:
    """A sequence of words with their times. `str(transcript)` is its text."""

    words: list[Span]
    #: The rest come only from alignment. The fit is 0 at best, and falls for a wrong transcript.
    phones: list[Span] = field(default_factory=list)
    fit: float | None = None
    sentences: list[Span] = field(default_factory=list)  #: Those of which any word was found.
    mismatches: list[Mismatch] = field(default_factory=list)

    @property
    def text(self) -> str:
        """The words, with spaces between them."""
        return " ".join(word.text for word in self.words)

    def __str__(self) -> str:
        return self.text

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(
            {"sentences": [], "mismatches": []} | state
        )  # Earlier releases lack them.


class Excerpt(NamedTuple):
    """Some consecutive words of an aligned text, such as a sentence, and how well they match."""

    text: str  #: As it was written.
    #: If no word of it was found, these are the times of the mismatch that it lies in.
    times: tuple[float, float]
    score: float  #: From 0 to 1. It is at most 0.5 if the excerpt has a mismatch.
    fit: float
    found: range  #: Its words among the transcript's.


@dataclass
class RecordingResult:
    """The result for one recording: each utterance's transcript, or the reason that it has none."""

    recording: Recording
    seconds: float = 0.0
    transcripts: dict[Utterance, Transcript] = field(default_factory=dict)
    failures: dict[Utterance, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    #: The rest come only from alignment. An utterance that fails as a whole mismatch is in these.
    texts: dict[Utterance, SplitText] = field(default_factory=dict)
    sentences: dict[Utterance, list[Excerpt]] = field(default_factory=dict)
    mismatches: dict[Utterance, list[Mismatch]] = field(default_factory=dict)
    #: Sentence-sized stretches that match their text, with times that lie in pauses.
    clips: dict[Utterance, list[Excerpt]] = field(default_factory=dict)

    def extent(self, utterance: Utterance) -> tuple[float, float]:
        """Return an utterance's start and end, within the audio."""
        start, end = utterance.times or (0.0, -1)
        return start, self.seconds if end < 0 else min(end, self.seconds)

    def in_order(self) -> list[tuple[Utterance, Transcript]]:
        """Return the utterances with their transcripts, in order of time."""
        return sorted(self.transcripts.items(), key=lambda item: item[0].times or (0, 0))
