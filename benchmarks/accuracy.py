"""Tables of word error rates, with paired bootstrap intervals.

A row whose scores are already in the work folder is not run again.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import common
from benchmarks.systems import TABLES, Row
from kaldiext.io.text import read_lists, read_map, write_lists
from kaldiext.scoring.wer import bootstrap


def write_subset(source: Path, target: Path, keys: set[str], names: tuple[str, ...]) -> None:
    target.mkdir(exist_ok=True)
    for name in names:
        write_lists(
            target / name, {k: v for k, v in read_lists(source / name).items() if k in keys}
        )
    write_lists(target / "cmvn.scp", read_lists(source / "cmvn.scp"))


def write_untranscribed(test: Path) -> None:
    """data/untranscribed has every other test speaker."""
    keys = {key for row in list(read_lists(test / "spk2utt").values())[::2] for key in row}
    write_subset(test, Path("data/untranscribed"), keys, ("feats.scp", "utt2spk"))


def errors_of(row: Row, test: str) -> dict[str, list[str]]:
    scores = Path(row.decode, "scoring/per_utt")
    if not scores.exists():
        missing = (command for path, command in row.needs.items() if not Path(path).exists())
        for command in (*missing, *row.commands):
            common.run(f"kaldiext {command.format(test=test)}")
    return read_lists(scores)


def lines(rows: list[Row], test: str) -> Iterator[tuple[str, ...]]:
    for row in rows:
        found = errors_of(row, test)
        unseen = found.keys() - (read_map(Path("data/untranscribed/utt2spk")) if row.half else {})
        errors, words = np.array([found[key] for key in sorted(unseen)], int).T
        wer = 100 * errors.sum() / words.sum()
        if row.baseline is None:
            yield row.name, f"{wer:.2f}", "", "{:.1f} to {:.1f}".format(*bootstrap(errors, words))
            continue
        other = errors_of(row.baseline, test)
        baseline = np.array([other[key][0] for key in sorted(unseen)], int)
        change, (low, high) = (
            100 * (errors - baseline).sum() / words.sum(),
            bootstrap(errors, words, baseline),
        )
        yield (
            row.name,
            f"{wer:.2f}",
            row.baseline.name,
            f"{change:+.2f} ({low:+.2f} to {high:+.2f})",
        )


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("tables", nargs="+", choices=TABLES)
    arguments = parser.parse_args()
    common.enter(arguments.experiment, arguments.work)
    test = "dev" if Path("data/dev").exists() else "test"
    write_untranscribed(Path("data", test))
    for name in arguments.tables:
        common.table(
            ("System", "WER", "Against", "Change (95% interval)"), lines(TABLES[name], test)
        )


if __name__ == "__main__":
    main()
