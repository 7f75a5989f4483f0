"""Error counts at each LM weight and word insertion penalty."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from kaldiext.scoring.filters import Transcripts
from kaldiext.scoring.wer import Errors, count_errors, total

LARGEST_WEIGHT = 100
WIDENING = 5  # LM weights that are added at a time.


class Setting(NamedTuple):
    """An LM weight and a word insertion penalty to score with.

    A path costs its graph cost + its acoustic cost / weight + penalty * its words.
    """

    weight: int
    penalty: str  #: As the user wrote it, because that names the files.

    @property
    def numbers(self) -> tuple[float, float]:
        """The LM weight and the penalty, both as numbers."""
        return self.weight, float(self.penalty)


def characters(words: Sequence[str]) -> list[str]:
    """Split words into characters, without spaces. A marker such as <UNK> or [NOISE] is one."""
    return [c for word in words for c in ([word] if re.fullmatch(r"<.+>|\[.+\]", word) else word)]


class Sweep:
    """Counts the errors of the hypotheses at each Setting.

    `units` turns words into what is counted, such as characters.
    """

    def __init__(
        self, references: Transcripts, units: Callable[[Sequence[str]], list[str]] = list
    ) -> None:
        self.units = units
        self.references = {key: units(words) for key, words in references.items()}
        #: For each setting, the errors of each utterance that has a hypothesis.
        self.counts: dict[Setting, dict[str, Errors]] = {}
        self._count = lru_cache(None)(  # Most settings give an utterance the same words.
            lambda key, words: count_errors(self.references[key], units(words))
        )

    def add(self, setting: Setting, hypotheses: Transcripts) -> None:
        """Count and keep the errors of one setting's hypotheses."""
        present = (key for key in self.references if key in hypotheses)
        self.counts[setting] = {key: self._count(key, tuple(hypotheses[key])) for key in present}

    def per_utterance(self, setting: Setting) -> dict[str, Errors]:
        """Return each utterance's errors at a setting. A missing hypothesis counts as empty."""
        counts = self.counts[setting]
        return {key: counts.get(key) or self._count(key, ()) for key in self.references}

    def errors(self, setting: Setting, only_present: bool = False) -> Errors:
        """Return a setting's total errors. `only_present` skips utterances with no hypothesis."""
        counts = self.counts[setting] if only_present else self.per_utterance(setting)
        absent = len(self.references) - len(self.counts[setting])
        return total(counts.values()) + Errors(absent=absent)


def best_edge(errors: Mapping[Setting, Errors]) -> int:
    """Return -1 if only the lowest LM weight has the fewest errors, 1 if the highest, else 0."""
    fewest = min(each.errors for each in errors.values())
    best = {setting.weight for setting, each in errors.items() if each.errors == fewest}
    weights = [setting.weight for setting in errors]
    return (best == {max(weights)}) - (best == {min(weights)})


def beyond(weights: Sequence[int], edge: int) -> range:
    """Return the next LM weights to try: below `weights` if `edge` is negative, else above."""
    if edge < 0:
        return range(max(min(weights) - WIDENING, 1), min(weights))
    return range(max(weights) + 1, min(max(weights) + WIDENING, LARGEST_WEIGHT) + 1)
