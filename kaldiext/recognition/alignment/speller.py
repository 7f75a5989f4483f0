"""Turning a transcript into the ids of a model's words."""

from dataclasses import replace

import numpy as np

from kaldiext import _core
from kaldiext.experiment.phone_files import with_places
from kaldiext.search import lexicon
from kaldiext.search.matching import NumberedText
from kaldiext.system.model import TrainedModel
from kaldiext.transcripts.orthography import Orthography, has_letter
from kaldiext.transcripts.sentences import SplitText, split_text
from kaldiext.transcripts.spelling import Spelling, Token


class Speller:
    """Finds a transcript's words in a model's lexicon. A word that it lacks becomes noise.

    A model of graphemes knows every word whose letters it has. Threads may share it.
    """

    def __init__(self, model: TrainedModel) -> None:
        self.model, self._lang, self._words = model, model.lang(), model.lang().words
        self._unknown, words = self._lang.unknown_word(), list(self._words.vocabulary)
        self._orthography = Orthography.of_words(words) if model.graphemes else None
        self.spelling = Spelling(words, self._orthography)

    def _known(self, tokens: list[Token]) -> list[Token]:
        return [t if t.known else Token(t.word, bool(self._letters(t.word))) for t in tokens]

    def missing(self, text: str) -> list[str]:
        """Return the words of a text that will be aligned as noise."""
        return [word for word, known in self._known(self.spelling.tokens(text)) if not known]

    def split(self, text: str) -> SplitText:
        """Split a text into sentences and words."""
        found = split_text(text, self.spelling)
        return replace(found, tokens=self._known(found.tokens))

    def _letters(self, word: str) -> list[int]:
        """Return the phones that spell a word, if the model has them. ss may stand for sharp s."""
        if self._orthography and has_letter(word):
            for spelled in (word, word.replace("\xdf", "ss")):
                names = with_places(self._orthography.graphemes(spelled))
                if all(phones := [self._lang.phones.get(name, 0) for name in names]):
                    return phones
        return []

    def number(self, text: SplitText) -> NumberedText:
        """Number the words. With newly spelled ones, the text gets a lexicon of its own."""
        tokens, model = text.tokens, self.model
        is_unknown = np.array([not known for _, known in tokens], bool)
        if all(word in self._words.vocabulary for word, known in tokens if known):
            words = self._words.number((word for word, _ in tokens), self._unknown)
            return NumberedText.of(words, model.compiler(), text.starts, is_unknown)
        numbers = {token: number for number, token in enumerate(dict.fromkeys(tokens), 1)}
        noise, pause = [self._lang.phones["spn_S"]], self._lang.phone_list("optional_silence")[0]
        paths = [
            lexicon.Path(number, (known and self._letters(word)) or noise, 1, None)
            for (word, known), number in numbers.items()
        ]
        fst = lexicon.LexiconBuilder(paths, lexicon.Silence(pause, 0.5)).finish()
        compiler = _core.TrainingGraphCompiler(model.tree(), model.transitions(), fst, [])
        words = np.array([numbers[token] for token in tokens], np.int32)
        return NumberedText.of(words, compiler, text.starts, is_unknown)
