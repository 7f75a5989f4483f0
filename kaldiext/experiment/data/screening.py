"""Using the first alignments to find transcripts that fit far worse than most."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kaldiext._core import Kind
from kaldiext.base import Ints
from kaldiext.experiment.data.data_set import note_mismatches, note_reasons, write_subset
from kaldiext.experiment.data.matched import Matches
from kaldiext.features.pipeline import Features
from kaldiext.io.tables import entries
from kaldiext.io.text import job_files, read_lines_by_key
from kaldiext.models.acoustic import AcousticModel
from kaldiext.runtime.parallel import stream
from kaldiext.search.aligning import frame_fits

_DEVIATIONS = 7  # A transcript is wrong if its fit is so far under the median,
_LEAST_FALL = 2.0  # and also by this much for each frame.
_WORST_FRAME = -10  # So that a cough or one missing word cannot decide.


def _alignments(folder: Path) -> Iterator[tuple[str, Ints]]:
    return (e for path in job_files(folder, "ali.{}.gz") for e in entries(path, Kind.INT_VECTOR))


def screen(matches: Matches, ali_dir: Path, target: Path) -> None:
    """Copy the matched data to `target`, without what fits badly or did not align.

    A fit is bad if it is far below the median. With those of `matches`, the reasons for whole
    utterances go into set_aside.json, and the pieces into mismatches.json.
    """
    data = matches.data
    model, features = AcousticModel.read(ali_dir / "final.mdl"), Features(data, ali_dir)

    def fit(entry: tuple[str, Ints]) -> tuple[str, float]:
        key, ids = entry
        return key, float(frame_fits(model, features[key], ids).clip(_WORST_FRAME).mean())

    fits = dict(stream(fit, _alignments(ali_dir), ahead=4))
    usual = np.median(values := np.array([*fits.values()]))
    least = usual - max(_DEVIATIONS * 1.4826 * np.median(np.abs(values - usual)), _LEAST_FALL)
    reasons, mismatches = dict(matches.reasons), dict(matches.mismatches)
    texts = read_lines_by_key(data / "text")
    for key in (key for key in features if fits.get(key, -np.inf) < least):
        if key in matches.pieces:
            whole, start, end = matches.pieces[key]
            mismatches[whole] = [*mismatches.get(whole, []), ("different", start, end, texts[key])]
        elif key in fits:
            reasons[key] = (
                f"its transcript fits it badly: {fits[key]:.1f}, where {usual:.1f} is usual"
            )
        else:
            reasons[key] = "its transcript cannot be aligned with it"
    write_subset(data, [key for key in fits if fits[key] >= least], target)
    note_mismatches(target, mismatches)
    note_reasons(target, reasons)
