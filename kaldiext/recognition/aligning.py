"""Aligning transcripts: once as the speaker is, and again after fMLLR."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from kaldiext import _core
from kaldiext.adaptation.estimation import FmllrEstimator
from kaldiext.adaptation.unsupervised import MIN_FRAMES
from kaldiext.base import Array, BadUtterance, Ints
from kaldiext.experiment.graphs import read_tree, training_graphs
from kaldiext.experiment.phone_files import with_places
from kaldiext.features.pipeline import affine
from kaldiext.models.acoustic import AcousticModel, diagonal
from kaldiext.recognition.lexicons import plain_phone
from kaldiext.recognition.models import Model, lazy
from kaldiext.recognition.orthography import Orthography, has_letter
from kaldiext.recognition.results import Span, Transcript
from kaldiext.recognition.sessions import Piece, Session
from kaldiext.recognition.spelling import Spelling, Token
from kaldiext.runtime.parallel import check_cancelled, each
from kaldiext.search import lexicon
from kaldiext.search.alignment import align_in, search_graph, usual_scales
from kaldiext.search.decoding import in_blocks, scored
from kaldiext.training.system import System

_BEAMS = (20.0, 100.0, 1000.0)  # Each is tried in turn.
_MOST_FOR_WIDEST = 12_000  # Frames. The widest beam takes the square of their number in memory.
_BLOCK = 16384  # Frames whose statistics are gathered together.
_CONFIDENCE_SCALE = 0.1


def frame_fits(model: AcousticModel, y: Array, ids: Ints) -> Array:
    """How far each frame's log-likelihood under its aligned pdf is below that under the best pdf.

    Unlike the likelihood itself, that hardly depends on the speaker or the microphone.
    """
    fits = []
    for scores, pdfs in zip(
        scored(model.gmm, y), in_blocks(model.transitions.pdfs[ids]), strict=True
    ):
        check_cancelled()
        fits.append(scores[np.arange(len(scores)), pdfs] - scores.max(axis=1))
    return np.concatenate(fits)


@dataclass(eq=False)
class _Path:
    """One piece's words, and where they have been placed so far."""

    seconds: float
    tokens: list[Token]
    words: Ints
    compiler: _core.TrainingGraphCompiler
    system: System
    y: Array
    ids: Ints


class TranscriptAligner:
    """Threads may share it."""

    cuts_speech = False

    def __init__(self, model: Model, adapts: bool) -> None:
        self._model, self._adapts = model, adapts
        self._lang, self._words = model.open_lang(model.lang_folder())
        self._unknown, self._lexicon = self._lang.unknown_word(), self._lang.lexicon()
        words = list(self._words.vocabulary)
        self._orthography = Orthography.of_words(words) if model.settings.graphemes else None
        self._spelling = Spelling(words, self._orthography)
        self._names = {number: plain_phone(name) for name, number in self._lang.phones.items()}
        self._compiler = training_graphs(
            self._lang.folder, model.folder / "tree", model.transitions
        )

    def tokens(self, text: str) -> list[Token]:
        """A model of graphemes knows every word whose letters it has."""
        return [
            Token(word, known or bool(self._letters(word)))
            for word, known in self._spelling.tokens(text)
        ]

    def coverage(self, text: str) -> float:
        return self._spelling.coverage(text)

    def _letters(self, word: str) -> list[int]:
        """Return the phones that spell a word, if the model has them. ss may stand for sharp s."""
        if self._orthography and has_letter(word):
            for spelled in (word, word.replace("\xdf", "ss")):
                names = with_places(self._orthography.graphemes(spelled))
                if all(phones := [self._lang.phones.get(name, 0) for name in names]):
                    return phones
        return []

    @lazy
    def _tree(self) -> _core.Tree:
        return read_tree(self._model.folder / "tree", self._model.transitions)

    def _numbered(self, tokens: list[Token]) -> tuple[Ints, _core.TrainingGraphCompiler]:
        """With newly spelled words, the transcript gets a small lexicon of its own."""
        if all(word in self._words.vocabulary for word, known in tokens if known):
            return self._words.number((word for word, _ in tokens), self._unknown), self._compiler
        numbers = {token: number for number, token in enumerate(dict.fromkeys(tokens), 1)}
        noise, pause = [self._lang.phones["spn_S"]], self._lang.phone_list("optional_silence")[0]
        paths = [
            lexicon.Path(number, (known and self._letters(word)) or noise, 1, None)
            for (word, known), number in numbers.items()
        ]
        fst = lexicon.LexiconBuilder(paths, lexicon.Silence(pause, 0.5)).finish()
        compiler = _core.TrainingGraphCompiler(self._tree, self._model.transitions, fst, [])
        return np.array([numbers[token] for token in tokens], np.int32), compiler

    def _align(self, path: _Path, system: System, x: Array) -> None:
        y = system.transform.apply(x) if system.transform else x
        for beam in _BEAMS if len(x) <= _MOST_FOR_WIDEST else _BEAMS[:-1]:
            options = usual_scales(beam)
            graph = search_graph(path.compiler, path.words, system.model.transitions)
            with suppress(BadUtterance):
                path.ids = align_in(graph, system.model, y, options).ids
                path.system, path.y = system, y
                return
        raise BadUtterance(
            f"its {len(path.words)} words cannot be fitted to its {path.seconds:.2f} s of sound"
        )

    def _begin(self, piece: Piece) -> _Path:
        if not (tokens := self.tokens(piece.utterance.text)):
            raise BadUtterance("its transcript has no words")
        if len(tokens) > len(piece.x):
            raise BadUtterance(f"its {len(tokens)} words outnumber its frames")
        system = self._model.unadapted
        seconds, unaligned = len(piece.x) * piece.frame_shift, np.zeros(0, np.int32)
        path = _Path(seconds, tokens, *self._numbered(tokens), system, piece.x, unaligned)
        self._align(path, system, piece.x)
        return path

    def _transform(self, paths: list[_Path]) -> Array | None:
        """For a speaker who has enough speech."""
        model = self._model
        weights = self._lang.id_weights(model.transitions, 0)
        if sum(weights[path.ids].sum() for path in paths) < MIN_FRAMES or not model.adaptive:
            return None
        estimator, parts = FmllrEstimator(diagonal(model.adaptive.gmm), weights, "full"), []
        x, ids = np.concatenate([p.y for p in paths]), np.concatenate([p.ids for p in paths])
        for first, last in pairwise([*range(0, len(x), _BLOCK), len(x)]):
            own, offsets = ids[first:last], np.arange(last - first + 1, dtype=np.int32)
            pairs = _core.group_pairs(model.transitions, offsets, own)
            judge = diagonal(model.unadapted.gmm)
            parts.append(("", estimator.stats(judge, x[first:last], *pairs, own, 1.0)))
        transforms, too_few = estimator.transforms(parts, {})
        return None if too_few else transforms[""]

    def _result(self, piece: Piece, path: _Path) -> Transcript:
        transitions = self._model.transitions
        fits = frame_fits(path.system.model, path.y, path.ids)
        totals = np.append(0, np.cumsum(fits, dtype=float))

        def span(text: str, first: int, last: int) -> Span:
            fit = (totals[last] - totals[first]) / max(last - first, 1)
            confidence = round(float(np.exp(_CONFIDENCE_SCALE * fit)), 3)
            return Span(text, *piece.times(first, last), confidence)

        times = _core.word_times(transitions, self._lexicon, path.ids, path.words)[:, 1:].tolist()
        in_word = np.zeros(len(path.ids), bool)
        for first, last in times:
            in_word[first:last] = True
        # Silence fits any transcript, so it must not count.
        judged = slice(None) if piece.loud is None else in_word | piece.loud
        phones = _core.phone_times(transitions, path.ids).tolist()
        return Transcript(
            [span(token.word, *when) for token, when in zip(path.tokens, times, strict=True)],
            [span(self._names[phone], *when) for phone, *when in phones if in_word[when[0]]],
            round(float(fits[judged].mean(dtype=float)), 3),
        )

    def run(self, sessions: list[Session]) -> None:
        paths: dict[Piece, _Path] = {}
        pieces = [piece for session in sessions for piece in session]
        each(
            lambda piece: piece.attempt(lambda _: paths.update({piece: self._begin(piece)})), pieces
        )
        transforms: dict[Piece, Array | None] = {}
        if self._adapts:
            found = each(
                lambda own: self._transform([paths[p] for p in own if p in paths]), sessions
            )
            transforms = {p: each for own, each in zip(sessions, found, strict=True) for p in own}

        def finish(piece: Piece) -> None:
            if (transform := transforms.get(piece)) is not None and (
                system := self._model.adaptive
            ):
                with suppress(BadUtterance):  # The first path then stands.
                    self._align(paths[piece], system, affine(piece.x, transform))
            piece.result = self._result(piece, paths[piece])

        each(lambda piece: piece.attempt(finish), pieces)
