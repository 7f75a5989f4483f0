"""A data folder's `text`, as editors and spreadsheets save it."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path

from kaldiext.io.text import by_first_word, read_lines, split_line, spreadsheet_words
from kaldiext.io.vocabulary import Vocabulary
from kaldiext.runtime.characters import INVISIBLE, LINE_BREAK, SPACES

_BLANK = re.compile(f"[{SPACES}]|{INVISIBLE.pattern}")


def part_key(row: list[str], keys: Collection[str]) -> list[str]:
    """Return the row, splitting a known key from a word that only a Unicode blank joins to it."""
    if row[0] not in keys:
        start = 0
        for blank in _BLANK.finditer(row[0] + SPACES[0]):
            if blank.start() == start:
                start = blank.end()
            elif (key := row[0][start : blank.start()]) in keys:
                return [key, *filter(None, [row[0][blank.end() :]]), *row[1:]]
    return row


def _row(line: str, keys: Collection[str], words: Vocabulary) -> list[str]:
    """Split a line into its key and words, as a spreadsheet's row if it seems to be one."""
    row = part_key(split_line(line), keys)
    quoted = re.search('\t"', line) and line.endswith('"') and not all(w in words for w in row[1:])
    if row[0] not in keys or quoted:
        cells = spreadsheet_words(line)
        return cells if cells and cells[0] in keys else row
    return row


def _rows(line: str, keys: Collection[str], words: Vocabulary) -> Iterator[list[str]]:
    """Yield the transcripts on one line, each as its key and then its words.

    A Unicode line break ends a transcript if a key follows it, and is otherwise a space.
    """
    start = 0
    for found in LINE_BREAK.finditer(line):
        after = split_line(line[found.end() : found.end() + 1000])
        if after and part_key(after, keys)[0] in keys and split_line(line[start : found.start()]):
            yield _row(line[start : found.start()], keys, words)
            start = found.end()
    yield _row(line[start:], keys, words)


def read_transcripts(path: Path, keys: Collection[str], words: Vocabulary) -> dict[str, list[str]]:
    """Read each utterance's words, with keys spelled as in `keys` and words as in `words`."""
    rows = (row for line in read_lines(path) for row in _rows(line, keys, words))
    table = Vocabulary(keys, "the data").rekey(by_first_word(rows, path), path)
    return words.clean(table, path)
