"""Running passes on recordings: from audio to speakers' batches, and from those to results."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from tempfile import gettempdir
from typing import ClassVar, NamedTuple

import numpy as np

from kaldiext import _core
from kaldiext.adaptation.cepstral_mean import MOST_SAMPLED, MeanEstimator
from kaldiext.base import Array, BadUtterance, Deferred, KaldiError, about, log
from kaldiext.experiment.data.audio import Cut
from kaldiext.features.channels import ChannelLevels
from kaldiext.features.cmvn import Scaling
from kaldiext.features.front_end import StreamingExtractor
from kaldiext.features.levelling import NO_SPEECH, Spectrogram, Speech
from kaldiext.features.pipeline import check_values
from kaldiext.io.audio import Audio
from kaldiext.io.audio_decoding import MIXED
from kaldiext.io.audio_streams import WINDOW, stream_audio
from kaldiext.io.tables import Index
from kaldiext.recognition.batch import Segment, SpeakerBatch, Timing
from kaldiext.recognition.passes import RecognitionPass, run_passes
from kaldiext.recognition.results import RecordingResult, Transcript
from kaldiext.recognition.waves import WaveReader
from kaldiext.runtime.parallel import stream
from kaldiext.search.matching import NumberedText
from kaldiext.search.speech import SpeechDetector
from kaldiext.system.model import TrainedModel
from kaldiext.transcripts.recordings import Recording, Utterance

MOST_FRAMES = 90_000  # In a batch. More would adapt no better, and would take more memory.
_LONG = 3600  # Seconds. The memory that such a recording frees is worth giving back.


class Piece(NamedTuple):
    """The front end's frames for an utterance, or for part of a long one, before CMVN."""

    utterance: Utterance
    x: Array
    timing: Timing
    text: NumberedText | None = None  #: These two are for aligning, and go into its segment.
    fine: Callable[[], tuple[Array, Timing]] | None = None
    #: Gives a CMVN of its own, if its speaker may not be the rest's.
    scaling: Callable[[], Scaling] | None = None


class LoadedRecording(NamedTuple):
    """A recording that has been read. So far, its result has only the faults of reading it."""

    result: RecordingResult
    pieces: list[Piece]


def _speaker_runs(recordings: Iterable[LoadedRecording]) -> Iterator[list[LoadedRecording]]:
    """Group consecutive recordings that share a speaker. A long run is split evenly."""
    run, speakers, ends = list[LoadedRecording](), set[str](), [0]
    for loaded in recordings:
        own = {utterance.speaker for utterance in loaded.result.recording.utterances}
        if run and not own & speakers:
            yield run
            run, speakers, ends = [], set(), [0]
        run.append(loaded)
        speakers |= own
        ends.append(ends[-1] + sum(len(piece.x) for piece in loaded.pieces))
        if ends[-1] > 1.5 * MOST_FRAMES:
            cut = int(np.searchsorted(ends, 0.75 * MOST_FRAMES))
            yield run[:cut]
            run, ends = run[cut:], [end - ends[cut] for end in ends[cut:]]
    yield run


def _by_speaker(run: list[LoadedRecording], most: int) -> Iterator[list[Piece]]:
    """Group the pieces by speaker, in equal parts of at most about `most` frames."""
    by_speaker: dict[str, list[Piece]] = {}
    for piece in (piece for loaded in run for piece in loaded.pieces):
        by_speaker.setdefault(piece.utterance.speaker, []).append(piece)
    for pieces in by_speaker.values():
        ends = np.cumsum([len(piece.x) for piece in pieces])
        parts = (ends - 1) * -(-ends[-1] // most) // ends[-1]
        for part in dict.fromkeys(parts.tolist()):
            yield [pieces[index] for index in np.flatnonzero(parts == part)]


class AudioPipeline:
    """Reads recordings, puts each speaker's speech through a list of passes, and gives results.

    A long utterance is cut into pieces at its pauses. Threads may share it.
    """

    batch_share: ClassVar[float] = 1.0  #: Of MOST_FRAMES, that a batch may have.

    def __init__(self, model: TrainedModel, passes: Sequence[RecognitionPass]) -> None:
        self._model, self._passes = model, passes
        self._reader = Deferred(
            lambda: WaveReader(model.front_end(), model.pipeline().cmvn.norm_means)
        )
        self._detector = Deferred(SpeechDetector, model.speech_gmm, model.front_end, model.pipeline)
        self._means = Deferred(_mean_estimator, model)

    def read(self, recording: Recording, audio: Iterable[Audio] | None = None) -> LoadedRecording:
        """Compute the frames of a recording's speech. `audio` stands in for its file."""
        result, pieces = RecordingResult(recording), list[Piece]()
        for channel in dict.fromkeys(each.channel for each in recording.utterances):
            own = [each for each in recording.utterances if each.channel == channel]
            try:
                pieces += self._read_channel(result, own, audio)
            except BadUtterance as error:
                reason = str(error).removeprefix(f"{recording.source}: ")
                result.failures |= dict.fromkeys(own, reason)
        return LoadedRecording(result, pieces)

    def read_stored(self, table: Index, shift: float, recording: Recording) -> LoadedRecording:
        """Read an utterance of a data folder that has no audio, but features `shift` s apart."""
        result, (utterance,) = RecordingResult(recording), recording.utterances
        try:
            check_values(x := table.find(recording.key))
        except BadUtterance as error:
            result.failures[utterance] = str(error)
            return LoadedRecording(result, [])
        result.seconds = len(x) * shift
        timing = Timing(np.arange(len(x), dtype=np.int32), shift)
        return LoadedRecording(result, [Piece(utterance, x, timing)])

    def _speech(self, spectrogram: Spectrogram, first: int, last: int) -> list[Speech]:
        """Return an utterance's speech, given its frames, in the pieces that are to be searched."""
        return self._reader().pieces(spectrogram, first, last, self._detector)

    def _read_channel(
        self, result: RecordingResult, own: list[Utterance], audio: Iterable[Audio] | None,
        other: StreamingExtractor | None = None,
    ) -> Iterator[Piece]:  # fmt: skip
        """Yield the pieces of one channel's utterances. `other` is given its samples too."""
        front_end, levels = self._model.front_end(), ChannelLevels()

        def noted(windows: Iterable[Audio]) -> Iterator[Audio]:
            for window in windows:
                result.warnings += {window.warning} - {"", *result.warnings}
                if own[0].channel is None and front_end.channel < 0:
                    levels.add(window)
                yield window
            if levels.differ():
                result.warnings.append(f"{result.recording.source}: {MIXED}")

        shift, offset = front_end.shift, front_end.offset
        audio = audio or stream_audio(result.recording.source, WINDOW, Path(gettempdir()))
        spectrogram, result.seconds = self._reader().read(noted(audio), own[0].channel, other)
        for utterance in own:
            try:
                times = Cut("", "the recording", utterance.times).within(result.seconds)
                first, last = (max(round((time - offset) / shift), 0) for time in times)
                found = self._speech(spectrogram, first, last)
            except BadUtterance as error:
                result.failures[utterance] = str(error)
                continue
            if not found and not utterance.times:
                result.warnings.append(f"{result.recording.name(utterance)}: {NO_SPEECH}")
            for x, frames, loud, _, held in found:
                yield Piece(utterance, x, Timing(frames, shift, offset + front_end.lag, loud, held))

    def _scaling(self, pieces: Sequence[Piece], most: int = MOST_SAMPLED) -> Scaling:
        """Return one speaker's CMVN. Stored features, which have no audio, get their plain mean."""
        xs, pipeline = [piece.x for piece in pieces], self._model.pipeline()
        louds = [piece.timing.loud for piece in pieces if piece.timing.loud is not None]
        means = self._means() if any(map(np.any, louds)) and pipeline.cmvn.norm_means else None
        return means.scaling_of(xs, louds, most) if means else pipeline.scaling_of(xs)

    def _batch(self, named: tuple[str, list[Piece]]) -> SpeakerBatch:
        """Return a batch of one speaker's pieces, after CMVN and the projection."""
        (name, pieces), model, segments = named, self._model, []
        with about(f"{model.folder}, for {name}"):
            shared = Deferred(self._scaling, pieces)
            for utterance, x, timing, text, fine, scaling in pieces:
                y = model.pipeline().apply(x, (scaling or shared)())
                model.systems.unadapted().check_dim(y)
                read = partial(np.asarray, y)  # These features are in memory already.
                segments.append(Segment(utterance.key, read, "", len(y), timing, None, text, fine))
        return SpeakerBatch(pieces[0].utterance.speaker, segments, model.systems)

    def _join(self, result: RecordingResult, utterance: Utterance, own: list[Segment]) -> None:
        """Put what an utterance's segments found in the result. It fails only if they all do."""
        name, results = result.recording.name(utterance), [s.result for s in own if s.result]
        for segment in own:
            start = segment.timing.times(0, 1)[0] if segment.timing else 0
            result.warnings += (f"{name}, from {start:g} s: {text}" for text in segment.warnings)
            if segment.failure and results:
                result.warnings.append(
                    f"{name}: the speech at {start:g} s is lost: {segment.failure}"
                )
        if own and not results:
            result.failures[utterance] = own[0].failure
        else:
            end = result.extent(utterance)[1]
            words = (word for each in results for word in each.words)
            within = [w._replace(start=min(w.start, end), end=min(w.end, end)) for w in words]
            result.transcripts[utterance] = Transcript(within)

    def run(self, recordings: Iterable[LoadedRecording]) -> Iterator[RecordingResult]:
        """Yield each recording's result, in order. A speaker's recordings must come together."""
        waiting: deque[LoadedRecording] = deque()
        done: dict[Timing | None, Segment] = {}

        def speakers() -> Iterator[tuple[str, list[Piece]]]:
            for run in _speaker_runs(recordings):
                waiting.extend(run)
                owners = {p.timing: each.result.recording for each in run for p in each.pieces}
                for pieces in _by_speaker(run, round(self.batch_share * MOST_FRAMES)):
                    yield owners[pieces[0].timing].name(pieces[0].utterance), pieces

        def finished() -> Iterator[RecordingResult]:
            while waiting and all(piece.timing in done for piece in waiting[0].pieces):
                result, pieces = waiting.popleft()
                parts = {each: list[Segment]() for each in result.recording.utterances}
                for piece in pieces:
                    parts[piece.utterance].append(done.pop(piece.timing))
                pieces.clear()  # A long recording's frames take much memory.
                if result.seconds > _LONG:
                    _core.return_freed_memory()
                for utterance in (each for each in parts if each not in result.failures):
                    self._join(result, utterance, parts[utterance])
                yield result

        for batch in run_passes(self._passes, stream(self._batch, speakers())):
            # Only the outcome waits for the rest of a long recording, and not its features.
            done |= {s.timing: s.outcome() for s in batch.segments}
            yield from finished()
        yield from finished()


def speech_gmm_fault(model: TrainedModel) -> str:
    """Return why an experiment gives no GMMs for speech and silence, or "" if it does."""
    try:
        if model.speech_gmm().dim != model.systems.unadapted().dim:
            return f"{model.folder}: it has no model for features before its network"
    except KaldiError as error:
        return str(error)
    return ""


def _mean_estimator(model: TrainedModel) -> MeanEstimator | None:
    """Return the estimator of speakers' cepstral means. If there can be none, warn."""
    if fault := speech_gmm_fault(model):
        log.warning(f"each speaker's mean is a plain one, which pauses can move: {fault}")
        return None
    return MeanEstimator(model.speech_gmm(), model.pipeline(), model.front_end().shift)
