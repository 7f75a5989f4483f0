"""Running and timing whole processes in a scratch copy of an experiment, and printing tables."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

ALI = "data/train data/lang exp/tri2_ali"
MODEL_SPACE = f"{ALI} exp/tri2_denlats"
FEATURE_SPACE = f"{ALI} exp/dubm exp/tri2_denlats"
KALDI_COSTS = Path("kaldi-costs.json")


class Cost(NamedTuple):
    wall: float
    cpu: float
    peak: float  #: GB, of the largest process.


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("experiment", type=Path, help="has data/ and exp/, laid out as egs/demo")
    result.add_argument("work", type=Path, help="a scratch folder")
    return result


def enter(experiment: Path, work: Path) -> None:
    """Work in a copy, because Kaldi's scripts write into the data folders."""
    for name in ("data", "exp"):
        if not (work / name).exists():
            shutil.copytree(experiment / name, work / name, copy_function=shutil.copyfile)
    for folder, _, _ in os.walk(work):
        os.chmod(folder, 0o755)
    work_in(work)


def work_in(work: Path) -> None:
    work.mkdir(parents=True, exist_ok=True)
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    os.chdir(work)


def use_kaldi() -> None:
    if "KALDI_ROOT" not in os.environ:
        sys.exit("set KALDI_ROOT to a compiled Kaldi")
    root = Path(os.environ["KALDI_ROOT"])
    for name in ("steps", "utils"):
        if not Path(name).exists():
            Path(name).symlink_to(root / "egs/wsj/s5" / name)
    folders = [*root.glob("src/*bin"), root / "tools/openfst/bin", Path("utils").absolute()]
    os.environ["PATH"] = os.pathsep.join([*map(str, folders), os.environ["PATH"]])
    os.environ |= {"LC_ALL": "C", "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def run(command: str) -> Cost:
    """Run a line of bash to its end. Its output goes to benchmark.log."""
    with Path("benchmark.log").open("a") as log:
        print(f"# {command}", file=log, flush=True)
        start = time.perf_counter()
        child = subprocess.Popen(["bash", "-eo", "pipefail", "-c", command], stdout=log, stderr=log)
        _, child.returncode, usage = os.wait4(child.pid, 0)
        wall = time.perf_counter() - start
    if child.returncode:
        sys.exit(f"failed: {command}\nSee {Path('benchmark.log').absolute()}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 2**30
    return Cost(wall, usage.ru_utime + usage.ru_stime, peak)


def run_cold(command: str, folder: str) -> Cost:
    """Run a stage into a folder that no earlier run has left anything in."""
    shutil.rmtree(folder, ignore_errors=True)
    return run(f"{command} {folder}")


def remembered(name: str, measure: Callable[[], Cost]) -> Cost:
    """A run of Kaldi's, unless KALDI_COSTS has it already."""
    costs = json.loads(KALDI_COSTS.read_text()) if KALDI_COSTS.exists() else {}
    if name not in costs:
        costs[name] = measure()
        KALDI_COSTS.write_text(json.dumps(costs))
    return Cost(*costs[name])


def show(cost: Cost) -> str:
    return f"{cost.wall:.1f} s, {cost.cpu:.1f} s, {cost.peak:.2f} GB"


def fastest(function: Callable[[], object], repeats: int = 5) -> float:
    def once() -> float:
        start = time.perf_counter()
        function()
        return time.perf_counter() - start

    return min(once() for _ in range(repeats))


def metrics(folder: str) -> list[dict[str, Any]]:
    return [json.loads(line) for line in Path(folder, "metrics.jsonl").read_text().splitlines()]


def best_wer(decode: str) -> str:
    return Path(decode, "scoring/best_wer").read_text().split()[1]


def phases(folder: str) -> str:
    totals: Counter[str] = Counter()
    for record in metrics(folder):
        totals.update(record["seconds"])
    return ", ".join(f"{name} {seconds:.1f}" for name, seconds in totals.most_common())


def table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Markdown, a row at a time."""
    print(f"\n| {' | '.join(heads)} |\n|{'---|' * len(heads)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
