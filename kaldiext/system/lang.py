"""Reading the phones, words and word boundaries of a lang folder."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from kaldiext._core import Lexicon, TransitionModel
from kaldiext.base import Array, Ints, KaldiError, Name, Parameters
from kaldiext.features.speakers import read_speakers
from kaldiext.io.text import parse_id_list, read_lines, read_map, read_symbols, read_text, to_int
from kaldiext.io.transcripts import read_transcripts
from kaldiext.io.vocabulary import Vocabulary
from kaldiext.runtime.characters import as_seen, quote, split_at_spaces

MOST_PHONES = 1 << 20
#: The suffix of a phone at each place in a word, and Kaldi's name for that place.
PLACES = {"_B": "begin", "_E": "end", "_I": "internal", "_S": "singleton"}
_KINDS = ["nonword", "begin", "internal", "end", "singleton"]  # In the order of the core's numbers.


def _phones(path: Path) -> dict[str, int]:
    symbols = ((as_seen(name).strip(), phone) for name, phone in read_symbols(path).items())
    return {name: phone for name, phone in symbols if not name.startswith("#")}


def check_same_phones(first: Path, second: Path) -> None:
    """Refuse two folders whose phones.txt differ."""
    ours, theirs = first / "phones.txt", second / "phones.txt"
    both_exist = ours.exists() and theirs.exists()
    if both_exist and (odd := _phones(ours).items() ^ _phones(theirs).items()):
        raise KaldiError(
            f"{theirs}: the phones differ from {ours}, starting with {min(odd)[0]!r}: they come "
            "from another system"
        )


def read_word_boundaries(path: Name, last_phone: int = 0) -> Lexicon:
    """Read word_boundary.int. A phone up to `last_phone` that it leaves out is in no word."""
    places = {
        to_int(phone, path): as_seen(place).strip() for phone, place in read_map(path).items()
    }
    if not places or not set(places.values()) <= set(_KINDS) or max(places) > MOST_PHONES:
        raise KaldiError(f"{path}: each phone must be one of {', '.join(_KINDS)}")
    return _by_places(places, last_phone)


def _by_places(places: Mapping[int, str], last_phone: int) -> Lexicon:
    phones = range(max(last_phone, *places) + 1)
    return Lexicon([_KINDS.index(places.get(phone, "nonword")) for phone in phones], {})


class Lang(Parameters):
    """Gives a lang or graph folder's phones and words. Its other files are read when asked for."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.phones = _phones(folder / "phones.txt")
        self.silence = self.phone_list("silence")

    @cached_property
    def words(self) -> "Words":
        return Words(self.folder)

    @cached_property
    def has_places(self) -> bool:
        """Whether its phones are word-position-dependent."""
        return any(name.endswith("_B") for name in self.phones)

    @cached_property
    def plain_names(self) -> dict[int, str]:
        """Each phone's name without any word-position suffix, by its id."""
        suffix = "_[BEIS]$" if self.has_places else "$"
        return {phone: re.sub(suffix, "", name) for name, phone in self.phones.items() if phone}

    def base_phones(self) -> dict[int, int]:
        """Map each phone to its lowest-numbered word-position variant, if phones have those."""
        if not (self.folder / "phones/word_boundary.int").exists():
            return {}
        lowest: dict[str, int] = {}
        ordered = sorted(self.phones.items(), key=lambda item: item[1])
        return {
            phone: lowest.setdefault(re.sub("_[BEIS]$", "", name), phone) for name, phone in ordered
        }

    def lexicon(self) -> Lexicon:
        """Read what finds word boundaries: word_boundary.int, or else align_lexicon.int."""
        path = self.folder / "phones/word_boundary.int"
        if path.exists():
            return read_word_boundaries(path, max(self.phones.values()))
        path = self.folder / "phones/align_lexicon.int"
        if not path.exists():
            raise KaldiError(
                f"{path}: no such file, and no word_boundary.int beside it; word times need one"
            )
        pronunciations: dict[int, list[list[int]]] = {}
        for line in map(split_at_spaces, read_lines(path)):
            if len(line) < 3:
                raise KaldiError(f"{path}, key {line[0]!r}: expected two word ids, and then phones")
            word, *phones = (to_int(field, path) for field in (line[0], *line[2:]))
            pronunciations.setdefault(word, []).append(phones)
        return Lexicon([], pronunciations)

    def id_weights(self, transitions: TransitionModel, silence_weight: float) -> Array:
        """Return a frame weight for each transition-id: `silence_weight` for silence, else 1."""
        return np.where(np.isin(transitions.phones, self.silence), silence_weight, 1)

    def phone_list(self, name: str) -> tuple[int, ...]:
        """Read the phone ids in phones/<name>.csl."""
        path = self.folder / f"phones/{name}.csl"
        return parse_id_list(read_text(path), path)

    def silence_boosts(self, transitions: TransitionModel, factor: float) -> Array:
        """Return log(factor) for optional silence's pdfs, else 0. It is empty if `factor` is 1."""
        boosts = np.zeros(0 if factor == 1 else transitions.num_pdfs, np.float32)
        if factor != 1:
            silent = np.isin(transitions.phones, self.phone_list("optional_silence"))
            boosts[transitions.pdfs[silent]] = np.log(factor)
        return boosts

    def unknown_word(self) -> int:
        """Read the id of the out-of-vocabulary word from oov.int."""
        return to_int(read_text(self.folder / "oov.int").strip(), self.folder / "oov.int")

    def transcripts(self, data: Path, say: Callable[[str], None] | None = None) -> dict[str, Ints]:
        """Read the data's text as word ids, with the unknown word for any that words.txt lacks.

        `say` is called with a report of the OOV rate.
        """
        words, unknown = self.words, self.unknown_word()
        table = read_transcripts(data / "text", read_speakers(data), words.vocabulary)
        if say:
            say(words.describe_oov(table))
        return {key: words.number(transcript, unknown) for key, transcript in table.items()}

    def check(self, transitions: TransitionModel, model: Path, *folders: Path) -> None:
        """Refuse a model, or any folder's phones.txt, that has other phones."""
        for folder in folders:
            check_same_phones(self.folder, folder)
        unknown = set(transitions.phones[1:].tolist()) - set(self.phones.values())
        if unknown:
            raise KaldiError(
                f"{model}: phone {min(unknown)} is not in {self.folder / 'phones.txt'}: "
                "the model comes from another system"
            )


class FixedLang(Lang):
    """A lang that is in no folder: that of MFA's model, or of a graph that was built in memory.

    `source` names it in messages. `boundaries` is needed only by phones without places.
    """

    def __init__(
        self, source: Path, phones: dict[str, int], silence: Sequence[int], pause: int,
        words: dict[str, int] | None = None, boundaries: Lexicon | None = None,
    ) -> None:  # fmt: skip
        self.folder, self.phones, self.silence = source, phones, tuple(silence)
        self.words = Words(source, words or {"<eps>": 0})
        self._pause, self._boundaries = pause, boundaries

    def phone_list(self, name: str) -> tuple[int, ...]:
        return {"silence": self.silence, "optional_silence": (self._pause,)}[name]

    def lexicon(self) -> Lexicon:
        places = {phone: PLACES.get(name[-2:], "nonword") for name, phone in self.phones.items()}
        return self._boundaries or _by_places(places, 0)


class Words:
    """Maps between words and their ids, by a lang or graph folder's words.txt, or by `ids`."""

    def __init__(self, folder: Path, ids: dict[str, int] | None = None) -> None:
        self.path = folder if ids else folder / "words.txt"
        self._ids = ids or read_symbols(self.path)

    @property
    def ids(self) -> Mapping[str, int]:
        return self._ids

    @cached_property
    def _names(self) -> dict[int, str]:
        return {word: name for name, word in self._ids.items()}

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self._ids, self.path)

    def number(self, words: Iterable[str], unknown: int) -> Ints:
        """Return the words' ids, with `unknown` for any that words.txt lacks."""
        return np.array([self._ids.get(word, unknown) for word in words], np.int32)

    def describe_oov(self, references: Mapping[str, list[str]]) -> str:
        """Return a line that gives the references' OOV rate and commonest unknown words."""
        counts = Counter(word for transcript in references.values() for word in transcript)
        unknown = Counter({word: n for word, n in counts.items() if word not in self.vocabulary})
        examples = ", ".join(quote(word) for word, _ in unknown.most_common(5))
        return (
            f"OOV rate {100 * unknown.total() / max(counts.total(), 1):.2f}%: {unknown.total()} of "
            f"{counts.total()} reference words are not in {self.path}"
            + (f"; the commonest are {examples}" if unknown else "")
        )

    def spell(self, ids: Ints | Sequence[int]) -> list[str]:
        """Return the words that have these ids."""
        try:
            return [self._names[int(word)] for word in ids]
        except KeyError as error:
            raise KaldiError(
                f"word {error} is not in {self.path}: it comes from another system"
            ) from None
