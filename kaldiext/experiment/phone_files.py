"""Reading and writing the lists of phones in a lang folder's phones/."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from kaldiext import _core
from kaldiext.base import KaldiError
from kaldiext.hmm.trees import PhoneSets, Root
from kaldiext.io.text import read_fields, to_int, write_text
from kaldiext.system.lang import PLACES
from kaldiext.transcripts.dictionary import Dictionary, Rows


def with_places(phones: Sequence[str]) -> tuple[str, ...]:
    """Return a word's phones, each with its word-position suffix: _B, _I, _E or _S."""
    marks = ["_S"] if len(phones) == 1 else ["_B", *["_I"] * (len(phones) - 2), "_E"]
    return tuple(map(str.__add__, phones, marks))


def write_rows(path: Path, rows: Iterable[Iterable[object]]) -> None:
    """Write each row as a line, with spaces between its items."""
    write_text(path, "".join(" ".join(map(str, row)) + "\n" for row in rows))


class Inventory:
    """The phones of the models, made from a dictionary's, with their sets and extra questions.

    With `by_place`, phones are word-position-dependent. With `share_silence`, the silence phones
    form one set.
    """

    def __init__(self, dictionary: Dictionary, by_place: bool, share_silence: bool) -> None:
        self._dictionary, self._by_place = dictionary, by_place
        quiet, spoken = (
            [phone for row in rows for phone in row]
            for rows in (dictionary.silence, dictionary.nonsilence)
        )
        marks = [(quiet, ["", *PLACES]), (spoken, [*PLACES])]
        #: For each of the dictionary's phones, the model's phones that stand for it.
        self.forms = {
            phone: [phone + mark for mark in (own if by_place else [""])]
            for phones, own in marks
            for phone in phones
        }
        self.silence, self.nonsilence = self._expand([quiet, spoken])
        self._shares_silence = share_silence
        self.sets = self._expand(
            [*([quiet] if share_silence else dictionary.silence), *dictionary.nonsilence]
        )
        self.questions = self._expand(dictionary.extra_questions)
        for phones, own in reversed(marks) if by_place else ():
            self.questions += ([phone + mark for phone in phones] for mark in own)

    def _expand(self, rows: Rows) -> Rows:
        return [[form for phone in row for form in self.forms[phone]] for row in rows]

    def never_parted(self) -> list[list[str]]:
        """Return the groups of phones that share a tree root, and that no question tells apart."""
        questions, groups = self._dictionary.extra_questions, dict[object, list[str]]()
        for root, row in enumerate(self._dictionary.nonsilence):
            for phone in row:
                groups.setdefault((root, *(phone in each for each in questions)), []).append(phone)
        return [group for group in groups.values() if group[1:]]

    def write(self, folder: Path, ids: Mapping[str, int], disambiguators: list[str]) -> None:
        """Write the .txt, .int and .csl lists into `folder`. `ids` gives each phone's number."""

        def both(
            name: str, rows: Iterable[tuple[Sequence[str], Sequence[str], Sequence[str]]]
        ) -> None:
            """Write name.txt and name.int. A row is leading words, phones, and trailing words."""
            rows = list(rows)
            write_rows(folder / f"{name}.txt", ([*a, *phones, *b] for a, phones, b in rows))
            write_rows(folder / f"{name}.int", ([*a, *map(ids.get, p), *b] for a, p, b in rows))

        lists = {
            "silence": self.silence,
            "nonsilence": self.nonsilence,
            "context_indep": self.silence,
            "optional_silence": [self._dictionary.optional_silence],
            "disambig": disambiguators,
        }
        for name, phones in lists.items():
            both(name, (((), [phone], ()) for phone in phones))
            write_text(folder / f"{name}.csl", ":".join(str(ids[phone]) for phone in phones) + "\n")
        both("sets", (((), row, ()) for row in self.sets))
        both("extra_questions", (((), row, ()) for row in self.questions))
        kinds = [["shared", "split"]] * len(self.sets)
        kinds[0] = ["not-shared", "not-split"] if self._shares_silence else kinds[0]
        both("roots", ((kind, row, ()) for kind, row in zip(kinds, self.sets, strict=True)))
        if self._by_place:
            phones = [*self.silence, *self.nonsilence]
            both("word_boundary", (((), [p], [PLACES.get(p[-2:], "nonword")]) for p in phones))


def read_phone_sets(lang: Path) -> PhoneSets:
    """Read a lang folder's topology, phone sets, tree roots and extra questions.

    Sets or roots that do not hold each phone of the topology once are refused.
    """
    topology = _core.Topology(lang / "topo")
    phones = np.flatnonzero(topology.num_classes()).tolist()

    def numbers(name: str, rows: Rows, whole: bool = True) -> list[list[int]]:
        path = lang / "phones" / name
        found = [[to_int(word, path) for word in row] for row in rows]
        if whole and (sorted(p for row in found for p in row) != phones or not all(found)):
            raise KaldiError(
                f"{path}: it must hold each phone of {lang / 'topo'} once, and no other"
            )
        return found

    sets, roots, extra = (
        read_fields(lang / f"phones/{name}.int") for name in ("sets", "roots", "extra_questions")
    )
    for row in roots:
        if [word.removeprefix("not-") for word in row[:2]] != ["shared", "split"]:
            raise KaldiError(
                f"{lang / 'phones/roots.int'}: a line starts with {' '.join(row[:2])!r}, and not "
                "with shared or not-shared and then split or not-split"
            )
    rooted = zip(roots, numbers("roots.int", [row[2:] for row in roots]), strict=True)
    return PhoneSets(
        topology,
        numbers("sets.int", sets),
        [Root(own, row[0] == "shared", row[1] == "split") for row, own in rooted],
        numbers("extra_questions.int", extra, whole=False),
    )
