"""train_fmpe on the schedule fmfmfmfmfm, in turns with another checkout of kaldiext."""

import shlex
import shutil
from collections.abc import Iterator
from pathlib import Path

from benchmarks import common
from benchmarks.common import Cost, run, run_cold, show

STAGE = f"train_fmpe --schedule fmfmfmfmfm {{}} {common.FEATURE_SPACE}"


def wer(folder: str) -> str:
    """By this checkout's search, with one set of beams for every system."""
    if not Path("against/graph/HCLG.fst").exists():
        run("kaldiext mkgraph data/lang_test exp/tri2 against/graph")
    run(f"kaldiext decode --nj 2 against/graph data/dev {folder}/decode")
    return common.best_wer(f"{folder}/decode")


def rows(other: Path, rounds: int) -> Iterator[tuple[str, ...]]:
    lines = {
        "The other": f"PYTHONPATH={shlex.quote(str(other))} python -m kaldiext {STAGE.format('')}",
        "This": f"kaldiext {STAGE.format('')}",
        "This, with `--held-out 0`": f"kaldiext {STAGE.format('--held-out 0')}",
    }
    costs: list[list[Cost]] = [[] for _ in lines]
    for _ in range(rounds):
        for index, line in enumerate(lines.values()):
            costs[index].append(run_cold(line, f"against/{index}"))
    medians = [sorted(each)[rounds // 2] for each in costs]
    for index, (name, cost) in enumerate(zip(lines, medians, strict=True)):
        ratio, folder = f"{medians[0].wall / cost.wall:.2f}", f"against/{index}"
        yield name, show(cost), ratio, wer(folder), common.phases(folder)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("other", type=Path, help="a checkout whose extension is built in place")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    other = arguments.other.resolve()
    common.enter(arguments.experiment, arguments.work)
    shutil.rmtree("against", ignore_errors=True)
    heads = "Checkout", "Wall, CPU, peak", "Speed", "WER", "Seconds by phase"
    common.table(heads, rows(other, arguments.rounds))


if __name__ == "__main__":
    main()
