"""The options and output helpers that the language-model stages share."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext import _core
from kaldiext.base import KaldiError, Name
from kaldiext.io.text import to_int
from kaldiext.lm.arpa import describe, write_arpa
from kaldiext.lm.texts import Keys
from kaldiext.runtime.journal import Journal
from kaldiext.runtime.memory import parse_size
from kaldiext.runtime.options import FRACTION, Options, Range, Threads, named_files
from kaldiext.runtime.replacing import label_for, replacing

Order = Annotated[int, "the longest n-grams", Range(1, 5)]
Prune = Annotated[
    float,
    "drop the n-grams that each lower the perplexity by under this share, as in 1e-7",
    FRACTION,
]


@dataclass(frozen=True, kw_only=True)
class CountingOptions(Options):
    """The options of n-gram counting, in train_lm and train_class_lm."""

    order: Order = 3
    vocab: Annotated[
        str, "a word list, a lexicon or words.txt; other words become <unk>. By default, all count"
    ] = ""
    cutoffs: Annotated[
        str, "for each order, drop n-grams that occur at most so often, as in '0 0 1'"
    ] = "0"
    keys: Keys = "auto"
    num_threads: Threads = 0
    max_memory: Annotated[
        str,
        "memory for the whole run, such as 2G; what does not fit goes to disk. auto: a quarter of "
        "it all, at most 8G",
    ] = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        parse_size(self.max_memory)
        self.cutoff_list()

    def cutoff_list(self) -> list[int]:
        """Return the count cutoff of each order. The last one given serves higher orders too."""
        counts = [to_int(word, "--cutoffs") for word in self.cutoffs.replace(",", " ").split()]
        if not 0 < len(counts) <= self.order:
            raise KaldiError(f"--cutoffs must have from 1 to {self.order} counts, as --order is")
        if counts[0] or counts != sorted(counts):
            raise KaldiError("--cutoffs must start at 0 and never fall; --vocab limits the words")
        return counts + counts[-1:] * (self.order - len(counts))


def split_last(names: Sequence[Name], wanted: str, least: int = 1) -> tuple[list[Name], Name]:
    """Return all arguments but the last, and the last.

    If fewer than `least` precede the last, the error asks the user to give `wanted`.
    """
    if len(names) <= least:
        raise KaldiError(f"give {wanted}")
    return list(names[:-1]), names[-1]


@contextmanager
def writing_model(
    command: str, sources: Sequence[Name], target: Name, options: Options
) -> Iterator[None]:
    """Guard against overwriting files while `command` writes a language model to `target`.

    The inputs are protected, and so is whatever is at `target`, unless it was made from `sources`.
    """
    texts = [Path(source, "text") for source in sources if os.path.isdir(source)]
    inputs = [*sources, *texts, *named_files(options)]
    folder = target if os.path.isdir(target) else None
    with replacing(folder, inputs, label_for(command, sources)) as replacement:
        if not folder:
            replacement.check(target)
        yield


remark = Journal().remark  # On stderr, because the model may go to stdout.


def prune_and_write(model: _core.Ngrams, threshold: float, target: Name) -> None:
    """Prune the model in place, unless `threshold` is 0, and write it in ARPA format."""
    if threshold:
        remark(f"Before pruning: {describe(model)}")
        model.prune(threshold)
    write_arpa(model, target)
    remark(f"Wrote {target}: {describe(model)}")
