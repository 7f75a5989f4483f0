"""Telling the user of the words that a lexicon lacks, in a message and in missing_words.txt."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from kaldiext.system.lexicon import Entry, Pronunciations
from kaldiext.transcripts.lexicons import plain_phone
from kaldiext.transcripts.orthography import fold
from kaldiext.transcripts.spelling import commonest_spellings, is_marker


def listing_beside(path: Path, lexicons: Iterable[Path]) -> Path:
    """Return `path` for the list, or another name if the user has given that file as a lexicon."""
    given = {lexicon.resolve() for lexicon in lexicons}
    while path.resolve() in given:
        path = path.with_name(f"more_{path.name}")
    return path


def format_missing(counts: Counter[str], made: Pronunciations) -> str:
    """Return a lexicon of missing words, the commonest first. One that has no entry is noise."""
    totals = Counter[str]()
    for word, count in counts.items():
        totals[fold(word)] += count
    return "".join(
        f"{word}\t{' '.join(map(plain_phone, entry.phones))}\n"
        for word in sorted(commonest_spellings(counts), key=lambda w: (-totals[fold(w)], w))
        for entry in made.get(word) or [Entry(word, ("spn",))]
    )


def describe_missing(counts: Counter[str], made: Pronunciations, listing: object) -> str:
    """Return a message on the words that the lexicon lacks. `listing` is the file with them all."""
    commonest = ", ".join(f"{word} ({count})" for word, count in counts.most_common(10))
    noises = [word for word in counts if not made.get(word)]
    fate = "They are taken for noise"
    if len(noises) < len(counts):
        fate = f"Their pronunciations are guessed{f', but {len(noises)} are noise' * bool(noises)}"
    has_numbers = any(c.isdigit() for word in noises if not is_marker(word) for c in word)
    return (
        f"{len(counts)} words are not in the lexicon: {commonest}. {fate}"
        f"{'; --language reads out numbers' * has_numbers}. {listing} has them all, to correct"
    )
