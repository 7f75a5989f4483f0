"""Scripts that have no spaces between words: Chinese, Japanese, Thai, Lao, Khmer and Burmese."""

import re
import unicodedata
from collections.abc import Container, Iterable
from itertools import pairwise

_SCRIPTS = (
    "\u0e01-\u0e3a\u0e40-\u0e4e\u0e81-\u0ecd\u0edc-\u0edf\u1000-\u103f\u1050-\u108f\u1780-\u17d3"
    "\u3005-\u3007\u3041-\u30fa\u30fc-\u30ff\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\uff66-\uff9f"
    "\U00020000-\U000323af"
)
UNSPACED = re.compile(f"[{_SCRIPTS}]")
_UNIT = re.compile(f"[{_SCRIPTS}]|[^{_SCRIPTS}]+")
# Vowels that are written before their consonant, and the marks that join two consonants.
_LEADING = re.compile("[\u0e40-\u0e44\u0ec0-\u0ec4\u1039\u17d2]")
# Vowels and small kana that cannot start a word, and that Unicode does not count as marks.
_FOLLOWING = re.compile(
    "[\u0e30\u0e32\u0e33\u0e45\u0eb0\u0eb2\u0eb3\u3005\u3083\u3085\u3087\u30a1\u30a3\u30a5\u30a7"
    "\u30a9\u30e3\u30e5\u30e7\u30fc]"
)
_LONGEST = 24  # Characters, in a word that is looked for.


def _may_cut(before: str, after: str) -> bool:
    """Tell whether a word can end between two characters."""
    if unicodedata.category(after)[0] == "M" or _FOLLOWING.match(after) or _LEADING.match(before):
        return False
    return bool(UNSPACED.search(before + after))


def split_unspaced(text: str, known: Container[str]) -> list[str]:
    """Split a text into as few `known` words as will cover the most of it.

    What is left between those stays together, unless its script changes. Of equal splits, the one
    with the longer words toward the end is taken, which is more often right in Chinese.
    """
    cuts = [0, *(i for i in range(1, len(text)) if _may_cut(text[i - 1], text[i])), len(text)]
    best = [(0, 0, 0)]  # For each cut: unknown characters and words so far, and the cut before.
    for last in range(1, len(cuts)):
        end, (unknown, words, _) = cuts[last], best[-1]
        choices = [(unknown + end - cuts[last - 1], words + 1, last - 1)]
        for first in range(max(last - _LONGEST, 0), last):
            if text[cuts[first] : end] in known:
                choices.append((best[first][0], best[first][1] + 1, first))
        best.append(min(choices))
    places = [len(cuts) - 1]
    while places[-1]:
        places.append(best[places[-1]][2])
    pieces = [text[cuts[first] : cuts[last]] for first, last in pairwise(reversed(places))]
    groups, is_open = list[list[str]](), False
    for piece in pieces:
        is_unknown = piece not in known and bool(UNSPACED.match(piece))
        if not (is_open and is_unknown):
            groups.append([])
        groups[-1].append(piece)
        is_open = is_unknown
    return list(map("".join, groups))


def is_mostly_unspaced(words: Iterable[str]) -> bool:
    """Tell whether over half of the words have such a script, so that characters are scored."""
    found = [bool(UNSPACED.search(word)) for word in words]
    return 2 * sum(found) > len(found)


def characters(words: Iterable[str]) -> list[str]:
    """Return the units for a character error rate. A word in another script stays one unit."""
    return [unit for word in words for unit in _UNIT.findall(word)]
