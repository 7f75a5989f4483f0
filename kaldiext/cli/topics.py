"""The order of a long --help: a stage's common options, and then the rest by topic."""

from collections.abc import Sequence

from kaldiext.runtime.options import Option

_MOST_IN_A_ROW = 9
_KALDI_MPE = "num_iters boost tau held_out"
_KALDI_FMMI = "schedule learning_rate boost held_out"
_TREE = "num_iters variance_tau boost_silence"

COMMON = {
    "train": "lm lm_text test speakers language neural",
    "transcribe": "format output speakers lexicon lm lm_text",
    "align": "lexicon language labels exact report clips min_score speakers",
    "train_fmpe": "criterion preset schedule learning_rate held_out",
    "train_nn_fmmi": "schedule hidden_layers hidden_dim learning_rate device",
    "train_tdnn": "epochs sequence_epochs hidden_dim device",
    "train_spam": "basis_size num_iters denlat_dir",
    "train_dsat": "criterion ml_iters num_iters",
    "train_disc_map": "source_dir criterion map_tau per_gender",
    "train_mixtures": "rule num_gauss",
    "train_hlda": "input dim",
    "train_mmi": _KALDI_MPE,
    "train_mpe": f"{_KALDI_MPE} accuracy",
    "train_smbr": _KALDI_MPE,
    "train_mmi_fmmi": _KALDI_FMMI,
    "train_mmi_fmmi_indirect": _KALDI_FMMI,
    "train_mono": "nj totgauss num_iters boost_silence",
    "train_deltas": _TREE,
    "train_lda_mllt": f"splice_opts dim {_TREE}",
    "train_sat": _TREE,
    "rescore": "adapt iter mbr ctm",
    "decode": "nj beam transform_dir adapt",
    "decode_fmllr": "nj beam",
    "decode_fmmi": "nj beam iter",
    "make_denlats": "nj transform_dir beam lattice_beam",
    "align_si": "nj transform_dir boost_silence",
    "align_fmllr": "nj boost_silence",
    "prepare_lang": "position_dependent_phones sil_prob",
}
_RUNNING, _INERT = "Running", "Accepted for Kaldi's command lines"
TOPICS = {
    "The criterion": "criterion accuracy acwt lmwt boost boost_by frame_smoothing acwts lmwts "
    "prune rebalance more_denlats cancel drop_frames one_silence_class h",
    "The transform": "features ubm_size post_scale contexts context_reach init hidden_layers "
    "hidden_dim activation outputs network_weight",
    "The transform's update": "update learning_rate l2_weight target_improvement count_tau "
    "count_type limit_sign_changes model_update realign data_learning pretrain_epochs "
    "pretrain_rate dropout weight_decay indirect sequence_rate",
    "The model's update": "tau smooth_to smooth_to_model weight_tau ebw_e exact_d variance_floor",
    "Guarding against overtraining": "held_out valid_data valid_ali valid_lats perturb seed",
    "Fresh lattices": "merge_lattices folds",
    "The tree": "context_opts cluster_thresh train_tree tree_stats_opts cluster_phones_opts "
    "phone_map",
    "Features": "cmvn_opts norm_vars delta_opts splice_opts mllt_iters use_lda_mat randprune",
    "Search": "beam retry_beam initial_beam regular_beam first_beam first_max_active lattice_beam "
    "max_active maxactive min_active max_mem careful boost_silence scale_opts realign_iters "
    "aligner_dir use_graphs write_graphs decode_extra_opts lm_weight word_penalty",
    "Adaptation": "adapt transform_dir supervision adapt_iters adapt_acwt regression_classes "
    "min_class_frames full_variance fmllr_iters fmllr_update_type silence_weight si_dir",
    "Scoring": "skip_scoring scoring_opts min_lmwt max_lmwt word_ins_penalty cer ctm mbr",
    "For a Kaldi experiment": "lang graph",
    _RUNNING: "cmd nj num_threads max_memory max_skipped stage exit_stage work_dir config",
}
_TOPIC_OF = {name: title for title, names in TOPICS.items() for name in names.split()}


def grouped(command: str, options: Sequence[Option]) -> dict[str, list[Option]]:
    """Group a command's options under their --help headings. A short list has one heading."""
    names, common = {option.name for option in options}, COMMON.get(command, "").split()
    if len(options) <= _MOST_IN_A_ROW:
        return {"Options": sorted(options, key=lambda o: _TOPIC_OF.get(o.name) == _RUNNING)}
    topics = _TOPIC_OF | ({"acwt": "Search"} if "beam" in names else {})
    topics |= {"lattice_beam": topics["folds"]} if "folds" in names else {}
    topics |= {"feature_config": topics["lang"]} if "lang" in names else {}
    own = "Other options" if common else "Options"
    order = ("Common options", *([] if common else [own]), *TOPICS, own, _INERT)
    groups: dict[str, list[Option]] = {title: [] for title in order}
    groups[_RUNNING], groups[_INERT] = groups.pop(_RUNNING), groups.pop(_INERT)
    groups["Common options"] = [o for name in common for o in options if o.name == name]
    for option in (option for option in options if option.name not in common):
        topic = topics.get(option.name, own)
        topic = topic if common or topic == _RUNNING else own
        groups[_INERT if option.no_effect and not option.no_effect.when else topic].append(option)
    return {title: group for title, group in groups.items() if group}
