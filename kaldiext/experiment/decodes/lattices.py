"""Reading the lattices of decoding folders, and the words that they give."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import about
from kaldiext.io.tables import entries
from kaldiext.io.text import job_files
from kaldiext.runtime.journal import Journal
from kaldiext.runtime.parallel import stream
from kaldiext.runtime.skips import SkipLog
from kaldiext.scoring.confusion import Word
from kaldiext.scoring.filters import Transcripts
from kaldiext.scoring.hypotheses import timed_lattice, words_at
from kaldiext.scoring.sweep import Setting
from kaldiext.system.lang import Words

#: A key, and the file and lattice of each system that has it.
Group = tuple[str, dict[int, tuple[Path, _core.Lattice]]]


def read_lattices(folder: Path) -> Iterator[tuple[Path, str, _core.Lattice]]:
    """Yield the file, key and lattice of each entry in a folder's lat.N.gz."""
    for path in job_files(folder, "lat.{}.gz"):
        for key, lattice in entries(path, Kind.LATTICE):
            yield path, key, lattice


def _together(folders: Sequence[Path]) -> Iterator[Group]:
    """Yield each key with its lattices from all the folders that have it.

    The folders are read in step, so little waits in memory if they are in one order.
    """
    waiting: dict[str, dict[int, tuple[Path, _core.Lattice]]] = {}
    readers = dict(enumerate(map(read_lattices, folders)))
    while readers:
        for system, reader in list(readers.items()):
            if (entry := next(reader, None)) is None:
                del readers[system]
                continue
            path, key, lattice = entry
            waiting.setdefault(key, {})[system] = path, lattice
            if len(waiting[key]) == len(folders):
                yield key, waiting.pop(key)
    yield from waiting.items()


@dataclass
class Decodes:
    """Finds the words in a decoding folder's lattices, or combines several folders by weight."""

    folders: Sequence[Path]
    weights: Sequence[float]
    words: Words
    mbr: bool  #: Take the words of least expected error, and not the best path's.
    journal: Journal
    skips: SkipLog = field(default_factory=lambda: SkipLog(warn=None))
    _partial: set[str] = field(default_factory=set)

    def hypotheses(self, settings: Sequence[Setting]) -> dict[Setting, Transcripts]:
        """Return every utterance's words at each setting, from one reading of the lattices."""

        def decode(group: Group) -> tuple[str, list[list[str]]]:
            key, lattices = group
            ids = self._least_risk(group, settings) if self.mbr else self._best(group, settings)
            with about(f"{next(iter(lattices.values()))[0]}, key {key!r}"):
                # Most settings give the same words.
                spelled = {words: self.words.spell(list(words)) for words in set(map(tuple, ids))}
                return key, [spelled[tuple(each)] for each in ids]

        found = sorted(item for item in stream(decode, _together(self.folders)) if item[1])
        return {s: {key: each[i] for key, each in found} for i, s in enumerate(settings)}

    def _best(self, group: Group, settings: Sequence[Setting]) -> list[list[int]]:
        key, lattices = group
        path, lattice = lattices[0]
        with self.skips.utterance(path, key):
            return [ids.tolist() for ids in lattice.best_words([s.numbers for s in settings])]
        return []

    def _least_risk(self, group: Group, settings: Sequence[Setting]) -> list[list[int]]:
        (key, lattices), systems = group, []
        for system, (path, lattice) in sorted(lattices.items()):
            with self.skips.utterance(path, key):
                systems.append((_core.WordLattice(lattice, None, None), self.weights[system]))
        if 0 < len(systems) < len(self.folders) and key not in self._partial:
            self._partial.add(key)
            self.journal.warn(
                f"utterance {key!r} is combined from only {len(systems)} of the systems"
            )
        return [[word.word for word in words_at(systems, s)] for s in settings if systems]

    def timed_words(
        self, setting: Setting, models: Sequence[_core.TransitionModel], lexicon: _core.Lexicon
    ) -> Iterator[tuple[str, list[Word]]]:
        """Yield each key and its words, with times and confidences. Each folder has a model."""

        def decode(group: Group) -> tuple[str, list[Word]]:
            (key, lattices), systems = group, []

            def warn(text: str) -> None:
                self.journal.warn(f"utterance {key!r}: {text}")

            for system, (path, lattice) in sorted(lattices.items()):
                with self.skips.utterance(path, key):
                    timed = timed_lattice(lattice, models[system], lexicon, warn)
                    systems.append((timed, self.weights[system]))
            return key, words_at(systems, setting, self.mbr) if systems else []

        return stream(decode, _together(self.folders))
