"""The lexicon that `train` uses: the user's dictionary, with more words and guessed ones."""

from collections import Counter
from dataclasses import replace

from kaldiext.system.lexicon import Entry, Pronunciations, SilenceOdds, by_word
from kaldiext.transcripts.added_words import JoinedLexicon
from kaldiext.transcripts.dictionary import Dictionary
from kaldiext.transcripts.lexicons import with_unknown
from kaldiext.transcripts.orthography import Orthography
from kaldiext.transcripts.pronouncing import Pronouncer, PronouncingOptions
from kaldiext.transcripts.spelling import Spelling, commonest_spellings


class TrainingLexicon:
    """A dictionary with an unknown word, to which words can be added in its own phones."""

    def __init__(self, dictionary: Dictionary, orthography: Orthography | None) -> None:
        self.dictionary, self.unknown = with_unknown(dictionary)
        self._orthography = orthography
        self.words: Pronunciations = by_word(self.dictionary.entries)
        self.spelling = Spelling(self.words, orthography)

    @property
    def phones(self) -> list[str]:
        rows = self.dictionary.silence + self.dictionary.nonsilence
        return [phone for row in rows for phone in row]

    def _set_words(self, words: Pronunciations) -> None:
        """Make these the lexicon. Entries have odds only if the dictionary is one with those."""
        usual = self.dictionary.ends and SilenceOdds(0.5, 1, 1)
        entries = [
            entry._replace(odds=usual and (entry.odds or usual))
            for own in words.values()
            for entry in own
        ]
        self.dictionary, self.words = replace(self.dictionary, entries=entries), by_word(entries)
        self.spelling = Spelling(self.words, self._orthography)

    def add(self, words: Pronunciations) -> None:
        """Add another lexicon, whose pronunciations win."""
        self._set_words(JoinedLexicon(self.words, words))

    def add_missing(self, missing: Counter[str], options: PronouncingOptions) -> Pronunciations:
        """Pronounce the transcripts' missing words, and add them. Return each one's new entries."""
        old, new = self.dictionary, dict[str, list[Entry]]()
        noises = [old.optional_silence, *(phone for row in old.silence for phone in row)]
        pronouncer = Pronouncer(self.words, self.spelling, noises, options.guess, options.language)
        for word, entries in pronouncer.pronounce(commonest_spellings(missing)).items():
            if entries:
                name = self.spelling.in_usual_case(word)
                new[name] = [entry._replace(word=name) for entry in entries]
        if new:
            self._set_words({**self.words, **new})
        return {word: new.get(self.spelling.find(word) or "", []) for word in missing}
