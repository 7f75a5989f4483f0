"""The table of commands. Each is imported only when it runs, so that tools start quickly."""

import os
from typing import NamedTuple

#: Where Kaldi keeps the script that a stage stands for, apart from steps/ and utils/.
_ELSEWHERE = {
    **dict.fromkeys(("validate_data_dir", "fix_data_dir", "subset_data_dir"), "utils/data"),
    **dict.fromkeys(("combine_data", "split_data"), "utils/data"),
    **{"prepare_lang": "utils/lang", "make_fmmi_feats": "steps/nnet", "score_combine": "local"},
}


class Command(NamedTuple):
    """A command's name, the module that implements it, and example arguments for its --help."""

    name: str
    module: str  #: The module under kaldiext with a function of this name, with underscores.
    example: str

    @property
    def is_stage(self) -> bool:
        """Whether this is a stage (like Kaldi's scripts) and not a tool (like its programs)."""
        return self.module.startswith("stages.")

    def is_at(self, folder: str) -> bool:
        """Tell whether this command stands for the Kaldi script of the same name in `folder`.

        Kaldi has many a decode.sh, and only the one in steps/ is ours.
        """
        path = f"/{os.path.normpath(folder)}"
        homes = "steps", "utils", _ELSEWHERE.get(self.name, ".")
        return not self.is_stage or path == "/." or path.endswith(tuple(f"/{h}" for h in homes))


_DATA = "data/train data/lang exp/tri2_ali"
_LATS = "'ark:gunzip -c lat.1.gz|'"
_POST = f"--acoustic-scale=0.1 --silence-phones=1 final.mdl ark:ali.ark {_LATS} ark:1.post"

# Under each title of --help: the packages of stages and the modules of tools, with examples.
_EXAMPLES = {
    "From audio and transcripts, in three commands": {
        "stages.whole": {
            "train": "corpus/ lexicon.txt model/",
            "transcribe": "model/ talk.flac",
            "align": "model/ corpus/ aligned/",
        }
    },
    "Preparing data and lexicons": {
        "stages.data": {
            "validate_data_dir": "--no-feats data/train",
            "fix_data_dir": "data/train",
            "subset_data_dir": "--shortest data/train 500 data/train_short",
            "combine_data": "data/all data/train data/more",
            "split_data": "data/train 4",
        },
        "stages.lang": {
            "pronounce": "--language en lexicon.txt corpus/",
            "prepare_lang": "data/local/dict '<UNK>' data/local/lang data/lang",
            "format_lm": "data/lang lm.arpa.gz data/local/dict/lexicon.txt data/lang_test",
            "get_prons": _DATA,
            "dict_dir_add_pronprobs": "data/local/dict exp/tri2/pron_counts_nowb.txt dictp",
        },
    },
    "Computing features": {
        "stages.features": {
            **{f"make_{kind}": "--nj 2 data/train" for kind in ("mfcc", "plp", "fbank")},
            "compute_cmvn_stats": "data/train",
            "estimate_vtln": f"{_DATA} data/train_vtln",
            "segment": "data/talks exp/tri2 data/talks_seg",
        },
        "stages.prepare": {"make_fmmi_feats": "data/fmpe data/train exp/fmpe exp/fmpe/dump feats"},
    },
    "Training language models": {
        "stages.lm": {
            "train_lm": "--order 4 --vocab data/lang/words.txt books.txt.gz data/train lm.arpa.gz",
            "train_class_lm": "--vocab data/lang/words.txt books.txt.gz data/class_lm",
            "interpolate_lms": "--tune-on held_out.txt books.arpa.gz talks.arpa.gz lm.arpa.gz",
            "perplexity": "lm.arpa.gz data/dev",
            "build_const_arpa_lm": "lm.arpa.gz data/lang data/lang_big",
        },
    },
    "Training for likelihood": {
        "stages.ml": {
            "train_mono": "--nj 2 data/train_short data/lang exp/mono",
            "train_deltas": "2000 10000 data/train data/lang exp/mono_ali exp/tri1",
            "train_lda_mllt": "2500 15000 data/train data/lang exp/tri1_ali exp/tri2",
            "train_sat": f"2500 15000 {_DATA} exp/tri3",
        },
        "stages.train": {
            "train_hlda": f"{_DATA} exp/hlda",
            "train_mixtures": f"--rule bic {_DATA} exp/bic",
            "train_spam": f"--basis-size 2d {_DATA} exp/spam",
            "train_diag_ubm": f"400 {_DATA} exp/dubm",
        },
    },
    "Aligning, and making lattices to train on": {
        "stages.align": {
            "align_si": "--nj 2 data/train data/lang exp/tri2 exp/tri2_ali",
            "align_fmllr": "--nj 2 data/train data/lang exp/tri3 exp/tri3_ali",
            "get_train_ctm": _DATA,
            "make_denlats": f"--nj 2 {_DATA} exp/tri2_denlats",
        },
        "stages.prepare": {
            "select_confident": "data/dev data/lang exp/fmpe/decode_dev data/self exp/self_ali"
        },
    },
    "Training discriminatively": {
        "stages.train": {
            "train_fmpe": f"{_DATA} exp/dubm exp/tri2_denlats exp/fmpe",
            "train_tdnn": f"{_DATA} exp/fmpe exp/tri2_denlats exp/tdnn",
            "train_nn_fmmi": f"{_DATA} exp/fmpe exp/tri2_denlats exp/nn",
            "train_dsat": f"{_DATA} exp/tri2_denlats exp/dsat",
            "train_disc_map": f"--source-dir exp/fmpe {_DATA} exp/tri2_denlats exp/map",
            "train_mmi": f"--boost 0.1 {_DATA} exp/tri2_denlats exp/bmmi",
            "train_mpe": f"--accuracy phone {_DATA} exp/tri2_denlats exp/mpe",
            "train_smbr": f"{_DATA} exp/tri2_denlats exp/smbr",
            "train_mmi_fmmi": f"{_DATA} exp/dubm exp/tri2_denlats exp/fmmi",
            "train_mmi_fmmi_indirect": f"{_DATA} exp/dubm exp/tri2_denlats exp/fmmi",
        },
    },
    "Decoding and scoring": {
        "stages.prepare": {"mkgraph": "data/lang_test exp/tri2 exp/tri2/graph"},
        "stages.decode": {
            "decode": "--nj 2 exp/tri2/graph data/dev exp/tri2/decode_dev",
            "decode_fmllr": "--nj 2 exp/tri3/graph data/dev exp/tri3/decode_dev",
            "decode_fmmi": "--nj 2 exp/tri2/graph data/dev exp/fmpe/decode_dev",
            "rescore": "data/dev data/lang exp/tri2/decode_dev exp/fmpe/decode_dev",
            **dict.fromkeys(
                ("lmrescore", "lmrescore_const_arpa"),
                "data/lang_test data/lang_big data/dev exp/tri2/decode_dev exp/tri2/decode_dev_big",
            ),
            "score_combine": (
                "data/dev data/lang exp/tri2/decode_dev exp/fmpe/decode_dev exp/combined"
            ),
            "get_ctm": "data/dev data/lang exp/tri2/decode_dev",
        },
        "stages": {"report": "exp/fmpe"},
    },
    "Tools for features and words": {
        "cli.tools.audio": {
            f"compute-{kind}-feats": f"--dither=0 scp:wav.scp ark:{kind}.ark"
            for kind in ("mfcc", "plp", "fbank")
        },
        "cli.tools.pipeline": {
            "compute-cmvn-stats": "--spk2utt=ark:spk2utt ark:mfcc.ark ark:cmvn.ark",
            "apply-cmvn": "--utt2spk=ark:utt2spk ark:cmvn.ark ark:mfcc.ark ark:normal.ark",
            "add-deltas": "ark:normal.ark ark:deltas.ark",
            "splice-feats": "--left-context=3 --right-context=3 ark:normal.ark ark:spliced.ark",
            "transform-feats": "final.mat ark:spliced.ark ark:projected.ark",
        },
        "cli.tools.features": {
            "copy-feats": "--compress=true ark:in.ark ark,scp:out.ark,out.scp",
            "compute-wer": "--mode=present ark:data/dev/text ark:hyp.txt",
        },
    },
    "Tools for search": {
        "cli.tools.alignment": {
            "compile-train-graphs": "tree final.mdl L.fst ark:text.int ark:graphs.ark",
            "gmm-align-compiled": (
                "--acoustic-scale=0.1 final.mdl ark:graphs.ark ark:feats.ark ark:new_ali.ark"
            ),
            "ali-to-phones": "final.mdl ark:ali.ark ark,t:-",
            "ali-to-pdf": "final.mdl ark:ali.ark ark,t:-",
        },
        "cli.tools.decoding": {
            "gmm-latgen-faster": "--beam=13 final.mdl HCLG.fst ark:feats.ark ark:new_lat.ark",
            "latgen-faster-mapped": "--beam=13 final.mdl HCLG.fst ark:loglikes.ark ark:new_lat.ark",
        },
    },
    "Tools for lattices": {
        "cli.tools.lattices": {
            "lattice-copy": f"{_LATS} ark,t:-",
            "lattice-best-path": f"--acoustic-scale=0.1 {_LATS} ark,t:-",
            "lattice-boost-ali": (
                f"--b=0.1 --silence-phones=1 final.mdl {_LATS} ark:ali.ark ark:boosted.ark"
            ),
            "gmm-rescore-lattice": f"final.mdl {_LATS} ark:feats.ark ark:rescored.ark",
        },
        "cli.tools.paths": {
            "lattice-prune": f"--acoustic-scale=0.1 --beam=4 {_LATS} ark:pruned.ark",
            "lattice-determinize-pruned": f"--acoustic-scale=0.1 --beam=6 {_LATS} ark:det.ark",
            "lattice-oracle": f"{_LATS} ark:text.int ark,t:-",
            "lattice-depth": f"{_LATS} ark,t:-",
            "lattice-to-nbest": f"--acoustic-scale=0.1 --n=10 {_LATS} ark:nbest.ark",
        },
        "cli.tools.word_times": {
            "lattice-align-words": f"word_boundary.int final.mdl {_LATS} ark:aligned.ark",
            "lattice-to-ctm-conf": "--acoustic-scale=0.1 ark:aligned.ark 1.ctm",
        },
        "cli.tools.posteriors": {
            "lattice-to-post": f"--acoustic-scale=0.1 {_LATS} ark:1.post",
            "lattice-to-mpe-post": f"--accuracy=phone {_POST}",
            "lattice-to-smbr-post": _POST,
        },
    },
    "Tools for models": {
        "cli.tools.statistics": {
            "gmm-acc-stats-ali": "final.mdl ark:feats.ark ark:ali.ark ml.acc",
            "gmm-acc-stats2": "final.mdl ark:feats.ark ark:1.post num.acc den.acc",
            "gmm-sum-accs": "all.acc num.acc den.acc",
            "gmm-ismooth-stats": "--tau=100 ml.acc num.acc smoothed.acc",
        },
        "cli.tools.models": {
            "gmm-copy": "--binary=false final.mdl final.txt",
            "gmm-compute-likes": "final.mdl ark:feats.ark ark:likes.ark",
            "gmm-est-gaussians-ebw": "--tau=400 final.mdl num.acc den.acc 1.mdl",
            "gmm-est-weights-ebw": "--weight-tau=10 1.mdl num.acc den.acc 2.mdl",
            "gmm-get-stats-deriv": "final.mdl num.acc den.acc ml.acc deriv.acc",
            "gmm-est-rescale": "final.mdl ml.acc smoothed.acc rescaled.mdl",
        },
    },
    "Tools for fMPE": {
        "cli.tools.selection": {"gmm-gselect": "--n=2 final.dubm ark:feats.ark ark:gselect.ark"},
        "cli.tools.fmpe": {
            "fmpe-init": "final.dubm 0.fmpe",
            "gmm-fmpe-acc-stats": (
                "final.mdl 0.fmpe ark:feats.ark ark:gselect.ark ark:1.post 1.fmpe_acc"
            ),
            "fmpe-acc-stats": "0.fmpe ark:feats.ark ark:gradient.ark ark:gselect.ark 2.fmpe_acc",
            "fmpe-sum-accs": "all.fmpe_acc 1.fmpe_acc 2.fmpe_acc",
            "fmpe-est": "--learning-rate=0.02 0.fmpe all.fmpe_acc 1.fmpe",
            "fmpe-apply-transform": "1.fmpe ark:feats.ark ark:gselect.ark ark:out.ark",
        },
    },
}
GROUPS = {
    title: [
        Command(name, home if home.startswith("cli.") else f"{home}.{name}", example)
        for home, examples in homes.items()
        for name, example in examples.items()
    ]
    for title, homes in _EXAMPLES.items()
}
COMMANDS = {command.name: command for group in GROUPS.values() for command in group}
