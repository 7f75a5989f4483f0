"""A dict folder: the lexicon and the lists of phones."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from kaldiext.base import KaldiError, log
from kaldiext.io.text import numbered_lines, spreadsheet_words, write_text
from kaldiext.io.vocabulary import Vocabulary
from kaldiext.runtime.characters import RAW_BYTE, quote, split_at_spaces
from kaldiext.runtime.problems import Problems
from kaldiext.runtime.replacing import discard
from kaldiext.system.lexicon import Entry, SilenceOdds

#: The forms of the lexicon, fullest first, with how many numbers follow each word.
LEXICONS = {"lexiconp_silprob.txt": 4, "lexiconp.txt": 1, "lexicon.txt": 0}
PHONE_FILES = tuple(
    f"{name}.txt"
    for name in ("silence_phones", "nonsilence_phones", "optional_silence", "extra_questions")
)
_RESERVED_WORDS = ("<s>", "</s>", "<eps>", "#0")
Rows = list[list[str]]


@dataclass(frozen=True)
class Dictionary:
    """The contents of a Kaldi dict folder: phone lists, extra questions and lexicon entries."""

    silence: Rows  #: The phones of a line share a tree's root.
    nonsilence: Rows
    optional_silence: str
    extra_questions: Rows
    entries: list[Entry]
    ends: SilenceOdds | None  #: From silprob.txt, if the entries have odds.


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


class _Reader:
    """Reads the files of a dict folder, and collects their faults in `problems`."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.problems = folder, Problems()
        self._homes: dict[str, str] = {}  # The file that lists each phone.

    def rows(self, name: str, needed: bool = True) -> Iterator[tuple[int, list[str]]]:
        """Return a file's line numbers and fields. A `needed` file must exist and have some."""
        path = self.folder / name
        lines = numbered_lines(path) if path.exists() else []
        if needed and not lines:
            self.problems.add(path, 0, "it is empty" if path.exists() else "no such file")
        return ((number, split_at_spaces(line)) for number, line in lines)

    def phones(self, name: str) -> Rows:
        """Read and check a list of phones, and add them to those that are known."""
        rows = list(self.rows(name))
        for number, phone in ((number, phone) for number, row in rows for phone in row):
            if re.search("^#|_[BEIS]$|^<eps>$", phone):
                cause = "a phone cannot be <eps>, start with #, or end in _B, _E, _I or _S"
                self.problems.add(self.folder / name, number, cause, quote(phone))
            if phone in self._homes:
                cause = f"it is already in {self._homes[phone]}"
                self.problems.add(self.folder / name, number, cause, quote(phone))
            self._homes.setdefault(phone, name)
        self._known = Vocabulary(self._homes, "the lists of phones")
        return [row for _, row in rows]

    def known(self, name: str, number: int, phones: list[str]) -> list[str]:
        """Return the phones as the phone lists spell them, and report any that are not listed."""
        if all(map(self._homes.__contains__, phones)):
            return phones
        alike = [self._known.alike(phone) for phone in phones]
        for phone in (p for p, found in zip(phones, alike, strict=True) if len(found) != 1):
            cause = "it is in neither silence_phones.txt nor nonsilence_phones.txt"
            self.problems.add(self.folder / name, number, cause, f"phone {quote(phone)}")
        return [found[0] if found else p for p, found in zip(phones, alike, strict=True)]

    def entries(self, name: str) -> dict[tuple[str, tuple[str, ...]], tuple[int, Entry]]:
        """Read a lexicon file, as (line number, entry) by word and pronunciation."""
        path, count, found = self.folder / name, LEXICONS[name], {}
        for number, row in self.rows(name):
            has_separator = re.search('[,;"]', row[0])
            if has_separator and not all(p in self._homes for p in row[1 + count :] or "\0"):
                row = spreadsheet_words(" ".join(row)) or row
            word, values = row[0], [_number(text) for text in row[1 : 1 + count]]
            phones = tuple(self.known(name, number, row[1 + count :]))
            limits = zip(values, (1, math.nextafter(1, 0), 1e30, 1e30), strict=False)
            faults = {
                "it is reserved, and cannot be a word": word in _RESERVED_WORDS,
                "it has no phones": not phones,
                "a probability or a factor is missing or out of range": not all(
                    0 < value <= most for value, most in limits
                ),
                "it has this pronunciation twice": (word, phones) in found,
            }
            for cause in filter(faults.get, faults):
                self.problems.add(path, number, cause, quote(word))
            odds = SilenceOdds(*values[1:]) if len(values) == 4 else None
            found[word, phones] = number, Entry(word, phones, values[0] if values else 1.0, odds)
        return found

    def ends(self) -> SilenceOdds:
        """Read the silence probabilities of a sentence's start and end from silprob.txt."""
        rows = self.rows(name := "silprob.txt")
        values = {row[0]: _number(row[-1]) for _, row in rows if len(row) == 2}
        limits = {"<s>": 1, "</s>_s": math.inf, "</s>_n": math.inf}
        for key in (k for k, most in limits.items() if not 0 < values.get(k, 0) < most):
            self.problems.add(self.folder / name, 0, "its value is missing or out of range", key)
        return SilenceOdds(*(values.get(key, 0) for key in limits))


def read_dictionary(folder: Path) -> Dictionary:
    """Read a dict folder. Raises KaldiError with every fault, each with its file and line."""
    if not folder.is_dir():
        raise KaldiError(f"{folder}: no such folder")
    if (folder / "nonterminals.txt").exists():
        raise KaldiError(f"{folder / 'nonterminals.txt'}: grammar FSTs are not supported")
    reader = _Reader(folder)
    silence, nonsilence = map(reader.phones, PHONE_FILES[:2])
    optional, questions = (
        [reader.known(name, *row) for row in reader.rows(name, needed=name == PHONE_FILES[2])]
        for name in PHONE_FILES[2:]
    )
    if optional and optional not in ([[phone]] for row in silence for phone in row):
        reader.problems.add(folder / PHONE_FILES[2], 0, "expected one phone of silence_phones.txt")
    first, *others = [name for name in LEXICONS if (folder / name).exists()] or ["lexicon.txt"]
    forms = {name: reader.entries(name) for name in (first, *others)}
    for a, b in (pair for other in others for pair in ((first, other), (other, first))):
        for number, entry in (forms[a][key] for key in forms[a].keys() - forms[b].keys()):
            cause = f"this pronunciation is not in {b}; remove the file that is out of date"
            reader.problems.add(folder / a, number, cause, quote(entry.word))
    ends = reader.ends() if LEXICONS[first] == 4 else None
    reader.problems.check(folder)
    entries = [entry for _, entry in forms[first].values()]
    if raw := next((entry.word for entry in entries if RAW_BYTE.search(entry.word)), ""):
        log.warning(f"{folder / first}: words such as {quote(raw)} keep their bytes as they are")
    return Dictionary(silence, nonsilence, optional[0][0], questions, entries, ends)


def write_dictionary(folder: Path, dictionary: Dictionary) -> None:
    """Write a dict folder, in place of whatever the folder held."""
    discard(folder)
    folder.mkdir(parents=True, exist_ok=True)
    lists = dictionary.silence, dictionary.nonsilence, [[dictionary.optional_silence]]
    for name, rows in zip(PHONE_FILES, (*lists, dictionary.extra_questions), strict=True):
        write_text(folder / name, "".join(" ".join(row) + "\n" for row in rows))
    for name, numbers in LEXICONS.items():
        if numbers == 1 or (numbers and dictionary.ends):
            write_text(folder / name, "".join(entry.line(numbers) for entry in dictionary.entries))
    if ends := dictionary.ends:
        write_text(folder / "silprob.txt", "<s> {}\n</s>_s {}\n</s>_n {}\n".format(*ends))
