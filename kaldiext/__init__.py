"""GMM-HMM speech recognition in Kaldi's formats, from audio to fMPE.

The names in __all__, and those of kaldiext.torch, are the public API. The submodules are internal.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

from kaldiext import _compat
from kaldiext.version import __version__

# Each name is imported on first use, so that a tool loads only what it needs.
_MODULES = {
    "_core": ["KaldiError", "TransitionModel"],
    "criteria.criterion": ["Criterion"],
    "criteria.evaluation": ["Evaluation", "evaluate", "lattice_posteriors"],
    "io.lattice": ["Arc", "BestPath", "Lattice"],
    "io.tables": ["Table", "TableWriter", "read_object", "read_table", "write_object"],
    "scoring.wer": ["Errors", "count_errors"],
    "lm.mixtures": ["Perplexity"],
    "models.acoustic": ["AcousticModel"],
    "models.diagonal": ["DiagGmm"],
    "models.spam": ["SpamGmm"],
    "experiment.decodes.scores": ["ScoringResult"],
    "recognition.searchers": ["Aligner", "Decoder", "Hypothesis"],
    "recognition.recognizer": ["Recognizer"],
    "recognition.results": ["Mismatch", "Span", "Transcript"],
    "training.loop": ["TrainingResult"],
    "features.transform": ["Transform"],
    "system.files": ["read_transform"],
    "fmpe.transform": ["Fmpe"],
    "features.pipeline": ["Features"],
}
_STAGES = {
    "stages": "report",
    "stages.whole": "align train transcribe",
    "stages.decode": "decode decode_fmllr decode_fmmi get_ctm lmrescore "
    "lmrescore_const_arpa rescore score_combine",
    "stages.lm": "build_const_arpa_lm interpolate_lms perplexity train_class_lm train_lm",
    "stages.data": "combine_data fix_data_dir split_data subset_data_dir validate_data_dir",
    "stages.lang": "dict_dir_add_pronprobs format_lm get_prons prepare_lang pronounce",
    "stages.features": "compute_cmvn_stats estimate_vtln make_fbank make_mfcc make_plp segment",
    "stages.ml": "train_deltas train_lda_mllt train_mono train_sat",
    "stages.align": "align_fmllr align_si get_train_ctm make_denlats",
    "stages.prepare": "make_fmmi_feats mkgraph select_confident",
    "stages.train": "train_diag_ubm train_disc_map train_dsat train_fmpe train_hlda train_mixtures "
    "train_mmi train_mmi_fmmi train_mmi_fmmi_indirect train_mpe train_nn_fmmi train_smbr "
    "train_spam train_tdnn",
}
_MODULES |= {  # A stage is a module, a function of the same name, and a class of its options.
    f"{package}.{stage}": [stage.title().replace("_", "") + "Options", stage]
    for package, stages in _STAGES.items()
    for stage in stages.split()
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'kaldiext' has no attribute {name!r}")
    return getattr(importlib.import_module(f"kaldiext.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)


class _Package(ModuleType):
    def __setattr__(self, name: str, value: Any) -> None:
        """Importing the folder report/ must not hide the function of that name."""
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
_compat.install()
