"""The passes of `align`: spelling, a first alignment, fMLLR, a second one, and the words' times."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from kaldiext import _core
from kaldiext.adaptation.unsupervised import single_estimate
from kaldiext.base import Array, BadUtterance
from kaldiext.experiment.phone_files import with_places
from kaldiext.models.acoustic import AcousticModel
from kaldiext.recognition.adapting import Fmllr, gender_passes
from kaldiext.recognition.audio import AudioPipeline
from kaldiext.recognition.batch import Segment, SpeakerBatch
from kaldiext.recognition.passes import SegmentPass, has_enough_speech, has_fmllr
from kaldiext.recognition.results import Span, Transcript
from kaldiext.recognition.searching import Align
from kaldiext.search import lexicon
from kaldiext.search.aligning import ViterbiOptions, frame_fits, usual_scales
from kaldiext.system.model import TrainedModel
from kaldiext.transcripts.lexicons import plain_phone
from kaldiext.transcripts.orthography import Orthography, has_letter
from kaldiext.transcripts.spelling import Spelling, Token

_BEAMS = [usual_scales(beam) for beam in (20.0, 100.0, 1000.0)]  # Each is tried in turn.
_MOST_FOR_WIDEST = 12_000  # Frames. The widest beam takes the square of their number in memory.
_CONFIDENCE_SCALE = 0.1


class Spell(SegmentPass):
    """Turns each segment's text into the model's words. A word that it lacks becomes noise."""

    chunk = 16

    def __init__(self, model: TrainedModel) -> None:
        super().__init__(model)
        self._lang, self._words = model.lang(), model.lang().words
        self._unknown, words = self._lang.unknown_word(), list(self._words.vocabulary)
        self._orthography = Orthography.of_words(words) if model.graphemes else None
        self.spelling = Spelling(words, self._orthography)

    def tokens(self, text: str) -> list[Token]:
        """Split a text into words. A model of graphemes knows every word whose letters it has."""
        return [
            Token(word, known or bool(self._letters(word)))
            for word, known in self.spelling.tokens(text)
        ]

    def _letters(self, word: str) -> list[int]:
        """Return the phones that spell a word, if the model has them. ss may stand for sharp s."""
        if self._orthography and has_letter(word):
            for spelled in (word, word.replace("\xdf", "ss")):
                names = with_places(self._orthography.graphemes(spelled))
                if all(phones := [self._lang.phones.get(name, 0) for name in names]):
                    return phones
        return []

    def apply(self, batch: SpeakerBatch, segment: Segment) -> Segment:
        """Number the words. With newly spelled ones, the segment gets a lexicon of its own."""
        if not (tokens := self.tokens(segment.text)):
            raise BadUtterance("its transcript has no words")
        if len(tokens) > segment.num_frames:
            raise BadUtterance(f"its {len(tokens)} words outnumber its frames")
        if all(word in self._words.vocabulary for word, known in tokens if known):
            words = self._words.number((word for word, _ in tokens), self._unknown)
            return replace(segment, tokens=tokens, words=words)
        numbers = {token: number for number, token in enumerate(dict.fromkeys(tokens), 1)}
        noise, pause = [self._lang.phones["spn_S"]], self._lang.phone_list("optional_silence")[0]
        paths = [
            lexicon.Path(number, (known and self._letters(word)) or noise, 1, None)
            for (word, known), number in numbers.items()
        ]
        fst = lexicon.LexiconBuilder(paths, lexicon.Silence(pause, 0.5)).finish()
        compiler = _core.TrainingGraphCompiler(self.model.tree(), self.model.transitions(), fst, [])
        words = np.array([numbers[token] for token in tokens], np.int32)
        return replace(segment, tokens=tokens, words=words, compiler=compiler)


class AlignText(Align):
    """Aligns at wider and wider beams. If they all fail, any earlier alignment stands."""

    chunk = 1

    def path(
        self, segment: Segment, model: AcousticModel, y: Array, options: ViterbiOptions
    ) -> _core.Alignment:
        for wider in _BEAMS if len(y) <= _MOST_FOR_WIDEST else _BEAMS[:-1]:
            with suppress(BadUtterance):
                return super().path(segment, model, y, wider)
        seconds = len(y) * segment.timing.shift if segment.timing else 0
        raise BadUtterance(
            f"its {len(segment.tokens)} words cannot be fitted to its {seconds:.2f} s of sound"
        )

    def begin(self, batch: SpeakerBatch) -> SpeakerBatch:
        return replace(batch, role=self.role)

    def apply(self, batch: SpeakerBatch, segment: Segment) -> Segment:
        new = segment.attempt(partial(super().apply, batch))
        return segment if new.failure and segment.alignment is not None else new


class WordTimes(SegmentPass):
    """Turns each alignment into words and phones, with their times and how well they fit."""

    def __init__(self, model: TrainedModel) -> None:
        super().__init__(model)
        self._lexicon = model.lang().lexicon()
        self._names = {number: plain_phone(name) for name, number in model.lang().phones.items()}

    def apply(self, batch: SpeakerBatch, segment: Segment) -> Segment:
        transitions, ids, timing = self.model.transitions(), segment.alignment, segment.timing
        assert timing and segment.system and segment.y is not None
        assert ids is not None and segment.words is not None
        fits = frame_fits(segment.system.model, segment.y, ids)
        totals = np.append(0, np.cumsum(fits, dtype=float))

        def span(text: str, first: int, last: int) -> Span:
            fit = (totals[last] - totals[first]) / max(last - first, 1)
            confidence = round(float(np.exp(_CONFIDENCE_SCALE * fit)), 3)
            return Span(text, *timing.times(first, last), confidence)

        times = _core.word_times(transitions, self._lexicon, ids, segment.words)[:, 1:].tolist()
        in_word = np.zeros(len(ids), bool)
        for first, last in times:
            in_word[first:last] = True
        # Silence fits any transcript, so it must not count.
        counted = slice(None) if timing.loud is None else in_word | timing.loud
        phones = _core.phone_times(transitions, ids).tolist()
        result = Transcript(
            [span(token.word, *when) for token, when in zip(segment.tokens, times, strict=True)],
            [span(self._names[phone], *when) for phone, *when in phones if in_word[when[0]]],
            round(float(fits[counted].mean(dtype=float)), 3),
        )
        return replace(segment, result=result)


def aligner(spell: Spell, adapts: bool, genders: Mapping[str, str] = {}) -> AudioPipeline:
    """Return the pipeline that aligns recordings with their text, by the model of `spell`."""
    model, options = spell.model, _BEAMS[0]
    model.compiler()  # A tree that does not fit is refused before any audio is read.
    passes = [*gender_passes(model, genders), spell, AlignText(model, options, "unadapted")]
    if adapts:
        passes.append(Fmllr(model, single_estimate(), model.lang, when=has_enough_speech))
        passes.append(AlignText(model, options, "adaptation", when=has_fmllr))
    return AudioPipeline(model, [*passes, WordTimes(model)], cuts_speech=False)
