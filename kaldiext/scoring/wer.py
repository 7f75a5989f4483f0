"""Word error rates."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaldiext import _core
from kaldiext.base import Array


@dataclass(frozen=True)
class Errors:
    """Counts of words, sentences and their errors, which can be added together."""

    words: int = 0
    insertions: int = 0
    deletions: int = 0
    substitutions: int = 0
    sentences: int = 0
    wrong_sentences: int = 0
    absent: int = 0  #: References with no hypothesis.

    @property
    def errors(self) -> int:
        return self.insertions + self.deletions + self.substitutions

    @property
    def wer(self) -> float:
        """The word error rate in percent, or NaN if there are no reference words."""
        return 100 * self.errors / self.words if self.words else float("nan")

    def __add__(self, other: "Errors") -> "Errors":
        return total([self, other])

    def __str__(self) -> str:
        """Return the first line that Kaldi's compute-wer prints."""
        kinds = f"{self.insertions} ins, {self.deletions} del, {self.substitutions} sub"
        partial = " [PARTIAL]" if self.absent else ""
        return f"%WER {self.wer:.2f} [ {self.errors} / {self.words}, {kinds} ]{partial}"


def _as_ids(*transcripts: Sequence[Hashable]) -> list[list[int]]:
    ids: dict[Hashable, int] = {}
    return [[ids.setdefault(word, len(ids)) for word in words] for words in transcripts]


def count_errors(reference: Sequence[Hashable], hypothesis: Sequence[Hashable]) -> Errors:
    """Return the edit distance between two transcripts, by kind of edit."""
    a, b = _as_ids(reference, hypothesis)
    return Errors(len(a), *_core.edit_distance(a, b), 1, int(a != b))


class Edit(NamedTuple):
    """One position in the alignment of a reference with a hypothesis."""

    kind: str  #: C for correct, S, I or D.
    reference: str  #: Empty for an insertion.
    hypothesis: str  #: Empty for a deletion.


def align_words(reference: Sequence[str], hypothesis: Sequence[str]) -> list[Edit]:
    """Align two transcripts by least edit distance."""
    ours, theirs = iter(reference), iter(hypothesis)
    return [
        Edit(kind, "" if kind == "I" else next(ours), "" if kind == "D" else next(theirs))
        for kind in _core.edit_operations(*_as_ids(reference, hypothesis))
    ]


def total(counts: Iterable[Errors]) -> Errors:
    """Return the sum of the error counts."""
    return Errors(*map(sum, zip(*(vars(each).values() for each in counts), strict=True)))


def report(errors: Errors) -> str:
    """Return the three lines that Kaldi's compute-wer prints."""
    rate = 100 * errors.wrong_sentences / errors.sentences if errors.sentences else float("nan")
    return (
        f"{errors}\n%SER {rate:.2f} [ {errors.wrong_sentences} / {errors.sentences} ]\n"
        f"Scored {errors.sentences} sentences, {errors.absent} not present in hyp.\n"
    )


def resample(errors: Array, words: Array) -> Array:
    """Return the error rates, in percent, of 2,000 bootstrap samples of the utterances."""
    random = np.random.default_rng(0)
    step = max(1, (1 << 18) // len(words))  # Draws at a time.
    shapes = ((min(step, 2000 - first), len(words)) for first in range(0, 2000, step))
    picks = (random.integers(len(words), size=shape, dtype=np.int32) for shape in shapes)
    return np.concatenate([100 * errors[p].sum(1) / np.maximum(words[p].sum(1), 1) for p in picks])


def bootstrap(errors: Array, words: Array, baseline: Array | None = None) -> tuple[float, float]:
    """Return a 95% interval, in percent, on the WER or on its change from a baseline.

    Each array has a count for each utterance. The utterances are resampled, and with a baseline
    both systems get the same samples.
    """
    rates = resample(errors if baseline is None else errors - baseline, words)
    low, high = np.percentile(rates, [2.5, 97.5])
    return float(low), float(high)
