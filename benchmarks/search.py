"""Kaldi's search and ours in turn, at equal beams and with two jobs."""

import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import kaldiext
from benchmarks import common
from benchmarks.common import Cost, run, run_cold, show, table
from benchmarks.speed import objectives
from kaldiext.io.text import read_lists, write_lists
from kaldiext.system.lang import Lang

SIDES = {"kaldi": "", "ours": "kaldiext "}
TRAIN = "data/train data/lang"


def timed(line: str, folder: str, pairs: int = 1) -> tuple[str, ...]:
    """Kaldi's script on its inputs, and ours on ours: {} in the line and the folder is the side.

    Of several pairs of runs, the one with the median ratio is shown.
    """

    def once(side: str) -> Cost:
        shutil.rmtree("data/lang_test/tmp", ignore_errors=True)  # Kaldi keeps LG there.
        return run_cold(SIDES[side] + line.format(side), folder.format(side))

    runs = [(once("kaldi"), once("ours")) for _ in range(pairs)]
    theirs, ours = sorted(runs, key=lambda pair: pair[0].wall / pair[1].wall)[pairs // 2]
    name = Path(line.split()[0]).stem
    return f"`{name}`", show(theirs), show(ours), f"**{theirs.wall / ours.wall:.1f}**"


def stages(denlat_options: str) -> Iterator[tuple[str, ...]]:
    yield timed("utils/mkgraph.sh data/lang_test exp/tri2", "{}/graph", pairs=3)
    yield timed(f"steps/align_si.sh --nj 2 {TRAIN} exp/tri2", "{}/ali", pairs=3)
    yield timed("steps/decode.sh --nj 2 --skip-scoring true {}/graph data/dev", "exp/tri2/{}")
    yield timed(f"steps/make_denlats.sh --nj 2 {denlat_options} {TRAIN} {{}}/ali", "{}/denlats")


def wer(data: str, folder: str) -> str:
    options = kaldiext.DecodeOptions(stage=1)
    return f"{kaldiext.decode('ours/graph', data, folder, options).wer:.2f}"


def overall(tool: str, folder: str, *more: str) -> str:
    """The figure in the tool's closing line."""
    command = ["kaldiext", tool, f"ark:cat {folder}/lat.*.gz |", *more]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return f"{float(re.findall(r'Overall [^0-9]+([0-9.]+)', log)[0]):.2f}"


def oracle(data: str, folder: str) -> str:
    with kaldiext.TableWriter("ark:references", "alignment") as writer:
        writer.write_all(Lang(Path("data/lang")).transcripts(Path(data)))
    return overall("lattice-oracle", folder, "ark:references", "ark:/dev/null")


def same_pdfs() -> str:
    """An utterance that only Kaldi aligns counts against us."""
    pdfs = kaldiext.AcousticModel.read("exp/tri2/final.mdl").transitions.pdfs
    theirs, ours = (kaldiext.Table(f"ark:cat {side}/ali/ali.*.gz |", "alignment") for side in SIDES)
    same = sum(int(np.sum(pdfs[theirs[key]] == pdfs[ours[key]])) for key in theirs if key in ours)
    return f"{100 * same / sum(map(len, theirs.values())):.3f}%"


def crossed() -> tuple[str, ...]:
    """Each decoder with its own graph and then with the other's, on every tenth dev utterance."""
    keys = list(read_lists("data/dev/text"))[::10]
    write_lists("tenth", {key: [] for key in keys})
    run("utils/subset_data_dir.sh --utt-list tenth data/dev data/tenth")
    figures = []
    for (side, prefix), other in zip(SIDES.items(), reversed(SIDES), strict=True):
        line = f"{prefix}steps/decode.sh --nj 2 --skip-scoring true {other}/graph data/tenth"
        run_cold(line, f"exp/tri2/{side}_crossed")
        figures.append(
            ", ".join(wer("data/tenth", f"exp/tri2/{side}{end}") for end in ("", "_crossed"))
        )
    return "WER on a tenth of dev: own graph, the other's", *figures


def results() -> Iterator[tuple[str, ...]]:
    yield "WER", *(wer("data/dev", f"exp/tri2/{side}") for side in SIDES)
    for name, data, folder in (
        ("Dev", "dev", "exp/tri2/{}"),
        ("Denominator", "train", "{}/denlats"),
    ):
        folders = [folder.format(side) for side in SIDES]
        yield f"{name} lattices: oracle WER", *(oracle(f"data/{data}", each) for each in folders)
        yield f"{name} lattices: depth", *(overall("lattice-depth", each) for each in folders)
    yield "Aligned frames with Kaldi's pdf", "", same_pdfs()
    yield crossed()
    for side in SIDES:
        run_cold(
            f"steps/train_mpe.sh --num-iters 1 {TRAIN} {side}/ali {side}/denlats", f"{side}/mpe"
        )
    name = "First objective of Kaldi's `train_mpe.sh` on each side's folders"
    yield name, *(f"{objectives(f'{side}/mpe')[0]:.4f}" for side in SIDES)


def alone(denlat_options: str) -> Iterator[tuple[str, ...]]:
    """From exp/tri2 to a decoded fMPE system, with nothing but kaldiext on PATH."""
    for line, folder in (
        (f"align_si --nj 2 {TRAIN} exp/tri2", "alone/ali"),
        (f"make_denlats --nj 2 {denlat_options} {TRAIN} alone/ali", "alone/denlats"),
        (
            f"train_fmpe --schedule fmfmfmfmfm {TRAIN} alone/ali exp/dubm alone/denlats",
            "alone/fmpe",
        ),
        ("mkgraph data/lang_test alone/fmpe", "alone/graph"),
        ("decode --nj 2 alone/graph data/dev", "alone/fmpe/decode"),
    ):
        cost = run_cold(f"PATH={Path(sys.executable).parent} kaldiext {line}", folder)
        yield f"`{line.split()[0]}`", show(cost)
    yield "WER", common.best_wer(folder)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--denlat-options", default="", help="for both sides' make_denlats")
    parser.add_argument("--alone", action="store_true", help="run the recipe without Kaldi instead")
    arguments = parser.parse_args()
    common.enter(arguments.experiment, arguments.work)
    if arguments.alone:
        return table(("Stage", "Wall, CPU, peak"), alone(arguments.denlat_options))
    common.use_kaldi()
    table(("Stage", "Kaldi: wall, CPU, peak", "Ours", "Ratio"), stages(arguments.denlat_options))
    table(("Measure", "Kaldi", "Ours"), results())


if __name__ == "__main__":
    main()
