"""Finding short passages in long recordings, with no model, so that training can start on them.

Viterbi training from equal shares fails on long recordings, because the shares are seconds off. But
Baum-Welch training of a very small model does not: one Gaussian for each phone, with a shared
variance, on frames of 30 ms. Its first posteriors are wide, yet where a text has more of a phone,
the audio has more of its sound. That is enough to start on, and a few iterations sharpen it.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Ints
from kaldiext.features.segmentation import moving_mean
from kaldiext.runtime.parallel import each
from kaldiext.search.anchors import Passage, cuts_at_pauses

_STEP = 0.03  # Seconds from one of its frames to the next.
_ITERATIONS = 20
_SCALE, _LEAST_SCORE = 0.3, -8.0  # Of the log-likelihoods, and their floor under a frame's best.
_PAUSE_LOOP, _JUMP = 0.9, 1e-20
_PAUSE_BETWEEN = 0.15, 0.6  # The probability of a pause between words, and between sentences.
#: Seconds in all that it learns from, and the least and the most at each end of a recording.
SECONDS, LEAST_AT_END, _MOST_AT_END = 2400.0, 60.0, 300.0
_MEAN_TAU = 5  # Frames that the mean of all speech counts for in each phone's.
_LONGEST_PASSAGE = 12.0  # Seconds, if there is any pause or word to cut at.
_KEPT = 0.75  # The share of the passages, by their fit. The rest may have wrong text.


class LongUtterance(NamedTuple):
    """An utterance's cepstra, with the phones of its text."""

    x: Array  #: Its first column rises with loudness.
    labels: Ints  #: The phones, numbered from 1.
    words: Ints  #: The number of each phone's word.
    sentences: Ints  #: The first word of each sentence.


@dataclass(frozen=True, eq=False)
class _Chain:
    """The start of an utterance, or its end with time reversed, as a chain of phones in a band."""

    key: str
    x: Array
    rows: Array  #: Each frame's number in the utterance.
    is_loud: Array
    labels: Ints
    words: Ints
    pauses: Array  #: The probability of one before each phone.
    loop: float  #: The probability that a phone goes on.
    firsts: Ints  #: The band's first phone on each frame.
    width: int


def _louder_frames(loudness: Array) -> Array:
    """Divide the frames in two by k-means, and mark the louder."""
    smooth = moving_mean(loudness, 2)
    loud = smooth >= smooth.mean()
    for _ in range(10 if 0 < loud.sum() < len(loud) else 0):
        loud = smooth >= (smooth[loud].mean() + smooth[~loud].mean()) / 2
    return loud if loud.any() else ~loud


def _chains(key: str, utterance: LongUtterance, step: int, frames: int) -> Iterator[_Chain]:
    """Yield so many frames from each end of an utterance, or the whole if it is not much longer.

    The ends are where the text's place is best known. `step` of its frames make one.
    """
    x, labels, words, sentences = utterance
    x = x[: len(x) // step * step].reshape(-1, step, x.shape[1]).mean(axis=1)
    loud, size = _louder_frames(x[:, 0]), len(labels)
    x = (x - x[loud].mean(axis=0)) / (x[loud].std(axis=0) + 1e-6)
    between = np.where(np.isin(words, sentences), *_PAUSE_BETWEEN[::-1])
    pauses = np.append(between * (np.diff(words, prepend=-1) != 0), _PAUSE_BETWEEN[1])
    frames, rate = len(x) if len(x) <= 2 * frames else frames, size / loud.sum()
    reach = 15 + 1.5 * np.sqrt(frames * _STEP)  # Seconds by which the text may lead or lag.
    width = int(np.clip(2 * reach / _STEP * size / len(x), min(size, 50), size))
    for order in (1, -1)[: 1 + (frames < len(x))]:
        rows = np.arange(len(x))[::order][:frames]
        firsts = (np.cumsum(loud[rows]) * rate - width / 2).clip(0, size - width).astype(np.int32)
        text = labels[::order], words[::order], pauses[::order][:-1], 1 - min(rate, 0.9)
        yield _Chain(key, x[rows], rows, loud[rows], *text, firsts, width)


class _Model(NamedTuple):
    """A mean for the pause and for each phone, and their shared variance."""

    means: Array
    variances: Array

    def scores(self, x: Array) -> Array:
        """Return scaled log-likelihoods, less each frame's best."""
        weights = (_SCALE * self.means / self.variances).astype(np.float32)
        scores = x @ weights.T - 0.5 * (weights * self.means).sum(axis=1, dtype=np.float32)
        return np.maximum(scores - scores.max(axis=1, keepdims=True), _LEAST_SCORE)

    def posteriors(self, own: _Chain) -> _core.ChainPosteriors:
        chain = own.labels, own.pauses, own.loop, _PAUSE_LOOP, _JUMP
        return _core.chain_posteriors(*chain, np.exp(self.scores(own.x)), own.firsts, own.width)


def _train(chains: list[_Chain]) -> _Model:
    x, loud = (np.concatenate([getattr(s, name) for s in chains]) for name in ("x", "is_loud"))
    means = np.zeros((max(s.labels.max() for s in chains) + 1, x.shape[1]))
    means[0] = x[~loud].sum(axis=0) / max((~loud).sum(), 1)
    model, squares = _Model(means, np.ones(x.shape[1])), np.square(x).sum(axis=0, dtype=float)

    def statistics(own: _Chain) -> Array:
        return model.posteriors(own).of_labels.T @ np.column_stack([own.x, np.ones(len(own.x))])

    for _ in range(_ITERATIONS):
        sums = np.sum(each(statistics, chains), axis=0)
        means = sums[:, :-1] / (sums[:, -1:] + _MEAN_TAU)
        variances = (squares - (means * sums[:, :-1]).sum(axis=0)) / len(x)
        model = _Model(means, np.maximum(variances, 1e-3))
    return model


def _scored_passages(model: _Model, own: _Chain) -> list[tuple[float, str, Passage]]:
    """Cut a chain at its pauses. Return each passage's fit, its utterance's key, and itself."""
    order, (posteriors, best) = np.argsort(own.rows), model.posteriors(own)
    fits = (posteriors * model.scores(own.x)).sum(axis=1)[order]
    spoken = np.flatnonzero(posteriors[order, 0] < 0.5)
    words, first = own.words[best[order]][spoken], int(own.rows.min())
    starts = np.flatnonzero(np.diff(words, prepend=-1))
    ends = np.flatnonzero(np.diff(words, append=-1))
    times = np.column_stack([words[starts], spoken[starts], spoken[ends] + 1])
    most, found = round(_LONGEST_PASSAGE / _STEP), []
    for (word, start), (last, end) in pairwise(cuts_at_pauses(times, 0, len(order), most)):
        inside = spoken[slice(*np.searchsorted(spoken, [start, end]))]
        phones = np.count_nonzero((own.words >= word) & (own.words < last))
        # A passage that the path jumped in has too many phones or too few.
        if end - start <= 2 * most and 0.5 < phones / (1 - own.loop) / max(len(inside), 1) < 1.6:
            passage = Passage(word, last, first + start, first + end)
            found.append((float(fits[inside].mean()), own.key, passage))
    return found


def first_passages(
    utterances: Iterable[tuple[str, LongUtterance]], count: int, shift: float
) -> Mapping[str, list[Passage]]:
    """Return short passages of `count` long utterances, whose frames are `shift` s apart."""
    step = max(round(_STEP / shift), 1)
    frames = round(np.clip(SECONDS / count / 2, LEAST_AT_END, _MOST_AT_END) / (step * shift))
    chains = [s for key, own in utterances for s in _chains(key, own, step, frames)]
    model, found = _train(chains), dict[str, list[Passage]]()
    scored = sorted(p for own in each(lambda s: _scored_passages(model, s), chains) for p in own)
    for _, key, (word, last, start, end) in scored[round(len(scored) * (1 - _KEPT)) :]:
        found.setdefault(key, []).append(Passage(word, last, start * step, end * step))
    return found
