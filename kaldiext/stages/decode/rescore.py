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
from kaldiext.corpus.loading import CorpusSource
from kaldiext.corpus.skipped import SkippedUtterances
from kaldiext.criteria.lattices import NO_REFERENCE, rescore_batch
from kaldiext.experiment import outputs
from kaldiext.experiment.lang import Lang, Words
from kaldiext.experiment.lattices import Decodes
from kaldiext.experiment.models import check_same_tree, model_dir_of
from kaldiext.experiment.scores import (
    Scorer,
    ScoringOptions,
    ScoringResult,
    decode_type,
    write_origin,
)
from kaldiext.experiment.splits import (
    job_paths,
    keys_of,
    regroup,
    split_data,
    transforms_pattern,
    write_speaker_transforms,
)
from kaldiext.experiment.workspace import Workspace, workspace
from kaldiext.features.pipeline import Features
from kaldiext.features.transform import Frames
from kaldiext.io.tables import TableWriter, entries
from kaldiext.io.text import job_files
from kaldiext.runtime.additive import Additive, Keyed, add_up
from kaldiext.runtime.launcher import is_local
from kaldiext.runtime.parallel import batches, stream
from kaldiext.runtime.progress import progress
from kaldiext.runtime.replacing import keep_progress
from kaldiext.runtime.skips import SkipLog
from kaldiext.stages.decode.speaker_systems import AdaptOptions, SpeakerSystems, features_to_adapt
from kaldiext.stages.decode.system import open_system
from kaldiext.training.system import System

BATCH = 16  # Utterances.
Entry = tuple[str, _core.Lattice]


@dataclass(frozen=True, kw_only=True)
class RescoreOptions(ScoringOptions, AdaptOptions):
    mbr: Annotated[bool, "choose the words of least expected error, not the best path"] = False


@dataclass(eq=False)
class _Rescored(Additive):
    """What one or more jobs did."""

    files: list[tuple[Path, list[str]]] = field(default_factory=list)  #: Written, with their keys.
    skipped: Keyed[str] = field(default_factory=Keyed)
    foreign: list[str] = field(default_factory=list)  #: Lattices of other data.
    transforms: Keyed[Array] = field(default_factory=Keyed)
    warnings: list[str] = field(default_factory=list)


@dataclass
class _Rescorer:
    """A job: it adapts to the speakers of some lattice files, and rescores those into `target`."""

    system: System
    speakers: SpeakerSystems
    features: Features
    lang: Lang
    source: CorpusSource | None  #: What adaptation reads, but for the lattice files.
    target: Path
    skips: SkipLog = field(default_factory=lambda: SkipLog(warn=None))

    def __call__(self, files: list[Path]) -> _Rescored:
        done = _Rescored()
        if self.source:
            source = replace(self.source, lattice_files=tuple(files))
            done.warnings = self.speakers.adapt(self.target, source, self.lang)
            done.transforms.update(self.speakers.feature_transforms())
        with progress("rescore", len(self.features), "utterances") as advance:
            for path in files:
                keys: list[str] = []
                done.files.append((self.target / path.name, keys))
                with TableWriter(self.target / path.name, "lattice") as writer:
                    for batch in stream(partial(self._rescore, path), self._batches(path, done)):
                        for key, lattice in batch:
                            writer.write_core(key, lattice)
                            keys.append(key)
                        advance(len(batch))
        done.skipped.update(self.skips.reasons)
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
                x = self.features.compute(key)
                self.system.check_dim(x)
                compiler.add(lattice, NO_REFERENCE, NO_REFERENCE, len(x))
                kept.append((key, lattice))
                xs.append(x)
        if not kept:
            return []
        frames, transform = Frames.join(xs), self.system.transform
        y = transform.forward(frames) if transform else frames.x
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
    return add_up([done, *space.jobs.map("rescore", rescorer, [[path] for path in files])])


def rescore(
    data: Name, lang: Name, source_dir: Name, decode_dir: Name,
    options: RescoreOptions | None = None,
) -> ScoringResult:  # fmt: skip
    """Rescore lattices with the system in the parent of <decode-dir>, and print the best WER."""
    options = options or RescoreOptions()
    data, source_dir, model_dir = Path(data), Path(source_dir), model_dir_of(Path(decode_dir))
    files = job_files(source_dir, "lat.{}.gz")
    system = open_system(model_dir, options)
    language = Lang(Path(lang))
    transitions = system.model.transitions
    language.check(
        transitions, model_dir / f"{options.iter}.mdl", model_dir, model_dir_of(source_dir)
    )
    if (source_model := model_dir_of(source_dir) / "final.mdl").exists():
        check_same_tree(transitions, model_dir / f"{options.iter}.mdl", source_model)
    features = features_to_adapt(data, model_dir, system, options)
    unused = SkippedUtterances(features, options.max_skipped)
    lexicon = language.lexicon() if options.ctm else None
    speakers = SpeakerSystems(system, features, model_dir, options)
    source = None
    if options.adapt != "none":
        source = CorpusSource(data, model_dir, options.transform_path, transitions, system.dim)
    words, shares = Words(Path(lang)), split_data(features.speakers, len(files))
    inputs = [data, Path(lang), source_dir, *filter(None, [options.transform_path])]
    with workspace("rescore", decode_dir, options, inputs) as space:
        scorer, staged = Scorer(data, words, options, space.journal), space.staging()
        rescorer = _Rescorer(system, speakers, features, language, source, space.staging())
        done = _run(space, rescorer, files, shares)
        for warning in done.warnings:
            space.journal.warn(warning)
        used = (key for _, keys in done.files for key in keys)
        unused.settle(space.journal, used, done.skipped, source_dir, done.foreign)
        regroup(dict(done.files), "lattice", shares, job_paths(staged, "lat.{}.gz", len(shares)))
        if "fmllr" in options.adapt.split("+"):
            pattern = transforms_pattern(bool(system.transform))
            write_speaker_transforms(staged, pattern, done.transforms, features.speakers, shares)
        space.publish(outputs.DECODE, staged, len(shares))
        keep_progress()  # The lattices stay, even if they cannot be scored.
        decodes = Decodes([space.folder], [1.0], words, options.mbr, space.journal)
        result = scorer.score(space.folder, decodes)
        kind = decode_type("rescore", options, "mbr" if options.mbr else "")
        write_origin(space.folder, data, model_dir / f"{options.iter}.mdl", kind)
        if lexicon:
            scorer.write_ctm(result, decodes, [transitions], lexicon)
        return result
