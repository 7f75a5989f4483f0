"""What stages need from a lang folder."""

import re
from pathlib import Path

import numpy as np

from kaldiext._core import Lexicon, TransitionModel
from kaldiext.base import Ints, KaldiError
from kaldiext.features.speakers import read_speakers
from kaldiext.io.text import parse_id_list, read_lines, read_map, read_symbols, read_text, to_int
from kaldiext.io.transcripts import read_transcripts
from kaldiext.io.vocabulary import Vocabulary
from kaldiext.runtime.characters import as_seen, split_at_spaces


def _phones(path: Path) -> dict[str, int]:
    symbols = ((as_seen(name).strip(), phone) for name, phone in read_symbols(path).items())
    return {name: phone for name, phone in symbols if not name.startswith("#")}


class Lang:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.phones = _phones(folder / "phones.txt")
        silence = folder / "phones/silence.csl"
        self.silence = parse_id_list(read_text(silence), silence)

    def base_phones(self) -> dict[int, int]:
        """Maps each phone to the lowest one that differs from it only by its place in a word."""
        if not (self.folder / "phones/word_boundary.int").exists():
            return {}
        lowest: dict[str, int] = {}
        ordered = sorted(self.phones.items(), key=lambda item: item[1])
        return {
            phone: lowest.setdefault(re.sub("_[BEIS]$", "", name), phone) for name, phone in ordered
        }

    def lexicon(self) -> Lexicon:
        """What is needed to find the boundaries of words."""
        path = self.folder / "phones/word_boundary.int"
        if path.exists():
            kinds = ["nonword", "begin", "internal", "end", "singleton"]
            places = {
                to_int(phone, path): as_seen(place).strip()
                for phone, place in read_map(path).items()
            }
            if not places or not set(places.values()) <= set(kinds):
                raise KaldiError(f"{path}: each phone must be one of {', '.join(kinds)}")
            return Lexicon(
                [
                    kinds.index(places.get(phone, "nonword"))
                    for phone in range(max(self.phones.values()) + 1)
                ],
                {},
            )
        path = self.folder / "phones/align_lexicon.int"
        if not path.exists():
            raise KaldiError(
                f"{path}: no such file, and no word_boundary.int beside it; word times need one"
            )
        pronunciations: dict[int, list[list[int]]] = {}
        for line in map(split_at_spaces, read_lines(path)):
            if len(line) < 3:
                raise KaldiError(f"{path}, key {line[0]!r}: expected two word ids, and then phones")
            pronunciations.setdefault(to_int(line[0], path), []).append(
                [to_int(phone, path) for phone in line[2:]]
            )
        return Lexicon([], pronunciations)

    def transcripts(self, data: Path) -> dict[str, Ints]:
        """The data's text as word ids, with the unknown word for those that words.txt lacks."""
        ids, oov = read_symbols(self.folder / "words.txt"), self.folder / "oov.int"
        unknown = to_int(read_text(oov).strip(), oov)
        known = Vocabulary(ids, self.folder / "words.txt")
        return {
            key: np.array([ids.get(word, unknown) for word in words], np.int32)
            for key, words in read_transcripts(data / "text", read_speakers(data), known).items()
        }

    def check(self, transitions: TransitionModel, model: Path, *folders: Path) -> None:
        """Refuse a model, or any folder's phones.txt, that has other phones."""
        for path in (folder / "phones.txt" for folder in folders):
            if path.exists() and (theirs := _phones(path)) != self.phones:
                name = min(set(theirs.items()) ^ set(self.phones.items()))[0]
                raise KaldiError(
                    f"{path}: the phones differ from {self.folder / 'phones.txt'}, starting with "
                    f"{name!r}: they come from another system"
                )
        unknown = set(transitions.phones[1:].tolist()) - set(self.phones.values())
        if unknown:
            raise KaldiError(
                f"{model}: phone {min(unknown)} is not in {self.folder / 'phones.txt'}: "
                "the model comes from another system"
            )


class Words:
    """A lang or graph folder's words.txt."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "words.txt"
        self._names = {word: name for name, word in read_symbols(self.path).items()}
        self.vocabulary = Vocabulary(self._names.values(), self.path)

    def spell(self, ids: Ints | list[int]) -> list[str]:
        try:
            return [self._names[int(word)] for word in ids]
        except KeyError as error:
            raise KaldiError(
                f"word {error} is not in {self.path}: it comes from another system"
            ) from None
