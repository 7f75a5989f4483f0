"""Alignment with a text that need not match: words may be unread, and sounds may have no text.

Where the path leaves the text, a small GMM of speech in general scores the frames. That is the
background. A word's margin is its log-likelihood less the background's, for each frame: it is
positive where the word was said, and negative where something else was.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, BadUtterance, Ints
from kaldiext.models.acoustic import AcousticModel
from kaldiext.search.aligning import (
    align_in,
    frame_loglikes,
    in_kaldi_order,
    search_graph,
    usual_scales,
)
from kaldiext.system.lang import Lang

_SEARCH, _QUICK_BEAM, _WIDE_BEAM = usual_scales(20.0), 10.0, 60.0
_MOST_MOVE = 25  # Frames, by which an unknown word's own model may move a known word.
# The cost of each end of a gap, between sentences and within one, after the acoustic scale.
_EDGE_COST, _INNER_COST = 3.0, 6.0
# An unknown word has its transitions' costs and nothing to gain, so a gap would often be cheaper.
# Each one within so many words adds this to a gap's cost.
_UNKNOWN_REACH, _UNKNOWN_COST = 3, 2.5
_NEVER = 1e6  # The cost of a gap in a text that is known to match.
_USUAL_CHOICES = 20_000  # The words times the frames of a short sentence.
_FLOOR = -12.0  # The least that a frame can score against a gap, so that a click opens none.
# Where speech is so much likelier than silence, a pause scores at most this against a gap. A model
# of silence that has been trained on some speech would otherwise let any text be spread over it.
_SURE_SPEECH, _PAUSE_CEILING = 1.0, -1.5
_PAUSE_LEAD = 1.0  # On other frames, the most that a pause can score against a gap.
_REWIND = 120  # Frames. A gap may start so long before it is the best path.
_TOLERANCE = 4.5  # A gap's frames score this much under a speaker's usual margin.
# The handicap's limits keep a good fit from making it too strict, and a transcript that is all
# wrong from setting the standard.
_LEAST_HANDICAP, _MOST_HANDICAP = 0.5, 2.5
_PAUSE_HANDICAP = 2.0  # The least for silence in a gap, so that a breath opens none.
# A strict handicap is at most this, less that share of the usual margin. It has its own caution.
_STRICT_HANDICAP, _STRICT_SHARE, _STRICT_CAUTION = 1.0, 0.55, 1.5
_MOST_MARGIN = 25.0  # Of one frame.
_SCORE_SCALE = 1.5  # The margin whose score is 0.73.


@dataclass(frozen=True, eq=False)
class NumberedText:
    """A transcript's words as ids, or some consecutive ones, with what a search needs of them."""

    words: Ints
    compiler: _core.TrainingGraphCompiler  #: It knows those ids.
    boundaries: _core.Lexicon  #: And so does this, which finds the words on a path.
    #: For each position, from before the first word to after the last: whether a sentence ends.
    breaks: Array
    unknowns: Array  #: For each position, how many words near it the lexicon lacks.
    first: int = 0  #: The number of its first word in the whole transcript.
    #: Whether much of it, or of its audio, is known not to match. Its search is then strict.
    is_doubtful: bool = False

    @classmethod
    def of(
        cls, words: Ints, compiler: _core.TrainingGraphCompiler, boundaries: _core.Lexicon,
        starts: Sequence[int], is_unknown: Array,
    ) -> "NumberedText":  # fmt: skip
        """Return a whole transcript, given the first word of each of its sentences."""
        breaks = np.zeros(len(words) + 1, bool)
        breaks[[0, *starts, -1]] = True
        near = np.convolve(np.pad(is_unknown, _UNKNOWN_REACH), np.ones(2 * _UNKNOWN_REACH), "valid")
        return cls(words, compiler, boundaries, breaks, near)

    def __len__(self) -> int:
        return len(self.words)

    def part(self, first: int, last: int) -> "NumberedText":
        """Return the words from `first` to before `last`, or as many of those as there are."""
        first, last = max(first, 0), min(last, len(self))
        words, positions = self.words[first:last], slice(first, last + 1)
        breaks, unknowns = self.breaks[positions], self.unknowns[positions]
        return replace(
            self, words=words, breaks=breaks, unknowns=unknowns, first=self.first + first
        )

    def gap_costs(self, background: "BackgroundScores") -> Array:
        """Return the cost of a gap's start or end at each position."""
        costs = background.caution * np.where(self.breaks, _EDGE_COST, _INNER_COST)
        costs += _UNKNOWN_COST * self.unknowns
        # The more words and frames there are to choose from, the better a chance match can be.
        choices = max(len(self) * len(background.scores) / _USUAL_CHOICES, 1)
        return (costs + np.log(choices) * self.is_doubtful).astype(np.float32)


class BackgroundScores(NamedTuple):
    """Each frame's log-likelihoods as silence and as speech, whatever is said."""

    scores: Array  #: (frames, 2).
    handicap: float = _MOST_HANDICAP  #: Speech in a gap scores this much less.
    caution: float = 1 + _MOST_HANDICAP - _LEAST_HANDICAP  #: It multiplies the costs of gaps.

    @property
    def best(self) -> Array:
        """Each frame's better score, from which margins are measured."""
        return np.maximum(self.scores[:, 0], self.scores[:, 1])

    @property
    def is_speech(self) -> Array:
        return self.scores[:, 1] > self.scores[:, 0]

    def margins(self, loglikes: Array) -> Array:
        """Return the margins of frames with these log-likelihoods, limited so that none decides."""
        return np.clip(loglikes - self.best, _FLOOR, _MOST_MARGIN)

    def part(self, rows: slice) -> "BackgroundScores":
        return self._replace(scores=self.scores[rows])

    def strict(self, usual: float = 0.0) -> "BackgroundScores":
        """Return a copy for finding a place among many words, which lets in few wrong ones.

        Wrong words too score higher with a model under which right ones have a high `usual` margin.
        """
        most = _STRICT_HANDICAP - _STRICT_SHARE * max(usual, 0)
        stricter = self._replace(handicap=most, caution=_STRICT_CAUTION)
        return self if self.handicap <= most else stricter

    def fitted(self, usual: float) -> "BackgroundScores":
        """Return a copy for a speaker whose words have this `usual` margin.

        Gaps cost more if it is low, because the model then hears too little to overrule the text.
        """
        handicap = min(max(_TOLERANCE - usual, _LEAST_HANDICAP), _MOST_HANDICAP)
        return self._replace(handicap=handicap, caution=1 + handicap - _LEAST_HANDICAP)

    def in_gap(self) -> Array:
        """Return each frame's score in a gap."""
        silence, speech = self.scores.T
        return np.maximum(silence - max(self.handicap, _PAUSE_HANDICAP), speech - self.handicap)


def score_of(margins: Array) -> Array:
    """Turn margins into scores from 0 to 1. At 0.5, the text fits no better than any speech."""
    return 0.5 + 0.5 * np.tanh(margins / (2 * _SCORE_SCALE))


def path_loglikes(model: AcousticModel, y: Array, ids: Ints) -> Array:
    """Return each frame's log-likelihood on a path, or 0 in a gap."""
    found = np.zeros(len(ids), np.float32)
    if (matched := ids > 0).any():
        found[matched] = frame_loglikes(model, y[matched], ids[matched])
    return found


class TextMatcher:
    """Finds the runs of a text's words that some frames hold. Threads may share it."""

    def __init__(self, lang: Lang, transitions: _core.TransitionModel) -> None:
        self._transitions = transitions
        phones, pause = transitions.phones, lang.phone_list("optional_silence")[0]
        #: By transition-id: the optional silence, and the phones that are neither that nor noise.
        self.is_pause, self.is_phone = phones == pause, ~np.isin(phones, [0, *lang.silence])
        self._is_noise = ~(self.is_pause | self.is_phone | (phones == 0))
        # An unknown word may be anything, and its model may be untrained. So it scores as a gap.
        self._floors, self._ceilings = np.zeros((2, transitions.num_pdfs), np.float32)
        pdfs = transitions.pdfs[self.is_phone | self.is_pause]
        self._floors[pdfs], self._ceilings[pdfs] = _FLOOR, np.inf
        self._ceilings[transitions.pdfs[self.is_pause]] = np.nan  # Each frame has its own.
        #: Whether noise was trained. If it had no frames, the tree left it a single pdf.
        self.has_noise_model = np.count_nonzero(self._ceilings == 0) > 1

    def _search(
        self, text: NumberedText, model: AcousticModel, y: Array, background: BackgroundScores,
        costs: tuple[Array, Array], beam: float,
    ) -> _core.LoosePath:  # fmt: skip
        """Return the best path, given the costs of leaving the text and of entering it."""
        if not len(text):
            return _core.LoosePath(np.zeros(len(y), np.int32), np.zeros((0, 4), np.int32), 0.0)
        (gmm := model.gmm).check_dim(y)
        pauses = np.where(np.diff(background.scores)[:, 0] > _SURE_SPEECH, _PAUSE_CEILING, np.inf)
        rewind = _REWIND if beam > _QUICK_BEAM else 0
        found = _core.align_loosely(
            text.compiler, model.transitions, text.words, *costs, gmm.block_scorer, gmm.expand(y),
            background.in_gap(), self._floors, self._ceilings, pauses, _PAUSE_LEAD, beam,
            _SEARCH.acoustic_scale, _SEARCH.transition_scale, _SEARCH.self_loop_scale, rewind,
        )  # fmt: skip
        for first, last in found.runs[:, 2:].tolist():
            found.ids[first:last] = in_kaldi_order(model.transitions, found.ids[first:last])
        return found

    def match_quickly(
        self, text: NumberedText, model: AcousticModel, y: Array, background: BackgroundScores,
        extra_costs: Array | float = 0.0,
    ) -> _core.LoosePath:  # fmt: skip
        """Search as `match` does, but in less time. It may miss the first word after a gap.

        `extra_costs` are added to those of ending a gap at each position.
        """
        background = background.strict() if text.is_doubtful else background
        costs = text.gap_costs(background)
        return self._search(text, model, y, background, (costs, costs + extra_costs), _QUICK_BEAM)

    def match(
        self, text: NumberedText, model: AcousticModel, y: Array, background: BackgroundScores
    ) -> _core.LoosePath:
        """Return the best path: each frame's transition-id or 0 in a gap, and the runs of words."""
        background = background.strict() if text.is_doubtful else background
        costs = text.gap_costs(background)
        found = self._search(text, model, y, background, (costs, costs), _SEARCH.beam)
        # Known words may fit an unknown word's sound for a while, and so push the right path out.
        is_whole = found.runs[:, :2].tolist() == [[0, len(text)]] and found.ids.all()
        if text.unknowns.any() and not (is_whole or text.is_doubtful):
            found = self._search(text, model, y, background, (costs, costs), _WIDE_BEAM)
        for first, last, start, end in found.runs.tolist():
            if self._is_noise[ids := found.ids[start:end]].any():
                ids[:] = self._with_noise_model(text.part(first, last), model, y[start:end], ids)
        return found

    def match_wholly(
        self, text: NumberedText, model: AcousticModel, y: Array, background: BackgroundScores
    ) -> Ints | None:
        """Return a path through all the words and frames, with noise as a gap, if one is found."""
        costs = np.full(len(text) + 1, np.inf, np.float32)
        costs[[0, -1]] = _NEVER
        ids, runs, _ = self._search(text, model, y, background, (costs, costs), _WIDE_BEAM)
        return ids if runs[:, :2].tolist() == [[0, len(text)]] and ids.all() else None

    def _with_noise_model(
        self, run: NumberedText, model: AcousticModel, y: Array, ids: Ints
    ) -> Ints:
        """Align a run again, with its unknown words' own model, which spares their neighbours.

        That model may be untrained, so the old path stands if the new one is far from it.
        """
        with suppress(BadUtterance):
            graph = search_graph(run.compiler, run.words, model.transitions)
            new = align_in(graph, model, y, _SEARCH).ids
            whole = np.array([[0, len(run), 0, len(y)]])
            before, after = (self.word_times(run, each, whole)[:, 1:] for each in (ids, new))
            if (abs(after - before)[self.is_phone[ids[before[:, 0]]]] <= _MOST_MOVE).all():
                return new
        return ids

    def word_times(self, text: NumberedText, ids: Ints, runs: Ints) -> Ints:
        """Return a row for each word on a path: its number, its first frame and its end."""
        rows = [np.zeros((0, 3), np.int32)]
        for first, last, start, end in runs.tolist():
            own, words = ids[start:end], text.words[first:last]
            rows.append(_core.word_times(self._transitions, text.boundaries, own, words) + start)
            rows[-1][:, 0] = text.first + np.arange(first, last)
        return np.concatenate(rows)
