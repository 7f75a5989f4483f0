"""An utterance's aligned phones, read as words, sentences, mismatches and clips."""

from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np

from kaldiext.base import Array
from kaldiext.recognition.batch import TimedPhones
from kaldiext.recognition.results import MISMATCH_FIT, Excerpt, Mismatch, Span
from kaldiext.search.matching import score_of
from kaldiext.transcripts.sentences import SplitText

LONG_SILENCE = 10.0  #: Seconds between two words, from which a pause is listed as a mismatch.
#: The seconds that a clip may last, that it takes of a pause, and that a pause needs for a cut.
LONGEST_CLIP, _PADDING, _LEAST_PAUSE = 20.0, 0.2, 0.05
_LEAST_SCORE = 0.01  # Of a word in a sentence's score.
_WORD_FRAMES = 30  # That an unread word counts for in a fit.
_SURE_WORDS, _SURE_SCORE = 10, 0.6  # Such a run of words is no chance match.


class AlignedText:
    """Holds which of a text's words were found, where, and how well they fit.

    `extent` is the utterance's start and end. Found words are indexed in their own order, and the
    text's words by number.
    """

    def __init__(self, text: SplitText, phones: TimedPhones, extent: tuple[float, float]) -> None:
        self._text, self._extent = text, extent
        self._phones = phones = phones._replace(times=phones.times.clip(*extent).round(4))
        spoken = np.flatnonzero(phones.words >= 0)
        self.numbers, firsts, sizes = np.unique(
            phones.words[spoken], return_index=True, return_counts=True
        )
        # Each found word's first phone, and the one after its last.
        self._firsts, self._lasts = spoken[firsts], spoken[firsts] + sizes
        self._starts, self._ends = phones.times[self._firsts, 0], phones.times[self._lasts - 1, 1]
        sums = np.cumsum([phones.frames, phones.fits, phones.margins], axis=1, dtype=float)
        self._totals = np.pad(sums, ((0, 0), (1, 0)))
        frames, _, margins = self._totals[:, self._lasts] - self._totals[:, self._firsts]
        self._scores, self._frames = score_of(margins / np.maximum(frames, 1)), frames
        #: The mismatch before each found word that has one, and the one after the last.
        self._before = dict(self._mismatches())

    def _mismatches(self) -> Iterator[tuple[int, Mismatch]]:
        size, (start, end) = len(self._text.tokens), self._extent
        unread = np.column_stack([np.append(0, self.numbers + 1), np.append(self.numbers, size)])
        pauses = np.column_stack([np.append(start, self._ends), np.append(self._starts, end)])
        sounds: dict[int, tuple[float, float]] = {}
        for gap in np.flatnonzero(self._phones.ids < 0):
            index, (first, last) = int(np.searchsorted(self._firsts, gap)), self._phones.times[gap]
            sounds[index] = float(sounds.get(index, (first,))[0]), float(last)
        is_long = np.diff(pauses)[:, 0] >= LONG_SILENCE
        is_long[[0, -1]] = False
        for index in sorted(
            {*sounds, *np.flatnonzero(is_long | (np.diff(unread)[:, 0] > 0)).tolist()}
        ):
            text, (first, last) = self._text.excerpt(*unread[index]), pauses[index].tolist()
            has_words = unread[index, 0] < unread[index, 1]
            if index in sounds:
                kind = "different" if has_words else "untranscribed"
                yield index, Mismatch(kind, *sounds[index], text)  # type: ignore[arg-type]
            else:
                yield index, Mismatch("unread" if has_words else "silence", first, last, text)

    def mismatches(self) -> list[Mismatch]:
        return list(self._before.values())

    def words(self, as_written: bool) -> list[Span]:
        """Return the words that were found, in the lexicon's spelling or else in the text's."""
        text, numbers = self._text, self.numbers.tolist()
        labels = [text.labels[i] if as_written else text.tokens[i].word for i in numbers]
        columns = (each.tolist() for each in (self._starts, self._ends, self._scores.round(3)))
        return list(map(Span, labels, *columns))

    def phones(self, names: Mapping[int, str]) -> list[Span]:
        """Return the phones of the words that were found."""
        own = TimedPhones(*(each[self._phones.words >= 0] for each in self._phones))
        scores = score_of(own.margins.astype(float) / np.maximum(own.frames, 1)).round(3)
        labels = map(names.__getitem__, own.ids.tolist())
        return list(map(Span, labels, *own.times.T.tolist(), scores.tolist()))

    def _fit(self, first: int, last: int, unread: int) -> float:
        """Return the mean fit of the frames of some phones, and of so many unread words."""
        frames, fits, _ = self._totals[:, last] - self._totals[:, first]
        missed = unread * _WORD_FRAMES
        return round(float((fits + missed * MISMATCH_FIT) / max(frames + missed, 1)), 3) + 0.0

    def fit(self) -> float:
        """Return the fit of the whole utterance."""
        return self._fit(0, -1, len(self._text.tokens) - len(self.numbers))

    def _is_broken(self, index: int) -> bool:
        """Tell whether a mismatch, other than a silence, comes just before a found word."""
        return index in self._before and self._before[index].kind != "silence"

    def _score(self, first: int, last: int) -> float:
        """Return the geometric mean of some found words' scores, weighted by their lengths."""
        logs = np.log(np.maximum(self._scores[first:last], _LEAST_SCORE))
        return float(np.exp(np.average(logs, weights=np.maximum(self._frames[first:last], 1))))

    def excerpt(self, first_word: int, last_word: int) -> Excerpt:
        """Return the words from one number to before another, whether they were found or not."""
        text = self._text.excerpt(first_word, last_word)
        first, last = np.searchsorted(self.numbers, [first_word, last_word]).tolist()
        if first == last:
            return Excerpt(text, self._before[first][1:3], 0.0, MISMATCH_FIT, range(0))
        score, share = self._score(first, last), (last - first) / (last_word - first_word)
        if share < 1 or any(map(self._is_broken, range(first + 1, last))):
            score *= share / 2
        times = float(self._starts[first]), float(self._ends[last - 1])
        unread = last_word - first_word - (last - first)
        fit = self._fit(self._firsts[first], self._lasts[last - 1], unread)
        return Excerpt(text, times, round(score, 3), fit, range(first, last))

    def sentences(self) -> list[Excerpt]:
        return [self.excerpt(*words) for words in self._text.sentences()]

    def _runs(self) -> list[tuple[int, int]]:
        """Return the first and the past-the-last found word of each stretch between mismatches."""
        edges = sorted({0, *self._before, len(self.numbers)})
        return list(pairwise(edges))

    def is_of_another_recording(self) -> bool:
        """Tell whether most words are missing, and any others may have been found by chance."""
        if 2 * len(self.numbers) >= len(self._text.tokens):
            return False
        untranscribed = np.diff(self._phones.times[self._phones.ids < 0]).sum()
        for first, last in self._runs():
            seconds = self._ends[last - 1] - self._starts[first]
            is_long = last - first >= _SURE_WORDS or seconds > untranscribed
            if is_long and self._score(first, last) >= _SURE_SCORE:
                return False
        return True

    def unmatched(self) -> "AlignedText":
        """Return a copy in which no word was found, and all the sound has no text."""
        ids, times = self._phones.ids, self._phones.times
        heard = times[ids != 0] if ids.any() else times
        one = [[-1], [-1], [[heard[0, 0], heard[-1, 1]]], [1], [MISMATCH_FIT], [0]]
        return AlignedText(self._text, TimedPhones(*map(np.array, one)), self._extent)

    def _clip_edges(self, first: int, last: int, starts: Array) -> Iterator[int]:
        """Yield the found words at which a run's clips start, given those that start sentences.

        A sentence with no pause before it stays with the one before. What is too long is cut at
        its longest pause, or at a sentence's end if it has one.
        """
        pauses = np.append(0, self._starts[first + 1 : last] - self._ends[first : last - 1])
        cuts = np.flatnonzero(starts[first:last] & (pauses >= _LEAST_PAUSE)) + first
        waiting = list(pairwise([first, *cuts.tolist(), last]))[::-1]
        while waiting:
            a, b = waiting.pop()
            if b - a == 1 or self._ends[b - 1] - self._starts[a] <= LONGEST_CLIP - 2 * _PADDING:
                yield a
                continue
            # A cut within a fifth of an end is worth less, because it would leave a scrap.
            share, worth = np.linspace(0, 1, b - a + 1)[1:-1], pauses[a + 1 - first : b - first]
            worth = worth + 0.01 * (1 + starts[a + 1 : b])
            worth *= np.minimum(share, 1 - share).clip(max=0.2)
            waiting += [(cut := a + 1 + int(worth.argmax()), b), (a, cut)]

    def _padded(self, first: int, last: int) -> tuple[float, float]:
        """Return the times of some found words, with some of the pauses around them."""
        start, end = float(self._starts[first]), float(self._ends[last - 1])
        earliest = (self._ends[first - 1] + start) / 2 if first else self._extent[0]
        latest = (end + self._starts[last]) / 2 if last < len(self.numbers) else self._extent[1]
        if (before := self._before.get(first)) and before.kind in ("different", "untranscribed"):
            earliest = (before.end + start) / 2
        if (after := self._before.get(last)) and after.kind in ("different", "untranscribed"):
            latest = (end + after.start) / 2
        start, end = max(start - _PADDING, float(earliest)), min(end + _PADDING, float(latest))
        return round(start, 3), round(end, 3)

    def clips(self) -> list[Excerpt]:
        """Return sentence-sized stretches that hold no mismatch.

        The score of one that is only part of a sentence, because a mismatch cuts it, is halved.
        """
        breaks = {*self._text.starts, len(self._text.tokens)}
        starts, clips = np.isin(self.numbers, self._text.starts), []
        for run in self._runs():
            for first, last in pairwise([*self._clip_edges(*run, starts), run[1]]):
                words = int(self.numbers[first]), int(self.numbers[last - 1]) + 1
                clip = self.excerpt(*words)
                edges = zip((first, last), words, strict=True)
                is_cut = any(self._is_broken(index) and word not in breaks for index, word in edges)
                score = round(clip.score / 2, 3) if is_cut else clip.score
                clips.append(clip._replace(times=self._padded(first, last), score=score))
        return clips
