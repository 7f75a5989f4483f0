"""The features that `train` learns from: each utterance's speech, at a standard level.

The data folder stays one that Kaldi can use. Its `segments` give what is left of each utterance
once the silence at its ends is gone. `kept_frames` lists, for those that also lost long pauses,
the first and past-the-last frame of each stretch that was kept, from the segment's start.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldiext.base import Array, BadUtterance, Ints, about
from kaldiext.experiment.data.audio import Cut, SharedAudio
from kaldiext.experiment.data.extraction import Extracted, ExtractionOptions, FeatureJob, extract
from kaldiext.experiment.data.tables import DataTables
from kaldiext.experiment.data.writing import write_cmvn_stats, write_sorted
from kaldiext.features.cmvn import cmvn_stats
from kaldiext.features.levelling import NO_SPEECH, SpeechExtractor
from kaldiext.io.audio_decoding import counted_warnings
from kaldiext.io.text import read_lists

KEPT_FRAMES = "kept_frames"


class _Kept(NamedTuple):
    """A record of the frames that were kept of one utterance, with their CMVN statistics."""

    stretches: list[int]  #: The first and past-the-last frame of each kept stretch.
    start: float  #: In seconds, from the utterance's own start.
    end: float
    whole: float  #: The utterance's seconds, before any were removed.
    stats: Array  #: For CMVN, of all its frames and of the loud ones.


@dataclass(frozen=True)
class _SpeechJob(FeatureJob):
    """Writes features of each utterance's speech alone, and records which frames it kept."""

    @cached_property
    def _speech(self) -> SpeechExtractor:
        return SpeechExtractor(self.front_end)

    def compute(
        self, cut: Cut, recording: SharedAudio, warp: float | None, result: Extracted
    ) -> tuple[Array, float]:
        extractor, rate = self._speech, self.front_end.sample_frequency
        wave, whole = recording.wave(cut, extractor.front_end, result.warnings.append)
        if cut.channel is None:
            recording.check_mixing(result.warnings.append)
        with about(cut.source):
            if not (speech := extractor.speech(extractor.spectrogram(wave))):
                raise BadUtterance(NO_SPEECH)
        x, frames = speech.x, speech.frames
        breaks = np.flatnonzero(np.diff(frames) > 1)
        stretches = np.sort([frames[0], *frames[breaks] + 1, *frames[breaks + 1], frames[-1] + 1])
        tail = (extractor.length - extractor.shift) / rate
        start, end = (self.front_end.offset + stretches[[0, -1]] / extractor.rate).tolist()
        stats = np.array([cmvn_stats(x), cmvn_stats(x[speech.loud])])
        result.details[cut.key] = _Kept(
            (stretches - frames[0]).tolist(), start, end + tail, whole, stats
        )
        return x, len(x) / extractor.rate + tail


def _speaker_stats(kept: Mapping[str, _Kept], speakers: Mapping[str, str]) -> dict[str, Array]:
    """Return statistics whose means follow each speaker's loud frames alone.

    One offset, the same for all, takes them to the plain means on average. So the models also suit
    data that Kaldi's compute_cmvn_stats.sh has normalised.
    """
    totals: dict[str, Array] = {}
    for key, speaker in speakers.items():
        totals[speaker] = totals.get(speaker, 0) + kept[key].stats
    plain, loud = np.array([*totals.values()]).swapaxes(0, 1)
    counts = plain[:, :1, -1]
    means, loud_means = plain[:, 0, :-1] / counts, loud[:, 0, :-1] / loud[:, :1, -1]
    wanted = loud_means + np.average(means - loud_means, axis=0, weights=counts[:, 0])
    plain[:, 0, :-1] = counts * wanted
    plain[:, 1, :-1] += counts * (wanted**2 - means**2)
    return dict(zip(totals, plain, strict=True))


def make_speech_features(
    data: Path, config: Path, options: ExtractionOptions
) -> tuple[dict[str, str], float, list[str]]:
    """Give a data folder features and CMVN statistics, and keep the utterances that have them.

    Returns why the others were left out, the seconds of silence that the rest have lost, and the
    warnings about the audio.
    """
    done = extract(config.stem, str(config), (data, "", ""), options, _SpeechJob)
    kept: Mapping[str, _Kept] = done.details
    tables = DataTables.read(data).subset(sorted(kept))  # The threads finished in any order.
    old, segments = tables.tables.get("segments", {}), {}
    for key, own in kept.items():
        recording, offset, _, *channel = old.get(key, f"{key} 0 -1").split(" ")
        times = (f"{float(offset) + time:.4f}" for time in (own.start, own.end))
        segments[key] = " ".join([recording, *times, *channel])
    tables.tables["segments"] = segments
    tables.write_tables(data)
    broken = {k: " ".join(map(str, own.stretches)) for k, own in kept.items() if own.stretches[2:]}
    write_sorted(data / KEPT_FRAMES, broken)
    write_cmvn_stats(data, (data / "data").absolute(), _speaker_stats(kept, tables.speakers))
    lost = sum(max(own.whole - done.lengths[key][1], 0) for key, own in kept.items())
    return dict(done.skipped), lost, counted_warnings(sorted(set(done.warnings)))


def read_kept_frames(data: Path) -> dict[str, Ints]:
    """Return each row's frame from the segment's start, for utterances that lost long pauses."""
    table = read_lists(data / KEPT_FRAMES) if (data / KEPT_FRAMES).exists() else {}
    pairs = {key: np.array(bounds, int).reshape(-1, 2) for key, bounds in table.items()}
    return {key: np.concatenate([np.arange(*each) for each in own]) for key, own in pairs.items()}
