"""Parsing a lexicon into words, numbers and phones, with columns decided from the whole file.

No single line can tell them: `1` may be a probability or an X-SAMPA vowel, and what follows a tab
may be a phone or a remark.
"""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from statistics import mean

from kaldiext.runtime.characters import as_seen, quote, split_at_spaces

_NUMBER = re.compile(r"-?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?%?")
_TONE = re.compile("[0-9]|[1-5]{2,3}")
_REMARK = re.compile(r" (#|;|//) .*[a-z]{3}.*| \([^()]*[a-z]{3}[^()]*\)$")
_SEPARATORS = ("=", "|", ":", "-", "\u2013", "\u2014", "\u2192", "->")
_HEADING = re.compile(r"[^\W\d_]{4}|^ipa$", re.I)
MFA_NUMBERS = 4
Warn = Callable[[str], None]
Cell = list[str]
Lines = Sequence[tuple[int, str]]  #: Each with its number in the file.


@dataclass
class Row:
    """One line of a lexicon, whose `cells` are sorted into `numbers` and `phones`."""

    line: int
    head: list[str]  #: The words of its first cell.
    cells: list[Cell]
    numbers: list[str] = field(default_factory=list)
    phones: list[str] = field(default_factory=list)

    @property
    def word(self) -> str:
        """The row's word, without CMUdict's variant number, as in READ(2)."""
        return re.sub(r"(?<=.)\([0-9]+\)$", "", "_".join(self.head))

    @property
    def weight(self) -> float | None:
        """The row's first number, or None if it has none."""
        return self.values[0] if self.numbers else None

    @property
    def values(self) -> list[float]:
        """The row's numbers, with percentages as fractions."""
        plain = ((text.replace(",", ".").rstrip("%"), text[-1] == "%") for text in self.numbers)
        return [float(text) / (100 if is_percentage else 1) for text, is_percentage in plain]


def _most(truths: Iterable[object], share: float = 0.5) -> bool:
    found = [bool(each) for each in truths]
    return sum(found) > share * len(found)


def _is_number(token: str) -> bool:
    return token[0] in "-.,0123456789" and bool(_NUMBER.fullmatch(token))


def _is_fraction(token: str) -> bool:
    return _is_number(token) and not token.isdigit()


def _is_text(cell: Cell) -> bool:
    return not all(map(_is_number, cell))


def _tokens(text: str) -> Cell:
    return text.split() if text.isascii() else [as_seen(each) for each in split_at_spaces(text)]


def _cells(line: str, separator: str) -> list[str]:
    if separator and separator in line:
        try:
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return [line]
    # A quotation mark at one end only is X-SAMPA's stress.
    cells = line.split("\t")
    return [c[1:-1].replace('""', '"') if c[1:] and c[0] == c[-1] == '"' else c for c in cells]


def _split(numbered: Lines) -> list[Row]:
    """Cut the lines into cells. A line with no separator is a word, and then one cell."""
    lines = [
        (number, _REMARK.sub("", line))
        for number, line in numbered
        if not (line.startswith(";;;") or (line.startswith("# ") and re.search("[a-z]{4}", line)))
    ]
    marks = [re.match(r'(?:"[^"]*"|[^\s,;]+) ?([,;])', line) for _, line in lines]
    separator = Counter(m[1] for m in marks if m).most_common(1)[0][0] if _most(marks) else ""
    rows, divided = [], []
    for number, line in lines:
        head, *cells = map(_tokens, _cells(line, separator))
        rows.append(Row(number, head, cells) if cells else Row(number, head[:1], [head[1:]]))
        divided += rows[-1:] if cells else []
    if _most((row.word.isdigit() and len(row.cells) > 1 for row in rows), 0.9):  # Row numbers.
        for row in divided:
            row.head = row.cells.pop(0)
    # A first cell of several words is a phrase, unless it holds the numbers or the phones too.
    phones = {t for row in rows if len(row.cells) == 1 and not row.head[1:] for t in row.cells[0]}
    usual = _most(row.head[1:] for row in rows)
    for row in (row for row in divided if row.head[1:]):
        rest = row.head[1:]
        is_phones = set(rest) <= phones and not set(row.cells[-1]) <= phones
        if usual or is_phones or all(map(_is_fraction, rest)):
            row.head, row.cells = row.head[:1], [rest, *row.cells]
    return [row for row in rows if row.head]


def _drop_separators(rows: list[Row]) -> None:
    """Remove the mark between word and phones, as in `word = phones` and `word: phones`."""
    if _most((row.head[-1][1:].endswith(":") for row in rows), 0.9):
        for row in rows:
            row.head[-1] = row.head[-1].removesuffix(":") or ":"
    firsts = ["".join(row.cells[0][:1]) if row.cells else "" for row in rows]
    mark = Counter(firsts).most_common(1)[0][0]
    if mark in _SEPARATORS and _most((first == mark for first in firsts), 0.9):
        for row, first in zip(rows, firsts, strict=True):
            row.cells[:1] = [row.cells[0][1:]] if first == mark else row.cells[:1]


def _choose_cells(rows: list[Row]) -> tuple[int, str] | None:
    """Set each row's numbers and phones. Return the line and text of the first unused cell."""
    places = [[n for n, cell in enumerate(row.cells) if _is_text(cell)] for row in rows]
    columns: dict[int, list[tuple[int, Cell]]] = {}
    for row, own in zip(rows, places, strict=True):
        row.phones = [token for cell in row.cells for token in cell]
        for rank, place in enumerate(own):
            columns.setdefault(rank, []).append((place, row.cells[place]))
    full = {
        rank: column
        for rank, column in columns.items()
        if 2 * len(column) >= len(rows) and _most((cell[1:] for _, cell in column), 0.2)
    }
    if all(len(row.cells) < 2 for row in rows) or not full:  # Or each phone has its own cell.
        return None
    # Phones are shorter than the words of a gloss.
    rank = min(full, key=lambda n: mean(len(token) for _, cell in full[n] for token in cell))
    usual = Counter(place for place, _ in full[rank]).most_common(1)[0][0]
    inventory = {token for _, cell in full[rank] if cell[1:] for token in cell}
    has_remarks, passed = sum(len(own) > 1 for own in places) > 1, None
    for row, own in zip(rows, places, strict=True):
        if has_remarks and usual < len(row.cells) and not row.cells[usual]:
            row.phones = []
        elif own:
            place = usual if usual in own else own[min(rank, len(own) - 1)]
            row.phones, later = row.cells[place], row.cells[place + 1 :]
            row.numbers = [t for cell in row.cells[:place] if not _is_text(cell) for t in cell]
            if not row.phones[1:] and all(not c[1:] and set(c) <= inventory for c in later):
                row.phones, later = [t for cell in row.cells[place:] for t in cell], []
            elif not row.numbers and any(later) and not _is_text(later[0]):
                row.numbers, later = later[0], later[1:]
            if others := [*(row.cells[n] for n in own if n < place), *filter(None, later)]:
                passed = passed or (row.line, " ".join(others[0]))
    return passed


def _take_numbers(rows: list[Row]) -> None:
    """Take numbers from before or after the phones, where no cell of their own sets them apart."""
    runs = [len([*takewhile(_is_number, row.phones[:-1])]) for row in rows]
    numeric = _most((not _is_text(row.phones) for row in rows), 0.9)  # The phones are ids.
    width = 0 if numeric else sorted(runs)[(len(runs) - 1) // 2]
    weighted = width > 0 or any(row.phones and _is_fraction(row.phones[0]) for row in rows)
    for row, run in zip(rows, runs, strict=True):
        run += len(row.phones) == run + 1 and _is_fraction(row.phones[-1])
        sure = max((n + 1 for n in range(run) if _is_fraction(row.phones[n])), default=0)
        if not (numeric or row.numbers):
            is_mfa = run >= MFA_NUMBERS and (weighted or row.phones[0] == "1")
            is_one = weighted and run > 0 and row.phones[0] == "1"
            sure = max(sure, min(width, run), MFA_NUMBERS * is_mfa, is_one)
        row.numbers, row.phones = row.numbers + row.phones[:sure], row.phones[sure:]
    ending = [row for row in rows if row.phones[1:] and _is_number(row.phones[-1])]
    if (
        len(ending) > 0.8 * len(rows)
        and not any(_is_number(token) for row in ending for token in row.phones[:-1])
        and not all(_TONE.fullmatch(row.phones[-1]) for row in ending)
    ):
        for row in ending:
            row.numbers.append(row.phones.pop())


def _drop_brackets(rows: list[Row]) -> None:
    """Take off slashes or brackets around the phones, and HTK's output symbol before them."""
    for row in rows:
        if row.phones[1:] and re.fullmatch(r"\[.*\]", row.phones[0]):
            del row.phones[0]
        marks = row.phones[0][0] + row.phones[-1][-1] if row.phones else ""
        if marks == "//" or (marks == "[]" and row.phones[1:]):
            row.phones = " ".join(row.phones)[1:-1].split()


def _count_titles(rows: Sequence[Row]) -> int:
    """Count the heading rows, whose cells are words that the other rows do not have as phones."""
    for count, row in enumerate(rows[:3]):
        tokens = [token for cell in row.cells for token in cell]
        known = {token for other in rows[count + 1 :] for token in other.phones}
        if tokens and not (
            row.word[0] not in "<[{!"
            and _most(token not in known for token in row.phones or tokens)
            and any(_HEADING.search(token) for token in tokens)
            and not _most(map(_HEADING.search, known))
        ):
            return count
    return 0 if len(rows) <= 3 else 3


def read_columns(path: Path, lines: Lines, warn: Warn) -> list[Row]:
    """Parse a lexicon's lines, with no title and no remarks. Warn of what is passed over."""
    if not (rows := _split(lines)):
        return []
    _drop_separators(rows)
    _choose_cells(rows)
    titles = _count_titles(rows) if rows[1:] else 0
    for row in rows[:titles]:
        warn(f"{path}:{row.line}: {quote(row.word)} is left out: it is a title, or has no phones")
    rows = [Row(row.line, row.head, row.cells) for row in rows[titles:]]
    if passed := _choose_cells(rows):
        warn(f"{path}:{passed[0]}: {quote(passed[1])} and cells like it are not taken for phones")
    _take_numbers(rows)
    _drop_brackets(rows)
    return rows
