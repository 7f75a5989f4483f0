"""Every stage from audio to a decoded fMMI system, by Kaldi's scripts and by ours in turn.

Each side runs two jobs, on its own files.
"""

import argparse
import shlex
import shutil
import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import kaldiext
from benchmarks import common
from benchmarks.common import run, show, table

SIDES = {"kaldi": "", "ours": "kaldiext "}
TRAIN = "data/train data/lang"
SAT = "`train_sat`", "`align_fmllr` of tri3"  # The fMMI system does not need these.


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    layout = "has data/train and data/dev with audio, data/local/dict and conf/mfcc.conf"
    result.add_argument("corpus", type=Path, help=layout)
    result.add_argument("experiment", type=Path, help="of that corpus, laid out as egs/demo")
    result.add_argument("work", type=Path, help="a scratch folder")
    result.add_argument("--sizes", default="2000 12000", help="leaves and Gaussians")
    result.add_argument("--subset", default="--shortest 500", help="what the monophones train on")
    result.add_argument("--unknown", default="<UNK>", help="the lexicon's unknown word")
    return result


def lda_mllt(arguments: argparse.Namespace) -> str:
    return f"train_lda_mllt.sh --splice-opts '--left-context=3 --right-context=3' {arguments.sizes}"


def lines(arguments: argparse.Namespace) -> dict[str, str]:
    """By name. The rows of the table are those whose names have backquotes."""
    *how, count = arguments.subset.split()
    unknown, sizes = shlex.quote(arguments.unknown), arguments.sizes

    def align(system: str, script: str = "align_si") -> dict[str, str]:
        line = f"steps/{script}.sh --nj 2 {TRAIN} exp/{system} exp/{system}_ali"
        return {f"`{script}` of {system}": line}

    return {
        "`prepare_lang`": f"utils/prepare_lang.sh data/local/dict {unknown} data/tmp data/lang",
        "`make_mfcc`": "steps/make_mfcc.sh --nj 2 data/train",
        "`compute_cmvn_stats`": "steps/compute_cmvn_stats.sh data/train",
        "dev's features": "steps/make_mfcc.sh --nj 2 data/dev",
        "dev's statistics": "steps/compute_cmvn_stats.sh data/dev",
        "subset": f"utils/subset_data_dir.sh {' '.join(how)} data/train {count} data/short",
        "`train_mono`": "steps/train_mono.sh --nj 2 data/short data/lang exp/mono",
        **align("mono"),
        "`train_deltas`": f"steps/train_deltas.sh {sizes} {TRAIN} exp/mono_ali exp/tri1",
        **align("tri1"),
        "`train_lda_mllt`": f"steps/{lda_mllt(arguments)} {TRAIN} exp/tri1_ali exp/tri2",
        **align("tri2"),
        "`train_sat`": f"steps/train_sat.sh {sizes} {TRAIN} exp/tri2_ali exp/tri3",
        **align("tri3", "align_fmllr"),
    }


def fmmi_lines() -> dict[str, str]:
    aligned = f"{TRAIN} exp/tri2_ali"
    lines = {
        "make_denlats": f"--nj 2 {aligned} exp/tri2_denlats",
        "train_diag_ubm": f"--nj 2 --silence-weight 0.5 400 {aligned} exp/dubm",
        "train_mmi_fmmi": f"--boost 0.1 {common.FEATURE_SPACE} exp/fmmi",
        "mkgraph": "data/lang_test exp/tri2 exp/tri2/graph",
        "decode_fmmi": "--nj 2 --skip-scoring true exp/tri2/graph data/dev exp/fmmi/decode",
    }
    return {
        f"`{name}`": f"{'utils' if name == 'mkgraph' else 'steps'}/{name}.sh {arguments}"
        for name, arguments in lines.items()
    }


def set_up(corpus: Path, experiment: Path, side: str) -> None:
    shutil.rmtree(side, ignore_errors=True)
    for name in ("data", "conf"):
        shutil.copytree(corpus / name, Path(side, name))
    lang = Path("data/lang_test")
    shutil.copytree(experiment / lang, side / lang, copy_function=shutil.copyfile)
    (side / lang).chmod(0o755)
    for name in ("steps", "utils"):
        Path(side, name).symlink_to(Path(name).resolve())
    Path(side, "path.sh").touch()


def stages(recipe: dict[str, str]) -> Iterator[tuple[str, ...]]:
    walls = {}
    for name, line in recipe.items():
        if "train_diag_ubm" in name and not shutil.which("init-ubm"):
            # conda-forge's Kaldi lacks that program. Both sides use our stage, and it is not timed.
            for side in SIDES:
                run(f"cd {side}; kaldiext {line}")
            continue
        theirs = common.remembered(name, partial(run, f"cd kaldi; {line}"))
        ours = run(f"cd ours; kaldiext {line}")
        walls[name] = theirs.wall, ours.wall
        if "`" in name:
            yield name, show(theirs), show(ours), f"**{theirs.wall / ours.wall:.1f}**"
    for title, left_out in (("Audio to a decoded fMMI system", SAT), ("With SAT too", ())):
        totals = np.sum([walls[name] for name in walls if name not in left_out], axis=0)
        yield title, *(f"{each:.1f} s" for each in totals), f"**{totals[0] / totals[1]:.1f}**"


def as_jobs(recipe: dict[str, str], cmd: str) -> Iterator[tuple[str, ...]]:
    """Our side alone, with each stage's work sent out by a launcher."""
    for name, line in recipe.items():
        script, rest = line.split(" ", 1)
        sends = script.startswith("steps/") and "cmvn" not in script
        cost = run(f"cd jobs; kaldiext {script} {f'--cmd {shlex.quote(cmd)}' * sends} {rest}")
        if sends and "`" in name:
            yield name, f"{cost.wall:.0f} s"
    yield "fMMI: WER", fmmi_wer("jobs")


def decoded(
    system: str, data: str = "data/dev", lang: str = "data/lang", how: str = "decode"
) -> str:
    """The WER, by our search. The graph is built if the system has none for that lang folder."""
    graph, folder = (
        f"{system}/graph_{Path(lang).name}",
        f"{system}/{Path(data).name}_{Path(lang).name}",
    )
    if not Path(folder, "scoring/best_wer").exists():
        if not Path(graph, "HCLG.fst").exists():
            run(f"kaldiext mkgraph {lang} {system} {graph}")
        run(f"kaldiext {how} --nj 2 {graph} {data} {folder}")
    return common.best_wer(folder)


def largest_difference(kind: str) -> str:
    """Between the two sides' features of dev without dither, and then their largest value."""
    line = f"compute-{kind}-feats --dither=0 --config=ours/conf/mfcc.conf scp:ours/data/dev/wav.scp"
    for side, prefix in SIDES.items():
        run(f"{prefix}{line} ark:{side}.ark")
    theirs, ours = (np.concatenate([*kaldiext.Table(f"ark:{s}.ark").values()]) for s in SIDES)
    error = np.abs(theirs - ours)
    return f"mean {error.mean():.1e}, largest {error.max():.1e}, in {abs(theirs).max():.0f}"


def passes(line: str) -> str:
    done = subprocess.run(["bash", "-c", line], capture_output=True, check=False)
    return "no" if done.returncode else "yes"


def equivalent(first: str, second: str) -> str:
    """Whether two FSTs have the same paths, with the same labels and costs on every arc."""

    def plain(fst: str, how: str, target: str) -> str:
        encode = f"fstmap --map_type=quantize {fst} | fstencode {how} - codes > encoded"
        return f"{encode} && fstdeterminize encoded {target}"

    steps = (
        plain(first, "--encode_labels --encode_weights", "a"),
        plain(second, "--encode_reuse", "b"),
    )
    return passes(" && ".join([*steps, "fstequivalent a b"]))


def fmmi_wer(side: str) -> str:
    """Of the lattices that the side made."""
    run(f"cd {side}; kaldiext decode_fmmi --stage 3 exp/tri2/graph data/dev exp/fmmi/decode")
    return common.best_wer(f"{side}/exp/fmmi/decode")


def results(grammar: Path) -> Iterator[tuple[str, ...]]:
    yield (
        "`validate_lang.pl` passes",
        *(passes(f"cd {s}; utils/validate_lang.pl data/lang") for s in SIDES),
    )
    for name in ("L.fst", "L_disambig.fst"):
        yield f"{name} is equivalent", "", equivalent(*(f"{s}/data/lang/{name}" for s in SIDES))
    for kind in ("mfcc", "plp", "fbank"):
        yield f"Difference in {kind}", "", largest_difference(kind)
    for side in SIDES:
        shutil.copyfile(grammar, f"{side}/data/lang/G.fst")
    for system, how in (("tri2", "decode"), ("tri3", "decode_fmllr")):
        models = (kaldiext.AcousticModel.read(f"{s}/exp/{system}/final.mdl").gmm for s in SIDES)
        yield f"{system}: pdfs, Gaussians", *(f"{m.num_pdfs}, {m.num_gaussians}" for m in models)
        wers = (decoded(f"{s}/exp/{system}", f"{s}/data/dev", f"{s}/data/lang", how) for s in SIDES)
        yield f"{system}: WER", *wers
    yield "fMMI: WER", *map(fmmi_wer, SIDES)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--reuse", action="store_true", help="keep what Kaldi has run already")
    options.add_argument("--cmd", help="run only our side, through this launcher")
    arguments = options.parse_args()
    corpus, experiment = arguments.corpus.resolve(), arguments.experiment.resolve()
    common.enter(experiment, arguments.work)
    common.use_kaldi()
    recipe = lines(arguments) | fmmi_lines()
    if arguments.cmd:
        set_up(corpus, experiment, "jobs")
        return table(("Stage", "As jobs"), as_jobs(recipe, arguments.cmd))
    if not arguments.reuse:
        common.KALDI_COSTS.unlink(missing_ok=True)
    for side in list(SIDES)[arguments.reuse :]:
        set_up(corpus, experiment, side)
    heads = "Stage", "Kaldi: wall, CPU, peak", "Ours", "Ratio"
    table(heads, stages(recipe))
    table(("Measure", "Kaldi", "Ours"), results(experiment / "data/lang_test/G.fst"))


if __name__ == "__main__":
    main()
