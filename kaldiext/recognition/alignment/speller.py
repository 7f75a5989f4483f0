"""Turning a transcript into the ids of a model's words."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kaldiext import _core
from kaldiext.experiment.lexicons import compile_lexicon, noise_phones
from kaldiext.experiment.missing_words import MissingWords
from kaldiext.search.matching import NumberedText
from kaldiext.system.lexicon import Entry
from kaldiext.system.model import TrainedModel
from kaldiext.transcripts.pronouncing import PronouncingOptions
from kaldiext.transcripts.sentences import SplitText, split_text
from kaldiext.transcripts.spelling import Token


class _Vocabulary(NamedTuple):
    """The ids of some words, and what compiles a text of them and finds their boundaries."""

    ids: Mapping[str, int]
    compiler: _core.TrainingGraphCompiler
    boundaries: _core.Lexicon


class Speller:
    """Finds a transcript's words in a model's lexicon. Threads may share it.

    A word that the lexicon lacks is pronounced as `options` say, or else is noise. A model of
    graphemes knows every word whose letters it has.
    """

    def __init__(self, model: TrainedModel, options: PronouncingOptions) -> None:
        self.model, self._lexicon = model, model.lexicon()
        self._missing = MissingWords(model, options)
        self.spelling = self._missing.spelling
        self._prepared: _Vocabulary | None = None

    def _known(self, tokens: list[Token]) -> list[Token]:
        return [
            t if t.known else Token(t.word, bool(self._missing.letters(t.word))) for t in tokens
        ]

    def missing(self, text: str) -> list[str]:
        """Return the words of a text that the lexicon lacks."""
        return [word for word, known in self._known(self.spelling.tokens(text)) if not known]

    def split(self, text: str) -> SplitText:
        """Split a text into sentences and words."""
        found = split_text(text, self.spelling)
        return replace(found, tokens=self._known(found.tokens))

    def _noise(self) -> Sequence[Entry]:
        """Return the unknown word's entries."""
        unknown = self._lexicon.unknown
        return self._lexicon.words[unknown] or [
            Entry(unknown, (noise_phones(self.model.lang())[-1],))
        ]

    def _compile(self, words: Collection[str]) -> tuple[_Vocabulary, dict[str, list[Entry]]]:
        """Return a vocabulary that has these words, and the entries that were made for new ones."""
        model, lexicon, lang = self.model, self._lexicon, self.model.lang()
        made = self._missing.pronounce(word for word in words if word not in lexicon.words)
        if not (lexicon.added or any(made.values())):  # The model's own L.fst will do.
            ids = {
                word: lang.words.ids[lexicon.unknown if word in made else word] for word in words
            }
            return _Vocabulary(ids, model.compiler(), lang.lexicon()), made
        ids, noise = {word: number for number, word in enumerate(words, 1)}, self._noise()
        entries = {n: (made[w] if w in made else lexicon.words[w]) or noise for w, n in ids.items()}
        fst, _, boundaries = compile_lexicon(lang, lexicon.pauses(), entries or {1: noise})
        compiler = _core.TrainingGraphCompiler(model.tree(), model.transitions(), fst, [])
        return _Vocabulary(ids, compiler, boundaries), made

    def prepare(self, texts: Iterable[str]) -> tuple[Counter[str], dict[str, list[Entry]]]:
        """Pronounce and compile the words of all the texts that will come, which saves time.

        Returns the counts of those that the lexicon lacks, and the entries that they were given.
        """
        counts = Counter(token for text in texts for token in self.spelling.tokens(text))
        self._prepared, made = self._compile(dict.fromkeys(word for word, _ in counts))
        known = zip(self._known(list(counts)), counts.values(), strict=True)
        return Counter({token.word: count for token, count in known if not token.known}), made

    def number(self, text: SplitText) -> NumberedText:
        """Number the words. If they were not prepared, the text gets a vocabulary of its own."""
        words, own = [word for word, _ in text.tokens], self._prepared
        if not (own and all(word in own.ids for word in words)):
            own = self._compile(dict.fromkeys(words))[0]
        ids = np.array([own.ids[word] for word in words], np.int32)
        is_unknown = np.array([not known for _, known in text.tokens], bool)
        return NumberedText.of(ids, own.compiler, own.boundaries, text.starts, is_unknown)
