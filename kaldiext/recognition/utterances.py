"""Grouping recognised words into sentence-sized utterances, for a person to correct."""

from collections.abc import Iterator, Sequence

from kaldiext.io.textgrid import Interval
from kaldiext.recognition.results import Span

# Seconds: of a pause that ends an utterance, of the longest utterance, and of its margins.
_PAUSE, _LONGEST, _MARGIN = 0.5, 10.0, 0.2


def _sentence_ends(words: Sequence[Span]) -> Iterator[int]:
    """Yield the number of words up to the end of each sentence-sized stretch."""
    first = 0
    while first < len(words):
        best = (-1.0, 0)  # The longest pause so far, of those that leave no short stretch.
        for last in range(first + 1, len(words) + 1):
            seconds = words[last - 1].end - words[first].start
            if seconds > _LONGEST and best[1]:
                last = best[1]
                break
            if last == len(words) or words[last].start - words[last - 1].end >= _PAUSE:
                break
            if seconds >= _LONGEST / 5:
                best = max(best, (round(words[last].start - words[last - 1].end, 3), last))
        yield (first := last)


def as_utterances(words: Sequence[Span], start: float, end: float) -> Iterator[Interval]:
    """Yield the words as utterances, which reach into the pauses, but stay within these times."""
    first = 0
    for last in _sentence_ends(words):
        own = words[first:last]
        stop = (own[-1].end + words[last].start) / 2 if last < len(words) else end
        times = max(own[0].start - _MARGIN, start), min(own[-1].end + _MARGIN, stop)
        yield Interval(*times, " ".join(word.text for word in own))
        first, start = last, stop
