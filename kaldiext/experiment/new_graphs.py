"""Building a trained model's graph anew, for a lexicon or a language model that the user gives."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from kaldiext import _core
from kaldiext.base import Deferred, KaldiError, about, log
from kaldiext.experiment.grammars import (
    MOST_UNSEEN_WORDS,
    Grammar,
    LmOptions,
    sentences_of,
    trigram_of,
)
from kaldiext.experiment.lexicons import compile_lexicon, noise_phones
from kaldiext.experiment.missing_words import MissingWords
from kaldiext.experiment.workspace import require_files
from kaldiext.lm.arpa import read_arpa
from kaldiext.search.graphs import build_graph
from kaldiext.system.lang import FixedLang, Lang
from kaldiext.system.lexicon import Entry
from kaldiext.system.model import LatticeRescorer, TrainedModel
from kaldiext.transcripts.pronouncing import PronouncingOptions
from kaldiext.transcripts.spelling import is_marker

_MANY_WORDS = 20_000


class _Built(NamedTuple):
    graph: _core.SearchGraph
    lang: Lang
    rescorer: LatticeRescorer | None


def _rescore(
    old: _core.WordModel, new: _core.WordModel, lattice: _core.Lattice, warn: Callable[[str], None]
) -> _core.Lattice:
    return new.rescore(old.rescore(lattice, -1), 1)


class _Builder:
    """Builds the graph for a model's lexicon, and the language model of `options` or its own."""

    def __init__(self, model: TrainedModel, options: LmOptions, words: PronouncingOptions) -> None:
        self._model, self._options, self._lexicon = model, options, model.lexicon()
        self._missing, self._noises = MissingWords(model, words), set(noise_phones(model.lang()))
        self._source = Path(options.lm or options.lm_text or model.grammar_folder())

    def _grammar(self, scratch: Path) -> Grammar:
        source = self._source
        if self._options.lm_text:
            model = trigram_of(sentences_of(source, self._missing.spelling), scratch)
        elif source.is_dir():
            return Grammar.read(source)
        else:
            model = read_arpa(source, log.warning)
        return Grammar.of(model, source, scratch)

    def _entries(self, words: Sequence[str]) -> dict[str, Sequence[Entry]]:
        """Return the entries of a grammar's words. Those that the lexicon lacks may be guessed."""
        lexicon, find = self._lexicon, self._missing.spelling.find
        # The unknown word is left out, because its model may have had no training.
        spelled = {word: own for word in words if (own := find(word)) and own != lexicon.unknown}
        found = {word: lexicon.words[own] for word, own in spelled.items()}
        if not found:
            raise KaldiError(f"{self._source}: the lexicon has none of its words")
        if lacking := [word for word in words if not (find(word) or is_marker(word))]:
            made = self._missing.pronounce(lacking if len(lacking) <= MOST_UNSEEN_WORDS else [])
            found |= (made := {word: own for word, own in made.items() if own})
            log.warning(
                f"{self._source}: {len(lacking)} of its words, such as {lacking[0]!r}, are not in "
                f"the lexicon. {len(made)} are guessed, and any others cannot be recognised"
            )
        return found

    def _unseen(self, words: Sequence[str]) -> list[str]:
        """Return the words to add to a grammar that has these: those of each small lexicon."""
        lexicon, find, found = self._lexicon, self._missing.spelling.find, dict[str, None]()
        seen = set(map(find, words))
        for path, own in lexicon.added.items():
            if len(own) <= MOST_UNSEEN_WORDS:
                found |= dict.fromkeys(filter(None, map(find, own)))
            else:
                log.warning(
                    f"{path} is large, so only the language model's words are taken from it"
                )
        if self._options.lm_files() and len(lexicon.words) <= MOST_UNSEEN_WORDS:
            found |= dict.fromkeys(lexicon.words)
        new = (word for word in found if word not in seen)
        return [w for w in new if any({*e.phones} - self._noises for e in lexicon.words[w])]

    def build(self) -> _Built:
        """Build the graph, and return it with its words and what rescores its lattices."""
        model, lang, transitions = self._model, self._model.lang(), self._model.transitions()
        with TemporaryDirectory(prefix="kaldiext-") as folder:
            grammar = self._grammar(scratch := Path(folder))
            entries = self._entries(words := grammar.words())
            with about(self._source):
                if unseen := self._unseen(words):
                    grammar = grammar.with_words(unseen)
                    entries |= {word: self._lexicon.words[word] for word in unseen}
                if len(entries) > _MANY_WORDS:
                    notice = f"Building a graph of {len(entries)} words, which may take minutes"
                    log.info(notice, extra={"aside": True})
                numbered = {grammar.ids[word]: own for word, own in entries.items()}
                lexicon = compile_lexicon(lang, self._lexicon.pauses(), numbered, grammar.ids["#0"])
                parts = lexicon.disambiguators, model.tree(), transitions, scratch
                fst = build_graph(lexicon.fst, grammar.fst, *parts)
        pause, rescorer = lang.phone_list("optional_silence")[0], None
        own = FixedLang(
            model.folder, lang.phones, lang.silence, pause, grammar.ids, lexicon.boundaries
        )
        if grammar.whole:
            rescorer = partial(_rescore, _core.grammar_model(grammar.fst, False), grammar.whole)
        return _Built(_core.SearchGraph(fst, transitions, strict=True), own, rescorer)


def with_new_graph(
    model: TrainedModel, options: LmOptions, words: PronouncingOptions
) -> TrainedModel:
    """Return the model with a graph for its added lexicons and the options' language model."""
    require_files(*options.lm_files())
    built = Deferred(_Builder(model, options, words).build)
    graph, lang, rescorer = (Deferred(getattr, built, name) for name in _Built._fields)
    return replace(model, graph=graph, graph_lang=lang, rescorer=rescorer)
