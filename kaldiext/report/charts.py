"""The report's charts, as inline SVG whose words stay text."""

import io
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from kaldiext.report.decodes import ScoredDecode
from kaldiext.training.step import Maximises, StepKind

Records = Sequence[dict[str, Any]]


def _line(axes: Axes, records: Records, field: str, label: str = "", scale: float = 1) -> None:
    points = [(r["iteration"], scale * r[field]) for r in records if r.get(field) is not None]
    if points:
        axes.plot(*zip(*points, strict=True), "o-", markersize=4, label=label)


def _objective(axes: Axes, records: Records) -> None:
    _line(axes, records, "objective")


def _held_out(axes: Axes, records: Records) -> None:
    measured = [r for r in records if "held_out" in r]
    if measured:
        kept = [(measured[0]["source"], measured[0]["held_out_before"])]
        kept += [(r["iteration"] + 1, r["held_out"]) for r in measured if r["kept"]]
        axes.plot(*zip(*kept, strict=True), "o-", markersize=4, label="kept")
        if undone := [(r["iteration"] + 1, r["held_out"]) for r in measured if not r["kept"]]:
            axes.plot(*zip(*undone, strict=True), "x", color="tab:red", label="undone")


def _improvement(axes: Axes, records: Records) -> None:
    _line(axes, records, "predicted", "predicted")
    actual = [
        {"iteration": a["iteration"], "change": b["objective"] - a["objective"]}
        for a, b in pairwise(records)
        if b["source"] == a["iteration"] + 1
    ]
    _line(axes, actual, "change", "actual")


def _sign_changes(axes: Axes, records: Records) -> None:
    _line(axes, records, "sign_changes", scale=100)


def _checks(axes: Axes, records: Records) -> None:
    for name in ("shift", "scale"):
        _line(axes, records, f"{name}_check", name)


def _time(axes: Axes, records: Records) -> None:
    bottom = [0.0] * len(records)
    for phase in dict.fromkeys(name for record in records for name in record["seconds"]):
        seconds = [record["seconds"].get(phase, 0) for record in records]
        axes.bar([record["iteration"] for record in records], seconds, bottom=bottom, label=phase)
        bottom = [a + b for a, b in zip(bottom, seconds, strict=True)]


def _wer(axes: Axes, decodes: Sequence[ScoredDecode]) -> None:
    several = len({decode.data for decode in decodes}) > 1
    for data, kind in dict.fromkeys((decode.data, decode.kind) for decode in decodes):
        rows = sorted(
            (d.iteration, d.wer, d.wer - d.low, d.high - d.wer)
            for d in decodes
            if (d.data, d.kind) == (data, kind) and d.iteration is not None
        )
        if rows:
            iterations, rates, below, above = zip(*rows, strict=True)
            label = (f"{data}: {kind}" if several else kind).encode("utf-8", "replace").decode()
            axes.errorbar(
                iterations,
                rates,
                [[max(0, e) for e in side] for side in (below, above)],
                fmt="o-",
                capsize=3,
                markersize=4,
                label=label,
            )


def charts(records: Records, decodes: Sequence[ScoredDecode]) -> Iterator[tuple[str, str, str]]:
    """Yield the title, a note and the SVG of each chart that has something to show."""
    aims = {kind.label: kind.maximises for kind in StepKind}
    pretraining, frames, likelihood, rest = (
        [r for r in records if aims.get(r["kind"], Maximises.CRITERION) is aim]
        for aim in (Maximises.FIT, Maximises.POSTERIOR, Maximises.LIKELIHOOD, Maximises.CRITERION)
    )
    signs_note = "Percent of the projection; the paper finds 5 to 15 best"
    plans: list[tuple[str, str, Callable[[Axes, Any], None], Any]] = [
        ("Pretraining", "Minus the squared error on a held-out tenth", _objective, pretraining),
        ("Frame training", "Log-posterior of the aligned state", _objective, frames),
        ("Log-likelihood", "Per frame, before each iteration's update", _objective, likelihood),
        ("Training objective", "Before each iteration's update", _objective, rest),
        ("Held-out objective", "Phone accuracy, for each model", _held_out, rest),
        ("Improvement", "Actual includes any new draw of perturbed speakers", _improvement, rest),
        ("Sign changes", signs_note, _sign_changes, rest),
        ("Shift and scale checks", "Worst dimension; should be under 0.01", _checks, rest),
        ("Word error rate", "Percent, with 95% bootstrap intervals", _wer, decodes),
        ("Time", "Seconds, by phase", _time, records),
    ]
    style: Any = {"svg.fonttype": "none", "font.size": 9, "text.parse_math": False}
    for title, note, draw, values in plans:
        with matplotlib.rc_context({**style, "svg.hashsalt": title}):
            figure = Figure((4.2, 2.9), layout="constrained")
            axes = figure.subplots()
            draw(axes, values)
            if not axes.has_data():
                continue
            axes.set_xlabel("iteration")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            axes.spines[["top", "right"]].set_visible(False)
            if axes.get_legend_handles_labels()[0]:
                axes.legend(frameon=False, ncols=1 if draw is _wer else 2, fontsize=8)
            text = io.StringIO()
            figure.savefig(
                text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
            )
        yield title, note, text.getvalue()[text.getvalue().index("<svg") :]
