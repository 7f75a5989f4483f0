"""The systems in the accuracy tables, as the commands that build them."""

import re
from dataclasses import dataclass, field

from benchmarks.common import ALI, FEATURE_SPACE, MODEL_SPACE

# The range of Kaldi's reference figures. Naming it keeps the scoring from widening it.
WEIGHTS = "--min-lmwt 7 --max-lmwt 20 --word-ins-penalty 0"

GRAPH = "exp/tri2/graph"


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
    decode = f"{system.folder}/decode_{_slug(options)}"
    needs = {f"{GRAPH}/HCLG.fst": f"mkgraph data/lang_test exp/tri2 {GRAPH}"} | system.needs
    needs.setdefault(f"{system.folder}/final.mdl", system.commands[0])
    search = f"decode --nj 2 {options} {GRAPH} data/{{test}} {decode}"
    return Row(name, system.folder, decode, [search], baseline, needs=needs)


def searched(name: str, stage: str, baseline: Row | None, options: str = "") -> Row:
    """As `trained`, but by a full search."""
    return decoded(name, trained(name, stage, None), baseline, options)


def fmpe(name: str, options: str, baseline: Row | None, inputs: str = FEATURE_SPACE) -> Row:
    return trained(name, f"train_fmpe {options} {inputs}", baseline)


def varied(options: str, baseline: Row, name: str = "") -> Row:
    return searched(name or f"`{options}`", f"train_fmpe {options} {AUTO}", baseline)


AUTO = FEATURE_SPACE.replace("exp/dubm", "auto")
ML = Row("ML", "exp/tri2", "exp/tri2/scored", [_rescore("", "exp/tri2/scored")], None)
SEARCHED_ML = decoded("ML", ML, None)
DEFAULT = varied("", SEARCHED_ML, "fMPE + MPE")
PLAIN = varied("--schedule fmfmfmfmfm", DEFAULT, "Plain training")
RESCORED_PLAIN = fmpe("Plain fMPE + MPE", "--schedule fmfmfmfmfm", ML)
UNCONTROLLED = varied("--held-out 0", DEFAULT)
SAT = trained(
    "ML-SAT, fMLLR + MLLR", f"train_dsat --criterion ml {MODEL_SPACE}", ML, "--adapt fmllr+mllr"
)


def ablation() -> list[Row]:
    mpe, short = fmpe("MPE", "--schedule mm --held-out 0", ML), fmpe("Short", "--schedule ffm", ML)
    features = {
        "--accuracy phone": FEATURE_SPACE,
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


def ideas() -> list[Row]:
    """Control is off, so that each row differs from the first in one thing."""
    rounds = "fm" * 7
    changes = {
        "The given lattices": f"--folds 10 --schedule {rounds}",
        "Fresh lattices once": f"--schedule l{rounds}",
        "Fresh lattices twice": f"--schedule l{rounds[:6]}l{rounds[6:]}",
        "No cross-validation": "--folds 1",
        "A weaker LM, `--lmwt 0.35`": "--lmwt 0.35",
        "No perturbation": "--perturb 0",
        "`--accuracy state-frame`": "--accuracy state-frame",
    }
    rows = (varied(f"--held-out 0 {o}", UNCONTROLLED, name) for name, o in changes.items())
    return [UNCONTROLLED, *rows]


def neural() -> list[Row]:
    """On plain training, whose objective the stage has."""
    linear = RESCORED_PLAIN

    def network(name: str, options: str) -> Row:
        stage = f"train_nn_fmmi {options} {ALI} {linear.folder} exp/tri2_denlats"
        return trained(name, stage, linear)

    pretrained = network("Pretraining, refinement and MPE", "--init pretrain --schedule fm")
    return [
        linear,
        network("Direct training from a random start", "--init random --schedule f"),
        pretrained,
        rescored("The same after pretraining alone", pretrained, "--iter 3", linear),
        rescored("The same after refinement", pretrained, "--iter 4", linear),
        network("Network on top", ""),
    ]


def tdnn() -> list[Row]:
    linear = DEFAULT
    network = trained("TDNN", f"train_tdnn {ALI} {linear.folder} exp/tri2_denlats", None)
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
    """Each SAT system is decoded with the speakers' transforms of the first."""
    inputs, lattices = f"data/train data/lang {SAT.folder}", "exp/tri2_denlats"
    sat = decoded("ML-SAT, fMLLR", SAT, SEARCHED_ML, "--adapt fmllr")
    adapt = f"--transform-dir {sat.decode}"
    linear = searched("fMPE + MPE on ML-SAT", f"train_fmpe {inputs} auto {lattices}", sat, adapt)
    spam = searched(
        "SPAM on that", f"train_spam --source-dir {linear.folder} {inputs}", linear, adapt
    )
    return [
        decoded("fMPE + MPE, fMLLR + MLLR", DEFAULT, DEFAULT, "--adapt fmllr+mllr"),
        sat,
        linear,
        decoded("The same with MLLR", linear, linear, f"{adapt} --adapt mllr"),
        spam,
    ]


TABLES = {
    "default": [SEARCHED_ML, DEFAULT, PLAIN],
    "fmpe": ablation(),
    "ideas": ideas(),
    "tdnn": tdnn(),
    "neural": neural(),
    "adaptation": adaptation(),
    "hlda": hlda(),
    "spam": spam(),
    "best": best(),
}
