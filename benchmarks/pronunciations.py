"""Guessed pronunciations: errors on a tenth of a lexicon's words, learnt from the rest, and times.

A guess is right if it is any of the word's pronunciations. A word with no guess is wrong.
"""

import argparse
import re
import time
import zlib
from pathlib import Path

from benchmarks.common import table
from kaldiext.runtime.parallel import threads
from kaldiext.system.phone_table import PhoneTable
from kaldiext.transcripts.guessing import PronunciationGuesser
from kaldiext.transcripts.lexicons import read_lexicon
from kaldiext.transcripts.markup import chunks
from kaldiext.transcripts.orthography import fold

Phones = tuple[str, ...]
Pairs = list[tuple[str, Phones]]


def read(path: Path, stress: bool) -> Pairs:
    """Return a lexicon's entries, without noises and markers."""
    dictionary = read_lexicon(path, lambda _: None)
    noises = {phone for row in dictionary.silence for phone in row}
    return [
        (e.word, e.phones if stress else tuple(re.sub("(?<=[A-Z])[012]$", "", p) for p in e.phones))
        for e in dictionary.entries
        if noises.isdisjoint(e.phones) and not any(chunk.is_marker for chunk in chunks(e.word))
    ]


def split(entries: Pairs, development: bool) -> tuple[Pairs, dict[str, list[Phones]]]:
    """Hold out a tenth of the words. For development that is another, and the first is unused."""
    known, held_out = [], dict[str, list[Phones]]()
    for word, phones in entries:
        tenth = zlib.crc32(fold(word).encode()) % 10
        if tenth == development:
            held_out.setdefault(word, []).append(phones)
        elif tenth > development:
            known.append((word, phones))
    return known, held_out


def edits(a: Phones, b: Phones) -> int:
    row = list(range(len(b) + 1))
    for i, x in enumerate(a, 1):
        above, row = row, [i]
        for j, y in enumerate(b):
            row.append(min(above[j] + (x != y), above[j + 1] + 1, row[j] + 1))
    return row[-1]


def measure(known: Pairs, held_out: dict[str, list[Phones]]) -> list[str]:
    def timed(words: list[str]) -> tuple[float, dict[str, list[tuple[Phones, float]]]]:
        start = time.perf_counter()
        found = PronunciationGuesser(PhoneTable.of(known)).guess(words)
        return time.perf_counter() - start, found

    words = list(held_out)
    for_few = min(timed(words[:: max(len(words) // 5, 1)][:5])[0] for _ in range(3))
    for_all, found = timed(words)
    wrong = errors = phones = within = 0
    for word, right in held_out.items():
        guesses = [guess for guess, _ in found.get(word, [])] or [()]
        distance, size = min((edits(guesses[0], each), len(each)) for each in right)
        wrong, errors, phones = wrong + (distance > 0), errors + distance, phones + size
        within += any(guess in right for guess in guesses)
    shares = wrong / len(words), errors / phones, within / len(words), 1 - len(found) / len(words)
    sizes = f"{len(known):,}", f"{len(words):,}"
    return [*sizes, *(f"{share:.1%}" for share in shares), f"{for_few:.2f} s", f"{for_all:.2f} s"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lexicons", type=Path, nargs="+")
    parser.add_argument("--stress", action="store_true", help="keep ARPAbet's stress digits")
    parser.add_argument("--development", action="store_true", help="for choosing settings")
    parser.add_argument("--threads", type=int, default=0, help="0 means every core")
    given = parser.parse_args()
    heads = "Lexicon", "Entries learnt", "Words held out", "Word error", "Phone error"
    parts = ((p.name, split(read(p, given.stress), given.development)) for p in given.lexicons)
    with threads(given.threads):
        table(
            (*heads, "Right within three", "No guess", "Time for five words", "For all"),
            ([name, *measure(*both)] for name, both in parts),
        )


if __name__ == "__main__":
    main()
