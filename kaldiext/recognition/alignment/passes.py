"""The passes of `align`: a first search, fMLLR, a second search, scores and finer boundaries."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, BadUtterance, Deferred, Ints
from kaldiext.features.activity import runs_of
from kaldiext.models.acoustic import AcousticModel
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.mixtures import Mixtures
from kaldiext.recognition.batch import Segment, SpeakerBatch, TimedPhones, Timing
from kaldiext.recognition.passes import SegmentPass, SpeakerPass, has_fmllr
from kaldiext.recognition.results import MISMATCH_FIT
from kaldiext.search.aligning import BestPdfs, align_in, best_loglikes, search_graph, usual_scales
from kaldiext.search.boundaries import OTHER, PAUSE, PhoneChain, refine_boundaries
from kaldiext.search.matching import BackgroundScores, NumberedText, TextMatcher, path_loglikes
from kaldiext.system.model import TrainedModel
from kaldiext.system.system import System
from kaldiext.transcripts.lexicons import plain_phone

_BEAMS = [usual_scales(beam) for beam in (20.0, 100.0, 1000.0)]  # An exact text tries each in turn.
_MOST_FOR_WIDEST = 12_000  # Frames. The widest beam takes the square of their number in memory.
_UNDER_BEST = 7.0  # How far a GMM of all speech usually scores under a frame's best pdf.
# That GMM is for unadapted features. An adapted model is sharper, and gains this much on it.
_ADAPTED_RISE = 1.2
_LEAST_TO_ADAPT = -4.0  # The margin of a word that fMLLR may learn from.
_MOST_HARM = 1.0  # To a segment's mean margin, that its speaker's transform may do.
# A long segment's fit takes every so many frames, because it needs the score of every pdf.
_FIT_STEP, _LEAST_FIT_FRAMES = 5, 100
# Seconds of speech without text that count as a mismatch: in a gap, and within a silence's model.
_LEAST_IN_GAP, _LEAST_IN_PAUSE = 0.2, 1.0


def background_of(
    speech_gmm: DiagGmm | None, system: System, x: Array, y: Array
) -> BackgroundScores:
    """Return the background of features x, which `system` sees as y.

    Without a GMM whose scores compare with the system's, it is taken from the frames' best pdfs.
    """
    if speech_gmm and not system.transform and isinstance(system.gmm, DiagGmm):
        return BackgroundScores(speech_gmm.loglikes(x))
    best = best_loglikes(system.gmm, y)
    return BackgroundScores(np.column_stack([best - 2 * _UNDER_BEST, best - _UNDER_BEST]))


def _view(batch: SpeakerBatch, segment: Segment) -> SpeakerBatch:
    """Return the batch with the system and the transform that are to score a segment."""
    if has_fmllr(batch) and not segment.is_unadapted:
        return replace(batch, role="adaptation")
    return replace(batch, role="unadapted", fmllr=None)


@dataclass(eq=False)
class MatchText(SegmentPass):
    """Finds the runs of each segment's words that were said. With `exact`, that must be all.

    Its second use takes the speaker's fMLLR transform, if there is one.
    """

    matcher: TextMatcher
    speech_gmm: DiagGmm | None
    exact: bool

    def _first_path(
        self, text: NumberedText, model: AcousticModel, y: Array, background: BackgroundScores
    ) -> Ints:
        """Return a quick path to adapt to, with gaps in place of the words that fit very badly."""
        ids, runs, _ = self.matcher.match_quickly(text, model, y, background)
        margins = background.margins(path_loglikes(model, y, ids)) - _LEAST_TO_ADAPT
        totals = np.append(0, np.cumsum(margins))
        times = self.matcher.word_times(text, ids, runs)[:, 1:]
        for first, last in times[totals[times[:, 1]] < totals[times[:, 0]]].tolist():
            ids[first:last] = 0
        return ids

    def _whole_path(
        self, text: NumberedText, model: AcousticModel, y: Array, background: BackgroundScores
    ) -> Ints | None:
        """Return a path through all the words, if a beam finds one."""
        lacks_model = text.unknowns.any() and not self.matcher.has_noise_model
        if (
            lacks_model
            and (ids := self.matcher.match_wholly(text, model, y, background)) is not None
        ):
            return ids
        for options in _BEAMS if len(y) <= _MOST_FOR_WIDEST else _BEAMS[:-1]:
            graph = search_graph(text.compiler, text.words, model.transitions)
            with suppress(BadUtterance):
                return align_in(graph, model, y, options).ids
        return None

    def apply(self, batch: SpeakerBatch, segment: Segment) -> Segment:
        batch = _view(batch, segment)
        text, system, y = segment.text, batch.system, batch.features(segment)
        assert text is not None and segment.timing
        background = segment.background or background_of(self.speech_gmm, system, segment.read(), y)
        if not (self.exact or segment.background):
            ids, runs = self._first_path(text, system.model, y, background), None
        elif not self.exact:
            ids, runs, _ = self.matcher.match(text, system.model, y, background)
        elif (whole := self._whole_path(text, system.model, y, background)) is not None:
            ids, runs = whole, np.array([[0, len(text), 0, len(y)]], np.int32)
        elif segment.alignment is not None:  # The first search's path stands.
            return replace(segment, system=system, y=y)
        else:
            seconds = len(y) * segment.timing.shift
            raise BadUtterance(
                f"its {len(text)} words cannot be fitted to {seconds:.2f} s of sound"
            )
        return replace(segment, system=system, y=y, background=background, alignment=ids, runs=runs)


@dataclass(eq=False)
class FitBackground(SpeakerPass):
    """Sets the background for the second search, by how well the speaker's words fit in the first.

    If the speaker has an fMLLR transform, the background is scored again after it. A segment that
    the transform harms is probably someone else's, and stays unadapted.
    """

    matcher: TextMatcher
    speech_gmm: DiagGmm | None

    def _margins(self, segment: Segment) -> Array:
        ids, y, system = segment.alignment, segment.y, segment.system
        background = segment.background
        if ids is None or y is None or not (system and background):
            return np.zeros(0)
        return background.margins(path_loglikes(system.model, y, ids))[self.matcher.is_phone[ids]]

    def _better(self, batch: SpeakerBatch, segment: Segment) -> tuple[Segment, Array]:
        """Return the segment, adapted unless that fits worse, and its phones' frames' margins."""
        before = self._margins(segment)
        if segment.failure or not has_fmllr(batch):
            return segment, before
        batch = _view(batch, segment)
        y = batch.features(segment)
        scores = background_of(self.speech_gmm, batch.system, y, y).scores + _ADAPTED_RISE
        adapted = replace(segment, system=batch.system, y=y, background=BackgroundScores(scores))
        after = self._margins(adapted)
        if (before - after).sum() > _MOST_HARM * len(before):
            return replace(segment, is_unadapted=True), before
        return adapted, after

    def apply(self, batch: SpeakerBatch) -> SpeakerBatch:
        found, usual = [self._better(batch, segment) for segment in batch.segments], {}
        for kind in {segment.is_unadapted for segment, _ in found}:
            margins = np.concatenate([own for s, own in found if s.is_unadapted == kind])
            usual[kind] = float(margins.sum()) / max(len(margins), 1)
        segments = [
            replace(s, background=s.background and s.background.fitted(usual[s.is_unadapted]))
            for s, _ in found
        ]
        return replace(batch, segments=segments)


@dataclass(eq=False)
class ScorePhones(SegmentPass):
    """Turns each path into phones, pauses and gaps, with their times and how well they fit."""

    matcher: TextMatcher

    def __post_init__(self) -> None:
        self._best: dict[int, Deferred[BestPdfs]] = {}  # By the id of each of the model's GMMs.

    def _fits(self, gmm: Mixtures, y: Array, loglikes: Array) -> Array:
        """Return how far some frames' log-likelihoods are under those of their best pdfs."""
        if not (isinstance(gmm, DiagGmm) and gmm.num_gaussians >= BestPdfs.LEAST_GAUSSIANS):
            return loglikes - best_loglikes(gmm, y)
        best = self._best.setdefault(id(gmm), Deferred(BestPdfs, gmm))
        return np.minimum(loglikes - best().loglikes(y), 0)

    def _divide(self, segment: Segment, speech: Array) -> tuple[Array, Array, Array]:
        """Return each frame's phone and word, as TimedPhones has them, and where phones start."""
        ids, runs, transitions = segment.alignment, segment.runs, self.model.transitions()
        assert ids is not None and runs is not None and segment.text is not None and segment.timing
        words, starts = np.full(len(ids), -1, np.int32), np.zeros(len(ids), bool)
        for word, first, last in self.matcher.word_times(segment.text, ids, runs).tolist():
            words[first:last] = word
        for first, last in runs[:, 2:].tolist():
            starts[first + _core.phone_times(transitions, ids[first:last])[:, 1]] = True
        phones = np.where(words >= 0, transitions.phones[ids], 0)
        # A phone that is held for long may fit its model badly, and yet it is no other sound.
        held = (ids == 0) & (False if segment.timing.held is None else segment.timing.held)
        for first, last in runs_of(held).tolist():
            if first and words[first - 1] >= 0:
                phones[first:last], words[first:last] = phones[first - 1], words[first - 1]
            elif last < len(ids) and words[last] >= 0:
                phones[first:last], words[first:last] = phones[last], words[last]
                starts[first], starts[last] = True, False
        for first, last in runs_of(words < 0).tolist():
            heard = first + np.flatnonzero(speech[first:last])
            least = _LEAST_IN_PAUSE if ids[first:last].all() else _LEAST_IN_GAP
            if len(heard) * segment.timing.shift >= least:
                phones[heard[0] : heard[-1] + 1] = -1
        return phones, words, (starts & (words >= 0)) | (np.diff(phones, prepend=-2) != 0)

    def apply(self, batch: SpeakerBatch, segment: Segment) -> Segment:
        ids, y = segment.alignment, segment.y
        timing, background = segment.timing, segment.background
        assert ids is not None and y is not None and timing and background and segment.system
        loud = np.ones(len(ids), bool) if timing.loud is None else timing.loud
        phones, words, starts = self._divide(segment, loud & background.is_speech)
        firsts, model = np.flatnonzero(starts), segment.system.model
        # Silence fits any transcript, so it must not count.
        counted, loglikes = (ids > 0) & (loud | (words >= 0)), path_loglikes(model, y, ids)
        fits, rows = np.zeros(len(ids)), np.flatnonzero(counted)
        step = min(max(len(rows) // _LEAST_FIT_FRAMES, 1), _FIT_STEP)
        sampled = self._fits(model.gmm, y[rows[::step]], loglikes[rows[::step]])
        fits[rows] = np.repeat(sampled, step)[: len(rows)]
        fits[phones < 0], counted = MISMATCH_FIT, counted | (phones < 0)
        margins = np.where(self.matcher.is_phone[ids], background.margins(loglikes), 0)
        sums = np.add.reduceat([counted, fits, margins], firsts, axis=1).astype(np.float32)
        times = timing.spans(np.append(firsts, len(ids)))
        return replace(segment, phones=TimedPhones(phones[firsts], words[firsts], times, *sums))


class RefineBoundaries(SpeakerPass):
    """Moves the phones' boundaries, by a model of the speaker's fine cepstra."""

    def __init__(self, model: TrainedModel) -> None:
        super().__init__(model)
        lang, names = model.lang(), dict[str, int]()
        # By the ids of TimedPhones, of which -1 is the last. A phone's places in a word are one.
        self._labels = np.full(max(lang.phones.values()) + 2, OTHER, np.int32)
        for name, phone in lang.phones.items():
            self._labels[phone] = names.setdefault(plain_phone(name), OTHER + 1 + len(names))
        self._labels[list(lang.silence)] = OTHER
        self._labels[0] = PAUSE

    def _chain(self, segment: Segment) -> tuple[PhoneChain, Timing] | None:
        """Return a segment's phones on its fine frames, if it has words and those can hold them."""
        if not (segment.fine and segment.phones and segment.phones.words.max() >= 0):
            return None
        x, timing = segment.fine()
        middles = timing.offset + (timing.frames + 0.5) * timing.shift
        bounds = np.searchsorted(middles, [*segment.phones.times[:, 0], np.inf])
        if np.diff(bounds).min() < 1:
            return None
        bounds[0] = 0
        return PhoneChain(x, self._labels[segment.phones.ids], bounds), timing

    def apply(self, batch: SpeakerBatch) -> SpeakerBatch:
        segments = list(batch.segments)
        found = {i: own for i, segment in enumerate(segments) if (own := self._chain(segment))}
        moved = refine_boundaries([chain for chain, _ in found.values()])
        for (i, (_, timing)), bounds in zip(found.items(), moved, strict=True):
            old, times = segments[i].phones, timing.spans(bounds)
            assert old
            times[0, 0], times[-1, 1] = old.times[0, 0], old.times[-1, 1]  # Others may abut these.
            segments[i] = replace(segments[i], phones=old._replace(times=times))
        return replace(batch, segments=segments)
