"""Keeping, for training, only the parts of utterances whose text a first model finds in them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldiext.base import Array, Ints, KaldiError
from kaldiext.experiment.data.data_set import LeftOut
from kaldiext.experiment.data.pieces import PieceCutter, Pieces, SentenceStarts
from kaldiext.experiment.loading import Experiment
from kaldiext.features.pipeline import Features
from kaldiext.runtime.parallel import stream
from kaldiext.search.anchors import WINDOW, Divider, Passage, between_cuts, cuts_at_pauses
from kaldiext.search.matching import BackgroundScores, NumberedText, TextMatcher, path_loglikes

LONGEST = 2 * WINDOW  #: Seconds. A longer utterance is cut into pieces of up to half of that.
_LEAST_UNTRANSCRIBED = 0.5  # Seconds of speech in a gap that count as a mismatch.
_LEAST_IN_SHORT = 2.0  # The same in all, for a short utterance whose words were all found.
_MARGIN = 0.25  # Seconds of a pause that stay beside a piece's first and last words.
# Beside a mismatch, a run of fewer words or with a lower margin may have been found by chance.
_LEAST_WORDS, _LEAST_MARGIN = 4, -1.0


class _Found(NamedTuple):
    """The words that were found in an utterance, and what lies between them."""

    times: Ints  #: For each, its number, its first frame and its end.
    margins: Array  #: Of each frame. They are NaN outside the phones of known words.
    untranscribed: Array  #: Marks the frames of speech that are in a gap.


@dataclass
class Matches:
    """What `keep_matches` did with a data folder."""

    #: The folder to train on. It is the first one, if all of that matched and none is too long.
    data: Path
    pieces: Pieces = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)  #: For the utterances that are left out.
    #: By key, the stretches that are left out.
    mismatches: dict[str, list[LeftOut]] = field(default_factory=dict)


def _room(speech: Array, most: int) -> int:
    """Return how many frames to take: up to `most`, or half of the way to the next speech."""
    heard = np.flatnonzero(speech[: 2 * most])
    return int(heard[0]) // 2 if len(heard) else min(most, len(speech))


class _PassageFinder:
    """Finds the passages of a data folder's utterances that match. Threads may share it."""

    def __init__(
        self, data: Path, lang: Path, system: Path, sentences: SentenceStarts, shift: float
    ) -> None:
        self._model = model = Experiment(system, lang=lang).load()
        self._matcher = TextMatcher(model.lang(), model.transitions())
        self.features, self._sentences, self._rate = Features(data, system), sentences, 1 / shift
        self._transcripts = model.lang().transcripts(data)
        self._unknown, self._boundaries = model.lang().unknown_word(), model.lang().lexicon()

    def _search(self, key: str) -> _Found:
        y, gmm, matcher = self.features[key], self._model.speech_gmm(), self._matcher
        model, starts = self._model.systems.final().model, self._sentences.get(key, [])
        said = self._transcripts[key]
        compiler = self._model.compiler()
        text = NumberedText.of(said, compiler, self._boundaries, starts, said == self._unknown)

        def frames(rows: slice) -> tuple[Array, BackgroundScores]:
            return y[rows], BackgroundScores(gmm.loglikes(y[rows]))

        divider, parts = Divider(matcher, model, text, frames, len(y), self._rate), []
        for words, rows, _ in divider.divide():
            own, background = frames(rows)
            if len(y) > LONGEST * self._rate:  # A short one's text is seldom wrong.
                background = background.strict(divider.usual_margin)
            ids, runs, _ = matcher.match(words, model, own, background)
            times = matcher.word_times(words, ids, runs)
            times[:, 1:] += rows.start
            margins = background.margins(path_loglikes(model, own, ids))
            margins[~matcher.is_phone[ids]] = np.nan
            parts.append((times, margins, (ids == 0) & background.is_speech))
        return _Found(*map(np.concatenate, zip(*parts, strict=True)))

    def _runs(self, found: _Found, words: int) -> Iterator[Ints]:
        """Yield the times of each run of words that has no mismatch within it, and is no chance."""
        times, heard = found.times, np.append(0, np.cumsum(found.untranscribed))
        speech = heard[np.append(times[:, 1], -1)] - heard[np.append(0, times[:, 2])]
        skipped = np.diff(times[:, 0], prepend=-1, append=words) > 1
        breaks = np.flatnonzero(skipped | (speech >= _LEAST_UNTRANSCRIBED * self._rate))
        for run in (run for run in np.split(times, breaks) if len(run)):
            margins = found.margins[run[0, 1] : run[-1, 2]]
            fits = np.nansum(margins) >= _LEAST_MARGIN * np.count_nonzero(~np.isnan(margins))
            if not len(breaks) or (fits and len(run) >= min(_LEAST_WORDS, words)):
                yield run

    def passages(self, key: str) -> tuple[list[Passage], int, Array]:
        """Return an utterance's passages that match, its number of words, and its speech frames."""
        found, words = self._search(key), len(self._transcripts[key])
        size, reach, passages = len(found.margins), round(_MARGIN * self._rate), list[Passage]()
        speech = found.untranscribed | ~np.isnan(found.margins)
        is_clean = found.untranscribed.sum() < _LEAST_IN_SHORT * self._rate
        if len(found.times) == words and size <= LONGEST * self._rate and is_clean:
            return [Passage(0, words, 0, size)], words, speech
        for run in self._runs(found, words):
            (word, start, _), (last, _, end) = run[0].tolist(), run[-1].tolist()
            start -= _room(speech[:start][::-1], reach)
            end += _room(speech[end:], reach)
            most = round(self._rate * (WINDOW if end - start > LONGEST * self._rate else LONGEST))
            cuts = cuts_at_pauses(run, start, end, most)
            passages += between_cuts([(word, start), *cuts, (last + 1, end)])
        return passages, words, speech


def _left_out(
    passages: list[Passage], words: int, speech: Array, least: float
) -> Iterator[tuple[str, Passage]]:
    """Yield the kind and the place of each mismatch between an utterance's passages."""
    edges = [Passage(0, 0, 0, 0), *passages, Passage(words, words, len(speech), len(speech))]
    for before, after in pairwise(edges):
        hole = Passage(before.last_word, after.first_word, before.last_frame, after.first_frame)
        has_speech = speech[hole.first_frame : hole.last_frame].sum() >= least
        if hole.first_word < hole.last_word:
            yield "different" if has_speech else "unread", hole
        elif has_speech:
            yield "untranscribed", hole


def keep_matches(
    data: Path, lang: Path, system: Path, target: Path, sentences: SentenceStarts, shift: float
) -> Matches:
    """Copy the data in short pieces, with only what the model in `system` finds to match."""
    finder, cutter = _PassageFinder(data, lang, system, sentences, shift), PieceCutter(data, shift)
    result, whole, parts = Matches(data), list[str](), dict[str, list[Passage]]()
    keys = list(finder.features)
    for key, (passages, words, speech) in zip(keys, stream(finder.passages, keys, 4), strict=True):
        if passages == [(0, words, 0, len(speech))]:
            whole.append(key)
            continue
        parts[key], text = passages, cutter.words(key)
        if not passages:
            result.reasons[key] = (
                "its transcript cannot be aligned with it, and may be of another recording"
            )
        for kind, hole in _left_out(passages, words, speech, _LEAST_UNTRANSCRIBED / shift):
            row = kind, *cutter.times(key, *hole[2:]), " ".join(text[slice(*hole[:2])])
            result.mismatches.setdefault(key, []).append(row)
    if len(result.reasons) == len(keys):
        raise KaldiError(f"{data}: the first model finds none of the transcripts in the audio")
    if parts:
        result.data, result.pieces = target, cutter.write(target, whole, parts)
    return result
