"""Which characters of a text are spoken, and which of its marks and capitals are letters."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

from kaldiext.runtime.characters import as_seen
from kaldiext.transcripts.markup import chunks

_TYPED = str.maketrans("\u2018\u2019\u2010\u2011", "''--")
_SIGNS = "&%\u2030@\xb0\xa7"  # Beside those of money and mathematics, these are read out.
_SILENT = "<>|~"
#: Between two letters, these are always taken for a letter: glottal stops, length and the like.
_LETTER_LIKE = "':\xb7`\xb4"
#: These are letters in some orthographies, and a corpus must show it.
_SOMETIMES = "?!|@+^~*"
_HANGUL = re.compile("[\uac00-\ud7a3]+")
_ACCENTED = re.compile(".[\u0300-\u036f\u1dc0-\u1dff]*")
_TURKIC = re.compile("[\u0130\u0131]")


def fold(word: str, turkic: bool = False) -> str:
    """Return a key that is equal for words that differ only in case, or in how they are typed.

    A sharp s stays, because it tells words apart. In a `turkic` text, I is the dotless i's capital.
    """
    if word.isascii() and not turkic:
        return word.lower()
    word = as_seen(word).translate(_TYPED).replace("\u0130", "i")
    word = word.replace("I", "\u0131") if turkic else word
    return "\xdf".join(part.casefold() for part in word.replace("\u1e9e", "\xdf").split("\xdf"))


def has_turkic_i(text: str) -> bool:
    return bool(_TURKIC.search(text))


def is_turkic(words: Collection[str]) -> bool:
    """Tell whether over 0.5% of the words have Turkish's dotless i or dotted capital I."""
    return 200 * sum(not word.isascii() and has_turkic_i(word) for word in words) > len(words)


def kinds_of(token: str) -> str:
    """Return L for each letter or accent, N for a digit, S for a sign that is read out, else P.

    The point in 3.5 and the minus in -5 are digits. Beside a letter, = and + mark boundaries.
    """
    if token.isalpha():
        return "L" * len(token)
    kinds = []
    for character in token:
        category = unicodedata.category(character)
        is_sign = character in _SIGNS or (category in ("Sc", "Sm") and character not in _SILENT)
        kinds.append("S" if is_sign else {"L": "L", "M": "L", "N": "N"}.get(category[0], "P"))
    padded = ["P", *kinds, "P"]
    for place, character in enumerate(token):
        around = padded[place] + padded[place + 2]
        starts_number = character in ".-" and (place, around) == (0, "PN")
        if starts_number or (character in ".,:" and around == "NN"):
            kinds[place] = "N"
        elif (character == "=" and "L" in around) or (character == "+" and around[1] == "L"):
            kinds[place] = "P"
    return "".join(kinds)


def cut(token: str, kinds: str, pattern: str) -> list[str]:
    """Return the parts of a token whose kinds match the pattern."""
    return [token[found.start() : found.end()] for found in re.finditer(pattern, kinds)]


#: An amount with its signs, or a word, or a sign alone.
WORD_OR_SIGN = r"N*S[NS]*|[LN]+"


def _marks_by_place(token: str) -> Iterator[tuple[str, str, int]]:
    """Yield each mark that is next to a letter, with "first", "inner" or "last", and its place."""
    kinds = kinds_of(token)
    for found in re.finditer("[PS]+", kinds):
        first, last = found.span()
        before, after = kinds[first - 1 : first] == "L", kinds[last : last + 1] == "L"
        if before and after:
            yield from ((token[n], "inner", n) for n in range(first, last))
        elif before or after:
            place = first if before else last - 1
            yield token[place], "last" if before else "first", place


@dataclass(frozen=True)
class Orthography:
    """Splits text into words and graphemes, for a model whose phones are letters."""

    #: The marks that are letters within a word, at its start and at its end.
    inner: str = "'"
    first: str = ""
    last: str = ""
    turkic: bool = False

    @classmethod
    def of_words(cls, words: Collection[str]) -> "Orthography":
        """Recover the orthography from a trained model's vocabulary."""
        marked = (w.translate(_TYPED) for w in words if not w.isalpha() and w[0] not in "<#")
        places: dict[str, set[str]] = {"inner": {"'"}, "first": set(), "last": set()}
        for word in marked:
            for mark, place, _ in _marks_by_place(word):
                places[place].add(mark)
                places["inner"].add(mark)
        inner, first, last = ("".join(sorted(marks)) for marks in places.values())
        return cls(inner, first, last, is_turkic(words))

    @classmethod
    def of_texts(cls, texts: Iterable[str], letters: str | None = None) -> "Orthography":
        """Learn which marks are letters from where a corpus puts them, unless `letters` says."""
        counts, words, paired, after_stop = Counter[tuple[str, str]](), set[str](), 0, 0
        for text in texts:
            tokens = [as_seen(c.text).translate(_TYPED) for c in chunks(text) if not c.is_marker]
            words.update(tokens)
            found = [each[:2] for t in tokens if not t.isalpha() for each in _marks_by_place(t)]
            counts.update(found)
            edges = "".join(place[0] for mark, place in found if mark == "'" and place != "inner")
            paired += 2 * edges.count("fl")
            after_stop += sum(bool(re.search("[.,?!]'$", token)) for token in tokens)
        if letters is not None:
            letters = letters.translate(_TYPED)
            return cls(letters, letters, letters, is_turkic(words))
        inner = first = last = ""
        for mark in _LETTER_LIKE[1:] + _SOMETIMES:
            starts, within, ends = (counts[mark, place] for place in ("first", "inner", "last"))
            starts *= mark not in "*~^@`" or bool(within)  # Those also mark emphasis and names.
            evidence = within + starts
            usual = 3 * evidence >= ends if mark in _LETTER_LIKE else evidence >= max(ends / 3, 3)
            inner += mark * bool(evidence and (usual or mark in _LETTER_LIKE))
            first += mark * bool(usual and starts)
            last += mark * bool(usual and evidence and (mark not in "?!" or evidence >= ends))
        opening, closing = counts["'", "first"], counts["'", "last"]
        if paired < 0.7 * (opening + closing) and 4 * after_stop <= closing:  # Not quotation marks.
            first, last = first + "'" * bool(opening), last + "'" * bool(closing)
        return cls("'" + inner, first, last, is_turkic(words))

    def split(self, token: str) -> list[str]:
        """Return a token's words, amounts and signs, without its punctuation."""
        if token.isalpha():
            return [token]
        plain, kinds = token.translate(_TYPED), list(kinds_of(token))
        for found in re.finditer("[PS]+", original := "".join(kinds)):
            start, end = found.span()
            before, after = original[start - 1 : start] == "L", original[end : end + 1] == "L"
            marks = plain[start:end]
            if start and end < len(token) and (before or after) and not marks.strip(self.inner):
                kinds[start:end] = "L" * len(marks)
                continue
            kept = len(marks) - len(marks.lstrip(self.last)) if before else 0
            kinds[start : start + kept] = "L" * kept
            kept = len(marks) - len(marks.rstrip(self.first)) if after else 0
            kinds[end - kept : end] = "L" * kept
        return cut(token, "".join(kinds), WORD_OR_SIGN)

    def words(self, text: str) -> Iterator[str]:
        """Yield the words of a text that can be spelled: no markers, numbers or signs."""
        tokens = (as_seen(chunk.text) for chunk in chunks(text) if not chunk.is_marker)
        return (word for token in tokens for word in self.split(token) if has_letter(word))

    def separators(self, texts: Iterable[str]) -> Counter[str]:
        """Count the marks between two letters at which words are split."""
        tokens = (c.text for text in texts for c in chunks(text) if not c.is_marker)
        marks = (m for t in tokens if not t.isalpha() for m in _marks_by_place(t.translate(_TYPED)))
        return Counter(m for m, place, _ in marks if place == "inner" and m not in self.inner)

    def graphemes(self, word: str) -> tuple[str, ...]:
        """Return each letter with its accents. Hangul's syllables are taken apart."""
        letters = unicodedata.normalize("NFC", fold(word, self.turkic))
        letters = _HANGUL.sub(lambda found: unicodedata.normalize("NFD", found[0]), letters)
        return tuple(_ACCENTED.findall(letters))


def has_letter(word: str) -> bool:
    return any(map(str.isalpha, word))
