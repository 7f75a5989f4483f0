"""The errors of an aligner's TextGrids against the boundaries that TIMIT's authors placed.

Words count by their starts and their ends. Phones count by their starts, wherever the aligner and
the labels agree on the phone. It reads the TextGrids of `align`, and those of MFA.
"""

import argparse
import re
from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher
from pathlib import Path

import numpy as np

from benchmarks import common
from kaldiext.io.text import read_fields
from kaldiext.io.textgrid import Interval, read_grid

RATE = 16000
#: For each phone of CMUdict that TIMIT has other names for, those names.
VARIANTS = {
    **{"ah": "ax ax-h", "ih": "ix", "er": "axr", "uw": "ux", "hh": "hv", "t": "dx"},
    **{"l": "el", "m": "em", "n": "en nx", "ng": "eng"},
}
NAMES = {variant: phone for phone, variants in VARIANTS.items() for variant in variants.split()}
NO_PHONES = "h#", "pau", "epi", "q", "sil", "spn"


def read_labels(path: Path) -> list[Interval]:
    return [Interval(int(a) / RATE, int(b) / RATE, label) for a, b, label in read_fields(path)]


def read_phones(path: Path) -> Iterator[Interval]:
    """Yield TIMIT's phones under CMUdict's names. A stop starts with its closure."""
    labels = read_labels(path)
    for before, own, after in zip([None, *labels], labels, [*labels[1:], None], strict=False):
        if not (is_released(own, after) or own.label in NO_PHONES):
            start = before.start if before and is_released(before, own) else own.start
            yield Interval(start, own.end, NAMES.get(own.label, own.label.removesuffix("cl")))


def is_released(closure: Interval, after: Interval | None) -> bool:
    stop = {"ch": "t", "jh": "d"}.get(after.label, after.label) if after else ""
    return closure.label == f"{stop}cl"


def differences(found: Sequence[Interval], labels: Sequence[Interval]) -> Iterator[list[float]]:
    """Yield the errors of start and end, in ms, for the intervals whose labels agree."""
    found = [each for each in found if each.label.lower() not in NO_PHONES]
    names = [re.sub(r"[^a-z']", "", each.label.lower()) for each in found]
    matcher = SequenceMatcher(a=names, b=[each.label for each in labels], autojunk=False)
    for i, j, size in matcher.get_matching_blocks():
        for ours, theirs in zip(found[i : i + size], labels[j:], strict=False):
            yield [1000 * (ours.start - theirs.start), 1000 * (ours.end - theirs.end)]


def row(folder: Path, labels: Path) -> list[object]:
    words, phones = list[list[float]](), list[list[float]]()
    for path in folder.rglob("*.TextGrid"):
        if (own := labels / f"{path.stem}.wrd").exists():
            tiers = {tier.name: tier.intervals for tier in read_grid(path).tiers}
            words += differences(tiers["words"], read_labels(own))
            phones += differences(tiers["phones"], [*read_phones(own.with_suffix(".phn"))])
    cells: list[object] = [folder]
    for errors in (np.abs(words).ravel(), np.abs(phones)[:, 0]):
        within = (f"{100 * np.mean(errors <= limit):.1f}" for limit in (10, 25, 50))
        cells += f"{errors.mean():.1f}", ", ".join(within)
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("labels", type=Path, help="has a .wrd and a .phn file for each recording")
    parser.add_argument("aligned", type=Path, nargs="+", help="a folder of TextGrids")
    arguments, within = parser.parse_args(), "Within 10, 25, 50 ms (%)"
    heads = "Folder", "Words: mean error (ms)", within, "Phones: mean error (ms)", within
    common.table(heads, (row(folder, arguments.labels) for folder in arguments.aligned))


if __name__ == "__main__":
    main()
