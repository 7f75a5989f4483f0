"""Tools that compute features from audio."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

from kaldiext._core import Kind
from kaldiext.base import Array, KaldiError, log
from kaldiext.cli.tools.common import ToolRun
from kaldiext.features.cepstra import Extractor, Fbank, Mfcc, Plp, SpectralFrontEnd
from kaldiext.features.front_end import prepare_wave
from kaldiext.features.spectra import WARPS
from kaldiext.io.audio import Audio, audio_table
from kaldiext.io.audio_decoding import counted_warnings, is_harmless
from kaldiext.runtime.options import Options, Threads, ignore


@dataclass(frozen=True, kw_only=True)
class _TableOptions(Options):
    """The options for tables and threads that all the compute-*-feats tools share."""

    vtln_map: Annotated[str, "a table of warp factors, by utterance or by speaker"] = ""
    utt2spk: Annotated[str, "a table of speakers, if the warp factors are theirs"] = ""
    write_utt2dur: Annotated[str, "a table to write each utterance's seconds to"] = ""
    num_threads: Threads = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.vtln_map:
            ignore(self, "--vtln-map takes its place", "vtln_warp")
        elif self.utt2spk:
            raise KaldiError("--utt2spk is for --vtln-map")


@dataclass(frozen=True, kw_only=True)
class MfccToolOptions(_TableOptions, Mfcc):
    pass


@dataclass(frozen=True, kw_only=True)
class PlpToolOptions(_TableOptions, Plp):
    pass


@dataclass(frozen=True, kw_only=True)
class FbankToolOptions(_TableOptions, Fbank):
    pass


def _compute(source: str, target: str, front_end: SpectralFrontEnd, options: _TableOptions) -> None:
    extractor, headers = Extractor(front_end), list[str]()

    def work(item: tuple[str, Callable[[], Audio]], warp: float = 0) -> tuple[Array, float]:
        if options.vtln_map and warp not in WARPS:
            raise KaldiError(f"{options.vtln_map}: a warp factor must be {WARPS}, not {warp:g}")
        if (audio := item[1]()).warning:
            (headers.append if is_harmless(audio.warning) else log.warning)(audio.warning)
        wave = prepare_wave(audio, item[0], front_end, log.warning)
        return extractor.compute(wave, [warp or front_end.vtln_warp])[0], audio.seconds

    with ToolRun(options.num_threads) as run:
        maps = [options.vtln_map] if options.vtln_map else []
        warps = [run.lookup(each, Kind.FLOAT, "warp factor", options.utt2spk) for each in maps]
        write = run.writer(target, "matrix")
        write_seconds = run.writer(options.write_utt2dur, "float")
        items = ((item[0], item) for item in audio_table(source))
        for key, (x, seconds) in run.map(source, items, work, *warps):
            write(key, x)
            write_seconds(key, seconds)
    for warning in counted_warnings(sorted(headers)):
        log.warning(warning)


def compute_mfcc_feats(
    wav_rspecifier: str, feats_wspecifier: str, *, options: MfccToolOptions
) -> None:
    """Compute mel-frequency cepstra from audio."""
    _compute(wav_rspecifier, feats_wspecifier, options, options)


def compute_plp_feats(
    wav_rspecifier: str, feats_wspecifier: str, *, options: PlpToolOptions
) -> None:
    """Compute perceptual linear prediction cepstra from audio."""
    _compute(wav_rspecifier, feats_wspecifier, options, options)


def compute_fbank_feats(
    wav_rspecifier: str, feats_wspecifier: str, *, options: FbankToolOptions
) -> None:
    """Compute the outputs of mel filter banks from audio."""
    _compute(wav_rspecifier, feats_wspecifier, options, options)
