"""Word error rates."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaldiext import _core
from kaldiext.base import Array


@dataclass(frozen=True)
class Errors:
    """Error counts, which add."""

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
        """In percent."""
        return 100 * self.errors / self.words if self.words else float("nan")

    def __add__(self, other: "Errors") -> "Errors":
        return total([self, other])

    def __str__(self) -> str:
        """The first line of Kaldi's compute-wer."""
        kinds = f"{self.insertions} ins, {self.deletions} del, {self.substitutions} sub"
        partial = " [PARTIAL]" if self.absent else ""
        return f"%WER {self.wer:.2f} [ {self.errors} / {self.words}, {kinds} ]{partial}"


def _as_ids(*transcripts: Sequence[Hashable]) -> list[list[int]]:
    ids: dict[Hashable, int] = {}
    return [[ids.setdefault(word, len(ids)) for word in words] for words in transcripts]


def count_errors(reference: Sequence[Hashable], hypothesis: Sequence[Hashable]) -> Errors:
    """The edit distance between two transcripts, by kind of edit."""
    a, b = _as_ids(reference, hypothesis)
    return Errors(len(a), *_core.edit_distance(a, b), 1, int(a != b))


class Edit(NamedTuple):
    kind: str  #: C for correct, S, I or D.
    reference: str  #: Empty for an insertion.
    hypothesis: str  #: Empty for a deletion.


def align_words(reference: Sequence[str], hypothesis: Sequence[str]) -> list[Edit]:
    ours, theirs = iter(reference), iter(hypothesis)
    return [
        Edit(kind, "" if kind == "I" else next(ours), "" if kind == "D" else next(theirs))
        for kind in _core.edit_operations(*_as_ids(reference, hypothesis))
    ]


def total(counts: Iterable[Errors]) -> Errors:
    return Errors(*map(sum, zip(*(vars(each).values() for each in counts), strict=True)))


def report(errors: Errors) -> str:
    """All that compute-wer prints."""
    rate = 100 * errors.wrong_sentences / errors.sentences if errors.sentences else float("nan")
    return (
        f"{errors}\n%SER {rate:.2f} [ {errors.wrong_sentences} / {errors.sentences} ]\n"
        f"Scored {errors.sentences} sentences, {errors.absent} not present in hyp.\n"
    )


def resample(errors: Array, words: Array) -> Array:
    """The error rate, in percent, of each of 2,000 draws of as many utterances with replacement."""
    random = np.random.default_rng(0)
    step = max(1, (1 << 18) // len(words))  # Draws at a time.
    shapes = ((min(step, 2000 - first), len(words)) for first in range(0, 2000, step))
    picks = (random.integers(len(words), size=shape, dtype=np.int32) for shape in shapes)
    return np.concatenate([100 * errors[p].sum(1) / np.maximum(words[p].sum(1), 1) for p in picks])


def bootstrap(errors: Array, words: Array, baseline: Array | None = None) -> tuple[float, float]:
    """A 95% interval in percent on the WER, or on its change from a baseline.

    Each array has a count for each utterance. The utterances are resampled, and with a baseline
    both systems get the same samples.
    """
    rates = resample(errors if baseline is None else errors - baseline, words)
    low, high = np.percentile(rates, [2.5, 97.5])
    return float(low), float(high)
