"""Reading a lexicon in any of the usual formats, and deriving a dict folder's phone lists."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from kaldiext.base import KaldiError
from kaldiext.io.text import numbered_lines
from kaldiext.runtime.characters import RAW_BYTE, quote
from kaldiext.system.lexicon import Entry, SilenceOdds
from kaldiext.transcripts.dictionary import Dictionary, read_dictionary
from kaldiext.transcripts.lexicon_columns import MFA_NUMBERS, Lines, Row, Warn, read_columns
from kaldiext.transcripts.markup import RESERVED
from kaldiext.transcripts.orthography import Orthography, fold

MOST_SYMBOLS = 1000  # Phones or letters. The search for a tree's questions grows with their square.
NOISES = ("sil", "spn", "nsn")
_UNKNOWN = ("<unk>", "[unk]", "<oov>")
_LEAST_FOR_RARE = 20  # Entries. In a smaller lexicon, most phones are rare.
_RESERVED_PHONE = re.compile(r"#.*|.*_[BEIS]|<eps>|\{.*\}")  # These go into braces.
_STRESS_OR_TONE = "0123456789\u02c8\u02cc\u02e5\u02e6\u02e7\u02e8\u02e9"


@lru_cache(MOST_SYMBOLS)
def _kaldi_phone(name: str) -> str:
    return f"{{{name}}}" if _RESERVED_PHONE.fullmatch(name) else name


def plain_phone(name: str) -> str:
    """Return a phone as the lexicon spelled it, without a position suffix or escaping braces."""
    name = re.sub("(?<=.)_[BEIS]$", "", name)
    is_escaped = name[0] + name[-1] == "{}" and _RESERVED_PHONE.fullmatch(name[1:-1])
    return name[1:-1] if is_escaped else name


def _probabilities(rows: list[Row], path: Path, warn: Warn) -> list[float]:
    """Return each row's probability. Counts and logs become shares of the word's likeliest form."""
    weights = [row.weight for row in rows]
    given = [weight for weight in weights if weight is not None] or [1.0]
    are_whole, large = all(w.is_integer() for w in given), sum(w > 1 for w in given)
    if large and min(given) >= 0 and (are_whole or 2 * large > len(given)):
        warn(f"{path}: its numbers are taken for counts, because some are over 1")
        weights = [weight if weight is None else max(weight, 0.5) for weight in weights]
    elif max(given) <= 0 > min(given):
        warn(f"{path}: its numbers are taken for natural logarithms, because none is over 0")
        weights = [weight if weight is None else math.exp(max(weight, -50)) for weight in weights]
    else:
        return [1.0 if weight is None else weight for weight in weights]
    most: dict[str, float] = {}
    for row, weight in zip(rows, weights, strict=True):
        most[row.word] = max(most.get(row.word, 0), weight or 0)
    return [w / most[row.word] if w else 1.0 for row, w in zip(rows, weights, strict=True)]


def _warn_of_rare_phones(entries: list[Entry], path: Path, warn: Warn) -> None:
    """Warn of phones in very few entries: often slips or remarks, and too rare to be trained."""
    counts = Counter(phone for entry in entries for phone in set(entry.phones))
    most = 0 if len(entries) < _LEAST_FOR_RARE else 2 if len(entries) < 1000 else 3
    rare = {p: "" for p, n in counts.items() if n <= most and p.lower() not in NOISES}
    for entry in reversed(entries if rare else ()):
        rare |= dict.fromkeys(rare.keys() & entry.phones, entry.word)
    if rare:
        shown = sorted(rare, key=lambda phone: (counts[phone], -len(phone), phone))[:20]
        named = ", ".join(f"{plain_phone(phone)} ({rare[phone]})" for phone in shown)
        warn(f"{path}: {len(rare)} phones are in at most {most} entries, so may be slips: {named}")


def mfa_numbers(values: Sequence[float]) -> tuple[float, SilenceOdds]:
    """Return the probability and the odds in MFA's four numbers, which it may have rounded to 0."""
    probability, followed, *factors = (max(value, 0.01) for value in values)
    return probability, SilenceOdds(min(followed, 0.99), *factors)


def read_entries(path: Path, lines: Lines, warn: Warn) -> list[Entry]:
    """Return the entries on some lines of the lexicon at `path`. Faulty lines are left out."""
    rows = read_columns(path, lines, warn)
    found: dict[tuple[str, tuple[str, ...]], Entry] = {}
    for row, probability in zip(rows, _probabilities(rows, path, warn), strict=True):
        word, odds = row.word, None
        if len(row.numbers) == MFA_NUMBERS and probability >= 0:
            probability, odds = mfa_numbers([probability, *row.values[1:]])
        faults = {
            "it has no phones": not row.phones,
            "it is not UTF-8": RAW_BYTE.search(word + "".join(row.phones)),
            "its probability is not above 0 and at most 1": not 0 < probability <= 1,
        }
        if cause := next(filter(faults.get, faults), ""):
            warn(f"{path}:{row.line}: {quote(word)} is left out: {cause}")
        elif not RESERVED.fullmatch(word):
            phones = tuple(map(_kaldi_phone, row.phones))
            found.setdefault((word, phones), Entry(word, phones, probability, odds))
    if not found:
        raise KaldiError(f"{path}: no line has a word and then its phones")
    if any(1 < len(row.numbers) != MFA_NUMBERS for row in rows):
        warn(f"{path}: the first number of each line is used, and the others are not")
    entries = list(found.values())
    joined = [e for e in entries if len(e.phones) == 1 and len(e.phones[0]) > 3 < len(e.word)]
    if len(joined) > max(len(found) / 2, 20):
        raise KaldiError(
            f"{path}: phones need spaces between them, but {quote(joined[0].word)} and most other "
            "words have only one"
        )
    return entries


def _dictionary(entries: list[Entry], source: object) -> Dictionary:
    """Build a Dictionary from entries, deriving its phone lists and extra questions.

    Phones that differ only in stress or tone share a tree's root, and questions separate them.
    """
    phones = sorted({phone for entry in entries for phone in entry.phones})
    if len(phones) > MOST_SYMBOLS:
        raise KaldiError(f"{source}: it has {len(phones)} phones, and the most is {MOST_SYMBOLS}")
    noises = [phone for phone in phones if phone.lower() in NOISES]
    pause = next((phone for phone in noises if phone.lower() == "sil"), "sil")
    silence, roots, marks = sorted({pause, *noises}), dict[str, list[str]](), dict[str, list[str]]()
    for phone in (phone for phone in phones if phone not in noises):
        base = phone.strip(_STRESS_OR_TONE) or phone
        roots.setdefault(base, []).append(phone)
        marks.setdefault(phone.replace(base, " ", 1), []).append(phone)
    questions = list(marks.values()) if len(marks) > 1 else []
    return Dictionary([[p] for p in silence], [*roots.values()], pause, questions, entries, None)


def with_unknown(dictionary: Dictionary) -> tuple[Dictionary, str]:
    """Return the dictionary with an unknown word, and that word.

    If it is missing, or is the optional silence, it becomes spoken noise, so as not to train
    silence.
    """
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
    """Read a CMUdict, Kaldi or MFA lexicon, or a dict folder. A file's faulty lines are skipped."""
    if path.is_dir():
        return read_dictionary(path)
    if not path.exists():
        raise KaldiError(f"{path}: no such file; give a lexicon, or the word graphemes")
    entries = read_entries(path, numbered_lines(path), warn)
    if any(entry.odds for entry in entries):
        warn(f"{path}: the first number of each line is used, and those on silence are not")
        entries = [entry._replace(odds=None) for entry in entries]
    _warn_of_rare_phones(entries, path, warn)
    return _dictionary(entries, path)


def spelled_dictionary(words: Iterable[str], orthography: Orthography) -> Dictionary:
    """Return a grapheme dictionary, in which each word's phones are its letters."""
    entries = [Entry(word, orthography.graphemes(word)) for word in sorted(words)]
    return _dictionary(entries, "graphemes")
