"""The tables of alignment for a spreadsheet: fit.tsv and mismatches.tsv."""

import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldiext.experiment.data.data_set import LeftOut
from kaldiext.io.text import write_text
from kaldiext.recognition.results import RecordingResult, Span
from kaldiext.runtime.characters import on_one_line
from kaldiext.transcripts.recordings import Recording, Utterance

_LONGEST_CELL = 30_000  # Characters. A spreadsheet takes 32,767.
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
    fit: float
    name: str
    worst_time: float
    worst_words: str
    start: float | None  #: These two are None if none of its words was found.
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
            if not found:
                place = origin + times[0], " ".join(text.split()[:_WORST_WORDS])
                yield SentenceRow(score, fit, name, *place, None, None, text)
                continue
            worst = _worst(result.transcripts[utterance].words[found.start : found.stop])
            place = origin + worst[0].start, " ".join(word.text for word in worst)
            yield SentenceRow(score, fit, name, *place, origin + times[0], origin + times[1], text)


def format_fits(rows: Iterable[SentenceRow]) -> str:
    """Return the text of fit.tsv."""
    head = "fit", "utterance", "worst at", "worst words", "score", "start", "end", "sentence"
    cells = (
        (
            *(_number_cell(row.fit), text_cell(row.name), _number_cell(row.worst_time, 2)),
            *(text_cell(row.worst_words), *map(_number_cell, (row.score, row.start, row.end))),
            text_cell(row.text[:_LONGEST_CELL] + "\u2026" * (len(row.text) > _LONGEST_CELL)),
        )
        for row in rows
    )
    return format_table([head, *cells])


def mismatch_rows(
    recording: Recording, utterance: Utterance, mismatch: LeftOut
) -> Iterator[Sequence[str]]:
    """Yield a mismatch's row, with its TextGrid's times. A very long text takes several."""
    kind, start, end, text = mismatch
    times = [_number_cell(recording.origin + time) for time in (start, end)]
    for part in textwrap.wrap(text, _LONGEST_CELL, break_on_hyphens=False) or [""]:
        yield text_cell(recording.name(utterance)), *times, kind, text_cell(part)


def write_mismatches(path: Path, rows: Sequence[Sequence[str]]) -> str:
    """Write mismatches.tsv. Return how many of each kind it has, as in "2 unread, 1 different"."""
    write_text(path, format_table([("utterance", "start", "end", "kind", "text"), *rows]))
    kinds = Counter(row[3] for row in rows)
    return ", ".join(f"{count} {kind}" for kind, count in kinds.most_common())
