"""Finding a text's words in a trained model's lexicon, and pronouncing those that it lacks."""

from collections.abc import Iterable

from kaldiext.experiment.lexicons import noise_phones, plain_phones
from kaldiext.system.lexicon import Entry
from kaldiext.system.model import TrainedModel
from kaldiext.transcripts.numbers import find_language
from kaldiext.transcripts.orthography import Orthography, has_letter
from kaldiext.transcripts.pronouncing import Pronouncer, PronouncingOptions
from kaldiext.transcripts.spelling import Spelling, is_marker


class MissingWords:
    """Holds a model's `spelling`, and makes entries for other words. Threads may share it.

    A model of graphemes spells them, and any other guesses.
    """

    def __init__(self, model: TrainedModel, options: PronouncingOptions) -> None:
        lexicon, lang = model.lexicon(), model.lang()
        self._orthography = Orthography.of_words(list(lexicon.words)) if model.graphemes else None
        self._phones, noises = set(plain_phones(lang)), noise_phones(lang)
        self.spelling = Spelling(lexicon.words, self._orthography)
        language = options.language or (model.language and find_language(model.language))
        self._pronouncer = Pronouncer(lexicon.words, self.spelling, noises, options.guess, language)

    def letters(self, word: str) -> tuple[str, ...]:
        """Return the graphemes that spell a word, if the model has them. ss may be a sharp s."""
        if self._orthography and has_letter(word) and not is_marker(word):
            for spelled in (word, word.replace("\xdf", "ss")):
                if self._phones.issuperset(found := self._orthography.graphemes(spelled)):
                    return found
        return ()

    def pronounce(self, words: Iterable[str]) -> dict[str, list[Entry]]:
        """Return each word's entries. One that cannot be said has none."""
        spelled = {word: self.letters(word) for word in words}
        made = self._pronouncer.pronounce(word for word, own in spelled.items() if not own)
        return made | {word: [Entry(word, own)] for word, own in spelled.items() if own}
