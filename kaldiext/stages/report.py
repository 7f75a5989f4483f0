"""The report command, which writes one HTML page on how training and decoding went."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import Name, log
from kaldiext.io.text import write_text
from kaldiext.runtime.extras import require
from kaldiext.runtime.options import Options
from kaldiext.runtime.replacing import replacing


@dataclass(frozen=True, kw_only=True)
class ReportOptions(Options):
    output: Annotated[str, "the page; by default report.html in the first folder"] = ""


def _systems(folder: Path) -> list[Path]:
    """Return the systems' folders in `folder` or its exp/, in training order, or else `folder`."""
    files = [*folder.glob("*/metrics.jsonl"), *folder.glob("exp/*/metrics.jsonl")]
    if not files or (folder / "final.mdl").exists() or (folder / "metrics.jsonl").exists():
        return [folder]
    return [path.parent for path in sorted(files, key=lambda path: path.stat().st_mtime)]


def report(exp_dir: Name, *more_exp_dirs: Name, options: ReportOptions | None = None) -> Path:
    """Write one self-contained HTML page on how training and decoding went.

    A folder is one system, or a whole exp/, or the work folder of train.
    """
    require("matplotlib", "report", "report")
    from kaldiext.report.page import page

    folders = [Path(folder) for folder in (exp_dir, *more_exp_dirs)]
    target = Path((options or ReportOptions()).output or folders[0] / "report.html")
    systems = [system for folder in folders for system in _systems(folder)]
    inputs = (system / name for system in systems for name in ("metrics.jsonl", "final.mdl"))
    with replacing(inputs=inputs, label="report"):
        write_text(target, page(systems))
    log.info(f"Wrote {target}")
    return target
