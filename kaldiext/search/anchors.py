"""Dividing a long recording and its text into passages that can be aligned one at a time.

A window moves through the audio, and is matched against the text that should come next. Several
consecutive words that fit well are an anchor. Where windows find none, the rest of the text is
searched. The longest chain of anchors that keeps the text's order is then cut at its pauses.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kaldiext.base import Array, Ints
from kaldiext.models.acoustic import AcousticModel
from kaldiext.runtime.parallel import check_cancelled
from kaldiext.search.matching import BackgroundScores, NumberedText, TextMatcher, path_loglikes

WINDOW = 30.0  #: Seconds that are searched at once, and the usual limit of a passage.
_NEAR = 240  # Words that a window is matched against.
_FAR = 2000  # Words that a window is matched against at once, if those have none of it.
# To save time, only every so many words can then start a run, and so many while it stays lost.
_FAR_STEP, _LOST_STEP = 8, 4
_ANCHOR_WORDS, _ANCHOR_SECONDS = 6, 1.5  # The least of each.
# By how much an anchor's frames must beat a gap's, and those of a run that has only one anchor.
_ANCHOR_LEAD, _LONE_LEAD = 0.5, 2.0
_PATIENCE = 4  # After so many windows with no anchor, the speaker may be one who fits worse.
_TRIAL = 20  # Anchors that must follow a far search before its place is trusted.
_HOLE_SECONDS, _HOLE_WORDS = 20, 60  # More between two anchors make a passage doubtful.
_PREFER_NEAR = 1e-3  # A cost for each word that is skipped, which chooses among repeated texts.
_FAR_WORDS_A_SECOND = 25  # This limits the far searches, so that the time grows only linearly.
# A stretch without anchors is searched whole up to these seconds, words, and their product.
_MOST_SECONDS, _MOST_WORDS, _MOST_AREA = 600, 4000, 150_000
#: Gives the features and the background of some frames.
Frames = Callable[[slice], tuple[Array, BackgroundScores]]


class Passage(NamedTuple):
    """Some consecutive words of a text, and the frames that should hold them."""

    first_word: int
    last_word: int  #: The one after the last. So is `last_frame`.
    first_frame: int
    last_frame: int


class Division(NamedTuple):
    """A passage that is ready to be aligned."""

    text: NumberedText
    rows: slice
    anchored: Array | None  #: Marks its frames that are in anchors, if there are any.


def in_text_order(anchors: list[Ints]) -> list[Ints]:
    """Return the longest chain of the anchors in which no word comes after a later one."""
    ends, lasts, before = list[int](), list[int](), list[int]()
    for number, anchor in enumerate(anchors):
        size, end = bisect_right(ends, anchor[0, 0]), int(anchor[-1, 0]) + 1
        before.append(lasts[size - 1] if size else -1)
        if size == len(ends) or end < ends[size]:
            ends[size : size + 1], lasts[size : size + 1] = [end], [number]
    chain, number = [], lasts[-1] if lasts else -1
    while number >= 0:
        chain.append(anchors[number])
        number = before[number]
    return chain[::-1]


def cuts_at_pauses(times: Ints, start: int, end: int, most: int) -> Iterator[tuple[int, int]]:
    """Yield the word and the frame of cuts that leave a third of `most` frames to all of it.

    `times` has a row of number, first frame and end for each word. A cut takes the longest pause
    that it can, between two words whose neighbours are there too.
    """
    inner = np.flatnonzero(times[3:, 0] - times[:-3, 0] == 3) + 1
    before, after = times[inner, 2], times[inner + 1, 1]
    pauses, middles = after - before, (before + after) // 2
    while end - start > most:
        first, last = np.searchsorted(
            middles, [start + most // 3, min(start + most, end - most // 6)]
        )
        if first == len(middles):
            return
        best = first + int(pauses[first : max(last, first + 1)].argmax())
        yield int(times[inner[best] + 1, 0]), (start := int(middles[best]))


def between_cuts(cuts: Iterable[tuple[int, int]]) -> list[Passage]:
    """Return the passages between consecutive cuts, each of which is a word and a frame."""
    return [Passage(a[0], b[0], a[1], b[1]) for a, b in pairwise(cuts)]


def _within(passage: Passage, times: Ints) -> Ints:
    """Return the rows of `times` that start within a passage's frames."""
    bounds = (bisect_left(times, frame, key=lambda row: row[1]) for frame in passage[2:])
    return times[slice(*bounds)]


def _holes(passage: Passage, times: Ints) -> Iterator[tuple[int, int, int, int]]:
    """Yield what lies between a passage's anchored words: their two numbers, and its frames."""
    word, last_word, frame, last_frame = passage
    rows = [(word - 1, frame, frame), *times.tolist(), (last_word, last_frame, last_frame)]
    return ((a, b, start, end) for (a, _, start), (b, end, _) in pairwise(rows))


class Divider:
    """Divides one utterance into passages. It has `size` frames, at `rate` a second."""

    def __init__(
        self, matcher: TextMatcher, model: AcousticModel, text: NumberedText, frames: Frames,
        size: int, rate: float,
    ) -> None:  # fmt: skip
        self._matcher, self._model, self._text, self._frames = matcher, model, text, frames
        self._size, self._rate, self._window = size, rate, round(WINDOW * rate)
        self._far_words = 0  # That have been searched so far.
        self._margins: list[float] = []  # Of the windows that had several anchors.
        self._recent_margin = 0.0

    @property
    def usual_margin(self) -> float:
        """The margin that the utterance's anchors usually have, or 0 if none were sought."""
        return float(np.median(self._margins or [0]))

    def _note_margin(self, margin: float) -> None:
        """Take a window's margin. A higher one counts at once, as chance gives only low ones."""
        self._margins.append(margin)
        self._recent_margin = max(margin, (3 * self._recent_margin + margin) / 4)

    def _anchors(self, text: NumberedText, rows: slice, step: int = 1) -> list[Ints]:
        """Return the anchors in some frames, each as rows of a word's number, start and end.

        Runs start with a sentence, or on every `step`th word. If that is negative, later words are
        preferred.
        """
        check_cancelled()
        (y, background), places = self._frames(rows), np.arange(len(text) + 1)
        background = background.strict(self._recent_margin)
        costs = _PREFER_NEAR * places[:: np.sign(step)]
        costs[:-1][(places % step * ~text.breaks)[:-1] != 0] = np.inf
        ids, runs, _ = self._matcher.match_quickly(text, self._model, y, background, costs)
        counted = self._matcher.is_phone[ids]
        margins = np.where(counted, background.margins(path_loglikes(self._model, y, ids)), 0)
        counts, totals = (np.append(0, np.cumsum(each)).tolist() for each in (counted, margins))
        anchors, frames_in_all, total = [], 0, 0.0
        for run in runs:
            times, edges = self._matcher.word_times(text, ids, run[None]), [0]
            starts, ends = times[:, 1].tolist(), times[:, 2].tolist()
            for last in range(1, len(times) + 1):
                frames = counts[ends[last - 1]] - counts[starts[edges[-1]]]
                if last - edges[-1] >= _ANCHOR_WORDS and frames >= _ANCHOR_SECONDS * self._rate:
                    edges.append(last)
            for first, last in pairwise([*edges[:-1], len(times)]):
                a, b = starts[first], ends[last - 1]
                least = (_ANCHOR_LEAD if edges[2:] else _LONE_LEAD) - background.handicap
                if (own := totals[b] - totals[a]) > least * (frames := counts[b] - counts[a]):
                    anchors.append(times[first:last] + np.array([0, *[rows.start] * 2], np.int32))
                    frames_in_all, total = frames_in_all + frames, total + own
        if anchors[2:]:
            self._note_margin(total / frames_in_all)
        return anchors

    def _far(self, word: int, rows: slice, is_whole: bool) -> list[Ints]:
        """Search for some frames in the text after `word`.

        If `is_whole`, the rest of the text follows, from there outward, as far as time allows.
        """
        size = len(self._text)
        allowed = 2 * size + _FAR_WORDS_A_SECOND * rows.stop / self._rate
        firsts = range(word % _FAR - _FAR, size, _FAR)
        for first in sorted(firsts, key=lambda first: max(first - word, 2 * (word - first))):
            if first != word and (not is_whole or self._far_words > allowed):
                break
            text = self._text.part(first, first + _FAR + _NEAR // 4)
            self._far_words += len(text) * (first != word)
            if (found := self._anchors(text, rows, _FAR_STEP))[1:]:
                return found
        return []

    def _backward(self, anchor: Ints, least_frame: int) -> list[Ints]:
        """Return the anchors that lead up to one that was found after a failure."""
        found = [anchor]
        while (frame := int(found[-1][0, 1])) - least_frame > _ANCHOR_SECONDS * self._rate:
            text = self._text.part(found[-1][0, 0] - _NEAR, found[-1][0, 0])
            rows = slice(max(frame - self._window, least_frame), frame)
            if not (earlier := self._anchors(text, rows, -1)):
                break
            found += earlier[::-1]
        return found[:0:-1]

    def _track(self) -> list[Ints]:
        """Return anchors from all through the frames, in order of time."""
        anchors: list[Ints] = []
        word = frame = failures = 0
        # A far search may find a mere repetition. So the next one starts from where the text last
        # followed on for long, which `trial` counts down to.
        home = trial = 0
        while self._size - frame > _ANCHOR_SECONDS * self._rate:
            rows = slice(frame, min(frame + self._window, self._size))
            near, is_last = self._text.part(word, word + _NEAR), rows.stop == self._size
            found = self._anchors(near, rows, _LOST_STEP if failures > 1 else 1)
            # A lone anchor that skips words may be chance, and must not move the search on.
            is_sure = bool(found) and (len(found) > 1 or found[0][0, 0] - word < _ANCHOR_WORDS)
            failures += not is_sure
            if not is_sure and len(near) < len(self._text):
                is_due, is_long = failures.bit_count() == 1 or is_last, failures % _PATIENCE == 0
                self._recent_margin /= 1 + is_long
                if (is_due or is_long) and (far := self._far(home, rows, is_due)):
                    found, is_sure, trial = far, True, _TRIAL
            # The words at a window's end may have been squeezed in, so they are found again.
            if found[1:] and not is_last and rows.stop - found[-1][-1, 2] < self._rate:
                found.pop()
            if is_sure and failures:
                anchors += self._backward(found[0], int(anchors[-1][-1, 2]) if anchors else 0)
            anchors += found
            if is_sure:
                word, failures, trial = int(found[-1][-1, 0]) + 1, 0, trial - len(found)
                home = home if trial > 0 else word
            if found:
                frame = int(found[-1][-1, 2])
            else:
                frame = self._size if is_last else frame + self._window * 5 // 6
        return anchors

    def _within_limits(self, whole: Passage, times: Ints) -> Iterator[Passage]:
        """Yield a passage, or if it is too large to search, the parts that are near its anchors.

        `times` are its anchors' words. The frames between those parts get no words.
        """
        word, last_word, frame, last_frame = whole
        words, seconds = last_word - word, (last_frame - frame) / self._rate
        if seconds <= _MOST_SECONDS and words <= _MOST_WORDS and seconds * words <= _MOST_AREA:
            yield whole
            return
        for a, b, start, end in _holes(whole, times):
            if end - start > 2 * self._window or b - a > 2 * _NEAR:
                breaks = a + 1 + np.flatnonzero(self._text.breaks[a + 1 : b + 1])
                middle = min(
                    breaks.tolist() or [(a + b + 1) // 2], key=lambda i: abs(2 * i - a - b)
                )
                # A run's end is found more exactly than its start, so the start gets more room.
                head_end = start + min(self._window // 2, (end - start) // 5)
                tail_start = max(end - self._window // 2, head_end)
                yield Passage(word, head := min(middle, a + _NEAR), frame, head_end)
                yield Passage(head, head, head_end, tail_start)
                word, frame = max(middle, b - _NEAR), tail_start
        yield Passage(word, last_word, frame, last_frame)

    def _division(self, passage: Passage, times: Ints) -> Division:
        own, rows = _within(passage, times), slice(passage.first_frame, passage.last_frame)
        is_doubtful = any(
            end - start > _HOLE_SECONDS * self._rate or b - a > _HOLE_WORDS
            for a, b, start, end in _holes(passage, own)
        )
        anchored = np.zeros(rows.stop - rows.start, bool)
        for start, end in (own[:, 1:] - rows.start).tolist():
            anchored[start:end] = True
        text = replace(self._text.part(*passage[:2]), is_doubtful=is_doubtful)
        return Division(text, rows, anchored if len(own) else None)

    def divide(self, keeps_all: bool = False) -> list[Division]:
        """Return passages that hold all the frames, and with `keeps_all`, all the words."""
        if self._size <= 2 * self._window and len(self._text) <= 2 * _NEAR:
            return [Division(self._text, slice(0, self._size), None)]
        times = np.concatenate([np.zeros((0, 3), np.int32), *in_text_order(self._track())])
        cuts = cuts_at_pauses(times, 0, self._size, self._window)
        passages = between_cuts([(0, 0), *cuts, (len(self._text), self._size)])
        if not keeps_all:
            passages = [
                p for own in passages for p in self._within_limits(own, _within(own, times))
            ]
        return [self._division(p, times) for p in passages if p.first_frame < p.last_frame]
