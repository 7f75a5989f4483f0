"""Matching the words and keys in a user's file to known ones that look the same.

A known word is always taken as it stands, whatever it holds. Only an unknown one is looked at more
closely, so that nothing changes for files that already agree.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cached_property
from itertools import product
from typing import TypeVar

from kaldiext.base import KaldiError, log
from kaldiext.runtime.characters import INVISIBLE, RAW_BYTE, as_seen, oddity, quote, split_at_spaces

V = TypeVar("V")

#: Encodings that an editor may call "ANSI". One is used only if it makes most odd words known.
ENCODINGS = (
    *("cp1252", "latin-1", "iso8859-15", "cp1250", "iso8859-2", "cp1251", "koi8-r", "cp1253"),
    *("cp1254", "cp1255", "cp1256", "cp1257", "cp874", "mac-roman"),
    *("gb18030", "cp950", "cp932", "euc-jp", "cp949"),
)
MOST_BREAKS = 8  # Invisible characters in one word that are tried as spaces.


def _decode(word: str, encoding: str) -> str:
    try:
        return word.encode("utf-8", "surrogateescape").decode(encoding)
    except UnicodeError:
        return word


class Vocabulary:
    """A set of known words, to which look-alike spellings and other encodings are matched.

    `name` is the words' source, for messages, and `encoding` is theirs if it is not UTF-8.
    """

    def __init__(self, words: Iterable[str], name: object, encoding: str = "") -> None:
        self._words, self._name, self._encoding = set(words), name, encoding

    def __contains__(self, word: str) -> bool:
        return word in self._words

    def __iter__(self) -> Iterator[str]:
        return iter(self._words)

    @cached_property
    def _by_look(self) -> dict[str, list[str]]:
        table: dict[str, list[str]] = {}
        for word in sorted(w for w in self._words if not w.isprintable() or not w.isascii()):
            look = as_seen(_decode(word, self._encoding) if self._encoding else word)
            table.setdefault(look, []).append(word)
        return table

    def alike(self, word: str) -> list[str]:
        """Return the known words that look like `word`, or only `word` itself if it is known."""
        if word in self._words:
            return [word]
        look = as_seen(word)
        return [look] if look in self._words else self._by_look.get(look, [])

    def _readings(self, word: str) -> set[tuple[str, ...]]:
        """Return the sequences of known words that `word` may stand for.

        Each invisible character in it may be a space.
        """
        pieces = [piece for piece in INVISIBLE.split(word) if piece]
        if word in self._words or not 1 < len(pieces) <= MOST_BREAKS + 1:
            return {(known,) for known in self.alike(word)}
        found: set[tuple[str, ...]] = set()
        for gaps in product(("", " "), repeat=len(pieces) - 1):
            text = pieces[0] + "".join(map(str.__add__, gaps, pieces[1:]))
            found.update(product(*map(self.alike, text.split(" "))))
        return found

    def resolve(self, token: str) -> list[str]:
        """Return the words that a token stands for, spelled as the known ones are."""
        words: list[str] = []
        for word in [token] if self.alike(token) else split_at_spaces(token):
            readings = sorted(self._readings(word))
            if len(readings) > 1:
                first, second = (ascii(" ".join(reading)) for reading in readings[:2])
                raise KaldiError(f"{quote(word)} could be {first} or {second} in {self._name}")
            words += readings[0] if readings else [as_seen(word)]
        return words

    def _recode(self, tokens: Counter[str]) -> tuple[str, dict[str, list[str]]]:
        """Return the one encoding that makes most tokens known, and the words that each then is."""
        ours_are_raw = any(map(RAW_BYTE.search, self._words))
        if ours_are_raw == any(map(RAW_BYTE.search, tokens)):
            return "", {}
        candidates = []
        for encoding in ENCODINGS:
            known = Vocabulary(self._words, self._name, encoding) if ours_are_raw else self
            read = {t: split_at_spaces(t if ours_are_raw else _decode(t, encoding)) for t in tokens}
            hits = {
                token: [known.alike(word)[0] for word in words]
                for token, words in read.items()
                if all(len(known.alike(word)) == 1 for word in words)
            }
            candidates.append((sum(tokens[token] for token in hits), encoding, hits))
        count, encoding, hits = max(candidates, key=lambda candidate: candidate[0])
        if 2 * count > tokens.total() and all(h == hits for n, _, h in candidates if n == count):
            return encoding, hits
        if ours_are_raw or (not count and all(word.isascii() for word in self._words)):
            return "", {}  # They are unknown in any encoding.
        raise KaldiError(f"its encoding cannot be told from {self._name}; save it as UTF-8")

    def clean(self, table: Mapping[str, list[str]], source: object) -> dict[str, list[str]]:
        """Return the table from the file `source`, with its words spelled as the known ones are.

        It warns once of what it changed, and raises KaldiError where there are two readings.
        """
        first_keys: dict[str, str] = {}
        odd: Counter[str] = Counter()
        for key, tokens in table.items():
            for token in tokens:
                if token not in self._words:
                    first_keys.setdefault(token, key)
                    odd[token] += not token.isascii()
        raw = next(filter(RAW_BYTE.search, first_keys), "")
        try:
            encoding, changes = self._recode(+odd) if +odd else ("", {})
        except KaldiError as error:
            raise KaldiError(f"{source}, key {first_keys[raw]!r}: {quote(raw)}: {error}") from None
        for token, key in first_keys.items():
            try:
                if token not in changes and (words := self.resolve(token)) != [token]:
                    changes[token] = words
            except KaldiError as error:
                raise KaldiError(f"{source}, key {key!r}: {error}") from None
        if changes:
            token, words = next(iter(changes.items()))
            odd_one = oddity(token) or oddity("".join(words))
            log.warning(
                f"{source}, key {first_keys[token]!r}: {token!r} is read as {' '.join(words)!r} "
                f"(they differ by {odd_one}{f'; the encoding is {encoding}' if encoding else ''}). "
                f"In all, {len(changes)} spellings were matched to {self._name}"
            )
        if raw and raw not in changes:
            log.warning(f"{source}, key {first_keys[raw]!r}: {quote(raw)} is not in {self._name}")
        return {
            key: [word for token in tokens for word in changes.get(token, (token,))]
            for key, tokens in table.items()
        }

    def match(self, names: Collection[str], source: object) -> dict[str, str]:
        """Map each name to the one known name that it looks like, or else to itself."""
        found = {}
        for name in (name for name in names if name not in self._words):
            words = split_at_spaces(name)
            if len(alike := self.alike(words[0] if len(words) == 1 else name)) == 1:
                found[name] = alike[0]
        if found:
            name, known = next(iter(found.items()))
            log.warning(
                f"{source}: {quote(name)} is taken for {quote(known)} of {self._name}. In all, "
                f"{len(found)} names were matched so"
            )
        return {name: found.get(name, name) for name in names}

    def rekey(self, table: Mapping[str, V], source: object) -> dict[str, V]:
        """Return the table from the file `source`, with its keys spelled as the known ones are."""
        result: dict[str, V] = {}
        for key, known in self.match(table, source).items():
            if known in result:
                raise KaldiError(f"{source}: key {quote(key)} appears twice")
            result[known] = table[key]
        return result
