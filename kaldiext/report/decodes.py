"""The scored decodes inside an experiment."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldiext.base import KaldiError
from kaldiext.experiment.decodes.scores import model_checksum
from kaldiext.io.text import read_lists, to_int
from kaldiext.scoring.wer import bootstrap


@dataclass(frozen=True)
class ScoredDecode:
    """A decoding folder's WER in percent, with its bootstrap interval from `low` to `high`."""

    name: str
    data: str
    kind: str  #: The stage that made the decode, and the adaptation and graph that it used.
    iteration: int | None
    wer: float
    low: float
    high: float


def read_decodes(folder: Path) -> list[ScoredDecode]:
    """Read the scores of every scored decoding folder inside an experiment's folder."""
    found = []
    for path in sorted(folder.glob("*/scoring/per_utt")):
        decode = path.parent.parent
        rows = [[to_int(text, path) for text in row] for row in read_lists(path).values()]
        if not rows or {len(row) for row in rows} != {2}:
            raise KaldiError(f"{path}: expected a key, its errors and its words on each line")
        errors, words = np.array(rows).T
        origin_file = decode / "scoring/origin"
        origin = read_lists(origin_file) if origin_file.exists() else {}
        name, model = decode.name, "".join(origin.get("model", []))
        iteration = re.fullmatch(r"([0-9]+)\.mdl", model)
        if "checksum" in origin and origin["checksum"] != [model_checksum(folder / model)]:
            name, iteration = f"{name} (of a model that has since been replaced)", None
        data = " ".join(origin.get("data", [decode.name]))
        wer = 100 * errors.sum() / max(words.sum(), 1)
        adapted = ["adapted"] if any(decode.glob("*trans.1")) else ["plain"]  # For an old decode.
        kind = ", ".join(origin.get("type", adapted))
        number = int(iteration[1]) if iteration else None
        found.append(ScoredDecode(name, data, kind, number, wer, *bootstrap(errors, words)))
    return found
