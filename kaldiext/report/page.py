"""One self-contained HTML page, with a section for each experiment."""

import html
import json
from pathlib import Path
from typing import Any

from kaldiext.base import KaldiError
from kaldiext.report.charts import charts
from kaldiext.report.decodes import ScoredDecode, read_decodes
from kaldiext.report.layout import page_head
from kaldiext.training.checkpoints import read_metrics

_SCORE_HEAD = ["Decode", "Type", "Data", "Model", "WER (%)", "95% interval"]


def _score_row(d: ScoredDecode) -> list[Any]:
    return [d.name, d.kind, d.data, d.iteration, f"{d.wer:.2f}", f"{d.low:.2f} to {d.high:.2f}"]


def _table(head: list[str], rows: list[list[Any]], names: int = 1) -> str:
    """Return an HTML table whose first `names` columns are text, and the rest numbers."""

    def cell(value: Any) -> str:
        return html.escape(
            "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
        )

    lines = [
        "".join(f"<{tag}{' class=name' * (i < names)}>{cell(v)}</{tag}>" for i, v in enumerate(row))
        for tag, row in [("th", head), *(("td", row) for row in rows)]
    ]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _summary(decodes: dict[Path, list[ScoredDecode]]) -> str:
    """Return an HTML table of the WER of each system's last decoded model, by data and type."""
    rows: dict[tuple[str, Path, str], list[Any]] = {}
    for folder, own in decodes.items():
        for d in sorted(own, key=lambda d: -1 if d.iteration is None else d.iteration):
            rows[d.data, folder, d.kind] = [folder, *_score_row(d)]
    head = ["System", *_SCORE_HEAD]
    ordered = [rows[key] for key in sorted(rows, key=lambda key: key[0])]
    return f"<h2>WER by system</h2>{_table(head, ordered, 4)}" if rows else ""


def _section(folder: Path, decodes: list[ScoredDecode]) -> str:
    records = read_metrics(folder)
    if not records and not decodes:
        raise KaldiError(f"{folder}: it has no metrics.jsonl and no scored decode to report on")
    parts = [f"<h2>{html.escape(str(folder))}</h2>"]
    if (folder / "final.mdl").is_symlink():
        parts.append(f"<p>final.mdl is {html.escape(str((folder / 'final.mdl').readlink()))}.</p>")
    try:
        figures = (
            f"<figure><figcaption>{title}<small>{note}</small></figcaption>{svg}</figure>"
            for title, note, svg in charts(records, decodes)
        )
        parts.append(f'<div class="charts">{"".join(figures)}</div>')
        rows = [
            [
                r["iteration"],
                r["kind"],
                r["objective"],
                r["predicted"],
                r.get("held_out"),
                {True: "kept", False: "undone"}.get(r.get("kept", "")),
                sum(r["seconds"].values()),
            ]
            for r in records
        ]
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise KaldiError(
            f"{folder / 'metrics.jsonl'}: a record is damaged ({json.dumps(str(error))})"
        ) from None
    if rows:
        head = ["Iteration", "Updates", "Objective before", "Predicted change", "Held-out after"]
        parts.append(_table([*head, "Step", "Seconds"], rows))
    if decodes:
        parts.append(_table(_SCORE_HEAD, [_score_row(d) for d in decodes], 3))
    return "\n".join(parts)


def page(folders: list[Path]) -> str:
    """Return the whole HTML report on the experiments in `folders`."""
    decodes = {folder: read_decodes(folder) for folder in folders}
    sections = (_section(*each) for each in decodes.items())
    return "\n".join([page_head("kaldiext report"), _summary(decodes), *sections, "</html>\n"])
