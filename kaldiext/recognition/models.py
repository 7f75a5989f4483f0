"""A trained system on disk: the folder that `train` writes, or a Kaldi experiment."""

import filecmp
import json
import threading
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, Generic, TypeVar

from kaldiext import _core
from kaldiext.adaptation.cepstral_mean import MeanEstimator
from kaldiext.base import Array, KaldiError, about, log
from kaldiext.experiment import outputs
from kaldiext.experiment.detectors import UnknownSilence, open_detector
from kaldiext.experiment.lang import Lang, Words
from kaldiext.experiment.models import check_same_tree, usual_lm_weight
from kaldiext.experiment.recordings import find_front_end
from kaldiext.experiment.workspace import require_files
from kaldiext.features.cmvn import CmvnOptions
from kaldiext.features.pipeline import FEATURE_FILES, read_options, read_projection
from kaldiext.features.speakers import needs_transforms
from kaldiext.io.text import read_text, write_text
from kaldiext.models.acoustic import AcousticModel
from kaldiext.models.diagonal import DiagGmm
from kaldiext.recognition.waves import WaveReader
from kaldiext.runtime.options import POSITIVE, Options, Threads, ignore, options_of
from kaldiext.search.speech import SpeechDetector
from kaldiext.training.checkpoints import read_system
from kaldiext.training.system import System

T = TypeVar("T")
MANIFEST, _FORMAT, _VERSION = "model.json", "kaldiext model", 1
_SYSTEM = ("tree", "final.mdl", "final.alimdl", "final.fmpe", "ngselect", "phones.txt")
_LANG = ("L.fst", "words.txt", "phones.txt", "oov.int")
_PHONES = ("word_boundary.int", "disambig.int", "silence.csl", "optional_silence.csl")
_RESCORING = ("G.fst", "G.carpa")
#: All the files that a model's folder may hold.
OWNED = (
    *(MANIFEST, *_SYSTEM, *FEATURE_FILES, "0.mdl", "speech.gmms", "conf/mfcc.conf"),
    *(f"lang/{name}" for name in (*_LANG, *_RESCORING, "HCLG.fst")),
    *(f"lang/phones/{name}" for name in _PHONES),
)


class lazy(Generic[T]):
    """As cached_property, but computed once however many threads ask."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self._lock = compute, threading.RLock()

    def __get__(self, owner: Any, kind: type | None = None) -> T:
        with self._lock:
            if (name := self._compute.__name__) not in vars(owner):
                vars(owner)[name] = self._compute(owner)
            return vars(owner)[name]


ML_LM_WEIGHT = 14.0  # For a system with no fMPE and no network.


@dataclass(frozen=True, kw_only=True)
class ModelOptions(Options):
    adapt: Annotated[bool, "adapt to each speaker"] = True
    lang: Annotated[str, "for a Kaldi experiment: its lang folder, if that is not data/lang"] = ""
    feature_config: Annotated[
        str, "for a Kaldi experiment: its features' options, if they are not conf/mfcc.conf"
    ] = ""
    num_threads: Threads = 0


@dataclass(frozen=True, kw_only=True)
class Settings(Options):
    """What model.json holds beside its format, its version and the names of the files."""

    lm_weight: Annotated[float, "", POSITIVE]
    word_penalty: Annotated[float, ""] = 1.0
    graphemes: Annotated[bool, ""] = False


def usual_settings(folder: Path, graphemes: bool = False) -> Settings:
    weight = usual_lm_weight(folder) if (folder / "final.fmpe").exists() else ML_LM_WEIGHT
    return Settings(lm_weight=weight, graphemes=graphemes)


def _before_transform(folder: Path) -> Path:
    """Where a folder with a final.fmpe keeps its model for features that have not had that."""
    plain = folder / outputs.PLAIN_MODEL
    return plain if plain.exists() else folder / "0.mdl"


def has_manifest(folder: Path) -> bool:
    """Other programs' models have a model.json too, and that does not count."""
    try:
        return bool(json.loads(read_text(folder / MANIFEST))["format"] == _FORMAT)
    except (ValueError, KeyError, TypeError):
        return False


def _read_settings(path: Path) -> Settings:
    with about(path):
        try:
            stored = json.loads(read_text(path))
            if stored["format"] != _FORMAT or stored["version"] > _VERSION:
                raise KaldiError(
                    f"it is a {stored['format']} of version {stored['version']}, and this kaldiext "
                    f"reads a {_FORMAT} up to version {_VERSION}: upgrade kaldiext"
                )
            if lost := [name for name in stored["files"] if not (path.parent / name).is_file()]:
                raise KaldiError(f"{lost[0]}: no such file; copy the whole of the model's folder")
            return Settings(**{each.name: stored[each.name] for each in options_of(Settings)})
        except (json.JSONDecodeError, KeyError, TypeError) as error:
            raise KaldiError(f"it is damaged ({type(error).__name__}: {error})") from None


class Model:
    """Each part is read when it is first needed, so that aligning starts quickly."""

    def __init__(self, folder: Path, options: ModelOptions) -> None:
        self.folder, self._options = folder, options
        self._systems = folder  # Or that of one gender.
        self.packed = (folder / MANIFEST).exists()
        if not self.packed and not (folder / "final.mdl").exists():
            cause = (
                f"it has neither {MANIFEST} nor final.mdl" if folder.is_dir() else "no such folder"
            )
            raise KaldiError(f"{folder}: {cause}; give a model from train, or a Kaldi experiment")
        if (folder / "online_cmvn").exists():
            raise KaldiError(f"{folder / 'online_cmvn'}: online CMVN is not supported")
        if self.packed:
            ignore(options, f"{folder} has its own", "lang", "feature_config")
        self.settings = _read_settings(folder / MANIFEST) if self.packed else usual_settings(folder)
        self.cmvn = read_options(folder / "cmvn_opts", CmvnOptions)
        self._project = read_projection(folder)
        #: Where the recipe's data/ and conf/ may be.
        self._roots = [*folder.resolve().parents[:3], Path()]
        if needs_transforms(folder):
            require_files(folder / "final.alimdl")

    def files(self) -> list[Path]:
        """Return the files in its folder that recognition may read."""
        return [self.folder / name for name in OWNED]

    def project(self, x: Array) -> Array:
        self.unadapted.check_dim(y := self._project(x))
        return y

    @property
    def has_transform(self) -> bool:
        return (self.folder / "final.fmpe").exists()

    @lazy
    def final(self) -> System:
        return read_system(self._systems)

    @lazy
    def by_gender(self) -> dict[str, "Model"]:
        """The same with each gender's final system, if the folder has those."""
        models = {}
        for gender, folder in outputs.gender_dirs(self.folder).items():
            models[gender] = Model(self.folder, self._options)
            vars(models[gender])["_systems"] = folder
        return models

    @lazy
    def unadapted(self) -> System:
        """For features that have no speaker's transform."""
        if not needs_transforms(self.folder):
            return self.final
        return System(AcousticModel.read(self.folder / "final.alimdl"))

    @lazy
    def adaptive(self) -> System | None:
        """The system that speakers' transforms are estimated for, if they come before any fMPE."""
        if not needs_transforms(self.folder):
            plain = self.final.transform is None and isinstance(self.final.gmm, DiagGmm)
            return self.final if plain else None
        if not (path := _before_transform(self.folder)).exists():
            path = self.folder / "final.mdl"
        if path.name == "final.mdl" and (self.folder / "final.fmpe").exists():
            raise KaldiError(f"{self.folder / '0.mdl'}: no such file; it is the model before fMPE")
        model, first = AcousticModel.read(path), self.unadapted.model
        if not (
            isinstance(model.gmm, DiagGmm)
            and (model.gmm.offsets.tobytes() == first.gmm.offsets.tobytes())
        ):
            raise KaldiError(f"{path}: its Gaussians are not those of final.alimdl")
        check_same_tree(first.transitions, self.folder / "final.alimdl", path)
        return System(model)

    @property
    def transitions(self) -> _core.TransitionModel:
        return self.unadapted.model.transitions

    @lazy
    def reader(self) -> WaveReader:
        folders = [self.folder] if self.packed else [self.folder, *self._roots]
        config = "" if self.packed else self._options.feature_config
        return WaveReader(find_front_end(folders, config), levels=self.cmvn.norm_means)

    @property
    def frame_shift(self) -> float:
        """In seconds, for features that come from audio."""
        front_end = self.reader.front_end
        return front_end.samples(front_end.frame_shift) / front_end.sample_frequency

    @lazy
    def detector(self) -> SpeechDetector:
        if self.packed:
            gmm = DiagGmm.from_arrays(_core.read_pdfs(self.folder / "speech.gmms"))
            return SpeechDetector(gmm, self.reader.front_end, self.cmvn, self._project)
        before_fmpe = (
            [_before_transform(self.folder).name] if (self.folder / "final.fmpe").exists() else []
        )
        paths = (self.folder / name for name in ("final.alimdl", *before_fmpe, "final.mdl"))
        path, front_end = next(filter(Path.exists, paths)), self.reader.front_end
        try:
            return open_detector(path, front_end)
        except UnknownSilence:
            lang = Lang(self.lang_folder())
            return open_detector(path, front_end, lang.phone_list("optional_silence"))

    @lazy
    def mean_estimator(self) -> MeanEstimator | None:
        """None for an experiment that gives no models of speech and silence."""
        try:
            gmm = self.detector.gmm
            if gmm.dim != self.unadapted.dim:
                raise KaldiError(f"{self.folder}: it has no model for features before its network")
        except KaldiError as error:
            if self.packed:
                raise
            log.warning(f"each speaker's mean is a plain one, which pauses can move: {error}")
            return None
        return MeanEstimator(gmm, self.cmvn, self.project)

    def open_lang(self, folder: Path) -> tuple[Lang, Words]:
        lang = Lang(folder)
        lang.check(self.transitions, self.folder / "final.mdl", self.folder)
        return lang, Words(folder)

    def lang_folder(self) -> Path:
        if self.packed or self._options.lang:
            return self.folder / "lang" if self.packed else Path(self._options.lang)
        for root in self._roots:
            if (root / "data/lang/L.fst").exists():
                return root / "data/lang"
        raise KaldiError(f"{self.folder}: its recipe has no data/lang; give --lang")

    def graph_folder(self) -> Path | None:
        """An experiment's own, or else that of one beside it with the same tree."""
        if self.packed:
            return self.folder / "lang"
        require_files(tree := self.folder / "tree")
        others = (path.parent for path in sorted(self.folder.resolve().parent.glob("*/tree")))
        for folder in (self.folder, *(o for o in others if filecmp.cmp(o / "tree", tree, False))):
            graphs = sorted(path.parent for path in folder.glob("graph*/HCLG.fst"))
            if graphs[1:] and graphs[0].name != "graph":
                names = " or ".join(graph.name for graph in graphs)
                raise KaldiError(f"{folder}: it has several graphs; give {names} as --graph")
            if graphs:
                return graphs[0]
        return None


def pack(target: Path, system: Path, lang: Path, graph: Path, conf: Path, graphemes: bool) -> None:
    """Fill an empty folder with all that recognition needs, from the folders of an experiment."""
    files = {name: system / name for name in (*_SYSTEM, *FEATURE_FILES)}
    if (system / "final.fmpe").exists() and needs_transforms(system):
        files["0.mdl"] = _before_transform(system)
    rescoring = _RESCORING if (lang / "G.carpa").exists() else ()
    for name in (*_LANG, *rescoring, *(f"phones/{name}" for name in _PHONES)):
        files[f"lang/{name}"] = lang / name
    files |= {"lang/HCLG.fst": graph / "HCLG.fst", "conf/mfcc.conf": conf}
    for name, source in files.items():
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        outputs.copy_file(source, target / name)
    detector = Model(system, ModelOptions(feature_config=str(conf))).detector
    _core.write_model(target / "speech.gmms", None, detector.gmm.arrays(), True)
    manifest = {"format": _FORMAT, "version": _VERSION} | asdict(usual_settings(system, graphemes))
    names = sorted(name for name in (*files, "speech.gmms") if (target / name).exists())
    manifest["files"] = names
    write_text(target / MANIFEST, json.dumps(manifest, indent=2) + "\n")
