"""Rescoring a decode's lattices with another model."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Annotated

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import Array, Name
from kaldiext.experiment import outputs
from kaldiext.experiment.lattices import Decodes
from kaldiext.experiment.scores import Scorer, ScoringOptions, ScoringResult, write_origin
from kaldiext.experiment.splits import (
    job_paths,
    keys_of,
    regroup,
    split_data,
    write_speaker_transforms,
)
from kaldiext.io.tables import TableWriter, entries
from kaldiext.io.text import job_files, write_text
from kaldiext.lattice.compile import NO_REFERENCE, rescore_batch
from kaldiext.parallel import batches, stream
from kaldiext.progress import progress
from kaldiext.skips import Skips
from kaldiext.stages.decoding import model_dir_of, open_features, open_system
from kaldiext.stages.inputs import check_same_tree
from kaldiext.stages.lang import Lang, Words
from kaldiext.stages.speaker_systems import AdaptOptions, SpeakerSystems
from kaldiext.stages.workspace import Workspace, workspace
from kaldiext.training.launcher import is_local
from kaldiext.training.loading import Source
from kaldiext.training.roster import Roster
from kaldiext.training.system import System
from kaldiext.transforms.base import Frames
from kaldiext.transforms.frontend import Features

BATCH = 16  # Utterances.
Entry = tuple[str, _core.Lattice]


@dataclass(frozen=True, kw_only=True)
class RescoreOptions(ScoringOptions, AdaptOptions):
    mbr: Annotated[bool, "choose the words of least expected error, not the best path"] = False


@dataclass
class _Rescored:
    """What one or more jobs did."""

    keys: dict[Path, list[str]] = field(default_factory=dict)  #: Of each file that was written.
    skipped: dict[str, str] = field(default_factory=dict)
    foreign: list[str] = field(default_factory=list)  #: Lattices of other data.
    transforms: dict[str, Array] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def __add__(self, other: "_Rescored") -> "_Rescored":
        self.keys |= other.keys
        self.skipped |= other.skipped
        self.foreign += other.foreign
        self.transforms |= other.transforms
        self.warnings += other.warnings
        return self


@dataclass
class _Rescorer:
    """A job: it adapts to the speakers of some lattice files, and rescores those into `target`."""

    system: System
    speakers: SpeakerSystems
    features: Features
    lang: Lang
    source: Source | None  #: What adaptation reads, but for the lattice files.
    target: Path
    skips: Skips = field(default_factory=lambda: Skips(warn=None))

    def __call__(self, files: list[Path]) -> _Rescored:
        done = _Rescored(skipped=self.skips.reasons)
        if self.source:
            source = replace(self.source, lattice_files=tuple(files))
            done.warnings = self.speakers.adapt(self.target, source, self.lang)
            done.transforms = self.speakers.feature_transforms()
        with progress("rescore", len(self.features), "utterances") as advance:
            for path in files:
                keys = done.keys[self.target / path.name] = []
                with TableWriter(self.target / path.name, "lattice") as writer:
                    for batch in stream(partial(self._rescore, path), self._batches(path, done)):
                        for key, lattice in batch:
                            writer._write_core(key, lattice)
                            keys.append(key)
                        advance(len(batch))
        return done

    def _batches(self, path: Path, done: _Rescored) -> Iterator[list[Entry]]:
        def read() -> Iterator[Entry]:
            for key, lattice in entries(path, Kind.LATTICE):
                if key in self.features or key in self.features.speakers:
                    yield key, lattice
                else:
                    done.foreign.append(key)

        for _, group in groupby(read(), lambda entry: self.speakers.group(entry[0])):
            yield from batches(group, lambda entry: 1, BATCH)

    def _rescore(self, path: Path, batch: list[Entry]) -> list[Entry]:
        compiler = _core.BatchCompiler(self.system.model.transitions, None)
        kept, xs = [], []
        for key, lattice in batch:
            with self.skips.utterance(path, key):
                x = self.features._compute(key)
                self.system.gmm._check_dim(x)
                compiler.add(lattice, NO_REFERENCE, NO_REFERENCE, len(x))
                kept.append((key, lattice))
                xs.append(x)
        if not kept:
            return []
        frames, transform = Frames.join(xs), self.system.transform
        y = transform._apply(frames) if transform else frames.x
        gmm, y = self.speakers.for_group(self.speakers.group(kept[0][0]), y)
        rescore_batch(compiler.finish(), [lattice for _, lattice in kept], gmm, y)
        return kept


def _run(
    space: Workspace, rescorer: _Rescorer, files: list[Path], shares: list[list[str]]
) -> _Rescored:
    if is_local(space.options.cmd):
        return rescorer(files)
    done = _Rescored()
    if rescorer.source:  # A job must have all of a speaker's lattices.
        sources = {path: keys_of(path, Kind.LATTICE) for path in files}
        known = rescorer.features.speakers
        done.foreign = [key for keys in sources.values() for key in keys if key not in known]
        files = job_paths(space.staging(), "lat.{}.gz", len(shares))
        regroup(sources, "lattice", shares, files)
    return sum(space.jobs.map("rescore", rescorer, [[path] for path in files]), done)


def rescore(
    data: Name,
    lang: Name,
    source_dir: Name,
    decode_dir: Name,
    options: RescoreOptions | None = None,
) -> ScoringResult:
    """Rescore lattices with the system in the parent of <decode-dir>, and print the best WER."""
    options = options or RescoreOptions()
    data, source_dir, model_dir = Path(data), Path(source_dir), model_dir_of(Path(decode_dir))
    files, system, language = (
        job_files(source_dir, "lat.{}.gz"),
        open_system(model_dir, options),
        Lang(Path(lang)),
    )
    transitions = system.model.transitions
    language.check(
        transitions, model_dir / f"{options.iter}.mdl", model_dir, model_dir_of(source_dir)
    )
    if (source_model := model_dir_of(source_dir) / "final.mdl").exists():
        check_same_tree(transitions, model_dir / f"{options.iter}.mdl", source_model)
    # A SAT system can find its own transforms, unless an fMPE transform needs them first.
    can_start = system.transform is None and (model_dir / "final.alimdl").exists()
    if can_start and "fmllr" in options.adapt.split("+"):
        features = Features(data, model_dir, options._transform_dir)
    else:
        features = open_features(
            data, model_dir, options, ", or --adapt fmllr" if can_start else ""
        )
    roster, lexicon = (
        Roster(features, options.max_skipped),
        language.lexicon() if options.ctm else None,
    )
    speakers = SpeakerSystems(system, features, model_dir, options)
    source = None
    if options.adapt != "none":
        source = Source(data, model_dir, options._transform_dir, transitions, system.gmm.dim)
    words, shares = Words(Path(lang)), split_data(features.speakers, len(files))
    inputs = [data, Path(lang), source_dir, *filter(None, [options._transform_dir])]
    with workspace("rescore", decode_dir, options, inputs) as space:
        scorer, staged = Scorer(data, words, options, space.journal), space.staging()
        rescorer = _Rescorer(system, speakers, features, language, source, space.staging())
        done = _run(space, rescorer, files, shares)
        for warning in done.warnings:
            space.journal.warn(warning)
        used = (key for keys in done.keys.values() for key in keys)
        roster.settle(space.journal, used, done.skipped, source_dir, done.foreign)
        regroup(done.keys, "lattice", shares, job_paths(staged, "lat.{}.gz", len(shares)))
        if "fmllr" in options.adapt.split("+"):
            pattern = "post_trans.{}" if system.transform else "trans.{}"
            write_speaker_transforms(staged, pattern, done.transforms, features.speakers, shares)
        write_text(staged / "num_jobs", f"{len(shares)}\n")
        space.publish(outputs.DECODE, staged)
        decodes = Decodes([space.folder], [1.0], words, options.mbr, space.journal)
        result = scorer.score(space.folder, decodes)
        write_origin(space.folder, data, model_dir / f"{options.iter}.mdl")
        if lexicon:
            scorer.write_ctm(result, decodes, [transitions], lexicon)
        return result
