"""The loader of Kaldi experiments, which knows the file that holds each part of a model."""

import filecmp
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

import numpy as np

from kaldiext import _core
from kaldiext._core import TransitionModel
from kaldiext.base import Deferred, KaldiError, Name, about, log
from kaldiext.experiment.detectors import UnknownSilence, speech_gmm_of
from kaldiext.experiment.front_ends import find_front_end
from kaldiext.experiment.graphs import open_graph, read_tree, training_graphs, write_graph
from kaldiext.experiment.lang_words import lexicon_of
from kaldiext.experiment.language_models import LmRescorer
from kaldiext.experiment.models import check_same_tree
from kaldiext.experiment.outputs import (
    ADAPTED_MARKER,
    LM_WEIGHT,
    PLAIN_MODEL,
    UNADAPTED_MODEL,
    gender_dirs,
)
from kaldiext.experiment.workspace import StageOptions, require_files
from kaldiext.features.front_end import FrontEnd
from kaldiext.features.pipeline import FeaturePipeline, Features
from kaldiext.fmpe.transform import Fmpe
from kaldiext.io.text import read_text
from kaldiext.models.acoustic import AcousticModel, read_transitions
from kaldiext.models.diagonal import DiagGmm
from kaldiext.runtime.options import Option, Range, ignore
from kaldiext.system.files import read_system
from kaldiext.system.lang import Lang
from kaldiext.system.model import LatticeRescorer, SearchDefaults, Systems, TrainedModel
from kaldiext.system.system import System

_INSTEAD = (
    "Get the transforms from the ML system's folder, and give them to decode or align_si as "
    "--transform-dir; or use decode --adapt"
)


def search_defaults(folder: Path) -> SearchDefaults:
    """Return an experiment's defaults, with the LM weight that a stage may have left in it."""
    if not (path := folder / LM_WEIGHT).exists():
        return SearchDefaults()
    with about(path):
        weight = Option(LM_WEIGHT, float, 0, "", limits=Range(1, 100)).parse(read_text(path))
    return SearchDefaults(weight)


@dataclass(frozen=True)
class Experiment:
    """An experiment folder, and the user's choices among its files. `load` makes the model.

    An empty choice stands for the folder's own file, or for the one that its recipe has.
    """

    folder: Path
    iteration: str = "final"
    ngselect: int | None = None
    final_model: Name = ""
    unadapted_model: Name = ""
    adaptation_model: Name = ""
    lang: Name = ""
    graph: Name = ""
    feature_config: str = ""

    def load(self) -> TrainedModel:
        """Return the model. Nearly all of its files are read, and checked, only when needed."""
        transitions = Deferred(read_transitions, self.model_file)
        lang, graph = Deferred(self._lang_folder), Deferred(self._graph_folder)
        own_lang = Deferred(self._lang, lang, transitions)
        genders = {} if self.final_model else gender_dirs(self.folder)
        return TrainedModel(
            folder=self.folder,
            front_end=Deferred(self._front_end),
            pipeline=Deferred(FeaturePipeline.read, self.folder),
            speech_gmm=Deferred(self._speech_gmm),
            transitions=transitions,
            systems=self._systems(self.folder),
            by_gender={gender: self._systems(folder) for gender, folder in genders.items()},
            needs_transforms=self.needs_transforms,
            defaults=search_defaults(self.folder),
            lang=own_lang,
            lexicon=Deferred(lexicon_of, own_lang),
            graphemes=False,
            tree=Deferred(read_tree, self.folder / "tree", transitions),
            compiler=Deferred(training_graphs, lang, self.folder / "tree", transitions),
            graph=Deferred(self._graph, graph, transitions),
            graph_lang=Deferred(self._lang, graph, transitions),
            grammar_folder=Deferred(self._grammar_folder),
            rescorer=Deferred(self._rescorer, graph),
        )

    @property
    def model_file(self) -> Path:
        """The file of the final system's model."""
        return Path(self.final_model or self.folder / f"{self.iteration}.mdl")

    @property
    def unadapted_file(self) -> Path:
        """The file of the model for features that have had no speaker's transform."""
        own = self.folder / UNADAPTED_MODEL
        return Path(self.unadapted_model or (own if own.exists() else self.folder / "final.mdl"))

    @property
    def plain_file(self) -> Path:
        """The file of the ML model that the final one was trained from, if the folder keeps it."""
        paths = (self.folder / name for name in (PLAIN_MODEL, "0.mdl"))
        return next(filter(Path.exists, paths), self.folder / "final.mdl")

    @property
    def needs_transforms(self) -> bool:
        """Whether the folder's model was trained on features with speakers' transforms (SAT)."""
        return any((self.folder / name).exists() for name in (UNADAPTED_MODEL, ADAPTED_MARKER))

    def _systems(self, folder: Path) -> Systems:
        """Return the systems whose final one is in `folder`, which may be a gender's."""
        final = Deferred(self._final, folder)
        is_apart = self.unadapted_model or self.unadapted_file.name == UNADAPTED_MODEL
        unadapted = Deferred(self._unadapted) if is_apart else final
        return Systems(unadapted, Deferred(self._adaptation, unadapted), final)

    def _final(self, folder: Path) -> System:
        """Read the final system. A chosen file takes the transform beside it, or the folder's."""
        path = self.model_file
        if not self.final_model:
            return read_system(folder, self.iteration, self.ngselect)
        if path.suffix == ".mdl" and path.with_suffix(".fmpe").exists():
            return read_system(path.parent, path.stem, self.ngselect)
        if path.suffix == ".alimdl" or not (folder / "final.fmpe").exists():
            return System(AcousticModel.read(path))
        return replace(read_system(folder, ngselect=self.ngselect), model=AcousticModel.read(path))

    def _unadapted(self) -> System:
        model = AcousticModel.read(self.unadapted_file)
        check_same_tree(model.transitions, self.unadapted_file, self.model_file)
        return System(model)

    def _adaptation(self, unadapted: System) -> System | None:
        """Read the system that fMLLR is estimated for, and check it against the unadapted one."""
        if not (self.adaptation_model or self.needs_transforms):
            is_plain = not unadapted.transform and isinstance(unadapted.gmm, DiagGmm)
            return unadapted if is_plain else None
        path = Path(self.adaptation_model or self.plain_file)
        if (fmpe := path.parent / "final.fmpe").exists():
            if self.adaptation_model:
                raise KaldiError(
                    f"{fmpe}: fMLLR cannot be estimated through this transform. {_INSTEAD}"
                )
            if path.name == "final.mdl":
                raise KaldiError(
                    f"{self.folder / '0.mdl'}: no such file; it is the model before fMPE"
                )
        first, model = unadapted.model, AcousticModel.read(path)
        for name, own in ((self.unadapted_file, first), (path, model)):
            if not isinstance(own.gmm, DiagGmm):
                raise KaldiError(
                    f"{name}: this needs a diagonal model, not a SPAM model. {_INSTEAD}"
                )
        check_same_tree(first.transitions, self.unadapted_file, path)
        if not np.array_equal(first.gmm.offsets, model.gmm.offsets):
            raise KaldiError(f"{self.unadapted_file}: its Gaussians are not those of {path}")
        return System(model)

    def _recipe_folders(self) -> list[Path]:
        """Return the places where the recipe's data/ and conf/ may be."""
        return [*self.folder.resolve().parents[:3], Path()]

    def _front_end(self) -> FrontEnd:
        return find_front_end([self.folder, *self._recipe_folders()], self.feature_config)

    def _speech_gmm(self) -> DiagGmm:
        path = self.unadapted_file
        if path.name == "final.mdl" and (self.folder / "final.fmpe").exists():
            path = self.plain_file
        try:
            return speech_gmm_of(path)
        except UnknownSilence:
            return speech_gmm_of(path, Lang(self._lang_folder()).phone_list("optional_silence"))

    def _lang_folder(self) -> Path:
        usual = (root / "data/lang" for root in self._recipe_folders())
        if not (folder := self.lang or next((f for f in usual if (f / "L.fst").exists()), "")):
            raise KaldiError(f"{self.folder}: its recipe has no data/lang; give --lang")
        return Path(folder)

    def _lang(self, folder: Path, transitions: TransitionModel) -> Lang:
        lang = Lang(folder)
        lang.check(transitions, self.model_file, self.folder)
        return lang

    def _graph_folder(self) -> Path:
        """Return the chosen graph or lang folder, or else a graph that was made for this tree."""
        if self.graph or self.lang:
            return Path(self.graph or self.lang)
        require_files(tree := self.folder / "tree")
        others = (path.parent for path in sorted(self.folder.resolve().parent.glob("*/tree")))
        for folder in (self.folder, *(o for o in others if filecmp.cmp(o / "tree", tree, False))):
            graphs = sorted(path.parent for path in folder.glob("graph*/HCLG.fst"))
            if graphs[1:] and graphs[0].name != "graph":
                names = " or ".join(graph.name for graph in graphs)
                raise KaldiError(f"{folder}: it has several graphs; give {names} as --graph")
            if graphs:
                return graphs[0]
        raise KaldiError(f"{self.folder}: it has no graph; give --graph, or a --lang with G.fst")

    def _grammar_folder(self) -> Path:
        """Return the lang folder that has the graph's G.fst. train's is also in its experiment."""
        lang, work = self._lang_folder(), Path(f"{self.folder.resolve()}.work/data/lang_test")
        others = [] if self.lang else sorted(lang.parent.glob("lang_test*/G.fst"))
        for folder in (lang, work, *(path.parent for path in others if not others[1:])):
            if (folder / "G.fst").exists() and filecmp.cmp(
                folder / "words.txt", lang / "words.txt", False
            ):
                return folder
        raise KaldiError(
            f"{lang / 'G.fst'}: no such file, and --lexicon needs the language model to build a "
            "new graph; give --lm or --lm-text"
        )

    def _graph(self, folder: Path, transitions: TransitionModel) -> _core.SearchGraph:
        """Open the graph. If only a lang folder was chosen, one is built from its G.fst."""
        if self.graph or not self.lang:
            return open_graph(folder, transitions, self.model_file)
        require_files(folder / "G.fst")
        with TemporaryDirectory() as scratch:
            graph, lang = Path(scratch, "graph"), self._lang(folder, transitions)
            write_graph(graph, lang, self.folder / "tree", transitions, Path(scratch), log.warning)
            return open_graph(graph, transitions, self.model_file)

    def _rescorer(self, folder: Path) -> LatticeRescorer | None:
        return LmRescorer(folder, folder).load() if (folder / "G.carpa").exists() else None


def load_for_fmllr(experiment: Experiment) -> TrainedModel:
    """Load a model as Kaldi's fMLLR scripts do: transforms are for final.mdl, unless one is chosen.

    A model that they cannot be estimated for is refused at once.
    """
    path = experiment.adaptation_model or experiment.folder / "final.mdl"
    model = replace(experiment, adaptation_model=path).load()
    model.systems.adaptation()
    return model


def warn_genders_unused(model: TrainedModel, why: str = "this stage takes one model") -> None:
    """Warn, if the model's folder has a model for each gender, that those are not used."""
    if gender_dirs(model.folder):
        log.warning(f"{model.folder}: its model for each gender is not used, because {why}")


@dataclass(frozen=True, kw_only=True)
class SystemOptions(StageOptions):
    """The options with which a stage chooses a folder's system and the speakers' transforms."""

    iter: Annotated[str, "which N.mdl and N.fmpe to use"] = "final"
    transform_dir: Annotated[str, "a folder with the speakers' transforms, trans.N"] = ""
    ngselect: Annotated[
        int | None, "Gaussians of the UBM on each frame; by default as in training, or 2", Range(1)
    ] = None

    @property
    def transform_path(self) -> Path | None:
        """The folder of --transform-dir, or None if that is not given."""
        return Path(self.transform_dir) if self.transform_dir else None

    def load_model(self, folder: Path, **choices: Any) -> TrainedModel:
        """Load the model, and read its final system. `choices` are more fields of Experiment."""
        model = Experiment(folder, self.iter, self.ngselect, **choices).load()
        transform, source = model.systems.final().transform, choices.get("final_model") or folder
        if not (isinstance(transform, Fmpe) and transform.fits_kaldi):
            ignore(self, f"{source} has no fMPE transform in Kaldi's format", "ngselect")
        return model

    def open_features(self, data: Path, model: TrainedModel, hint: str = "") -> Features:
        """Return the data's features for the final system.

        A SAT model without --transform-dir is refused, in a message that ends with `hint`.
        """
        if model.needs_transforms and not self.transform_dir:
            raise KaldiError(
                f"{model.folder}: the model is speaker-adaptively trained (SAT) and needs its "
                f"transforms: give --transform-dir a folder with trans.N for {data}{hint}"
            )
        return Features(data, model.folder, self.transform_path)
