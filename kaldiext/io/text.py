"""Kaldi's small text files. The core decodes all of them: gzip, UTF-16 and byte-order marks."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from kaldiext import _core
from kaldiext.base import KaldiError, Name


def read_text(name: Name) -> str:
    """The whole file, with newlines for line endings. Bytes outside UTF-8 pass through."""
    return _core.read_text(name).replace("\r\n", "\n").replace("\r", "\n")


def write_text(name: Name, text: str) -> None:
    """Write the file whole or not at all."""
    _core.write_bytes(name, text.encode("utf-8", "surrogateescape"))


def read_fields(name: Name) -> list[list[str]]:
    """The words of each line that has any. Only ASCII space separates them, as in Kaldi."""
    data = _core.read_text(name).encode("utf-8", "surrogateescape")
    lines = (line.split() for line in data.splitlines())
    return [[word.decode("utf-8", "surrogateescape") for word in line] for line in lines if line]


def read_lists(name: Name) -> dict[str, list[str]]:
    """Each line's first word, mapped to its other words."""
    table: dict[str, list[str]] = {}
    for key, *words in read_fields(name):
        if key in table:
            raise KaldiError(f"{name}: key {key!r} appears twice")
        table[key] = words
    return table


def read_map(name: Name) -> dict[str, str]:
    """A file with two words a line, such as utt2spk."""
    table = read_lists(name)
    for key, words in table.items():
        if len(words) != 1:
            raise KaldiError(f"{name}, key {key!r}: expected one value, found {len(words)}")
    return {key: words[0] for key, words in table.items()}


def to_int(text: str, source: object) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", text):
        raise KaldiError(f"{source}: expected a whole number, found {text[:40]!r}")
    return int(text)


def read_symbols(name: Name) -> dict[str, int]:
    """A symbol table, such as words.txt."""
    return {key: to_int(text, f"{name}, key {key!r}") for key, text in read_map(name).items()}


def parse_id_list(text: str, source: object) -> tuple[int, ...]:
    """Numbers between colons, as in silence.csl."""
    text = text.strip()
    return tuple(to_int(word, source) for word in text.split(":")) if text else ()


def job_files(folder: Path, pattern: str) -> list[Path]:
    """Every job's file, for a pattern such as "lat.{}.gz". All of them must exist."""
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
    """Each line's first word, mapped to the rest of the line."""
    lines = (
        re.split("[ \t]+", line.strip(" \t"), maxsplit=1) for line in read_text(name).split("\n")
    )
    return {key: "".join(rest) for key, *rest in lines if key}


def write_lists(name: Name, table: Mapping[str, Sequence[str]]) -> None:
    write_text(name, "".join(" ".join([key, *words]) + "\n" for key, words in table.items()))
