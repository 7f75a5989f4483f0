"""Rescoring lattices with the language models of lang folders."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

from kaldiext import _core
from kaldiext.base import BadUtterance, KaldiError, Parameters, about, log
from kaldiext.io.text import read_symbols
from kaldiext.lm.arpa import BOUNDS
from kaldiext.lm.classes import ClassModel
from kaldiext.models.acoustic import read_transitions
from kaldiext.runtime.characters import quote
from kaldiext.search.graphs import read_fst
from kaldiext.system.lang import Lang

#: How G.fst is walked: by its best path, or backing off only where it has no n-gram.
Walk = Literal["best path", "exact"]
# Determinising after the lexicon is not meant to prune. Only these limits narrow its beam.
_BEAM, _MOST_BYTES = 1e4, 1 << 30


def _grammar(path: Path, walk: Walk) -> _core.WordModel:
    fst = read_fst(path)
    with about(path):
        return _core.grammar_model(fst, walk == "exact")


@dataclass(eq=False)
class LmRescorer(Parameters):
    """Replaces the language model's costs in lattices. Each process loads the models once."""

    old_lang: Path
    new_lang: Path
    old_walk: Walk = "best path"
    new_walk: Walk | None = None  #: None reads G.carpa in place of G.fst.
    #: With an acoustic model, all the graph costs are made afresh, and the old model is not needed.
    model: Path | None = None
    self_loop_scale: float = 0.1
    class_lm: str = ""  #: A folder from train_class_lm, to mix with the new model.
    class_weight: float = 0.0

    @cached_property
    def old(self) -> _core.WordModel:
        """The model whose costs are taken off. Its words must have the same ids in `new_lang`."""
        paths = self.old_lang / "words.txt", self.new_lang / "words.txt"
        old, new = map(read_symbols, paths) if paths[0] != paths[1] else ({}, {})
        words = (word for word in old if word[0] != "#" and word not in BOUNDS)
        if odd := next((word for word in words if new.get(word) != old[word]), ""):
            raise KaldiError(
                f"{paths[1]}: {quote(odd)} lacks the id that it has in {paths[0]}. Only "
                "lmrescore --mode 4 can change the words"
            )
        return _grammar(self.old_lang / "G.fst", self.old_walk)

    @cached_property
    def new(self) -> _core.WordModel:
        """The model whose costs are added, mixed with the class model if there is one."""
        if self.new_walk:
            model = _grammar(self.new_lang / "G.fst", self.new_walk)
        else:
            model = _core.read_const_arpa(self.new_lang / "G.carpa")
        if not (folder := self.class_lm):
            return model
        classes = ClassModel.read(Path(folder), log.warning)
        other = classes.for_lattices(folder, self.new_lang / "words.txt", log.warning)
        return model.mixed(other, self.class_weight)

    @cached_property
    def lexicon(self) -> tuple[_core.TransitionModel, _core.Fst] | None:
        """The transition model and the new L.fst as a prefix tree, or None without a `model`."""
        if not self.model:
            return None
        transitions, fst = read_transitions(self.model), read_fst(self.new_lang / "L.fst")
        Lang(self.new_lang).check(transitions, self.model, self.model.parent)
        with about(self.new_lang / "L.fst"):
            return transitions, _core.prefix_tree(fst)

    def load(self) -> "LmRescorer":
        """Read the models now, so that a fault shows early and no two threads read one file."""
        _ = self.lexicon or self.old, self.new
        return self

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

    def __call__(self, lattice: _core.Lattice, warn: Callable[[str], None]) -> _core.Lattice:
        """Return a new lattice, with the old model's costs taken off and the new one's added."""
        return self.new.rescore(self._without_lm(lattice, warn), 1)
