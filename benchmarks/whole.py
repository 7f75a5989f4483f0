"""The three commands on real speech: time, memory and WER, long and short files, and kills."""

import argparse
import filecmp
import random
import shlex
import shutil
import subprocess
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
import soundfile

from benchmarks import common
from benchmarks.common import show
from kaldiext.io.text import read_lists, read_text
from kaldiext.scoring.wer import count_errors, total
from kaldiext.transcripts.folders import AUDIO
from kaldiext.transcripts.orthography import fold
from kaldiext.transcripts.spelling import Spelling

Row = tuple[str, str, str]
KILLS = 20


def audio_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.suffix in AUDIO)


def text_of(audio: Path) -> str:
    return read_text(audio.with_suffix(".txt"))


def transcribed(model: str, folder: Path, options: str = "") -> tuple[str, str]:
    cost = common.run(f"kaldiext transcribe {options} {model} {shlex.quote(str(folder))} > heard")
    heard, files = read_lists("heard"), audio_in(folder)
    spelling = Spelling(read_lists(Path(model, "lang/words.txt")))
    said = {f.stem: [fold(word) for word, _ in spelling.tokens(text_of(f))] for f in files}
    errors = total(count_errors(said[key], [*map(fold, heard[key])]) for key in said)
    speed = sum(soundfile.info(file).duration for file in files) / cost.wall
    return show(cost), f"WER {errors.wer:.2f}, {speed:.0f} times real time"


def trained(line: str, model: str) -> common.Cost:
    shutil.rmtree(f"{model}.work", ignore_errors=True)
    return common.run_cold(line, model)


def joined(files: list[Path], seconds: float, target: Path) -> Path:
    """One recording of so many seconds, with its transcript. The files repeat to fill it."""
    waves, words = list[np.typing.NDArray[np.int16]](), []
    while sum(map(len, waves)) < seconds * (rate := soundfile.info(files[0]).samplerate):
        waves.append(soundfile.read(file := files[len(waves) % len(files)], dtype="int16")[0])
        words += text_of(file).split()
    target.parent.mkdir(exist_ok=True)
    soundfile.write(target, np.concatenate(waves), rate)
    target.with_suffix(".txt").write_text(" ".join(words))
    return target.parent


def main_rows(line: str, arguments: argparse.Namespace) -> Iterator[Row]:
    yield "`train`", show(trained(line, "model")), ""
    yield "`transcribe`", *transcribed("model", arguments.test)


def weight_rows(line: str, arguments: argparse.Namespace) -> Iterator[Row]:
    """With the model that is there."""
    for option in ("--lm-weight 18", "--lm-weight 26"):
        yield f"`transcribe {option}`", *transcribed("model", arguments.test, option)


def neural_rows(line: str, arguments: argparse.Namespace) -> Iterator[Row]:
    """In a copy of the work folder that is there, so only the network is trained."""
    shutil.rmtree("neural.work", ignore_errors=True)
    shutil.copytree("model.work", "neural.work", symlinks=True)
    cost = common.run_cold(line.replace(" train ", " train --neural true ", 1), "neural")
    yield "Adding `--neural true`", show(cost), ""
    yield "`transcribe`, with that", *transcribed("neural", arguments.test)


def other_rows(line: str, arguments: argparse.Namespace) -> Iterator[Row]:
    """With the model that is there."""
    test = arguments.test
    yield "`transcribe --speakers files`", *transcribed("model", test, "--speakers files")
    yield "`transcribe --adapt false`", *transcribed("model", test, "--adapt false")
    common.run(f"kaldiext align model {shlex.quote(str(test))} aligned")
    files = audio_in(test)
    hour = joined(audio_in(files[0].parent), 3600, Path("hour/hour.flac"))
    yield "`transcribe`, of one recording of an hour", *transcribed("model", hour)
    rows = [row.split() for row in read_text("aligned/words.ctm").splitlines()]
    said = [row[4] for row in rows if row[0] == files[0].stem and float(row[2]) + float(row[3]) < 1]
    wave, rate = soundfile.read(files[0])
    soundfile.write("second.wav", wave[:rate], rate)
    Path("second.txt").write_text(" ".join(said))
    costs = sorted(common.run_cold("kaldiext align model second.wav", "out") for _ in range(5))
    yield "`align`, of one second (the median of five)", show(costs[2]), ""


def grapheme_rows(line: str, arguments: argparse.Namespace) -> Iterator[Row]:
    line = line.replace(shlex.quote(str(arguments.lexicon)), "graphemes")
    yield (
        "`train` with `graphemes`",
        show(trained(line, "spelled")),
        transcribed("spelled", arguments.test)[1],
    )


def small_rows(line: str, arguments: argparse.Namespace) -> Iterator[Row]:
    """Ten minutes of the speaker with most files. The test is the rest of that speaker."""
    shutil.rmtree("small", ignore_errors=True)
    seconds = 0.0
    for file in max(map(audio_in, sorted(arguments.train.iterdir())), key=len):
        (folder := Path("small", "train" if seconds < 600 else "test", "speaker")).mkdir(
            parents=True, exist_ok=True
        )
        for path in (file, file.with_suffix(".txt")):
            shutil.copy(path, folder)
        seconds += soundfile.info(file).duration
    line = line.replace(shlex.quote(str(arguments.train)), "small/train")
    cost = trained(line, "small/model")
    yield (
        "`train` on 10 minutes of one speaker",
        show(cost),
        transcribed("small/model", Path("small/test"))[1],
    )


def padded(source: Path, target: Path, scale: float) -> Path:
    """Copy a corpus, with 2 s of white noise at each end of every file. `scale` is in 16 bits."""
    noise = np.random.default_rng(0)
    for file in audio_in(source):
        copy = target / file.relative_to(source).with_suffix(".wav")
        copy.parent.mkdir(parents=True, exist_ok=True)
        wave, rate = soundfile.read(file, dtype="int16")
        before, after = noise.normal(0, scale, (2, 2 * rate)).round().astype(np.int16)
        soundfile.write(copy, np.concatenate([before, wave, after]), rate)
        shutil.copy(file.with_suffix(".txt"), copy.parent)
    return target


def padded_rows(line: str, arguments: argparse.Namespace) -> Iterator[Row]:
    for name, scale in (("zeros", 0), ("noise", 10)):
        train, test = (
            padded(getattr(arguments, s), Path(name, s), scale) for s in ("train", "test")
        )
        cost = trained(line.replace(shlex.quote(str(arguments.train)), str(train)), f"{name}/model")
        yield f"`train`, padded with {name}", show(cost), transcribed(f"{name}/model", test)[1]


def kill_rows(line: str, arguments: argparse.Namespace) -> Iterator[Row]:
    """Each run is killed after a random time. A run that finishes first is compared and removed."""
    whole, draw, kills, same = trained(line, "unbroken").wall, random.Random(0), 0, []
    while kills < KILLS:
        for name in ("killed", "killed.work"):
            shutil.rmtree(name, ignore_errors=True)
        while True:
            limit = 0.5 + draw.uniform(0, 0.15 * whole) if kills < KILLS else None
            try:
                subprocess.run(
                    [*shlex.split(line), "killed"], capture_output=True, check=True, timeout=limit
                )
                break
            except subprocess.TimeoutExpired:
                kills += 1
        names = {
            p.relative_to(top)
            for top in ("killed", "unbroken")
            for p in Path(top).rglob("*")
            if p.is_file()
        }
        same.append(len(filecmp.cmpfiles("killed", "unbroken", names, False)[0]) == len(names))
    yield (
        f"{kills} kills",
        "",
        f"{sum(same)} of {len(same)} models are the unbroken run's, byte for byte",
    )


def serial_rows(line: str, arguments: argparse.Namespace) -> Iterator[Row]:
    """On two threads, every second that a core is idle is a second of serial work."""
    cost = trained(line.replace(" train ", " train --num-threads 2 ", 1), "serial")
    share = (2 * cost.wall - cost.cpu) / cost.cpu
    speeds = (f"{n} cores {1 / (share + (1 - share) / n):.1f} times one" for n in (2, 16, 64))
    yield "`train`", show(cost), f"serial share {share:.1%}; {', '.join(speeds)}"
    yield "`transcribe`", *transcribed("serial", arguments.test)


TABLES = {
    "serial": serial_rows,
    "main": main_rows,
    "weights": weight_rows,
    "neural": neural_rows,
    "other": other_rows,
    "graphemes": grapheme_rows,
    "small": small_rows,
    "padded": padded_rows,
    "kills": kill_rows,
}


def start(description: str | None, tables: Collection[str]) -> tuple[str, argparse.Namespace]:
    """Read the command line and enter the work folder. Returns the line that trains, too."""
    parser = argparse.ArgumentParser(description=description)
    for name in ("train", "test", "lexicon", "work"):
        parser.add_argument(name, type=lambda text: Path(text).absolute())
    parser.add_argument("--lm", type=lambda text: Path(text).absolute(), help="as train takes it")
    parser.add_argument("--rows", nargs="+", choices=tables, default=[*tables])
    arguments = parser.parse_args()
    common.work_in(arguments.work)
    words = [*(["--lm", arguments.lm] if arguments.lm else []), arguments.train, arguments.lexicon]
    return shlex.join(["kaldiext", "train", *map(str, words)]), arguments


def main() -> None:
    line, arguments = start(__doc__, TABLES)
    rows = (row for name in arguments.rows for row in TABLES[name](line, arguments))
    common.table(("Command", "Wall, CPU, peak", "Result"), rows)


if __name__ == "__main__":
    main()
