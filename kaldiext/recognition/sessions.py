"""Recordings cut into pieces, and grouped into the stretches of one speaker that adapt together."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import gettempdir
from typing import Protocol

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, BadUtterance, Ints, about
from kaldiext.experiment.recordings import Cut
from kaldiext.features.cmvn import cmvn_stats, normaliser
from kaldiext.features.levelling import NO_SPEECH, Spectrogram, Speech
from kaldiext.features.pipeline import check_values
from kaldiext.io.audio import Audio
from kaldiext.io.audio_streams import WINDOW, stream_audio
from kaldiext.io.tables import Index
from kaldiext.recognition.models import Model
from kaldiext.recognition.results import Heard, Transcript
from kaldiext.recognition.tapes import Tape, Utterance
from kaldiext.runtime.parallel import batches, num_threads, stream

_STORED_SHIFT = 0.01  # Seconds. Stored features are taken to have Kaldi's usual frame shift.
SESSION = 90_000  # Frames. More would adapt no better, and memory would grow with the speaker.


@dataclass(eq=False)
class Piece:
    """Frames that are searched together. A failure or a result ends the work on it."""

    heard: Heard
    utterance: Utterance
    x: Array
    frames: Ints  #: Each row's number in the recording. Long pauses are left out.
    frame_shift: float  #: In seconds.
    loud: Array | None = None  #: Which rows are surely speech, if they come from audio.
    failure: str = ""
    result: Transcript | None = None

    @property
    def start(self) -> float:
        """Its first frame's time in the recording."""
        return round(int(self.frames[0]) * self.frame_shift, 6)

    def warn(self, text: str) -> None:
        where = f"{self.heard.tape.name(self.utterance)}, from {self.start:g} s"
        self.heard.warnings.append(f"{where}: {text}")

    def times(self, first: float, last: float) -> tuple[float, float]:
        """Return the times in the recording of the rows from `first` to before `last`."""
        rows = np.clip([np.floor(first), np.ceil(last) - 1], 0, len(self.frames) - 1).astype(int)
        start, end = (self.frames[rows] + ([first, last] - rows)) * self.frame_shift
        return round(float(start), 6), round(float(max(start, end)), 6)

    def attempt(self, work: Callable[["Piece"], None]) -> None:
        try:
            if not self.failure:
                work(self)
        except BadUtterance as error:
            self.failure = str(error)


Session = list[Piece]
Loaded = tuple[Heard, list[Piece]]


class Task(Protocol):
    cuts_speech: bool  #: Whether it takes only the speech of an utterance, in short pieces.

    def run(self, sessions: list[Session]) -> None:
        """Give each piece its result, or its failure."""


@dataclass(frozen=True)
class Loader:
    model: Model
    cuts_speech: bool
    stored: Index | None = None

    def __call__(self, tape: Tape, audio: Iterable[Audio] | None = None) -> Loaded:
        heard, pieces = Heard(tape), []
        for channel in dict.fromkeys(each.channel for each in tape.utterances):
            own = [each for each in tape.utterances if each.channel == channel]
            try:
                pieces += self._stored(heard) if self.stored else self._read(heard, own, audio)
            except BadUtterance as error:
                heard.failures |= dict.fromkeys(own, str(error).removeprefix(f"{tape.source}: "))
        return heard, pieces

    def _stored(self, heard: Heard) -> list[Piece]:
        assert self.stored
        check_values(x := self.stored.find(heard.tape.key))
        heard.seconds = len(x) * _STORED_SHIFT
        frames = np.arange(len(x), dtype=np.int32)
        return [Piece(heard, heard.tape.utterances[0], x, frames, _STORED_SHIFT)]

    def _read(
        self, heard: Heard, own: list[Utterance], audio: Iterable[Audio] | None
    ) -> list[Piece]:
        def noted(windows: Iterable[Audio]) -> Iterator[Audio]:
            for window in windows:
                heard.warnings += {window.warning} - {"", *heard.warnings}
                yield window

        reader, shift, pieces = self.model.reader, self.model.frame_shift, list[Piece]()
        audio = audio or stream_audio(heard.tape.source, WINDOW, Path(gettempdir()))
        spectrogram, heard.seconds = reader.read(noted(audio), own[0].channel)
        for utterance in own:
            try:
                times = Cut("", "the recording", utterance.times).within(heard.seconds)
                first, last = (round(time / shift) for time in times)
                found = self._speech(spectrogram, first, last)
            except BadUtterance as error:
                heard.failures[utterance] = str(error)
                continue
            if not found and not utterance.times:
                heard.warnings.append(f"{heard.tape.name(utterance)}: {NO_SPEECH}")
            pieces += (Piece(heard, utterance, s.x, s.frames, shift, s.loud) for s in found)
        return pieces

    def _speech(self, spectrogram: Spectrogram, first: int, last: int) -> list[Speech]:
        if self.cuts_speech:
            return self.model.reader.pieces(spectrogram, first, last, lambda: self.model.detector)
        if not (found := self.model.reader.speech(spectrogram, first, last)):
            raise BadUtterance(NO_SPEECH)
        return [found]


def count_frames(pieces: Iterable[Piece]) -> int:
    return sum(len(piece.x) for piece in pieces)


def _blocks(recordings: Iterable[Loaded]) -> Iterator[list[Loaded]]:
    """Consecutive recordings of one speaker. A long run is split, with no short remainder."""
    block, speakers, ends = list[Loaded](), set[str](), [0]
    for loaded in recordings:
        own = {utterance.speaker for utterance in loaded[0].tape.utterances}
        if block and not own & speakers:
            yield block
            block, speakers, ends = [], set(), [0]
        block.append(loaded)
        speakers |= own
        ends.append(ends[-1] + count_frames(loaded[1]))
        if ends[-1] > 1.5 * SESSION:
            cut = int(np.searchsorted(ends, 0.75 * SESSION))
            yield block[:cut]
            block, ends = block[cut:], [end - ends[cut] for end in ends[cut:]]
    yield block


def _sessions(block: list[Loaded]) -> Iterator[Session]:
    by_speaker: dict[str, list[Piece]] = {}
    for piece in (piece for _, pieces in block for piece in pieces):
        by_speaker.setdefault(piece.utterance.speaker, []).append(piece)
    for pieces in by_speaker.values():
        ends = np.cumsum([len(piece.x) for piece in pieces])
        parts = (ends - 1) * -(-ends[-1] // SESSION) // ends[-1]
        for part in dict.fromkeys(parts.tolist()):
            yield [pieces[index] for index in np.flatnonzero(parts == part)]


def _normalise(session: Session, model: Model) -> None:
    """Give each piece the model's features. Stored features get Kaldi's plain mean."""
    with about(f"{model.folder}, for {session[0].heard.tape.name(session[0].utterance)}"):
        louds = [piece.loud for piece in session if piece.loud is not None]
        if louds and model.cmvn.norm_means and model.mean_estimator:
            scaling = model.mean_estimator.normaliser([piece.x for piece in session], louds)
        else:
            scaling = normaliser(np.sum([cmvn_stats(p.x) for p in session], axis=0), model.cmvn)
        for piece in session:
            x = _core.normalise(piece.x, *scaling) if model.cmvn.norm_means else piece.x
            piece.x = model.project(x)


def _settle(heard: Heard, pieces: list[Piece]) -> Heard:
    """An utterance is its pieces together. It fails only if they all do."""
    parts: dict[Utterance, list[Piece]] = {each: [] for each in heard.tape.utterances}
    for piece in pieces:
        parts[piece.utterance].append(piece)
    for utterance, own in parts.items():
        results, failed = [p.result for p in own if p.result], [p for p in own if p.failure]
        if failed and not results:
            heard.failures[utterance] = failed[0].failure
        elif utterance not in heard.failures:
            name, words = heard.tape.name(utterance), [w for each in results for w in each.words]
            heard.warnings += (
                f"{name}: the speech at {p.start:g} s is lost: {p.failure}" for p in failed
            )
            heard.transcripts[utterance] = results[0] if len(results) == 1 else Transcript(words)
    return heard


def hear(recordings: Iterable[Loaded], model: Model, task: Task) -> Iterator[Heard]:
    """In order. A few sessions are worked on at a time, so no result depends on the threads."""
    width = min(num_threads(), 8)
    for blocks in batches(
        _blocks(recordings), lambda b: sum(count_frames(p) for _, p in b), width * SESSION
    ):
        for sessions in batches(
            (s for b in blocks for s in _sessions(b)), count_frames, width * SESSION
        ):
            list(stream(lambda session: _normalise(session, model), sessions))
            task.run(sessions)
            for piece in (piece for session in sessions for piece in session):
                piece.x = piece.x[:0].copy()
        yield from (_settle(*loaded) for block in blocks for loaded in block)
