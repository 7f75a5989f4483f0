"""One HTML page on how training went."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import Name, log
from kaldiext.io.text import write_text
from kaldiext.runtime.extras import require
from kaldiext.runtime.options import Options


@dataclass(frozen=True, kw_only=True)
class ReportOptions(Options):
    output: Annotated[str, "the page; by default report.html in the first folder"] = ""


def report(exp_dir: Name, *more_exp_dirs: Name, options: ReportOptions | None = None) -> Path:
    """Write one self-contained HTML page on how training and decoding went."""
    require("matplotlib", "report", "report")
    from kaldiext.report.page import page

    folders = [Path(folder) for folder in (exp_dir, *more_exp_dirs)]
    target = Path((options or ReportOptions()).output or folders[0] / "report.html")
    write_text(target, page(folders))
    log.info(f"Wrote {target}")
    return target
