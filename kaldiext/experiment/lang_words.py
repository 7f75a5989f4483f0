"""Reading a lang folder's words.txt and L.fst as a model's lexicon."""

from collections.abc import Iterator

from kaldiext.base import Deferred, about
from kaldiext.search.graphs import read_fst
from kaldiext.search.lexicon_paths import LexiconPaths
from kaldiext.system.lang import Lang
from kaldiext.system.lexicon import (
    Entry,
    LazyPronunciations,
    ModelLexicon,
    Pauses,
)
from kaldiext.system.phone_table import PhoneTable
from kaldiext.transcripts.markup import RESERVED


def _read_paths(lang: Lang) -> LexiconPaths:
    fst, pause = read_fst(path := lang.folder / "L.fst"), lang.phone_list("optional_silence")[0]
    with about(path):
        return LexiconPaths(fst, pause)


class _LangWords(LazyPronunciations):
    """The words of a lang folder. L.fst is read only if their pronunciations are asked for."""

    def __init__(self, lang: Lang) -> None:
        self._lang, self.paths = lang, Deferred(_read_paths, lang)
        ids = lang.words.ids
        self._ids = {w: n for w, n in ids.items() if w[0] not in "<#" or not RESERVED.fullmatch(w)}

    def __getitem__(self, word: str) -> list[Entry]:
        whole, names = self.paths(), self._lang.plain_names
        with about(self._lang.folder / "L.fst"):
            paths = whole.of(self._ids[word])
        return [
            Entry(word, tuple(names[phone] for phone in path.phones), path.probability, path.odds)
            for path in paths
            if all(phone in names for phone in path.phones)
        ]

    def table(self) -> PhoneTable:
        (words, phones, begin), plain = self.paths().all(), self._lang.plain_names
        names = [plain.get(phone, "") for phone in range(phones.max(initial=0) + 1)]
        table = PhoneTable(self._lang.words.spell(words.tolist()), phones, begin, names)
        return table.without(table.has_any({""}))

    def __contains__(self, word: object) -> bool:
        return word in self._ids

    def __iter__(self) -> Iterator[str]:
        return iter(self._ids)

    def __len__(self) -> int:
        return len(self._ids)


def lexicon_of(lang: Lang) -> ModelLexicon:
    """Return the lexicon that a lang folder's L.fst holds."""
    words = _LangWords(lang)
    pauses = Deferred(
        lambda paths: Pauses(paths.silence.probability, paths.silence.odds), words.paths
    )
    return ModelLexicon(words, lang.words.spell([lang.unknown_word()])[0], pauses)
