"""Rescoring a decode's lattices with another model."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Annotated

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import Name, about
from kaldiext.io.tables import TableWriter, entries
from kaldiext.io.text import job_files, write_text
from kaldiext.lattice.compile import NO_REFERENCE, rescore_batch
from kaldiext.lattice.confusion import Word, decode_words
from kaldiext.parallel import batches, stream
from kaldiext.progress import progress
from kaldiext.skips import Skips
from kaldiext.stages.decoding import model_dir_of, open_features, open_system
from kaldiext.stages.inputs import check_same_tree
from kaldiext.stages.lang import Lang, Words
from kaldiext.stages.scoring import (
    ScoringOptions,
    ScoringResult,
    ctm_weight,
    hypotheses_of,
    read_lattices,
    remove_scores,
    score,
    timed_lattice,
    write_ctm,
    write_origin,
)
from kaldiext.stages.speaker_systems import AdaptOptions, SpeakerSystems
from kaldiext.stages.workspace import Workspace, workspace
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
class _Rescorer:
    system: System
    speakers: SpeakerSystems
    features: Features
    words: Words
    options: RescoreOptions
    skips: Skips = field(default_factory=lambda: Skips(warn=None))
    foreign: list[str] = field(default_factory=list)
    hypotheses: dict[str, list[list[str]]] = field(default_factory=dict)

    def rescore_file(self, path: Path, target: Path) -> Iterator[str]:
        """Yields each key as its lattice is written."""
        groups = groupby(self._read(path), lambda entry: self.speakers.group(entry[0]))
        work = (batch for _, group in groups for batch in batches(group, lambda entry: 1, BATCH))
        with TableWriter(target, "lattice") as writer:
            for done in stream(partial(self._rescore, path), work):
                for key, lattice in done:
                    writer._write_core(key, lattice)
                    yield key

    def _read(self, path: Path) -> Iterator[Entry]:
        for key, lattice in entries(path, Kind.LATTICE):
            if key in self.features or key in self.features.speakers:
                yield key, lattice
            else:
                self.foreign.append(key)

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
        for key, lattice in kept:
            with about(f"{path}, key {key!r}"):
                self.hypotheses[key] = hypotheses_of(
                    lattice, self.words, self.options._lm_weights, self.options.mbr
                )
        return kept


def _confidences(
    space: Workspace, system: System, lexicon: _core.Lexicon, lm_weight: int, mbr: bool
) -> Iterator[tuple[str, list[Word]]]:
    def decode(entry: tuple[Path, str, _core.Lattice]) -> tuple[str, list[Word]]:
        _, key, lattice = entry
        timed = timed_lattice(
            lattice,
            system.model.transitions,
            lexicon,
            lambda text: space.journal.warn(f"utterance {key!r}: {text}"),
        )
        return key, decode_words([(timed, 1.0)], lm_weight, mbr)

    return stream(decode, read_lattices(space.folder))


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
    rescorer = _Rescorer(system, speakers, features, Words(Path(lang)), options)
    inputs = [data, Path(lang), source_dir, *filter(None, [options._transform_dir])]
    with workspace("rescore", decode_dir, options, inputs) as space:
        if options.adapt != "none":
            source = Source(
                data,
                model_dir,
                options._transform_dir,
                transitions,
                system.gmm.dim,
                lattice_files=tuple(files),
            )
            speakers.adapt(space, source, language)
        keys: list[list[str]] = [[] for _ in files]
        with progress("rescore", len(features), "utterances") as advance:
            for path, done in zip(files, keys, strict=True):
                for key in rescorer.rescore_file(path, space.work / path.name):
                    done.append(key)
                    advance(1)
        used = (key for done in keys for key in done)
        roster.settle(space.journal, used, rescorer.skips.reasons, source_dir, rescorer.foreign)
        speakers.write_transforms(space.work, keys)
        remove_scores(space.folder)
        space.publish("lat.*.gz", "trans.*", "post_trans.*")
        write_text(space.folder / "num_jobs", f"{len(files)}\n")
        result = score(space.journal, space.folder, data, rescorer.hypotheses, options)
        write_origin(space.folder, data, model_dir / f"{options.iter}.mdl")
        if lexicon:
            found = _confidences(space, system, lexicon, ctm_weight(result, options), options.mbr)
            write_ctm(space.folder / "scoring/best.ctm", found, rescorer.words, options.frame_shift)
        return result
