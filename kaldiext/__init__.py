"""Discriminative training for Kaldi GMM-HMM systems.

The names in __all__, and those of kaldiext.torch, are the public API. The submodules are internal.
"""

import importlib
from typing import Any

from kaldiext.version import __version__

# Each name is imported on first use, so that a tool loads only what it needs.
_MODULES = {
    "_core": ["KaldiError", "TransitionModel"],
    "criteria": ["Criterion"],
    "evaluation": ["Evaluation", "evaluate", "lattice_posteriors"],
    "io.lattice": ["Arc", "BestPath", "Lattice"],
    "io.tables": ["Table", "TableWriter", "read_object", "read_table", "write_object"],
    "lattice.wer": ["Errors", "count_errors"],
    "models.acoustic": ["AcousticModel"],
    "models.diagonal": ["DiagGmm"],
    "models.spam": ["SpamGmm"],
    "stages.decode_fmmi": ["DecodeFmmiOptions", "decode_fmmi"],
    "stages.kaldi_training": [
        "TrainMmiFmmiIndirectOptions",
        "TrainMmiFmmiOptions",
        "TrainMmiOptions",
        "TrainMpeOptions",
        "TrainSmbrOptions",
        "train_mmi",
        "train_mmi_fmmi",
        "train_mmi_fmmi_indirect",
        "train_mpe",
        "train_smbr",
    ],
    "stages.make_fmmi_feats": ["MakeFmmiFeatsOptions", "make_fmmi_feats"],
    "stages.report": ["ReportOptions", "report"],
    "stages.rescore": ["RescoreOptions", "rescore"],
    "stages.score_combine": ["ScoreCombineOptions", "score_combine"],
    "experiment.scores": ["ScoringResult"],
    "stages.select_confident": ["SelectConfidentOptions", "select_confident"],
    "stages.train_diag_ubm": ["TrainDiagUbmOptions", "train_diag_ubm"],
    "stages.train_disc_map": ["TrainDiscMapOptions", "train_disc_map"],
    "stages.train_dsat": ["TrainDsatOptions", "train_dsat"],
    "stages.train_fmpe": ["TrainFmpeOptions", "train_fmpe"],
    "stages.train_hlda": ["TrainHldaOptions", "train_hlda"],
    "stages.train_mixtures": ["TrainMixturesOptions", "train_mixtures"],
    "stages.train_nn_fmmi": ["TrainNnFmmiOptions", "train_nn_fmmi"],
    "stages.train_spam": ["TrainSpamOptions", "train_spam"],
    "training.loop": ["TrainingResult"],
    "transforms.base": ["Transform"],
    "transforms.files": ["read_transform"],
    "transforms.fmpe": ["Fmpe"],
    "transforms.frontend": ["Features"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'kaldiext' has no attribute {name!r}")
    return getattr(importlib.import_module(f"kaldiext.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
