"""The passes of `transcribe`: a quick search, fMLLR, a wide one, MLLR, rescoring and consensus."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Annotated

from kaldiext.adaptation.unsupervised import AdaptationSettings
from kaldiext.base import KaldiError
from kaldiext.experiment.grammars import LmOptions
from kaldiext.experiment.new_graphs import with_new_graph
from kaldiext.experiment.package import ModelOptions, has_manifest
from kaldiext.recognition.adapting import AdaptFinal, Fmllr, gender_passes
from kaldiext.recognition.audio import AudioPipeline
from kaldiext.recognition.batch import Segment, SpeakerBatch
from kaldiext.recognition.passes import (
    RecognitionPass,
    SegmentPass,
    has_enough_speech,
    has_fmllr,
)
from kaldiext.recognition.results import Span, Transcript
from kaldiext.recognition.searching import Decode, RescoreAcoustics, RescoreLm
from kaldiext.runtime.options import POSITIVE, ignore
from kaldiext.scoring.confusion import decode_words
from kaldiext.scoring.hypotheses import timed_lattice
from kaldiext.search.decoding import SearchOptions, decoding_options
from kaldiext.system.model import Role, TrainedModel

_QUICK = SearchOptions(
    acoustic_scale=1 / 12, beam=10.0, max_active=2000, lattice_beam=6.0, allow_partial=True
)
_MLLR_CLASSES = 8


@dataclass(frozen=True, kw_only=True)
class RecognizerOptions(LmOptions, ModelOptions):
    """The options of Recognizer, which `transcribe` has too."""

    lm_weight: Annotated[
        float | None, "of the language model against the sounds; by default the model's", POSITIVE
    ] = None
    word_penalty: Annotated[
        float | None, "the cost of each word: more gives fewer; by default the model's"
    ] = None
    beam: Annotated[float | None, "of the wide pass; 13, or 15 with fMPE", POSITIVE] = None
    graph: Annotated[str, "for a Kaldi experiment: its graph folder, if that is not graph/"] = ""


@dataclass(eq=False)
class Consensus(SegmentPass):
    """Turns each lattice into words, with times and confidences, by a confusion network."""

    lm_weight: float | None = None  #: By default the model's, for the system that searched.
    word_penalty: float | None = None

    def __post_init__(self) -> None:
        lang = self.model.graph_lang()
        self._words, self._lexicon = lang.words, lang.lexicon()

    def apply(self, batch: SpeakerBatch, segment: Segment) -> Segment:
        assert segment.lattice and segment.timing
        model, warnings, spans = self.model, [*segment.warnings], []
        weight = self.lm_weight or model.defaults.lm_weight(batch.system)
        penalty = model.defaults.word_penalty if self.word_penalty is None else self.word_penalty
        timed = timed_lattice(segment.lattice, model.transitions(), self._lexicon, warnings.append)
        words = decode_words([(timed.penalised(penalty), 1.0)], weight)
        spelled = self._words.spell([word.word for word in words])
        for text, (_, *frames, confidence) in zip(spelled, words, strict=True):
            start, end = (round(time, 3) for time in segment.timing.times(*frames))
            spans.append(Span(text, start, end, round(confidence, 3)))
        return replace(segment, result=Transcript(spans), warnings=tuple(warnings))


def _passes(model: TrainedModel, options: RecognizerOptions) -> Iterator[RecognitionPass]:
    """Yield the passes from features to words.

    A speaker with too little speech for a transform is better served by the unadapted system.
    """

    def wide(role: Role, when: Callable[[SpeakerBatch], bool] | None = None) -> Decode:
        system = getattr(model.systems, role)()
        search = decoding_options(model.defaults, system, beam=options.beam)
        return Decode(model, search, role, when=when)

    def can_adapt(batch: SpeakerBatch) -> bool:
        return has_enough_speech(batch) and batch.system is batch.systems.final()

    fmllr_first = options.adapt and model.systems.adaptation() is not None
    if fmllr_first:
        yield Decode(model, _QUICK, "unadapted", when=has_enough_speech)
        yield Fmllr(model, AdaptationSettings(), model.graph_lang, when=has_enough_speech)
        yield wide("final", has_fmllr)
        yield wide("unadapted", lambda batch: not has_fmllr(batch))
    else:
        yield wide("unadapted")
    if options.adapt:
        settings = AdaptationSettings(fmllr=not fmllr_first, classes=_MLLR_CLASSES)
        yield AdaptFinal(model, settings, model.graph_lang, when=can_adapt)
        yield RescoreAcoustics(model, when=can_adapt)
    if model.rescorer():
        yield RescoreLm(model)
    yield Consensus(model, options.lm_weight, options.word_penalty)


def transcriber(
    model: TrainedModel, options: RecognizerOptions, genders: Mapping[str, str] = {}
) -> AudioPipeline:
    """Return the pipeline that transcribes recordings. `genders` are those known, by speaker."""
    if options.lm_files() or options.lexicon:
        if options.graph:
            raise KaldiError(
                "--graph cannot be changed, so it takes no --lexicon, --lm or --lm-text"
            )
        model = with_new_graph(model, options, options)
    elif options.graph and not has_manifest(model.folder):
        ignore(options, "--graph is given", "lang")
    passes = [*gender_passes(model, genders), *_passes(model, options)]
    return AudioPipeline(model, passes)
