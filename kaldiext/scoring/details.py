"""The texts of Kaldi's wer_details folder, which recipes read by column."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from kaldiext.scoring.wer import Edit, align_words, resample

GAP = "***"
_NAMES = {"C": "correct", "S": "substitution", "I": "insertion", "D": "deletion"}
Alignments = Mapping[str, list[Edit]]


def _counts(edits: list[Edit]) -> list[int]:
    """Return the numbers of correct, substituted, inserted and deleted words."""
    return [sum(edit.kind == kind for edit in edits) for kind in "CSID"]


def _per_utterance(alignments: Alignments) -> Iterator[str]:
    for key, edits in alignments.items():
        columns = [(edit.reference or GAP, edit.hypothesis or GAP, edit.kind) for edit in edits]
        for row, label in enumerate(("ref", "hyp", "op")):
            cells = (column[row] for column in columns)
            widths = (max(map(len, column)) for column in columns)
            centred = (
                (cell + " " * ((width - len(cell)) // 2)).rjust(width)
                for cell, width in zip(cells, widths, strict=True)
            )
            yield f"{key} {label:<4} {'  '.join(centred)}"
        yield f"{key} #csid {' '.join(map(str, _counts(edits)))}"


def _per_speaker(alignments: Alignments, speakers: Mapping[str, str]) -> Iterator[str]:
    totals: dict[str, np.ndarray] = {}
    for key, edits in alignments.items():
        right, substituted, inserted, deleted = counts = _counts(edits)
        errors, speaker = substituted + inserted + deleted, speakers.get(key, key)
        row = [1, right + substituted + deleted, *counts, errors, errors > 0]
        totals[speaker] = totals.get(speaker, 0) + np.array(row)
    width = max([15, *map(len, speakers.values())])

    def line(name: str, label: str, cells: Sequence[object]) -> str:
        return f"{name:<{width}} {label:<3} " + " ".join(f"{cell!s:>10}" for cell in cells)

    yield line("SPEAKER", "id", ["#SENT", "#WORD", "Corr", "Sub", "Ins", "Del", "Err", "S.Err"])
    for name, total in [*sorted(totals.items()), ("SUM", np.sum([*totals.values()], axis=0))]:
        yield line(name, "raw", total.tolist())
        if total[1]:
            rates = [*(100 * total[2:7] / total[1]), 100 * total[7] / total[0]]
            yield line(name, "sys", [*total[:2], *(f"{rate:.2f}" for rate in rates)])


def _operations(alignments: Alignments) -> Iterator[str]:
    counts = Counter(edit for edits in alignments.values() for edit in edits)
    rows = sorted(
        (_NAMES[edit.kind], -count, edit.reference or GAP, edit.hypothesis or GAP)
        for edit, count in counts.items()
    )
    width = min(max((len(word) for row in rows for word in row[2:]), default=0), 16)
    digits = len(str(max(counts.values(), default=0)))
    for name, count, reference, hypothesis in rows:
        yield f"{name:<14}{reference:>{width}}    {hypothesis:>{width}}    {-count:>{digits}}"


def _interval(alignments: Alignments) -> Iterator[str]:
    counts = np.array([_counts(edits) for edits in alignments.values()])
    rates = resample(counts[:, 1:].sum(axis=1), counts[:, [0, 1, 3]].sum(axis=1))
    mean, reach = rates.mean(), 1.96 * rates.std()
    yield f"Set1: %WER {mean:.2f} 95% Conf Interval [ {mean - reach:.2f}, {mean + reach:.2f} ]"


def details(
    references: Mapping[str, list[str]],
    hypotheses: Mapping[str, list[str]],
    speakers: Mapping[str, str],
) -> dict[str, str]:
    """Return each wer_details file's text by name, over the utterances with both transcripts."""
    alignments = {
        key: align_words(words, hypotheses[key])
        for key, words in references.items()
        if key in hypotheses
    }
    files = {
        "per_utt": _per_utterance(alignments),
        "per_spk": _per_speaker(alignments, speakers),
        "ops": _operations(alignments),
        "bootci": _interval(alignments),
    }
    return {name: "".join(f"{line}\n" for line in lines) for name, lines in files.items()}
