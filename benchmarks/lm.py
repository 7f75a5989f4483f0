"""Language models beside KenLM's: time, memory and perplexity.

It needs the kenlm package, and KenLM's lmplz on PATH.
"""

import argparse
import re
from collections.abc import Iterator
from pathlib import Path

import kenlm

import kaldiext
from benchmarks import common
from benchmarks.common import run, show, table
from kaldiext import _core


def cut(source: Path, target: str, words: int) -> None:
    with source.open() as lines, Path(target).open("w") as out:
        for line in lines:
            out.write(line)
            if (words := words - len(line.split())) <= 0:
                return
    raise SystemExit(f"{source} is {words} words short")


def by_kenlm(model: str, text: Path) -> float:
    """The perplexity without the OOVs."""
    loaded = kenlm.Model(model)
    scores = (each for line in text.read_text().splitlines() for each in loaded.full_scores(line))
    logs = [log for log, _, oov in scores if not oov]
    return 10 ** (-sum(logs) / len(logs))


def costs() -> Iterator[tuple[str, ...]]:
    for size, options in (5, ""), (50, ""), (50, "--max-memory 400M"):
        cost = run(f"kaldiext train_lm --order 4 {options} {size}.txt {size}.arpa.gz")
        yield f"`train_lm --order 4 {options}".strip() + "`", f"{size} million", show(cost)
    yield (
        "`lmplz -o 4 -S 1G`, with no gzip",
        "5 million",
        show(run("lmplz -o 4 -S 1G -T . < 5.txt > lmplz.arpa")),
    )
    yield "`train_class_lm`", "5 million", show(run("kaldiext train_class_lm 5.txt classes"))


def perplexities(text: Path) -> Iterator[tuple[str, ...]]:
    models = {"Kneser-Ney": "5.arpa.gz", "Kneser-Ney, by `lmplz`": "lmplz.arpa"}
    for n, options in enumerate(("--smoothing katz", "--cutoffs '0 1'", "--prune 1e-7")):
        run(f"kaldiext train_lm --order 4 {options} 5.txt {n}.arpa")
        models[f"`{options}`"] = f"{n}.arpa"
    for name, path in models.items():
        size = sum(
            map(int, re.findall(rb"ngram .=(\d+)", _core.ByteReader(path).read(200).tobytes()))
        )
        ours = kaldiext.perplexity(path, text).perplexity
        yield name, f"{size:,}", f"{ours:.2f}", f"{by_kenlm(path, text):.2f}"
    for name, paths in (
        ("Classes", ["classes"]),
        ("Classes with Kneser-Ney", ["5.arpa.gz", "classes"]),
    ):
        yield name, "", f"{kaldiext.perplexity(*paths, text).perplexity:.2f}", ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", type=Path, help="50 million words or more, a sentence on each line")
    parser.add_argument("held_out", type=Path, help="other sentences")
    parser.add_argument("work", type=Path, help="a scratch folder")
    arguments = parser.parse_args()
    text, held_out = arguments.text.resolve(), arguments.held_out.resolve()
    common.work_in(arguments.work)
    for size in (5, 50):
        cut(text, f"{size}.txt", size * 10**6)
    table(("Command", "Words", "Wall, CPU, peak"), costs())
    table(
        ("4-gram of 5 million words", "N-grams", "Perplexity", "By the kenlm package"),
        perplexities(held_out),
    )


if __name__ == "__main__":
    main()
