"""Names that a release had, and where they are now. Nothing else in the package keeps old names."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, cast

from kaldiext import _core

#: Modules that the released stubs import from, or that its pickles name. The public names that
#: they held come from kaldiext itself, and any other from the module on the right.
MOVED_MODULES = {
    "evaluation": "criteria.evaluation",
    "lattice": "scoring",
    "lattice.wer": "scoring.wer",
    "transforms": "features",
    "transforms.base": "features.transform",
    "transforms.files": "system.files",
    "transforms.fmpe": "fmpe.transform",
    "transforms.frontend": "features.pipeline",
    "transforms.network": "neural.network",
    "transforms.selection": "fmpe.selection",
    "transforms.stack": "features.stack",
    "stages.kaldi_training": "stages.train",
    "stages.scoring": "experiment.decodes.scores",
    "experiment.scores": "experiment.decodes.scores",
    "experiment.recognizers": "recognition.searchers",
    "experiment.lang": "system.lang",
    "search.alignment": "search.aligning",
    "training.system": "system.system",
    "training.transform_files": "system.files",
    **{f"stages.{n}": f"stages.decode.{n}" for n in ("decode_fmmi", "rescore", "score_combine")},
    **{f"stages.{n}": f"stages.prepare.{n}" for n in ("make_fmmi_feats", "select_confident")},
    **{
        f"stages.train_{n}": f"stages.train.train_{n}"
        for n in ("diag_ubm", "disc_map", "dsat", "fmpe", "hlda", "mixtures", "nn_fmmi", "spam")
    },
}
#: In the pickles of models and transforms.
MOVED_ATTRIBUTES = {
    f"_{name}": name
    for name in (
        "linear",
        "coefficients",
        "token",
        "selector",
        "scale",
        "offset_features",
        "context_weights",
    )
}


#: In the pickles of Features, the attributes that are now the fields of its `pipeline`.
PIPELINE_PARTS = "_cmvn", "splice", "deltas", "lda"
_SYSTEMS = {"mono": "Monophones", "tri1": "Triphones", "tri2": "LDA+MLLT", "tri3": "SAT"}
_SYSTEMS |= {"fmpe": "fMPE and MPE", "tdnn": "Network"}
#: The keys under which version 1 of progress.json records these tasks of `train`.
TASK_KEYS = {
    **_SYSTEMS,
    **{f"test {name}": f"Testing: {key}" for name, key in _SYSTEMS.items()},
    **{"screen": "Checking the transcripts", "lattices": "Lattices", "graph": "The graph"},
    "test model": "Testing: the model",
}
_MOVED_CLASSES = {f"_{name}Options": f"{name}Options" for name in ("Cmvn", "Splice", "Delta")}


class _Finder:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        moved = package == "kaldiext" and rest in MOVED_MODULES
        return ModuleSpec(name, cast(Any, self), is_package=True) if moved else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        new = f"kaldiext.{MOVED_MODULES[module.__name__.partition('.')[2]]}"

        def find(name: str) -> Any:
            if (new, name) == ("kaldiext.search.aligning", "AlignOptions"):  # Not the public one.
                name = "ViterbiOptions"
            public = name in sys.modules["kaldiext"].__all__
            home = importlib.import_module("kaldiext" if public else new)
            return getattr(home, _MOVED_CLASSES.get(name, name))

        vars(module)["__getattr__"] = find


def install() -> None:
    sys.meta_path.append(cast(Any, _Finder()))
    vars(_core).update(Judge=_core.AccuracyMeasure, rival_weights=_core.competitor_weights)
