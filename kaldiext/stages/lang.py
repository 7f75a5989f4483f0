"""What stages need from a lang folder."""

import re
from pathlib import Path

from kaldiext._core import TransitionModel
from kaldiext.base import KaldiError
from kaldiext.io.text import parse_id_list, read_symbols, read_text


def _phones(path: Path) -> dict[str, int]:
    return {name: phone for name, phone in read_symbols(path).items() if not name.startswith("#")}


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
