"""Turning a transcript into the ids of a model's words."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kaldiext import _core
from kaldiext.base import KaldiError, log
from kaldiext.experiment.lexicons import compile_lexicon, noise_phones
from kaldiext.experiment.missing_words import MissingWords
from kaldiext.search.matching import NumberedText
from kaldiext.system.lexicon import Entry, Pronunciations
from kaldiext.system.model import TrainedModel
from kaldiext.transcripts.pronouncing import PronouncingOptions
from kaldiext.transcripts.sentences import SplitText, split_text
from kaldiext.transcripts.spelling import Token

# The probability of noise in place of a guess. That costs a little less than to leave the word out.
_WRONG_GUESS = 1e-3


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
        """Return the unknown word's entries. A model of phones for it becomes plain noise."""
        unknown = self._lexicon.unknown
        with suppress(KaldiError):
            if entries := self._lexicon.words[unknown]:
                return entries
        return [Entry(unknown, (noise_phones(self.model.lang())[-1],))]

    def _entries(self, word: str, made: Pronunciations, noise: Sequence[Entry]) -> Sequence[Entry]:
        """Return a word's entries. A guessed one may also be noise, in case no guess is near."""
        if word not in made:
            return (word != self._lexicon.unknown and self._lexicon.words[word]) or noise
        if not made[word] or self._missing.letters(word):
            return made[word] or noise
        return [*made[word], Entry(word, noise[0].phones, _WRONG_GUESS)]

    def _compile(self, words: Collection[str], made: Pronunciations) -> _Vocabulary:
        """Build an L.fst of these words alone. `made` has the entries of those that are new."""
        model, lexicon, noise = self.model, self._lexicon, self._noise()
        ids = {word: number for number, word in enumerate(words, 1)}
        entries = {number: self._entries(word, made, noise) for word, number in ids.items()}
        fst, _, boundaries = compile_lexicon(model.lang(), lexicon.pauses(), entries or {1: noise})
        compiler = _core.TrainingGraphCompiler(model.tree(), model.transitions(), fst, [])
        return _Vocabulary(ids, compiler, boundaries)

    def _vocabulary(self, words: Collection[str]) -> tuple[_Vocabulary, Pronunciations]:
        """Return a vocabulary that has these words, and the entries that were made for new ones."""
        lexicon, lang = self._lexicon, self.model.lang()
        new = {word: None for word in words if word not in lexicon.words}
        try:
            made = self._missing.pronounce(new)
            if lexicon.added or any(made.values()):
                return self._compile(words, made), made
        except KaldiError as error:
            if lexicon.added:
                raise
            log.warning(f"no guessed word can be added to {error}")
        ids = {word: lang.words.ids[lexicon.unknown if word in new else word] for word in words}
        return _Vocabulary(ids, self.model.compiler(), lang.lexicon()), {}

    def prepare(self, texts: Iterable[str]) -> tuple[Counter[str], Pronunciations]:
        """Pronounce and compile the words of all the texts that will come, which saves time.

        Returns the counts of those that the lexicon lacks, and the entries that they were given.
        """
        counts = Counter(token for text in texts for token in self.spelling.tokens(text))
        self._prepared, made = self._vocabulary(dict.fromkeys(word for word, _ in counts))
        known = zip(self._known(list(counts)), counts.values(), strict=True)
        return Counter({token.word: count for token, count in known if not token.known}), made

    def number(self, text: SplitText) -> NumberedText:
        """Number the words. If they were not prepared, the text gets a vocabulary of its own."""
        words, own = [word for word, _ in text.tokens], self._prepared
        if not (own and all(word in own.ids for word in words)):
            own = self._vocabulary(dict.fromkeys(words))[0]
        ids = np.array([own.ids[word] for word in words], np.int32)
        is_unknown = np.array([not known for _, known in text.tokens], bool)
        return NumberedText.of(ids, own.compiler, own.boundaries, text.starts, is_unknown)
