"""The tables that `align` writes for a spreadsheet: fit.tsv and mismatches.tsv."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kaldiext.recognition.results import RecordingResult, Span
from kaldiext.runtime.characters import on_one_line

_WORST_WORDS = 3  # That a sentence's worst place spans.


def format_table(rows: Iterable[Sequence[str]]) -> str:
    """Return rows of cells as lines with tabs."""
    return "".join("\t".join(row) + "\n" for row in rows)


def text_cell(text: str) -> str:
    """Return text that stays one cell, and that a spreadsheet takes for no formula or quotation."""
    return "'" * text.startswith(tuple('=+-@"')) + on_one_line(text)


def _number_cell(value: float | None, digits: int = 3) -> str:
    return "" if value is None else f"{value:.{digits}f}"


class SentenceRow(NamedTuple):
    """A row of fit.tsv: how well a sentence fits the audio, and where it fits worst."""

    score: float
    fit: float | None  #: This and the times are None if none of its words was found.
    name: str
    worst_time: float | None
    worst_words: str
    start: float | None
    end: float | None
    text: str


def _worst(words: Sequence[Span]) -> Sequence[Span]:
    scores = [word.confidence for word in words]
    sums = np.convolve(scores, np.ones(min(_WORST_WORDS, len(words))), "valid")
    return words[int(sums.argmin()) :][:_WORST_WORDS]


def sentence_rows(result: RecordingResult) -> Iterator[SentenceRow]:
    """Yield a row for each of a recording's sentences, with times as its TextGrid has them."""
    origin = result.recording.origin
    for utterance, sentences in result.sentences.items():
        name = result.recording.name(utterance)
        for text, times, score, fit, found in sentences:
            if not times:
                yield SentenceRow(score, fit, name, None, "", None, None, text)
                continue
            worst = _worst(result.transcripts[utterance].words[found])
            place = origin + worst[0].start, " ".join(word.text for word in worst)
            yield SentenceRow(score, fit, name, *place, origin + times[0], origin + times[1], text)


def format_fits(rows: Iterable[SentenceRow]) -> str:
    """Return the text of fit.tsv."""
    head = "fit", "utterance", "worst at", "worst words", "score", "start", "end", "sentence"
    cells = (
        (
            *(_number_cell(row.fit), text_cell(row.name), _number_cell(row.worst_time, 2)),
            *(text_cell(row.worst_words), *map(_number_cell, (row.score, row.start, row.end))),
            text_cell(row.text),
        )
        for row in rows
    )
    return format_table([head, *cells])


#: The first row of mismatches.tsv.
MISMATCH_HEAD = "utterance", "start", "end", "kind", "text"


def mismatch_rows(result: RecordingResult) -> Iterator[tuple[str, ...]]:
    """Yield the cells of mismatches.tsv for a recording, with times as its TextGrid has them."""
    for utterance, mismatches in result.mismatches.items():
        name = text_cell(result.recording.name(utterance))
        for kind, *times, text in mismatches:
            shown = (_number_cell(result.recording.origin + time) for time in times)
            yield name, *shown, kind, text_cell(text)
