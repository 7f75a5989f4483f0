"""The pipeline of `align`, which divides long utterances into passages and joins them again."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Literal

import numpy as np

from kaldiext.adaptation.unsupervised import single_estimate
from kaldiext.base import Array, BadUtterance, Deferred
from kaldiext.features.cmvn import Scaling
from kaldiext.features.fine import FineCepstra
from kaldiext.features.front_end import StreamingExtractor
from kaldiext.features.levelling import NO_SPEECH, Spectrogram, Speech
from kaldiext.io.audio import Audio
from kaldiext.io.spool import Spool
from kaldiext.io.tables import Index
from kaldiext.recognition.adapting import Fmllr, gender_passes
from kaldiext.recognition.alignment.aligned_text import AlignedText
from kaldiext.recognition.alignment.passes import (
    FitBackground,
    MatchText,
    RefineBoundaries,
    ScorePhones,
    background_of,
)
from kaldiext.recognition.alignment.speller import Speller
from kaldiext.recognition.audio import AudioPipeline, LoadedRecording, Piece, speech_gmm_fault
from kaldiext.recognition.batch import Segment, TimedPhones, Timing
from kaldiext.recognition.passes import has_enough_speech
from kaldiext.recognition.results import RecordingResult, Span, Transcript
from kaldiext.runtime.options import BARE, Options
from kaldiext.search.anchors import Divider
from kaldiext.search.matching import BackgroundScores, TextMatcher
from kaldiext.transcripts.lexicons import plain_phone
from kaldiext.transcripts.recordings import Recording, Utterance
from kaldiext.transcripts.sentences import SplitText

# Speakers may take turns, so a passage of so many seconds is normalised alone, on so many frames.
_LEAST_ALONE, _CMVN_SAMPLE = 5.0, 500
Labels = Literal["lexicon", "written"]


@dataclass(frozen=True, kw_only=True)
class TextOptions(Options):
    """The options of `align` for how a transcript is taken and given back."""

    exact: Annotated[
        bool, "the text is known to match: place every word, however badly it fits", BARE
    ] = False
    labels: Annotated[Labels, "how words are spelled: as in the lexicon, or as in the text"] = (
        "lexicon"
    )


def _fine_part(fine: FineCepstra, bands: Spool, timing: Timing) -> tuple[Array, Timing]:
    """Return the cepstra and the timing of the fine frames that lie within a segment's frames."""
    ends = (np.array(timing.times(0, len(timing.frames))) - fine.offset) / fine.shift
    first, last = max(int(ends[0]), 0), min(int(ends[1]) + 1, len(bands))
    middles = fine.offset + (np.arange(first, last) + 0.5) * fine.shift
    owners = np.floor((middles - timing.offset) / timing.shift + 1e-6)
    rows = first + np.flatnonzero(np.isin(owners.astype(np.int32), timing.frames)).astype(np.int32)
    # A stretch at a time, because hours of silence may lie between.
    stretches = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    own = np.concatenate([bands[each[0] : each[-1] + 1] for each in stretches])
    return fine.cepstra(own), Timing(rows, fine.shift, fine.offset)


class AlignmentPipeline(AudioPipeline):
    """Aligns recordings with their text, by the model of `speller`. Threads may share it."""

    batch_share = 0.4  # Finer boundaries take much memory, and need no more of a speaker.

    def __init__(
        self, speller: Speller, options: TextOptions, adapts: bool, genders: Mapping[str, str] = {}
    ) -> None:
        self._speller, self._options, model = speller, options, speller.model
        model.tree()  # A tree that does not fit is refused before any audio is read.
        self._matcher = matcher = TextMatcher(model.lang(), model.transitions())
        self._names = {number: plain_phone(name) for name, number in model.lang().phones.items()}
        self._fine = Deferred(lambda: FineCepstra.for_rate(model.front_end().sample_frequency))
        self._gmm = None if speech_gmm_fault(model) else model.speech_gmm()
        search = MatchText(model, matcher, self._gmm, options.exact)
        passes = [*gender_passes(model, genders), search]
        if adapts:
            passes.append(Fmllr(model, single_estimate(), model.lang, when=has_enough_speech))
        passes += [FitBackground(model, matcher, self._gmm), search, ScorePhones(model, matcher)]
        super().__init__(model, [*passes, RefineBoundaries(model)])

    def _speech(self, spectrogram: Spectrogram, first: int, last: int) -> list[Speech]:
        if not (whole := self._reader().speech(spectrogram, first, last)):
            raise BadUtterance(NO_SPEECH)
        return [whole]

    def _scaling(self, pieces: Sequence[Piece], most: int = 2 * _CMVN_SAMPLE) -> Scaling:
        return super()._scaling(pieces, most)

    def _own_scaling(self, piece: Piece, anchored: Array | None = None) -> Scaling:
        """Return a piece's CMVN, from its `anchored` frames if those are known."""
        if anchored is not None:
            piece = Piece(piece.utterance, piece.x[anchored], piece.timing.part(anchored))
        return self._scaling([piece], _CMVN_SAMPLE)

    def _divide(self, whole: Piece, split: SplitText) -> Iterator[Piece]:
        """Divide a whole utterance into pieces, each with its own words."""
        model, (utterance, x, timing, *_) = self._model, whole
        text = self._speller.number(split)
        if not len(text):
            raise BadUtterance("its transcript has no words")
        if self._options.exact and len(text) > len(x):
            raise BadUtterance(f"its {len(text)} words outnumber its frames")
        system = model.systems.unadapted()

        def part(rows: slice) -> Piece:
            return Piece(utterance, x[rows], timing.part(rows))

        def frames(rows: slice) -> tuple[Array, BackgroundScores]:
            plain = model.pipeline().apply(x[rows], self._own_scaling(part(rows)))
            system.check_dim(plain)
            y = system.transform.apply(plain) if system.transform else plain
            return y, background_of(self._gmm, system, plain, y)

        divider = Divider(self._matcher, system.model, text, frames, len(x), 1 / timing.shift)
        for words, rows, anchored in divider.divide(self._options.exact):
            piece = part(rows)._replace(text=words)
            is_alone = len(x) > len(piece.x) >= _LEAST_ALONE / timing.shift or words.is_doubtful
            scaling = partial(self._own_scaling, piece, anchored)
            yield piece._replace(scaling=scaling) if is_alone else piece

    def _passages(self, result: RecordingResult, wholes: Iterable[Piece]) -> Iterator[Piece]:
        """Yield the utterances' pieces, and note in `result` those that cannot be divided."""
        for whole in wholes:
            result.texts[whole.utterance] = text = self._speller.split(whole.utterance.text)
            try:
                yield from self._divide(whole, text)
            except BadUtterance as error:
                result.failures[whole.utterance] = str(error)

    def _read_channel(
        self, result: RecordingResult, own: list[Utterance], audio: Iterable[Audio] | None,
        other: StreamingExtractor | None = None,
    ) -> Iterator[Piece]:  # fmt: skip
        fine = self._fine()
        other = StreamingExtractor(fine.bands, fine.hop) if fine else None
        wholes = list(super()._read_channel(result, own, audio, other))
        bands = other and other.finish()
        for piece in self._passages(result, wholes):
            if fine and bands:
                piece = piece._replace(fine=partial(_fine_part, fine, bands, piece.timing))
            yield piece

    def read_stored(self, table: Index, shift: float, recording: Recording) -> LoadedRecording:
        result, wholes = super().read_stored(table, shift, recording)
        return LoadedRecording(result, list(self._passages(result, wholes)))

    def _join(self, result: RecordingResult, utterance: Utterance, own: list[Segment]) -> None:
        if failure := next((segment.failure for segment in own if segment.failure), ""):
            result.failures[utterance] = failure
            return
        text, extent = result.texts[utterance], result.extent(utterance)
        columns = zip(*(segment.phones for segment in own if segment.phones), strict=True)
        aligned = AlignedText(text, TimedPhones(*map(np.concatenate, columns)), extent)
        if aligned.is_of_another_recording():
            words, seconds = len(text.tokens), extent[1] - extent[0]
            result.failures[utterance] = (
                f"its {words} words cannot be fitted to its {seconds:.2f} s of sound, so its "
                "transcript may be of another recording"
            )
            aligned = aligned.unmatched()
        result.sentences[utterance] = sentences = aligned.sentences()
        result.mismatches[utterance] = mismatches = aligned.mismatches()
        result.clips[utterance] = aligned.clips()
        if utterance in result.failures:
            return
        result.transcripts[utterance] = Transcript(
            aligned.words(self._options.labels == "written"),
            aligned.phones(self._names),
            aligned.fit(),
            [Span(each.text, *each.times, each.score) for each in sentences if each.found],
            mismatches,
        )
