"""What held-out control costs, what it catches, and how well its figure follows the test WER."""

from collections.abc import Iterator
from pathlib import Path

from scipy.stats import spearmanr

from benchmarks import common
from benchmarks.accuracy import errors_of
from benchmarks.common import FEATURE_SPACE
from benchmarks.systems import DEFAULT, UNCONTROLLED, Row, decoded, searched, varied

EVERY_ITERATION = "--acwt 0.055 --beam 12 --lattice-beam 3 --max-active 3000"  # For speed.


def _kaldis(stage: str, share: float) -> Row:
    line = f"{stage} --held-out {share}"
    return searched(f"`{line}`", f"{line} --boost 0.1 {FEATURE_SPACE}", None)


def runs() -> Iterator[tuple[str, Row, Row]]:
    """Each with control, and without."""
    yield "`train_fmpe`", DEFAULT, UNCONTROLLED
    hasty = "--learning-rate 0.3"
    yield f"`{hasty}`", varied(hasty, DEFAULT), varied(f"{hasty} --held-out 0", DEFAULT)
    for stage in ("train_mmi_fmmi", "train_mmi_fmmi_indirect"):
        yield f"`{stage}`", _kaldis(stage, 0.05), _kaldis(stage, 0)


def wer(row: Row, test: str) -> float:
    errors, words = zip(*errors_of(row, test).values(), strict=True)
    return 100 * sum(map(int, errors)) / sum(map(int, words))


def signal_and_wer(row: Row, test: str) -> list[tuple[float, float]]:
    """For the first model, and each that was judged by speakers whom it had not trained on."""
    judged = [record for record in common.metrics(row.folder) if "held_out" in record]
    signals = {judged[0]["source"]: judged[0]["held_out_before"]}
    signals |= {r["iteration"] + 1: r["held_out"] for r in judged if "held_out_trained" not in r}
    return [
        (signal, wer(decoded("", row, None, f"{EVERY_ITERATION} --iter {i}"), test))
        for i, signal in signals.items()
    ]


def correlation(points: list[tuple[float, float]]) -> str:
    return f"{spearmanr(*zip(*points, strict=True)).statistic:.2f} over {len(points)}"


def lines(test: str) -> Iterator[tuple[object, ...]]:
    changes: list[tuple[float, float]] = []
    for name, controlled, free in runs():
        figures = [f"{wer(row, test):.2f}" for row in (free, controlled)]
        undone = sum(record.get("kept") is False for record in common.metrics(controlled.folder))
        first, *rest = signal_and_wer(controlled, test)
        changes += [(signal - first[0], error - first[1]) for signal, error in rest]
        yield name, *figures, undone, correlation([first, *rest])
    yield "All four, as changes from each start", "", "", "", correlation(changes)


def main() -> None:
    arguments = common.parser(__doc__).parse_args()
    common.enter(arguments.experiment, arguments.work)
    heads = "Run", "WER without control", "With it", "Steps undone", "Rank correlation"
    common.table(heads, lines("dev" if Path("data/dev").exists() else "test"))


if __name__ == "__main__":
    main()
