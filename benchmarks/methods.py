"""What smoothed variances, PLP, VTLN, two models and pronunciation probabilities are worth.

It goes on in the scratch folder of benchmarks.recipe, takes the same arguments, and needs no Kaldi.
"""

import argparse
import shlex
import shutil
from collections.abc import Iterator
from pathlib import Path

from benchmarks import common
from benchmarks.recipe import TRAIN, decoded, lda_mllt, parser


def run(*lines: str) -> None:
    for line in lines:
        common.run(f"kaldiext {line}")


def features(kind: str, data: str) -> None:
    run(f"make_{kind} --nj 2 {data}", f"compute_cmvn_stats {data}")


def rows(arguments: argparse.Namespace) -> Iterator[tuple[str, str]]:
    def train(data: str, name: str, options: str = "") -> str:
        run(f"{lda_mllt(arguments)} {options} {data} data/lang exp/tri1_ali exp/{name}")
        return f"exp/{name}"

    def warped(data: str, paths: str, target: str) -> str:
        run(f"estimate_vtln {data} data/lang {paths} {target}")
        features("mfcc", target)
        return target

    yield "tri2: MFCC with mean normalisation", decoded("exp/tri2")
    yield "Smoothed variances", decoded(train("data/train", "smooth", "--variance-tau 30"))
    run(f"train_sat --variance-tau 30 {arguments.sizes} {TRAIN} exp/tri2_ali exp/smooth_sat")
    yield "Smoothed variances, in the SAT system", decoded("exp/smooth_sat", how="decode_fmllr")
    if arguments.only_smoothing:
        return

    shutil.copyfile("conf/mfcc.conf", "conf/plp.conf")
    for name in ("train", "dev"):
        run(f"combine_data data/{name}_plp data/{name}")
        features("plp", f"data/{name}_plp")
    system = train("data/train_plp", "plp", "--norm-vars true")
    yield "PLP with mean and variance normalisation", decoded(system, "data/dev_plp")

    yield (
        "VTLN in test",
        decoded("exp/tri2", warped("data/dev", "exp/tri2/dev_lang", "data/dev_warped")),
    )
    system = train(warped("data/train", "exp/tri2_ali", "data/train_vtln"), "vtln")
    decoded(system)
    yield (
        "VTLN in training and in test",
        decoded(system, warped("data/dev", f"{system}/dev_lang", "data/dev_vtln")),
    )

    system = train("data/train", "two_models", "--aligner-dir exp/tri3")
    yield "Two-model re-estimation, with the SAT system aligning", decoded(system)

    counts = " ".join(f"exp/tri2_ali/{n}_counts_nowb.txt" for n in ("pron", "sil", "pron_bigram"))
    run(
        f"get_prons {TRAIN} exp/tri2_ali",
        f"dict_dir_add_pronprobs data/local/dict {counts} data/local/dictp",
        f"prepare_lang data/local/dictp {shlex.quote(arguments.unknown)} data/tmp data/langp",
    )
    shutil.copyfile("data/lang/G.fst", "data/langp/G.fst")
    yield "Probabilities of pronunciations and of silence", decoded("exp/tri2", lang="data/langp")


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only-smoothing", action="store_true", help="skip HTK's methods")
    arguments = options.parse_args()
    common.work_in(Path(arguments.work, "ours"))
    common.table(("System", "WER"), rows(arguments))


if __name__ == "__main__":
    main()
