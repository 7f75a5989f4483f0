"""Adding a user's lexicon to a model's words, in the model's phones."""

import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np

from kaldiext.base import KaldiError
from kaldiext.runtime.characters import as_seen
from kaldiext.system.lexicon import Entry, LazyPronunciations, Pronunciations, table_of
from kaldiext.system.phone_table import PhoneTable
from kaldiext.transcripts.lexicon_columns import Warn
from kaldiext.transcripts.lexicon_tables import LexiconTable
from kaldiext.transcripts.lexicons import NOISES, plain_phone
from kaldiext.transcripts.spelling import lookup_keys

_STRESS = re.compile("^[\u02c8\u02cc]|(?<=[^0-9])[0-9]$")
_SHOWN_PHONES, _SHOWN_WORDS = 20, 3


def _listed(items: Sequence[str], most: int) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if items[most:] else "")


def _match_phones(
    theirs: set[str], ours: Collection[str], path: Path, warn: Warn
) -> dict[str, str]:
    """Return the model's phone for each of a lexicon's phones that has one."""
    known, speech = {as_seen(p): p for p in ours}, {p for p in theirs if p.lower() not in NOISES}
    lower = {phone.lower(): own for phone, own in known.items()}
    # Case tells X-SAMPA's phones apart, so it is passed over only if nothing else would match.
    in_any_case = len(lower) == len(known) and not any(
        phone in known or _STRESS.sub("", phone) in known for phone in speech
    )

    def find(phone: str) -> str | None:
        if phone not in known and phone.lower() in NOISES:
            return lower.get(phone.lower()) or lower.get("spn")
        return lower.get(phone.lower()) if in_any_case else known.get(phone)

    found = {phone: own for phone in theirs if (own := find(phone))}
    bare = {p: own for p in sorted(theirs - {*found}) if (own := find(_STRESS.sub("", p)))}
    if bare:
        first = "{} is read as {}".format(*next(iter(bare.items())))
        warn(f"{path}: the model's phones have no stress, so it is dropped: {first}")
    if in_any_case and speech & {*found, *bare}:
        warn(f"{path}: its phones are in another case than the model's, and are taken as those")
    return found | bare


class MatchedLexicon(LazyPronunciations):
    """A lexicon file's entries in a model's `phones`, if any. Those with others are left out."""

    def __init__(self, path: Path, phones: Collection[str] | None, warn: Warn) -> None:
        if not path.exists():
            raise KaldiError(f"{path}: no such file")
        self._table = table = LexiconTable(path, warn)
        self.phones = phones = phones or table.phones
        self._phones = _match_phones(table.phones, phones, path, warn)
        self._lost: set[str] = set()
        if lacking := table.phones - self._phones.keys():
            self._leave_out(lacking, phones, path, warn)

    def _leave_out(
        self, lacking: set[str], phones: Collection[str], path: Path, warn: Warn
    ) -> None:
        """Name the phones that the model lacks, with their words. Refuse if that is most."""
        whole = self._table.table()
        is_lost = whole.has_any(lacking)
        table, examples = whole.without(~is_lost), dict[str, dict[str, None]]()
        owners = np.repeat(np.arange(len(table.words)), np.diff(table.begin))
        for number, name in enumerate(table.names):
            if name in lacking and len(rows := owners[table.phones == number]):
                examples.setdefault(name, {}).update({table.words[i]: None for i in rows.tolist()})
        self._lost = set(table.words).difference(whole.without(is_lost).words)
        ordered = sorted(examples, key=lambda phone: (-len(examples[phone]), phone))
        named = [f"{plain_phone(p)} ({_listed([*examples[p]], _SHOWN_WORDS)})" for p in ordered]
        fault = f"{path}: the model lacks these phones: {_listed(named, _SHOWN_PHONES)}"
        if 2 * len(self._lost) > len(self._table):
            raise KaldiError(f"{fault}. Its phones are {' '.join(map(plain_phone, phones))}")
        warn(f"{fault}. The pronunciations that have them are left out")

    def __getitem__(self, word: str) -> list[Entry]:
        if word in self._lost:
            raise KeyError(word)
        found: dict[tuple[str, ...], Entry] = {}
        for entry in self._table[word]:
            if all(phones := tuple(self._phones.get(phone, "") for phone in entry.phones)):
                found.setdefault(phones, Entry(word, phones, *entry[2:]))
        return list(found.values())

    def table(self) -> PhoneTable:
        return self._table.table().renamed(self._phones)

    def __contains__(self, word: object) -> bool:
        return word in self._table and word not in self._lost

    def __iter__(self) -> Iterator[str]:
        return (w for w in self._table if w not in self._lost) if self._lost else iter(self._table)

    def __len__(self) -> int:
        return len(self._table) - len(self._lost)


class JoinedLexicon(LazyPronunciations):
    """The words of two lexicons. Where both have one, the `added` one's pronunciations win.

    A word that the first has in another case is the same word, and keeps the first's spelling.
    """

    def __init__(self, first: Pronunciations, added: Pronunciations) -> None:
        self._first, self._added = first, added
        self._words = dict.fromkeys(first)
        theirs, ours = dict.fromkeys(added), sorted(self._words)
        alike = dict(zip(lookup_keys(ours), ours, strict=True))
        self._spellings: dict[str, list[str]] = {}  # The added ones, for each of the first's words.
        for word, key in zip(list(theirs), lookup_keys(theirs), strict=True):
            if key in alike and word not in self._words and alike[key] not in added:
                self._spellings.setdefault(alike[key], []).append(word)
                del theirs[word]
        self._words |= theirs

    def __getitem__(self, word: str) -> Sequence[Entry]:
        if word in self._spellings:
            entries = (entry for other in self._spellings[word] for entry in self._added[other])
            return list({entry.phones: entry._replace(word=word) for entry in entries}.values())
        return self._added[word] if word in self._added and word in self else self._first[word]

    def table(self) -> PhoneTable:
        first, added = table_of(self._first), table_of(self._added)
        replaced = self._spellings.keys() | added.words
        is_replaced = np.fromiter(map(replaced.__contains__, first.words), bool, len(first.words))
        return first.without(is_replaced).joined(added)

    def __contains__(self, word: object) -> bool:
        return word in self._words

    def __iter__(self) -> Iterator[str]:
        return iter(self._words)

    def __len__(self) -> int:
        return len(self._words)
