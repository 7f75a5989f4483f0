"""From audio to a SAT system, by Kaldi's scripts and by our stages in turn, with two jobs."""

import argparse
import json
import shlex
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import kaldiext
from benchmarks import common
from benchmarks.common import Cost, run, table
from benchmarks.speed import show

SIDES = {"kaldi": "", "ours": "kaldiext "}
TRAIN = "data/train data/lang"


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    layout = "has data/train and data/dev with audio, data/local/dict and conf/mfcc.conf"
    result.add_argument("corpus", type=Path, help=layout)
    result.add_argument("grammar", type=Path, help="a G.fst for the words of that lexicon")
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


def set_up(corpus: Path, side: str) -> None:
    shutil.rmtree(side, ignore_errors=True)
    for name in ("data", "conf"):
        shutil.copytree(corpus / name, Path(side, name))
    for name in ("steps", "utils"):
        Path(side, name).symlink_to(Path(name).resolve())
    Path(side, "path.sh").touch()


def stages(recipe: dict[str, str], reuse: bool) -> Iterator[tuple[str, ...]]:
    stored, training = Path("kaldi/costs.json"), np.zeros(2)
    costs = json.loads(stored.read_text()) if reuse else {}
    for name, line in recipe.items():
        if not reuse:
            costs[name] = run(f"cd kaldi; {line}")
            stored.write_text(json.dumps(costs))
        theirs, ours = Cost(*costs[name]), run(f"cd ours; kaldiext {line}")
        if name.startswith(("`train_", "`align_")):
            training += theirs.wall, ours.wall
        if "`" in name:
            yield name, show(theirs), show(ours), f"**{theirs.wall / ours.wall:.1f}**"
    ratio = f"**{training[0] / training[1]:.1f}**"
    yield "Mono to SAT, with alignments", *(f"{each:.1f} s" for each in training), ratio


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
    return Path(folder, "scoring/best_wer").read_text().split()[1]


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


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--reuse", action="store_true", help="keep Kaldi's side of the last run")
    arguments = options.parse_args()
    corpus, grammar = arguments.corpus.resolve(), arguments.grammar.resolve()
    common.work_in(arguments.work)
    common.use_kaldi()
    for side in list(SIDES)[arguments.reuse :]:
        set_up(corpus, side)
    heads = "Stage", "Kaldi: wall, CPU, peak", "Ours", "Ratio"
    table(heads, stages(lines(arguments), arguments.reuse))
    table(("Measure", "Kaldi", "Ours"), results(grammar))


if __name__ == "__main__":
    main()
