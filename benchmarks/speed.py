"""Kaldi's discriminative stages and ours in turn, on the same files and the same cores."""

import re
import statistics
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import common
from benchmarks.common import FEATURE_SPACE, MODEL_SPACE, Cost, run, run_cold, show, table

STAGES = {
    "train_mmi": f"--boost 0.1 {MODEL_SPACE}",
    "train_mpe": MODEL_SPACE,
    "train_smbr": MODEL_SPACE,
    "train_mmi_fmmi": f"--boost 0.1 {FEATURE_SPACE}",
    "train_mmi_fmmi_indirect": f"--boost 0.1 {FEATURE_SPACE}",
}
TOLERANCE = 2e-3


def objectives(folder: str) -> list[float]:
    paths = sorted(Path(folder).glob("objf.*.log"), key=lambda path: int(path.suffixes[0][1:]))
    return [float(re.findall(r"objf was (-?[\d.]+(?:e-?\d+)?)", p.read_text())[0]) for p in paths]


def typical(command: str, folder: str = "", repeats: int = 3) -> Cost:
    """The run with the median wall time."""
    costs = [run_cold(command, folder) if folder else run(command) for _ in range(repeats)]
    return sorted(costs)[repeats // 2]


def compare(names: list[str]) -> Iterator[tuple[str, ...]]:
    for name in names:
        script = partial(run_cold, f"steps/{name}.sh {STAGES[name]}", f"kaldi/{name}")
        theirs = common.remembered(name, script)
        ours = typical(f"kaldiext {name} {STAGES[name]}", f"ours/{name}")
        gap = abs(np.subtract(objectives(f"ours/{name}"), objectives(f"kaldi/{name}"))).max()
        if gap > TOLERANCE:
            sys.exit(f"{name}: the objectives differ by {gap:.2g}")
        ratio = f"**{theirs.wall / ours.wall:.1f}**"
        yield f"`{name}`", show(theirs), show(ours), ratio, f"{gap:.0e}"


def stage_tables(names: list[str]) -> None:
    heads = "Stage", "Kaldi: wall, CPU, peak", "Ours", "Ratio", "Largest gap in objective"
    table(heads, compare(names))
    table(("Stage", "Seconds by phase"), ((f"`{n}`", common.phases(f"ours/{n}")) for n in names))


def transform() -> tuple[str, str]:
    folder = "ours/transform"
    run_cold(f"kaldiext train_mmi_fmmi --schedule fmmi {FEATURE_SPACE}", folder)
    features = (
        "ark,s,cs:apply-cmvn --utt2spk=ark:data/train/utt2spk scp:data/train/cmvn.scp "
        f"scp:data/train/feats.scp ark:- | splice-feats $(cat {folder}/splice_opts) ark:- ark:- | "
        f"transform-feats {folder}/final.mat ark:- ark:- |"
    )
    fmpe = f"{folder}/final.fmpe"
    theirs = run(
        f'gmm-gselect --n=2 {fmpe} "{features}" ark:gselect.ark\n'
        f'fmpe-apply-transform {fmpe} "{features}" ark:gselect.ark ark:features.ark'
    )
    stage = f"kaldiext make_fmmi_feats --num-threads 1 ours/data data/train {folder} ours/log"
    ours = typical(f"rm -rf ours/data; {stage}", "ours/features")
    return (
        "Features from the raw input, against `gmm-gselect` + `fmpe-apply-transform`, one thread",
        f"{ours.cpu:.1f} s against {theirs.cpu:.1f} s of CPU: {theirs.cpu / ours.cpu:.1f} times",
    )


def ratios() -> Iterator[tuple[str, str]]:
    exact, frame = (
        typical(f"kaldiext train_mpe --accuracy {name} {MODEL_SPACE}", "ours/accuracy").wall
        for name in ("phone", "phone-frame")
    )
    yield "`train_mpe --accuracy phone` over `phone-frame`", f"{exact / frame:.2f} times the time"
    for name, repeats in (("train_mpe", 3), ("train_mmi_fmmi_indirect", 1)):
        one, two = (
            typical(f"kaldiext {name} --num-threads {n} {STAGES[name]}", "ours/n", repeats).wall
            for n in (1, 2)
        )
        yield f"`{name}`, two threads over one", f"{one / two:.2f} times the speed"
    Path("one.txt").write_text("a [ 1 ]\n")
    start = typical("kaldiext copy-feats ark:one.txt ark:/dev/null", repeats=9)
    yield "A tool, from start to exit", f"{start.wall:.2f} s"
    cost = run_cold(f"kaldiext train_fmpe --schedule fmfmfmfmfm {FEATURE_SPACE}", "ours/train_fmpe")
    seconds = [
        sum(value for name, value in record["seconds"].items() if name not in ("load", "setup"))
        for record in common.metrics("ours/train_fmpe")
        if record["kind"] == "features"
    ]
    yield "Plain `train_fmpe`: wall, CPU, peak", show(cost)
    yield (
        "Its feature iterations",
        f"median {statistics.median(seconds):.1f} s, longest {max(seconds):.1f} s",
    )


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=[*STAGES, "transform", "ratios"])
    arguments = parser.parse_args()
    chosen = arguments.only or [*STAGES, "transform", "ratios"]
    common.enter(arguments.experiment, arguments.work)
    common.use_kaldi()
    common.KALDI_COSTS.unlink(missing_ok=True)
    if names := [name for name in STAGES if name in chosen]:
        stage_tables(names)
    if "transform" in chosen:
        table(("Measure", "Result"), [transform()])
    if "ratios" in chosen:
        table(("Measure", "Result"), ratios())


if __name__ == "__main__":
    main()
