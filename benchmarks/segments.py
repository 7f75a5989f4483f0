"""What automatic segments cost, on each speaker's utterances joined by pauses of noise."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile

from benchmarks import common
from benchmarks.common import run, show, table
from kaldiext.base import Array
from kaldiext.experiment.data.tables import DataTables, Table
from kaldiext.experiment.data.writing import write_sorted
from kaldiext.io.audio import read_audio

#: Each pause's noise: how its spectrum falls, and its level under the speech's in dB.
NOISES = {"quiet": ((0,), (40, 40)), "mixed": ((0, 1, 2), (10, 50))}


def noise(size: int, slope: int, random: np.random.Generator) -> Array:
    """White, pink or brown, with a variance of 1."""
    spectrum = np.fft.rfft(random.normal(size=size))
    wave = np.fft.irfft(spectrum / np.maximum(np.fft.rfftfreq(size), 0.003) ** (slope / 2), size)
    return wave / wave.std()


def join(source: Path, name: str) -> float:
    """Writes <name>/whole, and <name>/true with the true segments. Returns the seconds."""
    data, random, total = DataTables.read(source), np.random.default_rng(0), 0.0
    (slopes, levels), recordings, segments, said = NOISES[name], Table(), Table(), Table()
    Path(name, "whole").mkdir(parents=True, exist_ok=True)
    for speaker, keys in data.by_speaker().items():
        clips = [read_audio(data.tables["wav.scp"][key]) for key in keys]
        parts, place = list[Array](), 0
        rate, loudness = clips[0].rate, np.concatenate([clip.samples for clip in clips]).std()
        for key, clip in zip(keys, clips, strict=True):
            pause = noise(int(rate * random.uniform(0.2, 5)), random.choice(slopes), random)
            parts += (pause * loudness * 10 ** (-random.uniform(*levels) / 20), clip.samples[:, 0])
            start, place = place + len(pause), place + len(pause) + len(clip.samples)
            segments[key] = f"{speaker} {start / rate} {place / rate}"
        recordings[speaker], total = f"{Path(name).absolute()}/{speaker}.flac", total + place / rate
        soundfile.write(
            recordings[speaker], np.concatenate(parts).clip(-32767, 32767) / 32768, rate
        )
        said[speaker] = " ".join(data.tables["text"][key] for key in keys)
    write_sorted(Path(name, "whole/wav.scp"), recordings)
    write_sorted(Path(name, "whole/text"), said)
    tables = {
        "utt2spk": data.speakers,
        "segments": segments,
        "wav.scp": recordings,
        "reco2text": said,
    }
    DataTables(source, tables).write(Path(name, "true"), [])
    return total


def decoded(data: str, config: Path) -> str:
    folder = f"exp/tri2/{data.replace('/', '_')}"
    run(f"kaldiext make_mfcc --mfcc-config '{config}' {data}; kaldiext compute_cmvn_stats {data}")
    run(f"kaldiext decode --nj 2 graph {data} {folder}")
    return common.best_wer(folder)


def rows(corpus: Path, options: list[str]) -> Iterator[tuple[str, ...]]:
    config, true = corpus / "conf/mfcc.conf", ""
    for name in NOISES:
        seconds = join(corpus / "data/dev", name)
        true = true or decoded(f"{name}/true", config)
        for more in options:
            folders = f"{name}/whole exp/tri2 {name}/found"
            line = f"kaldiext segment --feature-config '{config}' {more} {folders}"
            cost = sorted(run(line) for _ in range(3))[1]
            counts = (
                len(Path(name, kind, "segments").read_text().splitlines())
                for kind in ("true", "found")
            )
            wers = f"{true}, {decoded(f'{name}/found', config)}"
            yield (
                f"{name} {more}".strip(),
                ", ".join(map(str, counts)),
                wers,
                show(cost),
                f"{seconds / cost.wall:.0f}",
            )


def lengths(corpus: Path) -> Iterator[tuple[str, ...]]:
    """One recording, of the last noise's audio again and again."""
    clips = [read_audio(str(path)) for path in sorted(Path(list(NOISES)[-1]).glob("*.flac"))]
    samples, rate = np.concatenate([clip.samples for clip in clips]), clips[0].rate
    Path("long").mkdir(exist_ok=True)
    write_sorted(Path("long/wav.scp"), {"long": "long.wav"})
    for copies in (1, 10):
        with soundfile.SoundFile("long.wav", "w", rate, 1) as file:
            for _ in range(copies):
                file.write(samples)
        config, seconds = corpus / "conf/mfcc.conf", copies * len(samples) / rate
        cost = run(f"kaldiext segment --feature-config '{config}' long exp/tri2 long_found")
        yield f"{seconds / 3600:.1f} h", show(cost), f"{seconds / cost.wall:.0f}"


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("corpus", type=Path, help="has data/dev with audio, and conf/mfcc.conf")
    parser.add_argument("--options", nargs="+", default=[""], help="for segment; a row for each")
    arguments = parser.parse_args()
    corpus = arguments.corpus.resolve()
    common.enter(arguments.experiment, arguments.work)
    if not Path("graph/HCLG.fst").exists():
        run("kaldiext mkgraph data/lang_test exp/tri2 graph")
    heads = (
        "Noise",
        "Segments: true, found",
        "WER: true, found",
        "Wall, CPU, peak",
        "Times real time",
    )
    table(heads, rows(corpus, arguments.options))
    table(("One WAV file", *heads[-2:]), lengths(corpus))


if __name__ == "__main__":
    main()
