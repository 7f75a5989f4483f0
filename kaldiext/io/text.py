"""Kaldi's small text files. The core decodes all of them: gzip, UTF-16 and byte-order marks."""

import codecs
import csv
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path

from kaldiext import _core
from kaldiext.base import KaldiError, Name, about
from kaldiext.runtime.characters import LINE_BREAK, as_seen, quote, split_at_spaces

_WORD = re.compile("[^ \t\v\f]+")
_SYMBOL = re.compile("^([^ \t\v\f\n\0]+) ([0-9]{1,9})$", re.M)


def read_text(name: Name) -> str:
    """Read a whole text file, with line endings as newlines. Bytes outside UTF-8 pass through.

    Files that were joined end to end have byte-order marks and DOS end marks between their lines.
    Those are dropped.
    """
    text = _core.read_text(name).replace("\r\n", "\n").replace("\r", "\n")
    return re.sub("(?m)^[\ufeff\x1a]+", "", text).removesuffix("\x1a")


def stream_lines(name: Name) -> Iterator[str]:
    """Yield the lines of a file of any size, gzipped or not, in UTF-8 or in UTF-16 with a BOM."""
    with about(name):
        blocks = iter(_core.ByteReader(name).some, b"")
        first, rest = next(blocks, b""), ""
        wide = first[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        decoder = codecs.getincrementaldecoder("utf-16" if wide else "utf-8-sig")
        decode = decoder("replace" if wide else "surrogateescape").decode
        for text in map(decode, chain([first], blocks)):
            if "\0" in text:
                raise KaldiError("it holds U+0000, so it is not text in UTF-8 or UTF-16")
            *lines, last = re.split("[\r\n]", text)
            if lines:
                lines[0], rest = rest + lines[0], ""
            rest += last
            yield from lines
        yield rest


def write_text(name: Name, text: str) -> None:
    """Write the file whole or not at all."""
    _core.write_bytes(name, text.encode("utf-8", "surrogateescape"))


def numbered_lines(name: Name) -> list[tuple[int, str]]:
    """Return the line number and stripped text of each line that has anything visible."""
    text = read_text(name)
    if "\0" in text:
        raise KaldiError(f"{name}: it holds U+0000, so it is not text in UTF-8 or UTF-16")
    lines = enumerate((line.strip(" \t\v\f") for line in text.split("\n")), 1)
    return [(n, line) for n, line in lines if "!" <= line[:1] <= "~" or split_at_spaces(line)]


def read_lines(name: Name) -> list[str]:
    """Return the stripped lines of a file, without the blank ones."""
    return [line for _, line in numbered_lines(name)]


def split_line(line: str) -> list[str]:
    """Split a line into words at ASCII spaces only, as Kaldi does, since a key may hold others."""
    return _WORD.findall(line)


def spreadsheet_words(line: str) -> list[str]:
    """Split a line that a spreadsheet saved into words, without its separators and quotes."""
    separator = "\t" if "\t" in line else next(iter(re.findall("[,;]", line)), " ")
    try:
        cells = next(csv.reader([line], delimiter=separator))
    except csv.Error:
        cells = [line]
    return [word for cell in cells for word in split_line(cell)]


def read_fields(name: Name) -> list[list[str]]:
    """Return the words of each line that has any."""
    return [split_line(line) for line in read_lines(name)]


def by_first_word(rows: Iterable[list[str]], source: object) -> dict[str, list[str]]:
    """Map each row's first word to its other words, refusing a first word that appears twice."""
    table: dict[str, list[str]] = {}
    for key, *words in rows:
        if key in table:
            raise KaldiError(f"{source}: key {quote(key)} appears twice")
        table[key] = words
    return table


def read_lists(name: Name) -> dict[str, list[str]]:
    """Read a file such as spk2utt, mapping each line's first word to its other words."""
    return by_first_word(read_fields(name), name)


def read_rows(name: Name, width: int, optional: int = 0) -> dict[str, list[str]]:
    """Read a file that maps each key to `width` values, and up to `optional` more.

    A line with another number is split again at Unicode spaces, and then as a spreadsheet's row.
    """
    sizes = range(width + 1, width + optional + 2)

    def rows() -> Iterator[list[str]]:
        for line in read_lines(name):
            if len(words := split_line(line)) in sizes:
                yield words
                continue
            for part in LINE_BREAK.split(line):
                row = split_at_spaces(part)
                if len(row) not in sizes:
                    row = split_at_spaces(" ".join(spreadsheet_words(part)))
                if row and len(row) not in sizes:
                    wanted = "one value" if width == 1 else f"{width} values"
                    raise KaldiError(
                        f"{name}, key {quote(words[0])}: expected {wanted}, found {len(words) - 1}"
                    )
                if row:
                    yield row

    return by_first_word(rows(), name)


def read_map(name: Name) -> dict[str, str]:
    """Read a file with a key and one value on each line, such as utt2spk."""
    return {key: value for key, (value,) in read_rows(name, 1).items()}


def to_int(text: str, source: object) -> int:
    """Parse a whole number of up to nine digits, or raise a KaldiError that names `source`."""
    digits = text if text.isalnum() else as_seen(text).strip()
    if not re.fullmatch(r"[0-9]{1,9}", digits):
        raise KaldiError(f"{source}: expected a whole number, found {quote(text[:40])}")
    return int(digits)


def to_seconds(text: str, source: object) -> float:
    """Parse a finite time in seconds, or raise a KaldiError that names `source`."""
    try:
        if math.isfinite(seconds := float(as_seen(text))):
            return seconds
    except ValueError:
        pass
    raise KaldiError(f"{source}: expected a time in seconds, found {quote(text[:40])}")


def read_symbols(name: Name) -> dict[str, int]:
    """Read a symbol table, such as words.txt, as a map from symbol to id."""
    text = read_text(name) if os.path.isfile(name) else ""  # A pipe cannot be read twice.
    table = {key: int(number) for key, number in _SYMBOL.findall(text)}
    if len(table) == text.count("\n") and text.endswith("\n"):  # As a program wrote it.
        return table
    return {key: to_int(text, f"{name}, key {key!r}") for key, text in read_map(name).items()}


def parse_id_list(text: str, source: object) -> tuple[int, ...]:
    """Parse a list of ids separated by colons, as in silence.csl."""
    text = text.strip()
    return tuple(to_int(word, source) for word in text.split(":")) if text else ()


def job_files(folder: Path, pattern: str) -> list[Path]:
    """Return every job's file for a pattern such as "lat.{}.gz". All of them must exist."""
    if (folder / "num_jobs").exists():
        count = to_int(read_text(folder / "num_jobs").strip(), folder / "num_jobs")
    else:
        before, after = map(re.escape, pattern.split("{}"))
        found = (re.fullmatch(f"{before}([0-9]+){after}", p.name) for p in folder.glob("*"))
        count = max((int(match[1]) for match in found if match), default=0)
    paths = []
    for job in range(1, max(count, 1) + 1):
        paths.append(folder / pattern.format(job))
        if not paths[-1].is_file():
            jobs = f" (the folder has {count} jobs)" if count else ""
            raise KaldiError(f"{paths[-1]}: no such file{jobs}")
    return paths


def read_lines_by_key(name: Name) -> dict[str, str]:
    """Read a file such as wav.scp, mapping each line's first word to the rest of the line."""
    return {key: rest for _, key, rest in keyed_lines(name)}


def format_lists(table: Mapping[str, Sequence[str]]) -> str:
    """Return a table as text, with a key and its words on each line."""
    return "".join(" ".join([key, *words]) + "\n" for key, words in table.items())


def write_lists(name: Name, table: Mapping[str, Sequence[str]]) -> None:
    write_text(name, format_lists(table))


def keyed_lines(path: Name) -> Iterator[tuple[int, str, str]]:
    """Yield each line's number, its key and the rest of the line, split as Kaldi would."""
    for number, line in numbered_lines(path):
        key, *rest = re.split("[ \t]+", line, maxsplit=1)
        yield number, key, "".join(rest)
