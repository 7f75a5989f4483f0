"""The segment command, which finds the speech in long recordings."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Annotated, Literal

import numpy as np

from kaldiext.base import Array, BadUtterance, KaldiError, Name, about
from kaldiext.corpus.skipped import report_skipped
from kaldiext.experiment.data.audio import Cut, read_cuts
from kaldiext.experiment.data.tables import DataTables, Table
from kaldiext.experiment.detectors import speech_gmm_of
from kaldiext.experiment.front_ends import find_front_end
from kaldiext.experiment.loading import Experiment
from kaldiext.experiment.workspace import StageOptions, Workspace, workspace
from kaldiext.features.front_end import FrontEnd, prepare_wave
from kaldiext.features.pipeline import FeaturePipeline
from kaldiext.features.segmentation import RATE, SegmentationOptions, find_segments
from kaldiext.io.audio import Audio
from kaldiext.io.audio_decoding import counted_warnings
from kaldiext.io.audio_streams import WINDOW, stream_audio
from kaldiext.io.text import parse_id_list
from kaldiext.runtime.characters import quote
from kaldiext.runtime.parallel import stream
from kaldiext.runtime.progress import progress
from kaldiext.search.speech import SpeechDetector

Segments = dict[Cut, list[tuple[int, int]]]


@dataclass(frozen=True, kw_only=True)
class SegmentOptions(SegmentationOptions, StageOptions):
    feature_type: Annotated[
        Literal["auto", "mfcc", "plp", "fbank"], "the model's; auto: the first that has a conf file"
    ] = "auto"
    feature_config: Annotated[
        str, "by default conf/<type>.conf in <data>, in <model-dir>, or here"
    ] = ""
    silence_phones: Annotated[
        str, "ids of the phones that are no speech, as in 1:2; by default, the optional silence"
    ] = ""
    keeps_caches = sends_jobs = False

    def __post_init__(self) -> None:
        super().__post_init__()
        parse_id_list(self.silence_phones, "--silence-phones")


@dataclass(frozen=True, eq=False)
class _Track:
    """One channel of a recording, and the cuts of it in which to look for speech."""

    source: str
    channel: int | None
    cuts: list[Cut]


@dataclass(frozen=True)
class _Segmenter:
    """Finds the speech in recordings, reading their audio one window at a time."""

    space: Workspace
    detector: SpeechDetector
    front_end: FrontEnd
    options: SegmentOptions

    def _windows(self, tracks: list[_Track]) -> Iterator[tuple[_Track, Audio | BadUtterance]]:
        for track in tracks:
            try:
                yield from ((track, a) for a in stream_audio(track.source, WINDOW, self.space.work))
            except BadUtterance as error:
                yield track, error

    def run(self, cuts: list[Cut]) -> tuple[Segments, float]:
        """Return each cut's speech segments, and the seconds of audio that were searched.

        A segment is a start and an end in the recording, in units of 1
        RATE seconds.
        """
        tracks: dict[tuple[str, int | None], _Track] = {}
        for cut in cuts:
            key = cut.source, cut.channel
            tracks.setdefault(key, _Track(*key, [])).cuts.append(cut)
        found, skipped, warnings, searched = Segments(), dict[str, str](), set[str](), 0

        def score(item: tuple[_Track, Audio | BadUtterance]) -> tuple[_Track, Array | BadUtterance]:
            track, audio = item
            try:
                if isinstance(audio, BadUtterance):
                    raise audio
                warnings.add(audio.warning)
                wave = prepare_wave(audio, "", self.front_end, warnings.add, track.channel)
                with about(audio.source):
                    return track, self.detector.evidence(wave)
            except BadUtterance as error:
                return track, error

        with progress("segment", len(tracks), "recordings") as advance:
            scored = stream(score, self._windows(list(tracks.values())))
            for track, group in groupby(scored, lambda item: item[0]):
                parts = [part for _, part in group]
                if faults := [str(part) for part in parts if isinstance(part, BadUtterance)]:
                    skipped |= {cut.key: faults[0] for cut in track.cuts}
                    continue
                evidence = np.concatenate([p for p in parts if not isinstance(p, BadUtterance)])
                for cut in track.cuts:
                    try:
                        first, last = (round(RATE * t) for t in cut.within(len(evidence) / RATE))
                    except BadUtterance as error:
                        skipped[cut.key] = str(error)
                        continue
                    own = find_segments(evidence[first:last], self.options)
                    found[cut] = [(first + start, first + end) for start, end in own]
                    searched += last - first
                advance(1)
        journal = self.space.journal
        journal.warn_some(counted_warnings(sorted(warnings - {""})))
        report_skipped(journal, "wav.scp", skipped, len(cuts), self.options.max_skipped)
        journal.warn_some([f"{quote(cut.key)} has no speech" for cut in found if not found[cut]])
        return found, searched / RATE


def _tables(old: DataTables, found: Segments) -> DataTables:
    """Return the tables of a data folder whose utterances are the segments in `found`."""
    recordings, text = old.owners("recording"), old.tables.get("text", {})
    speakers, segments, said = Table(), Table(), dict[str, list[str]]()
    for cut in sorted(found, key=lambda cut: cut.times or (0, 0)):
        speaker, recording = old.speakers[cut.key], recordings[cut.key]
        if cut.key in text:
            said.setdefault(recording, []).append(text[cut.key])
        for start, end in found[cut]:
            stem = cut.key if cut.key.startswith(speaker) else f"{speaker}-{cut.key}"
            channel = "" if cut.channel is None else f" {cut.channel}"
            speakers[key := f"{stem}-{start:08}-{end:08}"] = speaker
            segments[key] = f"{recording} {start / RATE:.2f} {end / RATE:.2f}{channel}"
    kept = ("wav.scp", "reco2dur", "reco2file_and_channel", "spk2gender", "spk2warp")
    tables = {name: old.tables[name] for name in kept if name in old.tables}
    tables |= {"utt2spk": speakers, "segments": segments}
    new = DataTables(old.folder, tables).subset(speakers)
    # A recording with no segment keeps its transcript, so that its words count as deleted.
    joined = {key: " ".join(parts) for key, parts in said.items()}
    if whole := joined or old.tables.get("reco2text"):
        new.tables["reco2text"] = whole
    return new


def segment(
    data: Name, model_dir: Name, out_data: Name, options: SegmentOptions | None = None
) -> Path:
    """Find the speech in recordings of any length, and write a data folder with their segments.

    <data> needs only wav.scp. If it has segments already, the new ones lie within those.
    """
    options, data, model_dir = options or SegmentOptions(), Path(data), Path(model_dir)
    if not (cuts := read_cuts(data)):
        raise KaldiError(f"{data}: there are no recordings")
    old = DataTables.read(data, speakers={cut.key: cut.key for cut in cuts})
    if stray := next((cut.key for cut in cuts if cut.key not in old.speakers), ""):
        raise KaldiError(f"{data / 'utt2spk'}: there is no line for key {quote(stray)}")
    front_end = find_front_end(
        [data, model_dir, Path()], options.feature_config, options.feature_type
    )
    with workspace("segment", out_data, options, [data, model_dir]) as space:
        silence = parse_id_list(options.silence_phones, "--silence-phones")
        gmm = speech_gmm_of(Experiment(model_dir).unadapted_file, silence)
        detector = SpeechDetector(gmm, front_end, FeaturePipeline.read(model_dir))
        with about(data):
            found, searched = _Segmenter(space, detector, front_end, options).run(cuts)
            if not (lengths := [end - start for own in found.values() for start, end in own]):
                raise KaldiError("no speech was found")
        _tables(old, found).write(space.folder, [data])
        space.journal.say(
            f"Wrote {space.folder / 'segments'}: {len(lengths)} segments, with "
            f"{sum(lengths) / RATE:.0f} of {searched:.0f} seconds"
        )
    return space.folder
