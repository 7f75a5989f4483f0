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
    """A path costs its graph cost + its acoustic cost / weight + penalty * its words."""

    weight: int
    penalty: str  #: As the user wrote it, because that names the files.

    @property
    def numbers(self) -> tuple[float, float]:
        return self.weight, float(self.penalty)


def characters(words: Sequence[str]) -> list[str]:
    """Without spaces. A marker such as <UNK> or [NOISE] counts as one."""
    return [c for word in words for c in ([word] if re.fullmatch(r"<.+>|\[.+\]", word) else word)]


class Sweep:
    """The errors of several settings' hypotheses. `units` turns words into what is counted."""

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
        present = (key for key in self.references if key in hypotheses)
        self.counts[setting] = {key: self._count(key, tuple(hypotheses[key])) for key in present}

    def per_utterance(self, setting: Setting) -> dict[str, Errors]:
        """A missing hypothesis counts as empty."""
        counts = self.counts[setting]
        return {key: counts.get(key) or self._count(key, ()) for key in self.references}

    def errors(self, setting: Setting, only_present: bool = False) -> Errors:
        counts = self.counts[setting] if only_present else self.per_utterance(setting)
        absent = len(self.references) - len(self.counts[setting])
        return total(counts.values()) + Errors(absent=absent)


def best_edge(errors: Mapping[Setting, Errors]) -> int:
    """-1 if only the lowest LM weight has the fewest errors, 1 if only the highest, and else 0."""
    fewest = min(each.errors for each in errors.values())
    best = {setting.weight for setting, each in errors.items() if each.errors == fewest}
    weights = [setting.weight for setting in errors]
    return (best == {max(weights)}) - (best == {min(weights)})


def beyond(weights: Sequence[int], edge: int) -> range:
    """The next LM weights past that edge."""
    if edge < 0:
        return range(max(min(weights) - WIDENING, 1), min(weights))
    return range(max(weights) + 1, min(max(weights) + WIDENING, LARGEST_WEIGHT) + 1)
