"""The estimate_vtln command, which finds each speaker's VTLN warp factor by maximum likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np

from kaldiext import _core
from kaldiext.adaptation.vtln import warp_scores
from kaldiext.base import Array, Ints, KaldiError, Name, about
from kaldiext.corpus.shard import aligned_pairs
from kaldiext.corpus.skipped import report_skipped
from kaldiext.experiment.data.audio import Cut, read_cuts, with_audio
from kaldiext.experiment.data.tables import DataTables
from kaldiext.experiment.decodes.best_paths import BestPaths, LmWeight
from kaldiext.experiment.front_ends import FRONT_ENDS, read_front_end
from kaldiext.experiment.loading import Experiment
from kaldiext.experiment.workspace import StageOptions, workspace
from kaldiext.features.cepstra import SpectralFrontEnd
from kaldiext.features.spectra import WARPS
from kaldiext.runtime.options import Range
from kaldiext.runtime.parallel import stream
from kaldiext.runtime.progress import progress
from kaldiext.runtime.skips import SkipLog, check_length

LEAST_SPEECH = 200  # Frames. A speaker with fewer gets no warp.


@dataclass(frozen=True, kw_only=True)
class EstimateVtlnOptions(StageOptions):
    min_warp: Annotated[float, "the lowest factor to try", WARPS] = 0.76
    max_warp: Annotated[float, "the highest", WARPS] = 1.24
    warp_step: Annotated[float, "the step between them", Range(0.005, 1)] = 0.02
    max_frames: Annotated[int, "stop reading a speaker's utterances after so many", Range(1)] = 6000
    lmwt: LmWeight = 12.0
    keeps_caches = sends_jobs = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_warp > self.max_warp:
            raise KaldiError("--min-warp is above --max-warp")

    def warps(self) -> list[float]:
        """Return the warp factors to try, from --min-warp to --max-warp."""
        count = int((self.max_warp - self.min_warp) / self.warp_step + 1e-6) + 1
        return [round(self.min_warp + i * self.warp_step, 6) for i in range(count)]


def _front_end(data: Path) -> SpectralFrontEnd:
    kinds = [kind for kind in FRONT_ENDS if (data / f"conf/{kind}.conf").exists()]
    front_end = (
        read_front_end(kinds[0], data / f"conf/{kinds[0]}.conf") if len(kinds) == 1 else None
    )
    if not isinstance(front_end, SpectralFrontEnd):
        raise KaldiError(
            f"{data / 'conf'}: it must hold one of mfcc.conf, plp.conf and fbank.conf, with the "
            "options of the data's features, as make_mfcc leaves it"
        )
    return front_end


def _first_paths(paths: BestPaths, speakers: Mapping[str, str], most: int) -> dict[str, Ints]:
    """Return the transition-ids of each speaker's first utterances, until it has `most` frames."""
    found, frames = {}, dict.fromkeys(speakers.values(), 0)
    for key, ids, _ in (each for path in paths.files for each in paths.read(path)):
        if key in speakers and frames[speakers[key]] < most:
            found[key] = ids
            frames[speakers[key]] += len(ids)
    return found


class _Search:
    """Searches a grid of warp factors for the one that makes a speaker's speech most likely."""

    def __init__(self, data: Path, lang: Name, model_dir: Path, warps: list[float]) -> None:
        if (path := model_dir / "final.fmpe").exists():
            raise KaldiError(f"{path}: warp factors need a system without fMPE")
        model = Experiment(model_dir, lang=lang).load()
        self._model, self._warps, self._folder = model.systems.unadapted().model, warps, model_dir
        self._speech = model.lang().id_weights(self._model.transitions, 0)
        self._extractor, self._pipeline = _front_end(data).extractor, model.pipeline()
        self.skips = SkipLog(warn=None)

    def _model_features(self, stored: list[Array]) -> Array:
        scaling = self._pipeline.scaling_of(stored)
        return np.concatenate([self._pipeline.apply(x, scaling) for x in stored])

    def best(self, cuts: list[Cut], paths: Mapping[str, Ints]) -> float | None:
        """Return the best warp factor for a speaker's cuts, or None if they have too little speech.

        `paths` has the transition-ids of each cut, by its key.
        """
        found, alignment, extractor = [], [], self._extractor
        for cut, recording in with_audio(cuts):
            with self.skips.utterance(cut.source, cut.key):
                wave, _ = recording.wave(cut, extractor.front_end, lambda warning: None)
                candidates = extractor.compute(wave, self._warps)
                check_length(len(candidates[0]), len(paths[cut.key]), "its path has")
                _core.check_transition_ids(self._model.transitions, paths[cut.key])
                found.append(candidates)
                alignment.append(paths[cut.key])
        ids = np.concatenate([np.zeros(0, np.int32), *alignment])
        pairs, _ = aligned_pairs(self._model.transitions, np.where(self._speech[ids], ids, 0))
        if len(pairs) < LEAST_SPEECH:
            return None
        with about(self._folder):
            candidates = [self._model_features(list(own)) for own in zip(*found, strict=True)]
            return self._warps[int(warp_scores(self._model.gmm, pairs, candidates).argmax())]


def estimate_vtln(
    data: Name, lang: Name, ali_or_decode_dir: Name, out_data: Name,
    options: EstimateVtlnOptions | None = None,
) -> dict[str, float]:  # fmt: skip
    """Find each speaker's frequency warp, and write a copy of the data with them as spk2warp.

    The paths are alignments for training data, and a first decode's for test data. Run make_mfcc
    on the copy for its warped features.
    """
    options, data = options or EstimateVtlnOptions(), Path(data)
    tables = DataTables.read(data)
    source = BestPaths(Path(ali_or_decode_dir), options.lmwt, options)
    search = _Search(data, lang, source.model_dir, options.warps())
    inputs = [data, Path(lang), Path(ali_or_decode_dir)]
    with workspace("estimate_vtln", out_data, options, inputs) as space:
        paths = _first_paths(source, tables.speakers, options.max_frames)
        if not paths:
            raise KaldiError(f"{ali_or_decode_dir}: it has no utterance of {data}")
        cuts: dict[str, list[Cut]] = {speaker: [] for speaker in tables.by_speaker()}
        for cut in (cut for cut in read_cuts(data) if cut.key in paths):
            cuts[tables.speakers[cut.key]].append(cut)
        found = []
        with progress("warps", len(cuts), "speakers") as advance:
            for warp in stream(lambda own: search.best(own, paths), cuts.values()):
                found.append(warp)
                advance(1)
        report_skipped(space.journal, data, search.skips.reasons, len(paths), options.max_skipped)
        if lacking := [speaker for speaker, warp in zip(cuts, found, strict=True) if not warp]:
            space.journal.warn(
                f"{len(lacking)} speakers have under {LEAST_SPEECH} frames of speech, and get a "
                f"factor of 1. The first is {lacking[0]!r}"
            )
        warps = {speaker: warp or 1.0 for speaker, warp in zip(cuts, found, strict=True)}
        for name in ("feats.scp", "cmvn.scp", "utt2warp"):
            tables.tables.pop(name, None)
        tables.tables["spk2warp"] = {speaker: f"{warp:g}" for speaker, warp in warps.items()}
        tables.write(space.folder, [data])
        values = list(warps.values())
        space.journal.say(
            f"Wrote {space.folder / 'spk2warp'}: factors from {min(values):g} to {max(values):g}, "
            f"with a mean of {np.mean(values):.3f}"
        )
        return warps
