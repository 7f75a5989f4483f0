"""Time for a frame and peak memory, with ten times the speech and with 150,000 Gaussians."""

import re
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import kaldiext
from benchmarks import common
from kaldiext.io.text import job_files, read_lists, write_lists
from kaldiext.io.values import KindName
from kaldiext.models.acoustic import diagonal
from kaldiext.models.clustering import split_gaussians

COPIES = 10


def repeat(copies: int) -> None:
    """The training set again and again under new keys and speakers, in big/."""
    Path("big/data").mkdir(parents=True)
    for name in ("feats.scp", "cmvn.scp", "text", "utt2spk", "spk2utt"):
        rows, renamed = read_lists(Path("data/train", name)), "2" in name
        write_lists(
            Path("big/data", name),
            {
                f"c{n}-{key}": [f"c{n}-{word}" if renamed else word for word in words]
                for n in range(copies)
                for key, words in rows.items()
            },
        )
    tables: list[tuple[str, str, KindName]] = [
        ("ali", "ali", "alignment"),
        ("denlats", "lat", "lattice"),
    ]
    for name, stem, kind in tables:
        source, target = Path(f"exp/tri2_{name}"), Path("big", name)
        shutil.copytree(source, target, ignore=shutil.ignore_patterns("*.gz"))
        paths = job_files(source, stem + ".{}.gz")
        for index, path in enumerate(paths):
            values = list(kaldiext.read_table(path, kind))
            for n in range(copies):
                with kaldiext.TableWriter(
                    target / f"{stem}.{n * len(paths) + index + 1}.gz", kind
                ) as out:
                    out.write_all((f"c{n}-{key}", value) for key, value in values)
        (target / "num_jobs").write_text(f"{copies * len(paths)}\n")


def split(total: int) -> None:
    shutil.copytree("big/ali", "big/split")
    model = kaldiext.AcousticModel.read("big/ali/final.mdl")
    sizes = np.diff(model.gmm.offsets.astype(np.int64) * total // model.gmm.num_gaussians)
    gmm = split_gaussians(diagonal(model.gmm), sizes.astype(np.int32))
    kaldiext.AcousticModel(model.transitions, gmm).write("big/split/final.mdl")


def prepare() -> None:
    if not Path("big/split").exists():
        shutil.rmtree("big", ignore_errors=True)
        repeat(COPIES)
        split(150_000)


def rows(copies: int, memory: str, only: str) -> Iterator[tuple[str, ...]]:
    network = "train_nn_fmmi --init random --hidden-dim 64 --schedule f --frame-smoothing 0"
    stages = {
        "train_mpe --num-iters 2": "",
        "train_mmi_fmmi_indirect --schedule fmmi": "exp/dubm",
        "train_dsat --criterion ml --ml-iters 1": "",
        f"{network} --perturb 0 --held-out 0": "unused",
    }
    ml = {"train_mono --nj 2": "{}_short data/lang"} | dict.fromkeys(
        ("train_deltas", "train_lda_mllt", "train_sat"), "2000 12000 {} data/lang {}"
    )
    lines = ml | {stage: "{} data/lang {} " + ubm + " {}" for stage, ubm in stages.items()}
    inputs = {
        "as it is": ("data/train", "exp/tri2_ali", "exp/tri2_denlats", 1),
        f"{copies} times": ("big/data", "big/ali", "big/denlats", copies),
        f"{copies} times, 150,000 Gaussians": ("big/data", "big/split", "big/denlats", copies),
    }
    for stage, arguments in (item for item in lines.items() if re.search(only, item[0])):
        times = []
        for name, (data, ali, lats, size) in list(inputs.items())[
            : 3 if re.match("train_m[pm]", stage) else 2
        ]:
            command = f"kaldiext {stage} --max-memory {memory} {arguments.format(data, ali, lats)}"
            cost = common.run_cold(command, "big/out")
            times.append(cost.wall / size)
            yield (
                f"`{stage}`",
                name,
                f"{cost.wall:.1f} s",
                f"{times[-1] / times[0]:.2f}",
                f"{cost.peak:.2f} GB",
            )


def segments() -> Iterator[tuple[object, ...]]:
    """Row ranges of 1,000 frames, which together make one compressed recording."""
    for count in (500, 5000):
        x = np.random.default_rng(0).standard_normal((1000 * count, 13), np.float32)
        with kaldiext.TableWriter("ark,scp:big/tape.ark,big/tape.scp", compress=True) as writer:
            writer["tape"] = x
        (name,) = read_lists("big/tape.scp")["tape"]
        ranges = {f"s{row}": [f"{name}[{row}:{row + 999}]"] for row in range(0, len(x), 1000)}
        write_lists("big/segments.scp", ranges)
        yield (
            count,
            f"{common.fastest(lambda: list(kaldiext.read_table('scp:big/segments.scp'))):.3f}",
        )


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--max-memory", default="1G")
    parser.add_argument("--only", default="", help="run the stages whose line matches this pattern")
    arguments, copies = parser.parse_args(), COPIES
    common.enter(arguments.experiment, arguments.work)
    prepare()
    for data, count in (("data/train", 500), ("big/data", 500 * copies)):
        common.run(f"kaldiext subset_data_dir --shortest {data} {count} {data}_short")
    heads = "Stage", "Corpus", "Wall", "Time a frame, relative", "Peak"
    common.table(heads, rows(copies, arguments.max_memory, arguments.only))
    common.table(("Segments", "Seconds"), segments())


if __name__ == "__main__":
    main()
