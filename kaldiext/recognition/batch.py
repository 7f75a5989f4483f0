"""A batch of one speaker's utterances: the value that every recognition pass takes and returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import numpy as np

from kaldiext import _core
from kaldiext.adaptation.unsupervised import Adapter, SpeakerAdaptation
from kaldiext.base import Array, Deferred, Ints
from kaldiext.features.pipeline import affine
from kaldiext.models.mixtures import Mixtures
from kaldiext.recognition.results import Transcript
from kaldiext.runtime.skips import SkipLog
from kaldiext.search.matching import BackgroundScores, NumberedText
from kaldiext.system.model import Role, Systems
from kaldiext.system.system import System


@dataclass(frozen=True, eq=False)
class Timing:
    """A map from a segment's frames to times in its recording. Long pauses have no frames."""

    frames: Ints  #: Each row's number among the recording's frames.
    shift: float  #: The seconds from one frame to the next.
    offset: float = 0.0  #: The time of the recording's first frame.
    loud: Array | None = None  #: Which rows are surely speech, if they come from audio.
    held: Array | None = None  #: Which of those are steady, as a vowel that is held is.

    def times(self, first: float, last: float) -> tuple[float, float]:
        """Return the times in the recording of the rows from `first` to before `last`."""
        start, end = self.spans(np.array([first, last]))[0].tolist()
        return start, end

    def spans(self, bounds: Array) -> Array:
        """Return the start and the end of each stretch between consecutive `bounds`, in rows."""
        edges = np.column_stack([bounds[:-1], bounds[1:]])
        rows = np.column_stack([np.floor(bounds[:-1]), np.ceil(bounds[1:]) - 1])
        rows = rows.clip(0, len(self.frames) - 1).astype(int)
        times = self.offset + (self.frames[rows] + (edges - rows)) * self.shift
        return np.maximum.accumulate(times, axis=1).round(6)

    def part(self, rows: slice | Array) -> "Timing":
        """Return the timing of some of its rows."""
        loud, held = (None if marks is None else marks[rows] for marks in (self.loud, self.held))
        return replace(self, frames=self.frames[rows], loud=loud, held=held)


class TimedPhones(NamedTuple):
    """A segment's phones, pauses and gaps, in order. Each array has a row for each of them."""

    ids: Ints  #: The phone, or 0 for a pause, or -1 for sound that has no text.
    words: Ints  #: The number of its word in the transcript, or -1.
    times: Array  #: Its start and end in the recording.
    frames: Array  #: How many it has. For a pause, these are only the loud ones.
    fits: Array  #: The sum of those frames' fits.
    margins: Array  #: The sum of their margins over the background.


@dataclass(frozen=True, eq=False)
class Segment:
    """A run of frames that is searched as one: an utterance, or a piece of a long one.

    Its source fills in the first fields, and passes return copies with more of the others.
    """

    key: str
    #: Gives its features after CMVN and the projection, and before any speaker's transform.
    read: Callable[[], Array]
    source: object = ""  #: The table that it comes from, for messages.
    num_frames: int = 0  #: For a table's utterance, it is known only with a path or lattice.
    timing: Timing | None = None
    words: Ints | None = None  #: The ids of its transcript's words.

    # For a transcript that need not match.
    text: NumberedText | None = None
    fine: Callable[[], tuple[Array, Timing]] | None = None  #: Gives its fine cepstra.
    background: BackgroundScores | None = None
    is_unadapted: bool = False  #: Whether it fits worse with its speaker's transform.
    runs: Ints | None = None  #: The first word, the end and the frames of each run that was found.
    phones: TimedPhones | None = None

    # From the last search.
    system: System | None = None
    y: Array | None = None  #: The features that were searched. A large batch keeps none.
    lattice: _core.Lattice | None = None
    alignment: Ints | None = None  #: The transition-id of each frame, or 0 in a gap.
    loglike: float = 0.0  #: Of the best path, with its graph costs, in acoustic units.
    remark: Literal["", "partial", "retried"] = ""

    result: Transcript | None = None
    warnings: tuple[str, ...] = ()
    failure: str = ""  #: Why it has no result. Only a new search tries it again.

    def attempt(self, work: Callable[["Segment"], "Segment"]) -> "Segment":
        """Return work(self), or else a copy whose `failure` is the utterance's own fault."""
        skips = SkipLog(warn=None)
        with skips.utterance(self.source, self.key):
            return self if self.failure else work(self)
        return replace(self, failure=skips.reasons[self.key])

    def outcome(self) -> "Segment":
        """Return a copy that holds no features and no lattice."""
        none: dict[str, Any] = dict.fromkeys(
            ["y", "lattice", "alignment", "text", "fine", "background"]
        )
        return replace(self, read=partial(np.zeros, 0), **none)


@dataclass(frozen=True, eq=False)
class SpeakerBatch:
    """A batch of one speaker's segments, with the system and the transforms that score them."""

    speaker: str
    segments: Sequence[Segment]
    systems: Systems  #: The model's, or those for the speaker's gender.
    role: Role = "unadapted"  #: Which of the systems is in use. Each search sets it.
    fmllr: Array | None = None  #: The speaker's fMLLR transform, which comes before any fMPE.
    #: The speaker's transforms for the final system, which come after any fMPE.
    final_adaptation: tuple[Adapter, SpeakerAdaptation] | None = None
    #: Whether features are too many to keep between passes, and so are computed again.
    is_large: bool = False
    warnings: tuple[str, ...] = ()
    job: int = 0  #: The number of the archive that a stage writes it to.

    @property
    def num_frames(self) -> int:
        return sum(segment.num_frames for segment in self.segments)

    @property
    def system(self) -> System:
        """The system that `role` names."""
        system: System = getattr(self.systems, self.role)()
        return system

    def features(self, segment: Segment) -> Array:
        """Return a segment's features after the speaker's `fmllr`, and then any fMPE."""
        x, system = segment.read(), self.system
        x = x if self.fmllr is None else affine(x, self.fmllr)
        system.check_dim(x)
        return system.transform.apply(x) if system.transform else x

    def searched_features(self, segment: Segment) -> Array:
        """Return the features of a segment's last search, which it may have kept."""
        return self.features(segment) if segment.y is None else segment.y

    def adapted(self, y: Array) -> Array:
        """Apply any `final_adaptation` to a segment's `features`, for `gmm` to score."""
        return (
            self.final_adaptation[0].apply(self.final_adaptation[1], y)
            if self.final_adaptation
            else y
        )

    @cached_property
    def gmm(self) -> Deferred[Mixtures]:
        """The system's mixtures, or the speaker's own if there is a `final_adaptation`."""
        if self.final_adaptation:
            return Deferred(self.final_adaptation[0].model, self.final_adaptation[1])
        return Deferred(getattr, self.system, "gmm")

    def for_search(self, role: Role) -> "SpeakerBatch":
        """Return a copy that uses the system `role`, with no trace of an earlier search."""
        clear: dict[str, Any] = {"lattice": None, "alignment": None, "warnings": (), "failure": ""}
        return replace(
            self, role=role, segments=[replace(s, y=None, **clear) for s in self.segments]
        )
