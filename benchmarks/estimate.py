"""A model of time, memory and disk. It is fitted on the corpus, checked on ten times as much, and
then applied to 2,300 hours. The caches are on disk, as those of a cluster's jobs are.
"""

import contextlib
import shutil
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import NamedTuple

import kaldiext
from benchmarks import common, scale

STAGES = {
    "Model": ("train_mpe --num-iters 1", ""),
    "Features": ("train_mmi_fmmi_indirect --schedule fmmi", "exp/dubm"),
}
HOURS, JOBS, GAUSSIANS = 2300, 100, 850_000
THREADS = 2


class Needs(NamedTuple):
    load: float  #: Seconds.
    passes: float
    rest: float  #: Seconds that do not grow with the data: starting, updating and writing.
    peak: float  #: GB.
    disk: float

    def times(self, factor: float) -> "Needs":
        """The model."""
        grown = {name: factor * getattr(self, name) for name in ("load", "passes", "disk")}
        return self._replace(**grown)

    def __str__(self) -> str:
        return f"{sum(self[:3]):.1f} s, {self.peak:.2f} GB, {self.disk:.2f} GB"


def gigabytes(folder: Path) -> float:
    with contextlib.suppress(FileNotFoundError):
        return sum(path.stat().st_size for path in folder.rglob("*")) / 2**30
    return 0


def measure(stage: str, ubm: str, data: str, ali: str, lats: str) -> Needs:
    options = f"--max-memory 0 --num-threads {THREADS}"
    line, disk = f"kaldiext {stage} {options} {data} data/lang {ali} {ubm} {lats} big/out", 0.0
    shutil.rmtree("big/out", ignore_errors=True)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(common.run, line)
        while wait([running], 0.2).not_done:
            disk = max(disk, gigabytes(Path("big/out/.work")))
    cost, seconds = running.result(), common.metrics("big/out")[0]["seconds"]
    passes = sum(seconds.get(name, 0) for name in ("statistics", "gradient", "projection"))
    return Needs(seconds["load"], passes, cost.wall - seconds["load"] - passes, cost.peak, disk)


def checks(fitted: dict[str, list[Needs]], sizes: list[int]) -> Iterator[tuple[object, ...]]:
    models = ("exp/tri2_ali", "big/ali"), ("big/split_once", "big/split")
    for name, stage in STAGES.items():
        for size, (once, repeated) in zip(sizes, models, strict=True):
            small = measure(*stage, "data/train", once, "exp/tri2_denlats")
            large = measure(*stage, "big/data", repeated, "big/denlats")
            fitted.setdefault(name, []).append(small)
            yield name, f"{size:,}", small, small.times(scale.COPIES), large


def estimates(
    fitted: dict[str, list[Needs]], sizes: list[int], hours: float
) -> Iterator[tuple[str, ...]]:
    """The larger model has as many Gaussians in a pdf as the one to estimate, so a frame costs the
    same. Memory is linear in the Gaussians, and what the launcher does is in proportion to them."""
    for name, (few, many) in fitted.items():
        job = many.times(HOURS / JOBS / hours)
        peak = many.peak + (many.peak - few.peak) * (GAUSSIANS - sizes[1]) / (sizes[1] - sizes[0])
        seconds = job.load, job.passes, many.rest * GAUSSIANS / sizes[1]
        yield name, *(f"{s:.0f} s" for s in seconds), f"{peak:.1f} GB", f"{JOBS * job.disk:.0f} GB"


def main() -> None:
    arguments = common.parser(__doc__).parse_args()
    common.enter(arguments.experiment, arguments.work)
    scale.prepare()
    shutil.copytree("exp/tri2_ali", "big/split_once", dirs_exist_ok=True)
    shutil.copyfile("big/split/final.mdl", "big/split_once/final.mdl")
    models = (kaldiext.AcousticModel.read(f"big/{name}/final.mdl") for name in ("ali", "split"))
    sizes = [model.gmm.num_gaussians for model in models]
    hours = sum(len(x) for _, x in kaldiext.read_table("scp:data/train/feats.scp")) / 360_000
    fitted: dict[str, list[Needs]] = {}
    heads = "Iteration", "Gaussians", "Once: wall, peak, disk", "Ten times: predicted", "Measured"
    common.table(heads, checks(fitted, sizes))
    job = "A job's loading", "Its passes", "The launcher", "A job's memory", "All jobs' disk"
    common.table(("Iteration", *job), estimates(fitted, sizes, hours))


if __name__ == "__main__":
    main()
