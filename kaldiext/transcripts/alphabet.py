"""The letters of a lexicon, as numbers, and the nearest spelling of other words in them."""

import unicodedata
from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kaldiext.base import Array, Ints, offsets_of
from kaldiext.transcripts.orthography import Orthography, fold, is_turkic, kinds_of

#: Letters that Unicode does not take apart, and what is typed in their place.
_STAND_INS = {"\xdf": "ss", "\xe6": "ae", "\u0153": "oe", "\u0131": "i", "\u02bc": "'"}
_STAND_INS |= {"\xf0": "d", "\xfe": "th"}
#: Digits, or signs, are letters if they are this share of a lexicon's characters, as in pinyin.
_LEAST_SHARE = 0.02


class Spellings(NamedTuple):
    """A lexicon's words as numbered letters. Word i is letters[begin[i] : begin[i + 1]]."""

    letters: Ints
    begin: Ints
    alphabet: list[str]  #: The letter that each number stands for. It is sorted.
    plain: Array  #: For each word, whether it is free of numbers and of signs that are read out.
    turkic: bool


def _letters_of(text: str, turkic: bool) -> str:
    """Return the text without case, and with Hangul's syllables taken apart."""
    return "".join(Orthography(turkic=turkic).graphemes(text))


def spell_all(words: Sequence[str]) -> Spellings:
    """Spell a lexicon's words. Each distinct character is looked at only once, for speed."""
    text, turkic = "".join(words), False
    if not text.isascii():
        words = [unicodedata.normalize("NFC", word) for word in words]
        text = "".join(words)
        turkic = ("\u0130" in text or "\u0131" in text) and is_turkic(words)
    codes = np.frombuffer(text.encode("utf-32-le", "surrogatepass"), "<u4")
    counts = np.bincount(codes)
    used = np.flatnonzero(counts)
    spelled = [_letters_of(chr(code), turkic) for code in used]
    alphabet = sorted(set("".join(spelled)))
    numbers = {letter: n for n, letter in enumerate(alphabet)}
    table = np.full((len(counts), max(map(len, spelled), default=1)), -1, np.int32)
    for code, letters in zip(used, spelled, strict=True):
        table[code, : len(letters)] = [numbers[letter] for letter in letters]
    begin = offsets_of(np.fromiter(map(len, words), np.int32, len(words)))

    kinds, odd = np.array([kinds_of(chr(code)) for code in used], str), np.zeros(len(counts), bool)
    for members in (used[kinds == kind] for kind in "NS"):
        odd[members] = counts[members].sum() < _LEAST_SHARE * len(codes)
    plain = np.ones(len(words), bool)
    if odd.any():
        plain[np.searchsorted(begin, np.flatnonzero(odd[codes]), "right") - 1] = False

    rows = table.take(codes, axis=0).ravel()
    if any(len(letters) != 1 for letters in spelled):
        rows, begin = rows[rows >= 0], offsets_of((table >= 0).sum(1).take(codes))[begin]
    return Spellings(rows, begin, alphabet, plain, turkic)


def _simpler(letter: str, known: Container[str]) -> str | None:
    """Return a letter with an accent split off, "" for a mark that can go unsaid, or None."""
    category = unicodedata.category(letter)
    if category == "Mn" or (category[0] in "PZ" and kinds_of(letter) == "P"):
        return ""
    if (parts := unicodedata.normalize("NFD", letter)) != letter:
        splits = [
            unicodedata.normalize("NFC", parts[:n] + parts[n + 1 :]) + parts[n]
            for n in range(len(parts) - 1, 0, -1)
        ]
        return next((split for split in splits if split[0] in known), parts)
    if category[0] != "L":
        return None
    if (parts := unicodedata.normalize("NFKC", letter)) != letter:  # As for full-width letters.
        return fold(parts)
    base, is_accented, _ = unicodedata.name(letter, "").partition(" WITH ")  # As for a stroke.
    try:
        return unicodedata.lookup(base) if is_accented else _STAND_INS.get(letter)
    except KeyError:
        return None


def spell(word: str, numbers: Mapping[str, int], turkic: bool) -> list[int]:
    """Spell a word in the letters that have numbers. The result is empty if that cannot be done."""
    spelling, left = list[int](), list(reversed(_letters_of(word, turkic)))
    has_letter = False
    while left:
        if (letter := left.pop()) in numbers:
            spelling.append(numbers[letter])
            has_letter |= letter.isalpha()
        elif (simpler := _simpler(letter, numbers)) is None:
            return []
        else:
            left += reversed(simpler)
    return spelling if has_letter else []
