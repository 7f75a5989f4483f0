"""A lexicon in any of the usual forms, as a dictionary with lists of phones."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from kaldiext.base import KaldiError
from kaldiext.experiment.dictionary import Dictionary, Entry, read_dictionary
from kaldiext.io.text import numbered_lines, spreadsheet_words
from kaldiext.recognition.spelling import RESERVED, fold, graphemes
from kaldiext.runtime.characters import RAW_BYTE, as_seen, quote, split_at_spaces

MOST_SYMBOLS = 1000  # Phones or letters. The search for a tree's questions grows with their square.
_NOISES = ("sil", "spn", "nsn")
_UNKNOWN = ("<unk>", "[unk]", "<oov>")
_NUMBER = re.compile(r"([0-9]+\.[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|[0-9]e-[0-9]+")
_RESERVED_PHONE = re.compile(r"#.*|.*_[BEIS]|<eps>|\{.*\}")  # These go into braces.
_STRESS_OR_TONE = "0123456789\u02c8\u02cc\u02e5\u02e6\u02e7\u02e8\u02e9"
Warn = Callable[[str], None]


@lru_cache(MOST_SYMBOLS)
def _kaldi_phone(name: str) -> str:
    return f"{{{name}}}" if _RESERVED_PHONE.fullmatch(name) else name


def plain_phone(name: str) -> str:
    """A phone of phones.txt as the lexicon had it."""
    name = re.sub("(?<=.)_[BEIS]$", "", name)
    return (
        name[1:-1] if name[0] + name[-1] == "{}" and _RESERVED_PHONE.fullmatch(name[1:-1]) else name
    )


def _rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    """A word and what follows it, without CMUdict's comments and numbers for variants."""
    lines = [(n, line) for n, line in numbered_lines(path) if not line.startswith(";;;")]
    commas = sum(bool(re.match(r'\S+[,;]("|\S)', line)) for _, line in lines) > 0.9 * len(lines)
    tabs = sum(line.count("\t") == 1 for _, line in lines) > 0.9 * len(lines)
    for number, line in lines:
        if line.startswith("# ") and re.search("[a-z]{4}", line):
            continue
        line = re.sub(r" # .*[a-z]{3}.*", "", line)
        if commas or ('\t"' in line and line.endswith('"')):
            line = " ".join(spreadsheet_words(line))
        elif tabs and "\t" in line:  # A headword may then have spaces, and must not become phones.
            line = re.sub(r"^[^\t]*", lambda head: "_".join(head[0].split()), line)
        row = line.split() if line.isascii() else map(as_seen, split_at_spaces(line))
        word, *rest = [*row] or [""]
        if rest and rest[0][0] + rest[-1][-1] == "//":
            rest = " ".join(rest).strip("/").split()
        yield number, [re.sub(r"(?<=.)\([0-9]+\)$", "", word), *rest]


def _read_entries(path: Path, warn: Warn) -> list[Entry]:
    rows, found, with_odds = list(_rows(path)), dict[tuple[str, tuple[str, ...]], Entry](), False
    seconds = {row[1] for _, row in rows if row[2:]}
    weighted = seconds == {"1"} or any(map(_NUMBER.fullmatch, seconds))
    for number, (word, *rest) in rows:
        numbers: list[float] = []
        while (
            weighted and rest and (_NUMBER.fullmatch(rest[0]) or (rest[0] == "1" and not numbers))
        ):
            numbers.append(float(rest.pop(0)))
        faults = {
            "it has no phones": not rest,
            "it is not UTF-8": RAW_BYTE.search(word + "".join(rest)),
            "its probability is not above 0 and at most 1": numbers and not 0 < numbers[0] <= 1,
        }
        if cause := next(filter(faults.get, faults), ""):
            warn(f"{path}:{number}: {quote(word)} is left out: {cause}")
        elif not RESERVED.fullmatch(word):
            phones = tuple(map(_kaldi_phone, rest))
            found.setdefault((word, phones), Entry(word, phones, numbers[0] if numbers else 1.0))
            with_odds |= len(numbers) > 1
    if not found:
        raise KaldiError(f"{path}: no line has a word and then its phones")
    if with_odds:
        warn(f"{path}: the first number of each line is used, and those on silence are not")
    joined = [
        e for e in found.values() if len(e.phones) == 1 and len(e.phones[0]) > 3 < len(e.word)
    ]
    if len(joined) > max(len(found) / 2, 20):
        raise KaldiError(
            f"{path}: phones need spaces between them, but {quote(joined[0].word)} and most other "
            "words have only one"
        )
    return list(found.values())


def _dictionary(entries: list[Entry], source: object) -> Dictionary:
    """Phones that differ only in stress or tone share a tree's root, and questions part them."""
    phones = sorted({phone for entry in entries for phone in entry.phones})
    if len(phones) > MOST_SYMBOLS:
        raise KaldiError(f"{source}: it has {len(phones)} phones, and the most is {MOST_SYMBOLS}")
    noises = [phone for phone in phones if phone.lower() in _NOISES]
    pause = next((phone for phone in noises if phone.lower() == "sil"), "sil")
    silence, roots, marks = sorted({pause, *noises}), dict[str, list[str]](), dict[str, list[str]]()
    for phone in (phone for phone in phones if phone not in noises):
        base = phone.strip(_STRESS_OR_TONE) or phone
        roots.setdefault(base, []).append(phone)
        marks.setdefault(phone.replace(base, " ", 1), []).append(phone)
    questions = list(marks.values()) if len(marks) > 1 else []
    return Dictionary([[p] for p in silence], [*roots.values()], pause, questions, entries, None)


def with_unknown(dictionary: Dictionary) -> tuple[Dictionary, str]:
    """It gets a word, of spoken noise, for all that it lacks. That must not train the silence."""
    own = [entry for entry in dictionary.entries if fold(entry.word) in _UNKNOWN]
    word = own[0].word if own else _UNKNOWN[0]
    if own and own[0].phones != (dictionary.optional_silence,):
        return dictionary, word
    listed = [phone for row in dictionary.silence + dictionary.nonsilence for phone in row]
    noise = next((phone for phone in listed if phone.lower() == "spn"), "spn")
    entries = [entry for entry in dictionary.entries if entry.word != word]
    entries.append(own[0]._replace(phones=(noise,)) if own else Entry(word, (noise,)))
    if dictionary.ends:
        entries[-1] = entries[-1]._replace(odds=entries[-1].odds or dictionary.ends)
    silence = dictionary.silence + [[noise]] * (noise not in listed)
    return replace(dictionary, entries=entries, silence=silence), word


def read_lexicon(path: Path, warn: Warn) -> Dictionary:
    """CMUdict's, Kaldi's or MFA's file, or a dict folder. A line at fault is left out."""
    if path.is_dir():
        return read_dictionary(path)
    if not path.exists():
        raise KaldiError(f"{path}: no such file; give a lexicon, or the word graphemes")
    return _dictionary(_read_entries(path, warn), path)


def spelled_dictionary(words: Iterable[str]) -> Dictionary:
    return _dictionary([Entry(word, graphemes(word)) for word in sorted(words)], "graphemes")
