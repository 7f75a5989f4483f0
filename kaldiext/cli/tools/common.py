"""The options, table handling and input checks that the tools share."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Annotated, Any, TypeVar

import numpy as np

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import Array, BadUtterance, Ints, KaldiError, about, log, offsets_of
from kaldiext.features.pipeline import check_values
from kaldiext.io.tables import Index, TableWriter, entries
from kaldiext.io.text import read_symbols
from kaldiext.io.values import KindName
from kaldiext.runtime.options import POSITIVE
from kaldiext.runtime.parallel import stream, threads
from kaldiext.runtime.skips import SkipLog, check_length

R = TypeVar("R")

Binary = Annotated[bool, "write binary, not text"]
AcousticScale = Annotated[float, "scale of the acoustic costs"]
InverseScale = Annotated[float, "the inverse of --acoustic-scale, in place of it", POSITIVE]
LmScale = Annotated[float, "scale of the graph costs"]
SilencePhones = Annotated[str, "ids of the silence phones, as in 1:2:3"]
WordSymbolTable = Annotated[str, "words.txt, to print each path's words on stderr"]

BATCH_FRAMES = 32768


def chosen_scale(scale: float, inverse: float) -> float:
    """Return the acoustic scale that --acoustic-scale or --inv-acoustic-scale gives."""
    if scale != 1 and inverse != 1:
        raise KaldiError("give --acoustic-scale or --inv-acoustic-scale, not both")
    return scale / inverse


class WordPrinter:
    """Prints the words of each path on stderr, if --word-symbol-table is given."""

    def __init__(self, table: str) -> None:
        self._table = table
        self._names = {i: word for word, i in read_symbols(table).items()} if table else {}

    def __call__(self, key: str, words: Ints) -> None:
        if self._table:
            if unknown := set(words.tolist()) - self._names.keys():
                raise KaldiError(f"word {min(unknown)} is not in {self._table}")
            print(key, *(self._names[word] for word in words.tolist()), file=sys.stderr)


class Lookup:
    """Looks up utterances in a secondary table, raising BadUtterance for a missing one.

    With `utt2spk`, the table's keys are speakers. `what` names its values in messages.
    """

    def __init__(self, source: str, kind: Kind, what: str, utt2spk: str = "") -> None:
        self.index = Index(source, kind)
        self._speakers = Lookup(utt2spk, Kind.TOKENS, "speaker") if utt2spk else None
        self._absent = f"it has no {what} in {source}"

    def __getitem__(self, key: str) -> Any:
        value = self.index.find(" ".join(self._speakers[key]) if self._speakers else key)
        if value is None:
            raise BadUtterance(self._absent)
        return value


class ToolRun(ExitStack):
    """A context for one run of a tool over utterances, whose outputs appear only if it succeeds."""

    def __init__(self, num_threads: int = 1) -> None:
        super().__init__()
        if num_threads != 1:
            self.enter_context(threads(num_threads))
        self.skips = SkipLog()
        self.done = 0
        self._lookups: list[Lookup] = []

    def lookup(self, source: str, kind: Kind, what: str, utt2spk: str = "") -> Lookup:
        """Open a secondary table for access by key. It is read to its end after the main one."""
        self._lookups.append(Lookup(source, kind, what, utt2spk))
        return self._lookups[-1]

    def writer(
        self, target: str, kind: KindName | Kind, **options: Any
    ) -> Callable[[str, Any], None]:
        """Open an output table, and return a function that writes a key and a core object to it.

        If `target` is empty, the function discards them.
        """
        if not target:
            return lambda key, value: None
        return self.enter_context(TableWriter(target, kind, **options)).write_core

    def each(self, source: str, kind: Kind, work: Callable[[str, Any], R]) -> Iterator[R]:
        """Yield work(key, value) for each entry of a table, skipping any that raise BadUtterance.

        Fails at the end if no entry was usable, or if a table read beside this one failed.
        """
        for key, value in entries(source, kind):
            result = []
            with self.skips.utterance(source, key):
                result.append(work(key, value))
                self.done += 1
            yield from result
        self._finish(source)

    def on_threads(
        self, source: str, kind: Kind, work: Callable[..., R], *beside: Lookup
    ) -> Iterator[tuple[str, R]]:
        """Yield each key of a table, in order, with work(value, *its values in `beside`).

        The work runs on the thread pool. Entries are skipped, and failures raised, as in `each`.
        """
        return self.map(source, entries(source, kind), work, *beside)

    def map(
        self, source: str, items: Iterable[tuple[str, Any]], work: Callable[..., R], *beside: Lookup
    ) -> Iterator[tuple[str, R]]:
        """Do as `on_threads` does, for (key, value) items that the caller reads from `source`."""

        def read() -> Iterator[tuple[str, list[Any]]]:
            for key, value in items:
                values = []
                with self.skips.utterance(source, key):
                    values = [value, *(table[key] for table in beside)]
                if values:
                    yield key, values

        def run(item: tuple[str, list[Any]]) -> list[tuple[str, R]]:
            with self.skips.utterance(source, item[0]):
                return [(item[0], work(*item[1]))]
            return []

        for result in stream(run, read(), ahead=4):
            self.done += len(result)
            yield from result
        self._finish(source)

    def _finish(self, source: str) -> None:
        for lookup in self._lookups:
            lookup.index.finish()
        log.info(f"Done {self.done} utterances, {len(self.skips)} skipped.")
        if not self.done:
            cause = "no utterance could be used" if self.skips else "the table is empty"
            raise KaldiError(f"{source}: {cause}")

    def all(self, source: str, kind: Kind, work: Callable[[str, Any], object]) -> None:
        """Call work(key, value) for each entry of a table as `each` does, for its side effects."""
        for _ in self.each(source, kind, work):
            pass

    def totals(self, source: str, kind: Kind, work: Callable[[str, Any], tuple[Any, ...]]) -> Any:
        """Return the sum of each field of the tuples that `each` yields."""
        return np.sum(list(self.each(source, kind, work)), axis=0)


def sum_files(read: Callable[[str], R], first: str, *others: str) -> R:
    """Return the sum of the statistics in several files, with two in memory at a time."""
    total: Any = read(first)
    for name in others:
        part = read(name)
        with about(name):
            total += part
    return total


def checked_features(x: Array, dim: int, owner: str) -> Array:
    """Return the features, after checking their values and that they have `owner`'s dimension."""
    check_values(x)
    if x.shape[1] != dim:
        raise KaldiError(f"the features have dimension {x.shape[1]}, but {owner} has {dim}")
    return x


Posterior = tuple[Ints, Ints, Array]  # Frame offsets, transition-ids and weights.


def checked_posterior(
    posterior: Posterior, frames: int, transitions: _core.TransitionModel
) -> Posterior:
    """Return the posteriors, after checking their length, weights and transition-ids."""
    offsets, ids, weights = posterior
    check_length(frames, len(offsets) - 1, "the posteriors have")
    if len(ids):
        if not abs(weights).max() < 1e30:
            raise BadUtterance("the posteriors hold NaN or infinite values")
        _core.check_transition_ids(transitions, ids)
    return posterior


def aligned_posterior(ids: Ints, frames: int, transitions: _core.TransitionModel) -> Posterior:
    """Check an alignment, and return it as posteriors with a weight of one on each frame."""
    check_length(frames, len(ids), "the alignment has")
    _core.check_transition_ids(transitions, ids)
    return np.arange(frames + 1, dtype=np.int32), ids, np.ones(frames, np.float32)


def signed_pairs(
    transitions: _core.TransitionModel, posteriors: Iterable[Posterior]
) -> tuple[_core.Pairs, Array, Array]:
    """Return the (frame, pdf) pairs of several utterances' posteriors, and two weights for each.

    These are the total of a pair's positive weights, and the magnitude of its negative ones' total.
    """
    offsets, ids, weights = zip(*posteriors, strict=True)
    starts = offsets_of(np.concatenate([np.diff(each) for each in offsets]))
    pairs, pair_of_id = _core.group_pairs(transitions, starts, np.concatenate(ids))
    signed = np.concatenate(weights)
    positive, negative = (
        np.bincount(pair_of_id, np.maximum(w, 0), len(pairs)) for w in (signed, -signed)
    )
    return pairs, positive.astype(np.float32), negative.astype(np.float32)
