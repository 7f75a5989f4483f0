"""Decoding in passes: a quick one, fMLLR, a wide one, MLLR, a larger n-gram, and consensus."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import numpy as np

from kaldiext import _core
from kaldiext.adaptation.unsupervised import MIN_FRAMES, Adapter, SpeakerAdaptation, adaptable
from kaldiext.base import Array, KaldiError, log
from kaldiext.criteria.lattices import NO_REFERENCE, compile_one, rescore_batch
from kaldiext.experiment.graphs import open_graph, write_graph
from kaldiext.experiment.lang import Lang
from kaldiext.experiment.workspace import require_files
from kaldiext.recognition.models import ML_LM_WEIGHT, Model, ModelOptions, lazy
from kaldiext.recognition.results import Span, Transcript
from kaldiext.recognition.sessions import Piece, Session, count_frames
from kaldiext.runtime.options import POSITIVE, ignore
from kaldiext.runtime.parallel import batches, each
from kaldiext.scoring.confusion import decode_words
from kaldiext.scoring.hypotheses import timed_lattice
from kaldiext.search.decoding import Search, SearchOptions, scored, usual_beams
from kaldiext.search.graphs import read_fst
from kaldiext.training.system import System

_QUICK = SearchOptions(
    acoustic_scale=1 / 12, beam=10.0, max_active=2000, lattice_beam=6.0, allow_partial=True
)
_BATCH = 16384  # Frames whose lattices are scored together.
_CLASSES, _CLASS_FRAMES, _SILENCE_WEIGHT, _SUPERVISION_SCALE, _ITERATIONS = 8, 1000.0, 0.01, 0.05, 3


@dataclass(frozen=True, kw_only=True)
class RecognizerOptions(ModelOptions):
    lm_weight: Annotated[
        float | None, "of the language model against the sounds; by default the model's", POSITIVE
    ] = None
    word_penalty: Annotated[
        float | None, "the cost of each word: more gives fewer; by default the model's"
    ] = None
    beam: Annotated[float | None, "of the wide pass; 13, or 15 with fMPE", POSITIVE] = None
    graph: Annotated[str, "for a Kaldi experiment: its graph folder, if that is not graph/"] = ""


@dataclass(eq=False)
class _Speaker:
    """A session, on its way through the passes."""

    pieces: Session
    system: System  #: For the next pass.
    lattices: dict[Piece, _core.Lattice] = field(default_factory=dict)
    adapted: SpeakerAdaptation = field(default_factory=SpeakerAdaptation)

    def batches(
        self, transitions: _core.TransitionModel
    ) -> Iterator[tuple[Array, _core.LatticeBatch]]:
        decoded = (piece for piece in self.pieces if piece in self.lattices)
        for pieces in batches(decoded, lambda piece: len(piece.x), _BATCH):
            compiler = _core.BatchCompiler(transitions, None)
            for piece in pieces:
                compiler.add(self.lattices[piece], NO_REFERENCE, NO_REFERENCE, len(piece.x))
            yield np.concatenate([piece.x for piece in pieces]), compiler.finish()


def _open_graph(model: Model, options: RecognizerOptions, scratch: Path) -> tuple[Path, Path]:
    """The folders of the graph and of its language models.

    The G.fst of --lang gives an experiment a graph for this run alone.
    """
    if model.packed:
        ignore(options, f"{model.folder} has its own", "graph")
    elif options.graph:
        ignore(options, "--graph is given", "lang")
        return Path(options.graph), Path(options.graph)
    elif options.lang:
        require_files(Path(options.lang, "G.fst"))
        (graph := scratch / "graph").mkdir()
        lang, _ = model.open_lang(Path(options.lang))
        write_graph(graph, lang, model.folder / "tree", model.transitions, scratch, log.warning)
        return graph, Path(options.lang)
    if not (found := model.graph_folder()):
        raise KaldiError(f"{model.folder}: it has no graph; give --graph, or a --lang with G.fst")
    return found, found


class Transcriber:
    """Threads may share it."""

    cuts_speech = True

    def __init__(self, model: Model, options: RecognizerOptions) -> None:
        self._model, self._adapts, settings = model, options.adapt, model.settings
        self._penalty = (
            settings.word_penalty if options.word_penalty is None else options.word_penalty
        )
        self._system = model.final if options.adapt else model.unadapted
        with TemporaryDirectory() as scratch:
            folder, lms = _open_graph(model, options, Path(scratch))
            graph = open_graph(folder, model.transitions, model.folder / "final.mdl")
            lang, self._words = model.open_lang(folder)
            self._lexicon = lang.lexicon()
        self._quick = Search(graph, _QUICK)
        self._wide: dict[System, Search] = {}
        self._weights: dict[System, float] = {}
        for system in (self._system, model.unadapted):
            # The model's weight is its fMPE system's, and far too high for the ML one under that.
            under = model.has_transform and not system.transform
            weight = ML_LM_WEIGHT if under else settings.lm_weight
            beams = usual_beams(weight if system.transform else None)
            beams["beam"] = options.beam or beams["beam"]
            self._wide[system] = Search(graph, replace(_QUICK, **beams))
            self._weights[system] = options.lm_weight or weight
        self._lang: Lang = lang
        self._lms: list[tuple[_core.WordModel, int]] = []
        if (lms / "G.carpa").exists():
            self._lms = [
                (_core.grammar_model(read_fst(lms / "G.fst"), False), -1),
                (_core.read_const_arpa(lms / "G.carpa"), 1),
            ]

    def _adapter(self, system: System, first: System, fmllr: bool, mllr: bool) -> Adapter:
        gmm, tree, second = adaptable(system.gmm, system.dim, _CLASSES if mllr else 0)
        weights = self._lang.id_weights(self._model.transitions, _SILENCE_WEIGHT)
        rules = True, _SUPERVISION_SCALE, False, _ITERATIONS, _CLASS_FRAMES
        return Adapter(
            gmm, gmm if second else first.gmm, tree, weights, fmllr, mllr, *rules, second
        )

    @lazy
    def _before(self) -> Adapter | None:
        """Adapts the features, before the wide pass."""
        system = self._model.adaptive if self._adapts else None
        return self._adapter(system, self._model.unadapted, True, False) if system else None

    @lazy
    def _after(self) -> Adapter:
        """Adapts the final model, on the wide pass's lattices."""
        return self._adapter(self._system, self._system, not self._before, True)

    def _adapt(self, adapter: Adapter, speaker: _Speaker) -> None:
        compiled = list(speaker.batches(self._model.transitions))
        speaker.adapted = adapter.estimate(lambda: compiled)
        for piece in speaker.pieces:
            piece.x = adapter.apply(speaker.adapted, piece.x)

    def _rescore(self, speaker: _Speaker) -> None:
        """With the speaker's own model, which is too large to keep for every speaker."""
        self._adapt(self._after, speaker)
        gmm = self._after.model(speaker.adapted)
        for piece, lattice in speaker.lattices.items():
            batch = compile_one(self._model.transitions, lattice, num_frames=len(piece.x))
            rescore_batch(batch, [lattice], gmm, piece.x)

    def _finish(self, speaker: _Speaker, piece: Piece) -> None:
        model, lattice = self._model, speaker.lattices.pop(piece)
        for language_model, sign in self._lms:
            lattice = language_model.rescore(lattice, sign)
        timed = timed_lattice(lattice, model.transitions, self._lexicon, piece.warn)
        words = decode_words([(timed.penalised(self._penalty), 1.0)], self._weights[speaker.system])
        spelled, spans = self._words.spell([word.word for word in words]), []
        for text, (_, *frames, confidence) in zip(spelled, words, strict=True):
            start, end = (round(time, 3) for time in piece.times(*frames))
            spans.append(Span(text, start, end, round(confidence, 3)))
        piece.result = Transcript(spans)

    def run(self, sessions: list[Session]) -> None:
        """A speaker with too little speech for a transform is better served by the first model."""
        first, everyone = self._model.unadapted, [_Speaker(each, self._system) for each in sessions]
        speakers = {piece: speaker for speaker in everyone for piece in speaker.pieces}
        enough = [s for s in everyone if self._adapts and count_frames(s.pieces) >= MIN_FRAMES]
        enough.sort(key=lambda speaker: count_frames(speaker.pieces), reverse=True)

        def decode(searches: Mapping[System, Search], whom: list[_Speaker]) -> None:
            def one(piece: Piece) -> None:
                lattices, system = speakers[piece].lattices, speakers[piece].system
                piece.x = system.transform.apply(piece.x) if system.transform else piece.x
                decoded = searches[system].run(scored(system.gmm, piece.x))
                lattices[piece] = decoded.lattice
                for trouble in searches[system].troubles(decoded) if searches is self._wide else ():
                    piece.warn(trouble)

            pieces = sorted((p for s in whom for p in s.pieces), key=lambda piece: -len(piece.x))
            each(lambda piece: piece.attempt(one), pieces)

        if before := self._before:
            for speaker in everyone:
                speaker.system = first
            decode({first: self._quick}, enough)
            each(lambda speaker: self._adapt(before, speaker), enough)
            for speaker in enough:
                speaker.system = first if speaker.adapted.features is None else self._system
                speaker.lattices = {}
            for piece in speakers:
                piece.failure = ""  # The wide pass may yet find a path.
        decode(self._wide, everyone)
        each(self._rescore, [speaker for speaker in enough if speaker.system is self._system])
        each(lambda piece: piece.attempt(lambda _: self._finish(speakers[piece], piece)), speakers)
