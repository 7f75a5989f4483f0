"""Using the first alignments to cut long utterances, and to find wrong transcripts."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from pathlib import Path

import numpy as np

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import Ints
from kaldiext.experiment.data.data_set import note_reasons, write_subset
from kaldiext.experiment.data.speech_features import read_kept_frames
from kaldiext.experiment.data.tables import DataTables, Table
from kaldiext.features.front_end import FrontEnd
from kaldiext.features.pipeline import Features
from kaldiext.io.tables import entries
from kaldiext.io.text import job_files
from kaldiext.models.acoustic import AcousticModel, read_transitions
from kaldiext.runtime.parallel import stream
from kaldiext.search.aligning import frame_fits
from kaldiext.system.lang import Lang

LONGEST = 60.0  # Seconds. A longer utterance is cut into pieces of a sixth to a half of that.
_DEVIATIONS = 7  # A transcript is wrong if its fit is so far under the median,
_LEAST_FALL = 2.0  # and also by this much for each frame.
_WORST_FRAME = -10  # So that a cough or one missing word cannot decide.
#: For each piece, its utterance's key, and its start and end in the recording, in seconds.
Pieces = dict[str, tuple[str, float, float]]


def _alignments(folder: Path) -> Iterator[tuple[str, Ints]]:
    return (e for path in job_files(folder, "ali.{}.gz") for e in entries(path, Kind.INT_VECTOR))


def _cuts(times: Ints, frames: int, rate: float) -> Iterator[tuple[int, int]]:
    """Yield each piece's first word and first frame, and last the numbers of words and frames."""
    gaps, middles = times[1:, 1] - times[:-1, 2], (times[1:, 1] + times[:-1, 2]) // 2
    most, start = int(LONGEST * rate) // 2, 0
    yield 0, 0
    while frames - start > most:
        first, last = np.searchsorted(middles, [start + most // 3, start + most])
        if first == len(middles):
            break
        best = first + int(gaps[first : max(last, first + 1)].argmax())
        yield best + 1, (start := int(middles[best]))
    yield len(times), frames


def cut_long(data: Path, lang: Path, ali_dir: Path, target: Path, front_end: FrontEnd) -> Pieces:
    """Write a copy of the data in which long utterances are cut at their longest pauses."""
    old, language, pieces = DataTables.read(data), Lang(lang), Pieces()
    transitions, lexicon = read_transitions(ali_dir / "final.mdl"), language.lexicon()
    tables, transcripts, kept = old.tables, language.transcripts(data), read_kept_frames(data)
    rate = 1 / front_end.shift
    whole: Table = {key: f"{key} 0 {seconds}" for key, seconds in tables["utt2dur"].items()}
    tables.setdefault("segments", whole)
    for key, ids in (each for each in _alignments(ali_dir) if len(each[1]) > LONGEST * rate):
        names = "utt2spk", "text", "feats.scp", "segments", "utt2dur", "utt2num_frames"
        speaker, text, stored, segment, *_ = (tables[name].pop(key) for name in names)
        (recording, offset, _, *channel), words = segment.split(" "), text.split(" ")
        times = _core.word_times(transitions, lexicon, ids, transcripts[key])
        frames = kept.get(key, np.arange(len(ids)))
        for (first, start), (last, end) in pairwise(_cuts(times, len(ids), rate)):
            begins, ends = (float(offset) + t / rate for t in (frames[start], frames[end - 1] + 1))
            pieces[piece := f"{key}-{start:08}"] = key, begins, ends
            place = [recording, f"{begins:.3f}", f"{ends:.3f}"]
            values = speaker, " ".join(words[first:last]), f"{stored}[{start}:{end - 1}]"
            sizes = " ".join(place + channel), f"{(end - start) / rate}", f"{end - start}"
            for name, value in zip(names, (*values, *sizes), strict=True):
                tables[name][piece] = value
    old.write(target, [data])
    return pieces


def screen(
    data: Path, ali_dir: Path, target: Path, pieces: Mapping[str, tuple[str, float, float]]
) -> None:
    """Copy the data to `target`, without utterances whose transcripts fit badly or did not align.

    A fit is bad if it is far below the median. The reasons go into set_aside.json.
    """
    model, features = AcousticModel.read(ali_dir / "final.mdl"), Features(data, ali_dir)

    def fit(entry: tuple[str, Ints]) -> tuple[str, float]:
        key, ids = entry
        return key, float(frame_fits(model, features[key], ids).clip(_WORST_FRAME).mean())

    fits = dict(stream(fit, _alignments(ali_dir), ahead=4))
    usual = np.median(values := np.array([*fits.values()]))
    least = usual - max(_DEVIATIONS * 1.4826 * np.median(np.abs(values - usual)), _LEAST_FALL)
    reasons: dict[str, list[str]] = {}
    for key in (key for key in features if fits.get(key, -np.inf) < least):
        whole, *times = pieces.get(key, (key,))
        why = "its transcript cannot be aligned with it"
        if key in fits:
            why = f"its transcript fits it badly: {fits[key]:.1f}, where {usual:.1f} is usual"
        reasons.setdefault(whole, []).append(
            "from {:g} to {:g} s alone, ".format(*times) + why if times else why
        )
    write_subset(data, [key for key in fits if fits[key] >= least], target)
    note_reasons(target, {key: "; ".join(whys) for key, whys in reasons.items()})
