"""One HTML page on how training went."""

import html
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from kaldiext.base import KaldiError, Name, log
from kaldiext.experiment.scores import model_checksum
from kaldiext.extras import require
from kaldiext.io.text import read_lists, to_int, write_text
from kaldiext.lattice.wer import bootstrap
from kaldiext.options import Options
from kaldiext.training.checkpoints import read_metrics

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1d2430; max-width: 1180px;
  margin: 2em auto; padding: 0 1em }
h2 { border-bottom: 1px solid #ccd; margin-top: 2em; overflow-wrap: anywhere }
.charts { display: grid; grid-template-columns: repeat(auto-fill, minmax(350px, 1fr)); gap: 1em }
figure { margin: 0 } figcaption { font-weight: 600 } figcaption small { display: block;
  font-weight: 400; color: #556 }
svg { width: 100%; height: auto }
table { border-collapse: collapse; margin: 1em 0 } th, td { padding: .2em .8em;
  text-align: right; border-bottom: 1px solid #e3e5ea }
th:first-child, td:first-child { text-align: left }
"""


@dataclass(frozen=True, kw_only=True)
class ReportOptions(Options):
    output: Annotated[str, "the page; by default report.html in the first folder"] = ""


@dataclass(frozen=True)
class Decode:
    name: str
    data: str
    iteration: int | None
    wer: float
    low: float
    high: float


def _decodes(folder: Path) -> list[Decode]:
    """The scored decoding folders inside an experiment."""
    found = []
    for path in sorted(folder.glob("*/scoring/per_utt")):
        decode = path.parent.parent
        rows = [[to_int(text, path) for text in row] for row in read_lists(path).values()]
        if not rows or {len(row) for row in rows} != {2}:
            raise KaldiError(f"{path}: expected a key, its errors and its words on each line")
        errors, words = np.array(rows).T
        origin = (
            read_lists(decode / "scoring/origin") if (decode / "scoring/origin").exists() else {}
        )
        iteration = re.fullmatch(r"([0-9]+)\.mdl", "".join(origin.get("model", [])))
        name, model = decode.name, folder / "".join(origin.get("model", []))
        if "checksum" in origin and origin["checksum"] != [model_checksum(model)]:
            name, iteration = f"{name} (of a model that has since been replaced)", None
        data = " ".join(origin.get("data", [decode.name]))
        wer = 100 * errors.sum() / max(words.sum(), 1)
        found.append(
            Decode(
                name,
                data,
                int(iteration[1]) if iteration else None,
                wer,
                *bootstrap(errors, words),
            )
        )
    return found


def _table(head: list[str], rows: list[list[Any]]) -> str:
    def cell(value: Any) -> str:
        return html.escape(
            "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
        )

    lines = [
        "".join(f"<{tag}>{cell(value)}</{tag}>" for value in row)
        for tag, row in [("th", head), *(("td", row) for row in rows)]
    ]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _section(folder: Path) -> str:
    from kaldiext.stages.charts import charts

    records, decodes = read_metrics(folder), _decodes(folder)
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
        parts.append(
            _table(
                [
                    "Iteration",
                    "Updates",
                    "Objective before",
                    "Predicted change",
                    "Held-out after",
                    "Step",
                    "Seconds",
                ],
                rows,
            )
        )
    if decodes:
        scores = [
            [d.name, d.data, d.iteration, f"{d.wer:.2f}", f"{d.low:.2f} to {d.high:.2f}"]
            for d in decodes
        ]
        parts.append(_table(["Decode", "Data", "Model", "WER (%)", "95% interval"], scores))
    return "\n".join(parts)


def report(exp_dir: Name, *more_exp_dirs: Name, options: ReportOptions | None = None) -> Path:
    """Write one self-contained HTML page on how training and decoding went."""
    require("matplotlib", "report", "report")
    folders = [Path(folder) for folder in (exp_dir, *more_exp_dirs)]
    target = Path((options or ReportOptions()).output or folders[0] / "report.html")
    head = (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8"><meta name="viewport" '
        f'content="width=device-width"><title>kaldiext report</title><style>{_STYLE}</style>'
    )
    write_text(
        target, "\n".join([head, "<h1>kaldiext report</h1>", *map(_section, folders), "</html>\n"])
    )
    log.info(f"Wrote {target}")
    return target
