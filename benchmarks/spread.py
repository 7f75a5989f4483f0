"""How far the WER of the ML recipe moves when the monophones get a few utterances more or fewer.

It goes on in the scratch folder of benchmarks.recipe, takes the same arguments, and needs no Kaldi.
"""

import argparse
import shutil
from collections.abc import Iterator
from pathlib import Path

from benchmarks import common
from benchmarks.recipe import decoded, lines, parser


def rows(arguments: argparse.Namespace) -> Iterator[tuple[object, ...]]:
    *how, count = arguments.subset.split()
    for change in arguments.changes:
        arguments.subset, exp = " ".join([*how, str(int(count) + change)]), f"exp{change:+}"
        shutil.rmtree(exp, ignore_errors=True)
        recipe = lines(arguments)
        for name in list(recipe)[list(recipe).index("subset") : -1]:
            common.run("kaldiext " + recipe[name].replace("exp/", f"{exp}/"))
        yield arguments.subset, decoded(f"{exp}/tri2"), decoded(f"{exp}/tri3", how="decode_fmllr")


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--changes", type=int, nargs="+", default=[-10, 10, 20], help="utterances")
    arguments = options.parse_args()
    common.work_in(Path(arguments.work, "ours"))
    common.table(("Monophones' subset", "tri2", "SAT"), rows(arguments))


if __name__ == "__main__":
    main()
