"""Computing a data folder's features, for make_mfcc, make_plp and make_fbank."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from kaldiext.base import Array, BadUtterance, KaldiError, Name, about
from kaldiext.corpus.skipped import report_skipped
from kaldiext.experiment import outputs
from kaldiext.experiment.data.audio import Cut, SharedAudio, read_cuts, with_audio
from kaldiext.experiment.data.writing import archive_suffix, back_up, write_sorted
from kaldiext.experiment.front_ends import FRONT_ENDS, read_front_end
from kaldiext.experiment.jobs import JobResult, Jobs, run_jobs
from kaldiext.experiment.splits import equal_parts
from kaldiext.experiment.workspace import StageOptions, workspace
from kaldiext.features.cepstra import SpectralFrontEnd
from kaldiext.features.front_end import FrontEnd
from kaldiext.features.spectra import parse_warp
from kaldiext.io.audio_decoding import counted_warnings
from kaldiext.io.tables import TableWriter
from kaldiext.io.text import read_lines_by_key, read_map, write_text
from kaldiext.runtime.additive import Keyed, add_up
from kaldiext.runtime.options import FRACTION, ignore
from kaldiext.runtime.parallel import stream
from kaldiext.runtime.progress import progress

Config = Annotated[str, "a file of options, as the Kaldi program takes them"]


@dataclass(frozen=True, kw_only=True)
class ExtractionOptions(StageOptions):
    """The options that make_mfcc, make_plp and make_fbank share."""

    nj: Jobs = 4
    compress: Annotated[bool, "store about a byte for each value"] = True
    write_utt2num_frames: Annotated[bool, "write utt2num_frames"] = True
    write_utt2dur: Annotated[bool, "write utt2dur"] = True
    max_skipped: Annotated[
        float, "fail if a larger share of the utterances is unusable", FRACTION
    ] = 0.05
    keeps_caches = False


@dataclass(eq=False)
class Extracted(JobResult):
    """The result of one or more jobs that compute features, with each utterance's length."""

    lengths: Keyed[tuple[int, float]] = field(default_factory=Keyed)  #: Frames and seconds.
    details: Keyed[Any] = field(default_factory=Keyed)  #: Whatever a subclass of the job adds.


@dataclass(frozen=True)
class _Share:
    """The cuts of one job, with their VTLN warp factors and the archive to write."""

    archive: Path
    cuts: list[Cut]
    warps: dict[str, float]


@dataclass(frozen=True)
class FeatureJob:
    """Writes one archive of features, as Kaldi's programs compute them."""

    front_end: FrontEnd
    compress: bool

    def compute(
        self, cut: Cut, recording: SharedAudio, warp: float | None, result: Extracted
    ) -> tuple[Array, float]:
        """Return one utterance's features, and its seconds."""
        wave, seconds = recording.wave(cut, self.front_end, result.warnings.append)
        with about(cut.source):
            if warp and isinstance(self.front_end, SpectralFrontEnd):
                return self.front_end.extractor.compute(wave, [warp])[0], seconds
            return self.front_end.extract(wave, self.front_end.sample_frequency), seconds

    def __call__(self, shares: Sequence[_Share]) -> Extracted:
        return add_up(map(self._write, shares))

    def _write(self, share: _Share) -> Extracted:
        result = Extracted()

        def work(item: tuple[Cut, SharedAudio]) -> tuple[str, Array | None, float]:
            cut, recording = item
            try:
                return cut.key, *self.compute(cut, recording, share.warps.get(cut.key), result)
            except BadUtterance as error:
                result.skipped[cut.key] = str(error)
                return cut.key, None, 0

        script = share.archive.with_suffix(".scp")
        with (
            TableWriter(share.archive, script=script, compress=self.compress) as writer,
            progress(share.archive.name, len(share.cuts), "utterances") as advance,
        ):
            for key, x, seconds in stream(work, with_audio(share.cuts), ahead=4):
                if x is not None:
                    writer.write_core(key, x)
                    result.lengths[key] = len(x), seconds
                advance(1)
        return result


def _read_warps(data: Path, keys: list[str]) -> dict[str, float]:
    """Return each utterance's VTLN warp factor from spk2warp or else utt2warp, if either exists."""
    path = next((data / n for n in ("spk2warp", "utt2warp") if (data / n).exists()), None)
    if path is None:
        return {}
    table, warps = read_map(path), {}
    owners = read_map(data / "utt2spk") if path.name == "spk2warp" else {}
    for key in keys:
        with about(f"{path}, key {(owner := owners.get(key, key))!r}"):
            if owner not in table:
                raise KaldiError("it has no warp factor")
            warps[key] = parse_warp(table[owner])
    return warps


def _describe(data: Path, kind: str, config: Path, front_end: FrontEnd) -> None:
    """Record the features' conf file and frame shift in the data, and back up other kinds' conf."""
    (data / "conf").mkdir(exist_ok=True)
    outputs.copy_file(config, data / f"conf/{kind}.conf")
    back_up(data, *(f"conf/{other}.conf" for other in FRONT_ENDS if other != kind))
    # Kaldi's scripts write the option's value, which may be no whole number of samples.
    shift = (
        front_end.frame_shift / 1000 if isinstance(front_end, SpectralFrontEnd) else front_end.shift
    )
    write_text(data / "frame_shift", f"{shift:g}\n")


def extract(
    kind: str, config: str, folders: tuple[Name, Name, Name], options: ExtractionOptions,
    job_type: type[FeatureJob] = FeatureJob,
) -> Extracted:  # fmt: skip
    """Compute a data folder's features, and write its feats.scp.

    `folders` are the data, the logs and the archives. The last two may be empty.
    """
    data, front_end = Path(folders[0]), read_front_end(kind, Path(config))
    logs, store = (Path(folders[i] or data / n).absolute() for i, n in ((1, "log"), (2, "data")))
    cuts, name = read_cuts(data), data.resolve().name
    if not cuts:
        raise KaldiError(f"{data}: there are no utterances")
    warps = _read_warps(data, [cut.key for cut in cuts])
    if warps:
        ignore(front_end, f"{data} has warp factors of its own", "vtln_warp")
    with workspace(f"make_{kind}", data, options, [], logs=str(logs), files=[config]) as space:
        store.mkdir(parents=True, exist_ok=True)
        stem = f"raw_{kind}_{name}" + archive_suffix(store / f".raw_{kind}_{name}.owner", data)
        back_up(data, "feats.scp", "cmvn.scp", "utt2num_frames")
        outputs.remove(store, archives := [outputs.literally(stem) + r"\.N\.(ark|scp)"])
        shares = [
            _Share(store / f"{stem}.{n}.ark", own, {c.key: warps[c.key] for c in own if warps})
            for n, own in enumerate(equal_parts(cuts, min(options.nj, len(cuts))), 1)
        ]
        job = job_type(front_end, options.compress)
        written = partial(outputs.matching, store, archives)
        done = run_jobs(space, job, shares, f"make_{kind}_{name}", written)
        space.journal.warn_some(counted_warnings(sorted(set(done.warnings))))
        skipped = {cut.key: done.skipped[cut.key] for cut in cuts if cut.key in done.skipped}
        report_skipped(space.journal, data, skipped, len(cuts), options.max_skipped)
        if skipped:
            space.journal.warn(f"fix_data_dir would take those utterances out of {data}")
        _describe(data, kind, Path(config), front_end)
        if options.write_utt2num_frames:
            write_sorted(data / "utt2num_frames", {k: str(n) for k, (n, _) in done.lengths.items()})
        if options.write_utt2dur:
            write_sorted(data / "utt2dur", {k: f"{s:.7g}" for k, (_, s) in done.lengths.items()})
        scripts = (read_lines_by_key(share.archive.with_suffix(".scp")) for share in shares)
        write_sorted(data / "feats.scp", {k: v for each in scripts for k, v in each.items()})
        hours = sum(seconds for _, seconds in done.lengths.values()) / 3600
        space.journal.say(
            f"Wrote {data / 'feats.scp'}: {len(done.lengths)} utterances, {hours:.2f} h"
        )
    return done
