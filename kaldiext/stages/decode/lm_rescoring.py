"""What lmrescore and lmrescore_const_arpa share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Annotated, Literal

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import BadUtterance, KaldiError, Name, Parameters, about, log
from kaldiext.corpus.skipped import report_skipped
from kaldiext.experiment import outputs
from kaldiext.experiment.lang import Lang
from kaldiext.experiment.models import model_dir_of
from kaldiext.experiment.scores import ScoringResult
from kaldiext.experiment.workspace import StageOptions, require_files, streams, workspace
from kaldiext.io.tables import TableWriter, entries
from kaldiext.io.text import job_files, read_symbols
from kaldiext.lm.arpa import BOUNDS
from kaldiext.lm.classes import ClassModel
from kaldiext.models.acoustic import read_transitions
from kaldiext.runtime.additive import add_up
from kaldiext.runtime.characters import quote
from kaldiext.runtime.launcher import is_local
from kaldiext.runtime.options import FRACTION, ignore
from kaldiext.runtime.parallel import stream
from kaldiext.runtime.skips import SkipLog
from kaldiext.search.graphs import read_fst
from kaldiext.stages.decode.scoring import DecodeScorer, ScoringOpts, SkipScoring
from kaldiext.stages.decode.shares import Done

#: How G.fst is walked: by its best path, or backing off only where it has no n-gram.
Walk = Literal["best path", "exact"]
# Determinising after the lexicon is not meant to prune. Only these limits narrow its beam.
_BEAM, _MOST_BYTES = 1e4, 1 << 30


@dataclass(frozen=True, kw_only=True)
class LmRescoringOptions(StageOptions):
    skip_scoring: SkipScoring = False
    scoring_opts: ScoringOpts = ""
    class_lm: Annotated[str, "a folder from train_class_lm, to mix with the new model"] = ""
    class_weight: Annotated[float, "its weight; perplexity finds the best", FRACTION] = 0.25

    def __post_init__(self) -> None:
        super().__post_init__()
        streams(self)
        if self.skip_scoring:
            ignore(self, "nothing is scored", "scoring_opts")
        if not self.class_lm:
            ignore(self, "it is for --class-lm", "class_weight")


def _grammar(path: Path, walk: Walk) -> _core.WordModel:
    fst = read_fst(path)
    with about(path):
        return _core.grammar_model(fst, walk == "exact")


@dataclass(eq=False)
class Rescorer(Parameters):
    """Replaces the language model's costs in lattices. Each process loads the models once."""

    old_lang: Path
    new_lang: Path
    options: LmRescoringOptions
    old_walk: Walk
    new_walk: Walk | None  #: None for G.carpa.
    #: With an acoustic model, all the graph costs are made afresh, and the old model is not needed.
    model: Path | None = None
    self_loop_scale: float = 0.1

    @cached_property
    def old(self) -> _core.WordModel:
        paths = self.old_lang / "words.txt", self.new_lang / "words.txt"
        old, new = map(read_symbols, paths)
        words = (word for word in old if word[0] != "#" and word not in BOUNDS)
        if odd := next((word for word in words if new.get(word) != old[word]), ""):
            raise KaldiError(
                f"{paths[1]}: {quote(odd)} lacks the id that it has in {paths[0]}. Only "
                "lmrescore --mode 4 can change the words"
            )
        return _grammar(self.old_lang / "G.fst", self.old_walk)

    @cached_property
    def new(self) -> _core.WordModel:
        if self.new_walk:
            model = _grammar(self.new_lang / "G.fst", self.new_walk)
        else:
            model = _core.read_const_arpa(self.new_lang / "G.carpa")
        if not (folder := self.options.class_lm):
            return model
        classes = ClassModel.read(Path(folder), log.warning)
        other = classes.for_lattices(folder, self.new_lang / "words.txt", log.warning)
        return model.mixed(other, self.options.class_weight)

    @cached_property
    def lexicon(self) -> tuple[_core.TransitionModel, _core.Fst] | None:
        if not self.model:
            return None
        transitions, fst = read_transitions(self.model), read_fst(self.new_lang / "L.fst")
        Lang(self.new_lang).check(transitions, self.model, self.model.parent)
        with about(self.new_lang / "L.fst"):
            return transitions, _core.prefix_tree(fst)

    def load(self) -> None:
        """So that a fault shows before any job starts, and no two threads read one file."""
        _ = self.lexicon or self.old, self.new

    def _without_lm(self, lattice: _core.Lattice, warn: Callable[[str], None]) -> _core.Lattice:
        if not self.lexicon:
            return self.old.rescore(lattice, -1)
        try:
            spelled = _core.words_from_phones(lattice, *self.lexicon)
        except BadUtterance as error:  # A decode that reached no final state ends mid-word.
            try:
                lattice = self.old.rescore(lattice, -1)
            except KaldiError:
                raise error from None
            warn(f"{error}, so it keeps its words, and only the old model's costs are taken off")
            return lattice
        lattice, beam = _core.determinize(spelled, 1, _BEAM, 1 / 1024, _MOST_BYTES, 0, 0, 0)
        if beam < _BEAM:
            warn(f"its lattice is so large that it is pruned, with a beam of {beam:.3g}")
        return _core.with_transition_costs(lattice, self.lexicon[0], self.self_loop_scale)

    def __call__(self, target: Path, path: Path) -> Done:
        """One file of lattices, into a file of its name in `target`."""
        done, skips = Done(), SkipLog(warn=None)

        def rescore(entry: tuple[str, _core.Lattice]) -> tuple[str, _core.Lattice | None]:
            key, lattice = entry
            with skips.utterance(path, key):
                bare = self._without_lm(
                    lattice, lambda text: done.warnings.append(f"utterance {key!r}: {text}")
                )
                return key, self.new.rescore(bare, 1)
            return key, None

        self.load()
        with TableWriter(target / path.name, "lattice") as writer:
            for key, lattice in stream(rescore, entries(path, Kind.LATTICE), ahead=4):
                if lattice is not None:
                    writer.write_core(key, lattice)
                    done.used.append(key)
        done.skipped.update(skips.reasons)
        return done


def rescore_folder(
    name: str, rescorer: Rescorer, data: Name, source: Name, target: Name
) -> ScoringResult:
    options, new_lang = rescorer.options, rescorer.new_lang
    require_files(new_lang / ("G.fst" if rescorer.new_walk else "G.carpa"))
    files = job_files(Path(source), "lat.{}.gz")
    with workspace(
        name, target, options, [rescorer.old_lang, new_lang, Path(data), Path(source)]
    ) as space:
        scorer = DecodeScorer(
            space, new_lang, Path(data), options.scoring_opts, options.skip_scoring
        )
        rescorer.load()
        job = partial(rescorer, staged := space.staging())
        done: Done = add_up(
            map(job, files) if is_local(options.cmd) else space.jobs.map(name, job, files)
        )
        if not (total := len(done.used) + len(done.skipped)):
            raise KaldiError(f"{source}: it has no lattices")
        space.journal.warn_some(sorted(done.warnings))
        skipped = dict(sorted(done.skipped.items()))
        report_skipped(space.journal, source, skipped, total, options.max_skipped)
        space.publish(outputs.DECODE, staged, len(files))
        space.journal.remark(f"Rescored {len(done.used)} lattices")
        return scorer.score(model_dir_of(Path(source)) / "final.mdl")
