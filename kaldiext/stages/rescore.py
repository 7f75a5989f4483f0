"""Rescoring a decode's lattices with another model."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import KaldiError, Name, about
from kaldiext.io.tables import TableWriter, entries
from kaldiext.io.text import job_files, write_text
from kaldiext.lattice.compile import NO_REFERENCE, rescore_batch
from kaldiext.options import Range
from kaldiext.parallel import batches, stream
from kaldiext.progress import progress
from kaldiext.skips import Skips
from kaldiext.stages.decoding import SystemOptions, model_dir_of, open_features
from kaldiext.stages.lang import Lang
from kaldiext.stages.scoring import (
    ScoringResult,
    Transcripts,
    Words,
    best_line,
    remove_scores,
    score,
)
from kaldiext.stages.workspace import Workspace, workspace
from kaldiext.training.checkpoints import read_system
from kaldiext.training.passes import System
from kaldiext.training.roster import Roster
from kaldiext.transforms.base import Frames
from kaldiext.transforms.frontend import Features

BATCH = 16  # Utterances.
Entry = tuple[str, _core.Lattice]


@dataclass(frozen=True, kw_only=True)
class RescoreOptions(SystemOptions):
    min_lmwt: Annotated[int, "the lowest LM weight to score", Range(1)] = 7
    max_lmwt: Annotated[int, "the highest LM weight to score", Range(1)] = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_lmwt > self.max_lmwt:
            raise KaldiError("--min-lmwt is above --max-lmwt")


@dataclass(frozen=True)
class _Rescorer:
    system: System
    features: Features
    words: Words
    weights: range
    skips: Skips
    foreign: list[str]

    def read(self, path: Path) -> Iterator[Entry]:
        for key, lattice in entries(path, Kind.LATTICE):
            if key in self.features or key in self.features.speakers:
                yield key, lattice
            else:
                self.foreign.append(key)

    def rescore(self, path: Path, batch: list[Entry]) -> list[tuple[Entry, list[list[str]]]]:
        """The usable lattices with new costs, and each one's best words at each LM weight."""
        compiler = _core.BatchCompiler(self.system.model.transitions, None)
        kept, xs = [], []
        for key, lattice in batch:
            with self.skips.utterance(path, key):
                x = self.features._compute(key)
                self.system.gmm._check_dim(x)
                compiler.add(lattice, NO_REFERENCE, len(x))
                kept.append((key, lattice))
                xs.append(x)
        if not kept:
            return []
        frames, transform = Frames.join(xs), self.system.transform
        y = transform._apply(frames) if transform else frames.x
        rescore_batch(compiler.finish(), [lattice for _, lattice in kept], self.system.gmm, y)
        return [(entry, self._decode(path, *entry)) for entry in kept]

    def _decode(self, path: Path, key: str, lattice: _core.Lattice) -> list[list[str]]:
        with about(f"{path}, key {key!r}"):
            return [
                self.words.spell(lattice.best_path(1, 1 / weight)[0]) for weight in self.weights
            ]


def _write_lattices(
    space: Workspace, rescorer: _Rescorer, files: list[Path]
) -> tuple[list[str], dict[int, Transcripts]]:
    """Into the work folder, so that a failure leaves the old results as they were."""
    keys: list[str] = []
    hypotheses: dict[int, Transcripts] = {weight: {} for weight in rescorer.weights}
    with progress("rescore", len(rescorer.features), "utterances") as advance:
        for path in files:
            work = batches(rescorer.read(path), lambda entry: 1, BATCH)
            with TableWriter(space.work / path.name, "lattice") as writer:
                for done in stream(partial(rescorer.rescore, path), work):
                    for (key, lattice), best in done:
                        writer._write_core(key, lattice)
                        keys.append(key)
                        for table, words in zip(hypotheses.values(), best, strict=True):
                            table[key] = words
                    advance(len(done))
    return keys, hypotheses


def rescore(
    data: Name,
    lang: Name,
    source_dir: Name,
    decode_dir: Name,
    options: RescoreOptions | None = None,
) -> ScoringResult:
    """Rescore lattices with the system in the parent of <decode-dir>, and print the best WER."""
    options = options or RescoreOptions()
    data, lang, source_dir = Path(data), Path(lang), Path(source_dir)
    model_dir = model_dir_of(Path(decode_dir))
    files = job_files(source_dir, "lat.{}.gz")
    system = read_system(model_dir, options.iter, options.ngselect)
    model_path = model_dir / f"{options.iter}.mdl"
    Lang(lang).check(system.model.transitions, model_path, model_dir, model_dir_of(source_dir))
    features = open_features(data, model_dir, options)
    weights = range(options.min_lmwt, options.max_lmwt + 1)
    rescorer = _Rescorer(system, features, Words(lang), weights, Skips(warn=None), [])
    with workspace("rescore", decode_dir, options, [data, lang, source_dir]) as space:
        keys, hypotheses = _write_lattices(space, rescorer, files)
        roster = Roster(features, options.max_skipped)
        roster.settle(space.journal, keys, rescorer.skips.reasons, source_dir, rescorer.foreign)
        remove_scores(space.folder)
        for stale in space.folder.glob("lat.[0-9]*.gz"):
            stale.unlink()
        for path in files:
            (space.work / path.name).replace(space.folder / path.name)
        write_text(space.folder / "num_jobs", f"{len(files)}\n")
        result = score(space.folder, data, hypotheses)
        space.journal.say(best_line(result))
        return result
