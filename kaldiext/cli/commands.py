"""The table of commands. Each is imported only when it runs, so that tools start quickly."""

from typing import NamedTuple


class Command(NamedTuple):
    name: str
    module: str  #: Under kaldiext. Its function has the command's name, with underscores.
    example: str

    @property
    def is_stage(self) -> bool:
        return self.module.startswith("stages.")


_DATA = "data/train data/lang exp/tri2_ali"
_LATS = "'ark:gunzip -c lat.1.gz|'"
_POST = f"--acoustic-scale=0.1 --silence-phones=1 final.mdl ark:ali.ark {_LATS} ark:1.post"

GROUPS = {
    "Stages": [
        Command("train_fmpe", "stages.train_fmpe", f"{_DATA} exp/dubm exp/tri2_denlats exp/fmpe"),
        Command(
            "rescore",
            "stages.rescore",
            "data/dev data/lang exp/tri2/decode_dev exp/fmpe/decode_dev",
        ),
        Command(
            "train_nn_fmmi", "stages.train_nn_fmmi", f"{_DATA} exp/fmpe exp/tri2_denlats exp/nn"
        ),
        Command("train_spam", "stages.train_spam", f"--basis-size 2d {_DATA} exp/spam"),
        Command("train_dsat", "stages.train_dsat", f"{_DATA} exp/tri2_denlats exp/dsat"),
        Command(
            "train_disc_map",
            "stages.train_disc_map",
            f"--source-dir exp/fmpe {_DATA} exp/tri2_denlats exp/map",
        ),
        Command("train_hlda", "stages.train_hlda", f"{_DATA} exp/hlda"),
        Command("train_mixtures", "stages.train_mixtures", f"--rule bic {_DATA} exp/bic"),
        Command(
            "score_combine",
            "stages.score_combine",
            "data/dev data/lang exp/tri2/decode_dev exp/fmpe/decode_dev exp/combined",
        ),
        Command(
            "select_confident",
            "stages.select_confident",
            "data/dev data/lang exp/fmpe/decode_dev data/self exp/self_ali",
        ),
        Command("report", "stages.report", "exp/fmpe"),
    ],
    "Kaldi's stages": [
        Command(
            "train_mmi", "stages.kaldi_training", f"--boost 0.1 {_DATA} exp/tri2_denlats exp/bmmi"
        ),
        Command(
            "train_mpe",
            "stages.kaldi_training",
            f"--accuracy phone {_DATA} exp/tri2_denlats exp/mpe",
        ),
        Command("train_smbr", "stages.kaldi_training", f"{_DATA} exp/tri2_denlats exp/smbr"),
        Command(
            "train_mmi_fmmi", "stages.kaldi_training", f"{_DATA} exp/dubm exp/tri2_denlats exp/fmmi"
        ),
        Command(
            "train_mmi_fmmi_indirect",
            "stages.kaldi_training",
            f"{_DATA} exp/dubm exp/tri2_denlats exp/fmmi",
        ),
        Command("train_diag_ubm", "stages.train_diag_ubm", f"400 {_DATA} exp/dubm"),
        Command(
            "decode_fmmi",
            "stages.decode_fmmi",
            "--nj 2 exp/tri2/graph data/dev exp/fmpe/decode_dev",
        ),
        Command(
            "make_fmmi_feats",
            "stages.make_fmmi_feats",
            "data/fmpe data/train exp/fmpe exp/fmpe/dump feats",
        ),
    ],
    "Tools for features and words": [
        Command(
            "copy-feats", "cli.tools.features", "--compress=true ark:in.ark ark,scp:out.ark,out.scp"
        ),
        Command(
            "compute-wer", "cli.tools.features", "--mode=present ark:data/dev/text ark:hyp.txt"
        ),
    ],
    "Tools for lattices": [
        Command("lattice-copy", "cli.tools.lattices", f"{_LATS} ark,t:-"),
        Command("lattice-best-path", "cli.tools.lattices", f"--acoustic-scale=0.1 {_LATS} ark,t:-"),
        Command(
            "lattice-boost-ali",
            "cli.tools.lattices",
            f"--b=0.1 --silence-phones=1 final.mdl {_LATS} ark:ali.ark ark:boosted.ark",
        ),
        Command(
            "gmm-rescore-lattice",
            "cli.tools.lattices",
            f"final.mdl {_LATS} ark:feats.ark ark:rescored.ark",
        ),
        Command(
            "lattice-to-post", "cli.tools.posteriors", f"--acoustic-scale=0.1 {_LATS} ark:1.post"
        ),
        Command("lattice-to-mpe-post", "cli.tools.posteriors", f"--accuracy=phone {_POST}"),
        Command("lattice-to-smbr-post", "cli.tools.posteriors", _POST),
    ],
    "Tools for models": [
        Command("gmm-copy", "cli.tools.models", "--binary=false final.mdl final.txt"),
        Command("gmm-compute-likes", "cli.tools.models", "final.mdl ark:feats.ark ark:likes.ark"),
        Command(
            "gmm-acc-stats-ali",
            "cli.tools.statistics",
            "final.mdl ark:feats.ark ark:ali.ark ml.acc",
        ),
        Command(
            "gmm-acc-stats2",
            "cli.tools.statistics",
            "final.mdl ark:feats.ark ark:1.post num.acc den.acc",
        ),
        Command("gmm-sum-accs", "cli.tools.statistics", "all.acc num.acc den.acc"),
        Command(
            "gmm-ismooth-stats", "cli.tools.statistics", "--tau=100 ml.acc num.acc smoothed.acc"
        ),
        Command(
            "gmm-est-gaussians-ebw", "cli.tools.models", "--tau=400 final.mdl num.acc den.acc 1.mdl"
        ),
        Command(
            "gmm-est-weights-ebw", "cli.tools.models", "--weight-tau=10 1.mdl num.acc den.acc 2.mdl"
        ),
        Command(
            "gmm-get-stats-deriv", "cli.tools.models", "final.mdl num.acc den.acc ml.acc deriv.acc"
        ),
        Command(
            "gmm-est-rescale", "cli.tools.models", "final.mdl ml.acc smoothed.acc rescaled.mdl"
        ),
    ],
    "Tools for fMPE": [
        Command("fmpe-init", "cli.tools.fmpe", "final.dubm 0.fmpe"),
        Command("gmm-gselect", "cli.tools.selection", "--n=2 0.fmpe ark:feats.ark ark:gselect.ark"),
        Command(
            "gmm-fmpe-acc-stats",
            "cli.tools.fmpe",
            "final.mdl 0.fmpe ark:feats.ark ark:gselect.ark ark:1.post 1.fmpe_acc",
        ),
        Command(
            "fmpe-acc-stats",
            "cli.tools.fmpe",
            "0.fmpe ark:feats.ark ark:gradient.ark ark:gselect.ark 2.fmpe_acc",
        ),
        Command("fmpe-sum-accs", "cli.tools.fmpe", "all.fmpe_acc 1.fmpe_acc 2.fmpe_acc"),
        Command("fmpe-est", "cli.tools.fmpe", "--learning-rate=0.02 0.fmpe all.fmpe_acc 1.fmpe"),
        Command(
            "fmpe-apply-transform",
            "cli.tools.fmpe",
            "1.fmpe ark:feats.ark ark:gselect.ark ark:out.ark",
        ),
    ],
}

COMMANDS = {command.name: command for group in GROUPS.values() for command in group}
