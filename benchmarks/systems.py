"""The systems in the accuracy tables, as the commands that build them."""

import re
from dataclasses import dataclass, field

from benchmarks.common import ALI, FEATURE_SPACE, MODEL_SPACE

# The range of Kaldi's reference figures. Naming it keeps the scoring from widening it.
WEIGHTS = "--min-lmwt 7 --max-lmwt 20 --word-ins-penalty 0"


@dataclass(frozen=True)
class Row:
    name: str
    folder: str
    decode: str
    commands: list[str]  #: {test} stands for the name of the test set.
    baseline: "Row | None"
    half: bool = False  #: Scored only on the test speakers who are not in data/untranscribed.
    needs: dict[str, str] = field(default_factory=dict)  #: Files, and the commands that make them.


def _slug(text: str) -> str:
    return re.sub(r"\W+", "_", text.lower()).strip("_")


def _rescore(options: str, decode: str, source: str = "tri2") -> str:
    lattices = f"exp/{source}/decode_{{test}}"
    return f"rescore {WEIGHTS} {options} data/{{test}} data/lang {lattices} {decode}"


def trained(
    name: str, stage: str, baseline: Row | None, options: str = "", source: str = "tri2"
) -> Row:
    """`stage` lacks its output folder. `options` are those of rescore."""
    folder = f"exp/{_slug(name)}"
    decode = f"{folder}/scored"
    return Row(
        name, folder, decode, [f"{stage} {folder}", _rescore(options, decode, source)], baseline
    )


def rescored(name: str, system: Row, options: str, baseline: Row | None = None) -> Row:
    """The system comes earlier in the same table."""
    decode = f"{system.folder}/scored_{_slug(options)}"
    return Row(name, system.folder, decode, [_rescore(options, decode)], baseline or system)


def decoded(name: str, system: Row, baseline: Row | None, options: str = "") -> Row:
    """By a full search, with the defaults. It trains the system if that has no final.mdl."""
    graph, decode = "exp/tri2/graph", f"{system.folder}/decode_{_slug(name)}"
    needs = {f"{graph}/HCLG.fst": f"mkgraph data/lang_test exp/tri2 {graph}"}
    needs[f"{system.folder}/final.mdl"] = system.commands[0]
    search = f"decode --nj 2 {options} {graph} data/{{test}} {decode}"
    return Row(name, system.folder, decode, [search], baseline, needs=needs)


def fmpe(name: str, options: str, baseline: Row | None, inputs: str = FEATURE_SPACE) -> Row:
    return trained(name, f"train_fmpe {options} {inputs}", baseline)


ML = Row("ML", "exp/tri2", "exp/tri2/scored", [_rescore("", "exp/tri2/scored")], None)
DEFAULT = fmpe("fMPE + MPE", "", ML)
SAT = trained(
    "ML-SAT, fMLLR + MLLR", f"train_dsat --criterion ml {MODEL_SPACE}", ML, "--adapt fmllr+mllr"
)
AUTO = FEATURE_SPACE.replace("exp/dubm", "auto")


def ablation() -> list[Row]:
    mpe, short = fmpe("MPE", "--schedule mm --held-out 0", ML), fmpe("Short", "--schedule ffm", ML)
    features = {
        "--accuracy phone-frame": FEATURE_SPACE,
        "--accuracy word": FEATURE_SPACE,
        "--criterion mmi": FEATURE_SPACE,
        "--perturb 0": FEATURE_SPACE,
        "--frame-smoothing 0": FEATURE_SPACE,
        "--held-out 0": FEATURE_SPACE,
        "--ubm-size 0": AUTO,
        "--features posterior --ngselect 10": AUTO,
        "--contexts seven": FEATURE_SPACE,
        "--context-reach 40": FEATURE_SPACE,
        "--update paper --target-improvement 0.02": FEATURE_SPACE,
        "--count-tau 100": FEATURE_SPACE,
        "--count-tau 100 --count-type effective": FEATURE_SPACE,
        "--limit-sign-changes true": FEATURE_SPACE,
        "--prune 0.01 --rebalance true": FEATURE_SPACE,
        "--model-update ml --realign true": FEATURE_SPACE,
    }
    model = ["--smooth-to ml", "--smooth-to mmi", "--exact-d false", "--variance-floor 0"]
    model += ["--acwts 0.03:0.06 --lmwts 0.5:1", "--boost-by phone", "--boost 0"]
    return [
        ML,
        DEFAULT,
        fmpe("fMPE + MPE, `--accuracy phone`", "--accuracy phone", DEFAULT),
        fmpe("fMPE + MPE on a quarter of the data", "", ML, AUTO.replace("train", "quarter")),
        short,
        rescored("fMPE alone: Short after `ff`", short, "--iter 2", ML),
        *(fmpe(f"`{o}`", f"--schedule ffm {o}", short, inputs) for o, inputs in features.items()),
        fmpe(
            "Iterated: Short on top of itself",
            f"--schedule ffm --source-dir {short.folder}",
            short,
            AUTO,
        ),
        mpe,
        *(fmpe(f"`{options}`", f"--schedule mm --held-out 0 {options}", mpe) for options in model),
    ]


def fresh() -> list[Row]:
    linear = decoded("fMPE + MPE", DEFAULT, None)
    options = "--accuracy phone --ubm-size 1024 --learning-rate 0.05 --tau 1600 --frame-smoothing 0"
    options += " --held-out 0 --schedule"
    given = fmpe("Large", f"{options} ffmffm", None, AUTO)
    large = decoded(given.name, given, linear)
    again = fmpe("Large, with fresh lattices first", f"{options} lffmffm", None, AUTO)
    return [linear, large, decoded(again.name, again, large)]


def control() -> list[Row]:
    stages = (f"{name} --held-out 0.05" for name in ("train_mmi_fmmi", "train_mmi_fmmi_indirect"))
    return [trained(f"`{stage}`", f"{stage} --boost 0.1 {FEATURE_SPACE}", ML) for stage in stages]


def neural() -> list[Row]:
    def network(name: str, options: str, baseline: Row) -> Row:
        stage = f"train_nn_fmmi {options} {ALI} {DEFAULT.folder} exp/tri2_denlats"
        return trained(name, stage, baseline)

    pretrained = network(
        "Pretraining, refinement and MPE", "--init pretrain --schedule fm", DEFAULT
    )
    return [
        DEFAULT,
        network("Direct training from a random start", "--init random --schedule f", DEFAULT),
        pretrained,
        rescored("The same after pretraining alone", pretrained, "--iter 3", DEFAULT),
        rescored("The same after refinement", pretrained, "--iter 4", DEFAULT),
        NETWORK,
    ]


NETWORK = trained(
    "Network on fMPE + MPE", f"train_nn_fmmi {ALI} {DEFAULT.folder} exp/tri2_denlats", DEFAULT
)


def tdnn() -> list[Row]:
    linear = decoded("fMPE + MPE", DEFAULT, None)
    network = trained("TDNN", f"train_tdnn {ALI} {DEFAULT.folder} exp/tri2_denlats", None)
    return [
        linear,
        decoded("With the TDNN", network, linear),
        decoded("With the TDNN before its sequence training", network, linear, "--iter 8"),
    ]


def adaptation() -> list[Row]:
    def by_gender(name: str, baseline: Row) -> Row:
        stage = f"train_disc_map --per-gender true --criterion {name.lower()} {MODEL_SPACE}"
        return trained(f"{name}-MAP by gender", stage, baseline)

    ml_map, both = by_gender("ML", ML), "--adapt fmllr+mllr"
    dsat = trained("DSAT, fMLLR + MLLR", f"train_dsat {MODEL_SPACE}", SAT, both)
    self_training = [
        "select_confident --threshold 0.8 --add-data data/train --add-ali exp/tri2_ali "
        "data/untranscribed "
        "data/lang exp/tri2/scored data/self exp/self_ali",
        "train_disc_map --criterion ml data/self data/lang exp/self_ali exp/self_ali exp/self",
        _rescore("", "exp/self/scored"),
    ]
    return [
        ML,
        rescored("MBR", ML, "--mbr true"),
        rescored("fMLLR", ML, "--adapt fmllr"),
        rescored("MLLR", ML, "--adapt mllr"),
        rescored("fMLLR + MLLR", ML, both),
        ml_map,
        by_gender("MMI", ml_map),
        by_gender("MPE", ml_map),
        SAT,
        dsat,
        rescored("DSAT, fMLLR", dsat, "--adapt fmllr", SAT),
        *(
            trained(f"Sizes by `{rule}`", f"train_mixtures --rule {rule} {ALI}", ML)
            for rule in ("fixed", "power", "bic")
        ),
        Row(
            "Self-training, on the other half",
            "exp/self",
            "exp/self/scored",
            self_training,
            ML,
            half=True,
        ),
        DEFAULT,
        rescored("fMPE + MPE, fMLLR + MLLR", DEFAULT, both),
    ]


def hlda() -> list[Row]:
    """For an experiment with a delta system in exp/tri1."""
    deltas = Row(
        "Deltas", "exp/tri1", "exp/tri1/scored", [_rescore("", "exp/tri1/scored", "tri1")], None
    )
    stage = "train_hlda data/train data/lang exp/tri1_ali"
    return [deltas, trained("HLDA, 52 to 39", stage, deltas, source="tri1")]


def spam() -> list[Row]:
    sizes = [
        trained(f"D = {size}", f"train_spam --basis-size {size} {ALI}", ML)
        for size in ("d", "2d", "4d", "full")
    ]
    adapted = [
        rescored(f"D = 4d, {kind}", sizes[2], f"--adapt {kind}")
        for kind in ("fmllr", "mllr", "fmllr+mllr")
    ]
    return [ML, *sizes, *adapted]


def best() -> list[Row]:
    inputs, lattices = f"data/train data/lang {SAT.folder}", "exp/tri2_denlats"
    adapt = f"--transform-dir {SAT.decode} --adapt mllr"
    linear = trained(
        "fMPE + MPE on ML-SAT, MLLR", f"train_fmpe {inputs} auto {lattices}", SAT, adapt
    )
    stage = f"train_spam --source-dir {linear.folder} --denlat-dir {lattices} {inputs}"
    full = trained("SPAM + MPE on those features, MLLR", stage, linear, adapt)
    decodes = f"{linear.decode} {full.decode}"
    combine = f"score_combine {WEIGHTS} data/{{test}} data/lang {decodes} exp/combined"
    return [
        SAT,
        linear,
        full,
        Row("The last two combined", "exp/combined", "exp/combined", [combine], linear),
    ]


TABLES = {
    "default": [ML, DEFAULT],
    "fmpe": ablation(),
    "fresh": fresh(),
    "control": control(),
    "tdnn": tdnn(),
    "neural": neural(),
    "adaptation": adaptation(),
    "hlda": hlda(),
    "spam": spam(),
    "best": best(),
}
