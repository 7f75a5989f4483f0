"""Pitch beside Kaldi's: agreement and CPU time, and agreement within one long recording.

It needs compute-kaldi-pitch-feats on PATH.
"""

import argparse
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import soundfile

import kaldiext
from benchmarks import common
from kaldiext.base import Array
from kaldiext.features.pitch import PitchOptions, compute_pitch
from kaldiext.io.audio import read_audio

SETTINGS = {
    "Kaldi's defaults": PitchOptions(),
    "MFA's": PitchOptions(max_f0=800, snip_edges=False),
}
VOICED = 0.8  # An NCCF above this.


def wave_of(path: str | Path) -> Array:
    audio = read_audio(str(path))
    if audio.rate != 16000:
        raise SystemExit(f"{path} is not at 16 kHz")
    return audio.samples[:, 0].astype(np.float32)


def agreement(found: Array, wanted: Array) -> list[str]:
    """The shares of all frames and of the voiced ones whose pitch is within 1%."""
    near = abs(found[:, 1] / wanted[:, 1] - 1) <= 0.01
    return [f"{near.mean():.2%}", f"{near[wanted[:, 0] > VOICED].mean():.2%}"]


def beside_kaldi(paths: Sequence[str]) -> Iterator[list[str]]:
    def ours(options: PitchOptions) -> tuple[float, Array]:
        start = time.process_time()
        found = [compute_pitch(wave_of(path), options) for path in paths]
        return time.process_time() - start, np.concatenate(found)

    for name, options in SETTINGS.items():
        flags = f"--max-f0={options.max_f0} --snip-edges={str(options.snip_edges).lower()}"
        command = f"OMP_NUM_THREADS=1 compute-kaldi-pitch-feats {flags} scp:wav.scp ark:kaldi.ark"
        theirs = min(common.run(command).cpu for _ in range(3))
        seconds, found = min((ours(options) for _ in range(3)), key=lambda run: run[0])
        table = kaldiext.Table("ark:kaldi.ark")
        wanted = np.concatenate([table[path] for path in paths])
        times = f"{theirs:.2f} s", f"{seconds:.2f} s", f"{theirs / seconds:.1f}"
        yield [name, f"{len(wanted):,}", *agreement(found, wanted), *times]


def joined(waves: Sequence[Array]) -> Iterator[list[str]]:
    """Compare each utterance's pitch in one recording of them all with its pitch alone."""
    options, random = PitchOptions(snip_edges=False), np.random.default_rng(0)
    waves = [wave[: len(wave) // 160 * 160] for wave in waves]
    alone = np.concatenate([compute_pitch(wave, options) for wave in waves])
    for name, gap, noise, decibels in (
        ("Nothing", 0, 0, 0),
        ("20 s of faint noise", 20, 3, 0),
        ("20 s of digital silence", 20, 0, 0),
        ("A change of level, over 40 dB", 0, 0, 40),
    ):
        parts, own = list[Array](), list[bool]()
        for wave in waves:
            parts += (
                wave * 10 ** (-random.uniform(0, decibels) / 20),
                random.normal(0, noise, 16000 * gap),
            )
            own += [True] * (len(wave) // 160) + [False] * (100 * gap)
        whole = compute_pitch(np.concatenate(parts, dtype=np.float32), options)
        yield [name, *agreement(whole[own], alone)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path, help="a folder of utterances, as 16 kHz WAV or FLAC")
    parser.add_argument("work", type=Path, help="a scratch folder")
    parser.add_argument("--files", type=int, default=200, help="take about so many, evenly")
    arguments = parser.parse_args()
    files = sorted(p for p in arguments.corpus.rglob("*") if p.suffix.lower() in (".wav", ".flac"))
    waves = [wave_of(path) for path in files[:: max(len(files) // arguments.files, 1)]]
    common.work_in(arguments.work)
    paths = [f"{number}.wav" for number in range(len(waves))]
    for path, wave in zip(paths, waves, strict=True):
        soundfile.write(path, wave.astype(np.int16), 16000)
    Path("wav.scp").write_text("".join(f"{path} {path}\n" for path in paths))
    shares = "Within 1%", "Of voiced frames"
    heads = "Options", "Frames", *shares, "Kaldi's CPU", "Ours", "Times faster"
    common.table(heads, beside_kaldi(paths))
    common.table(("Between the utterances", *shares), joined(waves))


if __name__ == "__main__":
    main()
