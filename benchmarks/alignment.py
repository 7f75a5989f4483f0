"""`align` and `train` on damaged and on very long recordings, which are made from short files."""

import argparse
import csv
import random
import shlex
import shutil
from collections.abc import Iterator, Mapping
from itertools import cycle
from pathlib import Path

import numpy as np
import soundfile

from benchmarks import common
from benchmarks.common import show
from benchmarks.whole import Row, audio_in, start, text_of, trained, transcribed
from kaldiext.io.textgrid import read_grid

SEEDS, DAMAGED_SHARE, SILENCE = 5, 0.1, 12
#: For each line of a text, its words, and the times of its audio if it has any.
Lines = list[tuple[int, tuple[float, float] | None]]


def join(files: list[Path], faults: Mapping[int, str], target: Path) -> Lines:
    """Write the files as one recording, with a line of text for each.

    By its place, a file may be "unread", "untranscribed", or "late" by so many seconds of zeros.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    texts, lines, rate = [], Lines(), soundfile.info(files[0]).samplerate
    with soundfile.SoundFile(target, "w", rate, 1) as audio:
        for place, file in enumerate(files):
            fault, times = faults.get(place), None
            if fault == "late":
                audio.write(np.zeros(SILENCE * rate, np.int16))
            if fault != "unread":
                first = audio.frames
                audio.write(soundfile.read(file, dtype="int16")[0])
                times = first / rate, audio.frames / rate
            if fault != "untranscribed":
                texts.append(" ".join(text_of(file).split()) + "\n")
                lines.append((len(texts[-1].split()), times))
    target.with_suffix(".txt").write_text("".join(texts))
    return lines


def damage(corpus: Path, target: Path, seed: int) -> dict[str, Lines]:
    """Join each speaker's files, and give a share of them one of the three faults."""
    draw, truth = random.Random(seed), {}
    shutil.rmtree(target, ignore_errors=True)
    for speaker in sorted(corpus.iterdir()):
        files = audio_in(speaker)
        places = draw.sample(range(len(files)), round(DAMAGED_SHARE * len(files)))
        faults = {place: draw.choice(["unread", "untranscribed", "late"]) for place in places}
        truth[speaker.name] = join(files, faults, target / speaker.name / f"{speaker.name}.flac")
    return truth


def aligned(corpus: Path) -> common.Cost:
    return common.run_cold(f"kaldiext align model {shlex.quote(str(corpus))}", "out")


def rows_of(path: str) -> list[dict[str, str]]:
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))


def placed(grid: Path, lines: Lines) -> tuple[int, int]:
    """Count the words whose middles lie in their own line's audio, and all that have times."""
    tiers = {tier.name: tier.intervals for tier in read_grid(grid).tiers}
    missing = [m for m in tiers.get("mismatches", []) if ": " in m.label]
    # In order of time, the words that were found and those that were not make up the whole text.
    events = [((w.start + w.end) / 2, 1, True) for w in tiers["words"]]
    events += [((m.start + m.end) / 2, len(m.label.split()) - 1, False) for m in missing]
    middles = [
        time if found else None for time, count, found in sorted(events) for _ in range(count)
    ]
    spans = [times for count, times in lines for _ in range(count)]
    pairs = [(time, span) for time, span in zip(middles, spans, strict=True) if time is not None]
    return sum(bool(span and span[0] <= time <= span[1]) for time, span in pairs), len(pairs)


def shares(truth: Mapping[Path, Lines]) -> str:
    right, given = np.sum([placed(*each) for each in truth.items()], axis=0)
    spoken = sum(count for lines in truth.values() for count, times in lines if times)
    return f"{right / spoken:.2%} placed, {(given - right) / spoken:.2%} misplaced"


def text_rows(line: str, arguments: argparse.Namespace) -> Iterator[Row]:
    """Exact text, damaged text, and each file with the text of the next."""
    files, cost = audio_in(arguments.test), aligned(arguments.test)
    lost = sum(len(row["text"].split()) for row in rows_of("out/mismatches.tsv"))
    words = sum(len(text_of(file).split()) for file in files)
    low, median = np.quantile([float(row["score"]) for row in rows_of("out/fit.tsv")], [0.01, 0.5])
    yield (
        "Exact text",
        show(cost),
        f"{lost} of {words} lost; scores {low:.2f} at 1%, {median:.2f} at 50%",
    )
    for seed in range(SEEDS):
        truth = damage(arguments.test, Path("damaged"), seed)
        cost = aligned(Path("damaged"))
        grids = {Path(f"out/{name}/{name}.TextGrid"): lines for name, lines in truth.items()}
        yield f"Damaged, seed {seed}", show(cost), shares(grids)
    shutil.rmtree("wrong", ignore_errors=True)
    shutil.copytree(arguments.test, "wrong", copy_function=shutil.copyfile)
    for file, other in zip(files[1:], files, strict=False):
        Path("wrong", file.relative_to(arguments.test)).with_suffix(".txt").write_text(
            text_of(other)
        )
    cost, reported = aligned(Path("wrong")), Path("out/set_aside.txt").read_text()
    yield "Wrong texts", show(cost), f"{reported.count('another recording')} of {len(files) - 1}"


def long_rows(line: str, arguments: argparse.Namespace) -> Iterator[Row]:
    """One recording of all the files, which repeat to fill it."""
    for hours in (1, 10):
        files, seconds = [], 0.0
        for file in cycle(audio_in(arguments.test) + audio_in(arguments.train)):
            files.append(file)
            if (seconds := seconds + soundfile.info(file).duration) >= 3600 * hours:
                break
        lines = join(files, {}, Path(f"long{hours}/long.flac"))
        cost, result = aligned(Path(f"long{hours}")), shares({Path("out/long.TextGrid"): lines})
        yield f"{hours} h", show(cost), f"{seconds / cost.wall:.0f} times real time, {result}"


def training_rows(line: str, arguments: argparse.Namespace) -> Iterator[Row]:
    """A flat start on nothing but long, damaged recordings, beside the model of clean files."""
    yield "`train` on the files", "", transcribed("model", arguments.test)[1]
    damage(arguments.train, Path("chapters"), 0)
    cost = trained(line.replace(shlex.quote(str(arguments.train)), "chapters"), "joined")
    yield "`train` on them joined and damaged", show(cost), transcribed("joined", arguments.test)[1]


TABLES = {"text": text_rows, "long": long_rows, "training": training_rows}


def main() -> None:
    line, arguments = start(__doc__, TABLES)
    if not Path("model").exists():
        trained(line, "model")
    rows = (row for name in arguments.rows for row in TABLES[name](line, arguments))
    common.table(("Input", "Wall, CPU, peak", "Result"), rows)


if __name__ == "__main__":
    main()
