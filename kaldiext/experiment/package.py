"""Packing the model folder that `train` writes, and loading such a folder or an experiment."""

import json
import zipfile
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated

from kaldiext import _core
from kaldiext.base import Deferred, KaldiError, about
from kaldiext.experiment.front_ends import FRONT_ENDS, find_front_end
from kaldiext.experiment.lexicons import plain_phones, with_lexicons
from kaldiext.experiment.loading import Experiment
from kaldiext.experiment.mfa.files import acoustic_folder, fetch, is_repository
from kaldiext.experiment.mfa.loading import load_mfa_model
from kaldiext.experiment.outputs import UNADAPTED_MODEL, copy_file
from kaldiext.experiment.workspace import require_files
from kaldiext.features.pipeline import FEATURE_FILES
from kaldiext.io.text import read_text, write_text
from kaldiext.models.diagonal import DiagGmm
from kaldiext.runtime.options import FILES, POSITIVE, Options, Threads, files_in, ignore, options_of
from kaldiext.runtime.parallel import threads
from kaldiext.system.model import SearchDefaults, TrainedModel
from kaldiext.transcripts.pronouncing import PronouncingOptions

MANIFEST, _FORMAT, _VERSION = "model.json", "kaldiext model", 1
_SPEECH_GMM = "speech.gmms"
_SYSTEM = ("tree", "final.mdl", UNADAPTED_MODEL, "final.fmpe", "ngselect", "phones.txt")
_LANG = ("L.fst", "G.fst", "G.carpa", "words.txt", "phones.txt", "oov.int")
_PHONES = ("word_boundary.int", "disambig.int", "silence.csl", "optional_silence.csl")


def owned_files(folder: Path) -> list[Path]:
    """Return the paths of all the files that a model's folder may hold."""
    names = [MANIFEST, *_SYSTEM, *FEATURE_FILES, "0.mdl", _SPEECH_GMM]
    names += (f"conf/{kind}.conf" for kind in FRONT_ENDS)
    names += (f"lang/{name}" for name in (*_LANG, "HCLG.fst"))
    return [folder / name for name in (*names, *(f"lang/phones/{name}" for name in _PHONES))]


@dataclass(frozen=True, kw_only=True)
class ModelOptions(PronouncingOptions):
    """The options that `transcribe`, `align` and Recognizer share."""

    lexicon: Annotated[
        str,
        "more words, or better pronunciations; MFA's models need one. It can be repeated",
        FILES,
    ] = ""
    adapt: Annotated[bool, "adapt to each speaker"] = True
    lang: Annotated[str, "for a Kaldi experiment: its lang folder, if that is not data/lang"] = ""
    feature_config: Annotated[
        str, "for a Kaldi experiment: its features' options, if they are not conf/mfcc.conf"
    ] = ""
    num_threads: Threads = 0


@dataclass(frozen=True, kw_only=True)
class _Settings(Options):
    """The settings that model.json holds beside its format, its version and its list of files."""

    lm_weight: Annotated[float, "", POSITIVE]  #: For the final system.
    word_penalty: Annotated[float, ""]
    graphemes: Annotated[bool, ""]


def has_manifest(folder: Path) -> bool:
    """Say whether the folder has our model.json. Another program's does not count."""
    try:
        return bool(json.loads(read_text(folder / MANIFEST))["format"] == _FORMAT)
    except (ValueError, KeyError, TypeError):
        return False


def _read_settings(path: Path) -> _Settings:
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
            return _Settings(**{each.name: stored[each.name] for each in options_of(_Settings)})
        except (json.JSONDecodeError, KeyError, TypeError) as error:
            raise KaldiError(f"it is damaged ({type(error).__name__}: {error})") from None


def _read_speech_gmm(folder: Path) -> DiagGmm:
    return DiagGmm.from_arrays(_core.read_pdfs(folder / _SPEECH_GMM))


def _load_package(folder: Path) -> TrainedModel:
    """Load a folder from `train`. It is an experiment that also holds its lang, graph and conf."""
    settings = _read_settings(folder / MANIFEST)
    weight = "transformed_lm_weight" if (folder / "final.fmpe").exists() else "plain_lm_weight"
    return replace(
        Experiment(folder, lang=folder / "lang", graph=folder / "lang").load(),
        front_end=Deferred(find_front_end, [folder]),
        speech_gmm=Deferred(_read_speech_gmm, folder),
        defaults=SearchDefaults(word_penalty=settings.word_penalty, **{weight: settings.lm_weight}),
        graphemes=settings.graphemes,
    )


def is_model(path: Path) -> bool:
    """Tell whether `load_model` is what reads a path, which may else be a lexicon's."""
    if path.is_file():
        return zipfile.is_zipfile(path)
    names = MANIFEST, "final.mdl", "acoustic"
    return any((path / name).exists() for name in names) or (
        is_repository(path) and not path.suffix
    )


def _is_mfa(path: Path, is_recipes: bool) -> bool:
    """Tell whether a model is MFA's. Ours and Kaldi's may have a user's own meta.json."""
    is_other = is_recipes or any((path / name).exists() for name in (MANIFEST, *FEATURE_FILES))
    has_model = (path / "final.mdl").exists()
    return path.is_file() or bool(acoustic_folder(path) and not (is_other and has_model))


def load_model(folder: Path, options: ModelOptions, graph: str = "") -> TrainedModel:
    """Load the <model> of `transcribe` or `align`, with the words of any --lexicon.

    It is a folder from `train`, a Kaldi experiment, or MFA's zip, folder or repository.
    """
    folder, lexicons = fetch(folder) if is_repository(folder) else folder, files_in(options.lexicon)
    if _is_mfa(folder, bool(options.lang or graph)):
        ignore(options, f"{folder} is a model of MFA's", "lang", "feature_config", "graph")
        with threads(options.num_threads):
            return load_mfa_model(folder, lexicons)
    if (folder / MANIFEST).exists():
        ignore(options, f"{folder} has its own", "lang", "feature_config", "graph")
        model = _load_package(folder)
        model.speech_gmm()  # An experiment can do without this, but a damaged one is refused.
    elif (folder / "final.mdl").exists():
        config = options.feature_config
        model = Experiment(folder, lang=options.lang, graph=graph, feature_config=config).load()
    else:
        cause = f"it has neither {MANIFEST} nor final.mdl" if folder.is_dir() else "no such folder"
        raise KaldiError(
            f"{folder}: {cause}; give a model from train or MFA, or a Kaldi experiment"
        )
    model.pipeline()
    if model.needs_transforms:
        require_files(folder / UNADAPTED_MODEL)
    if lexicons:
        lexicon = with_lexicons(model.lexicon(), plain_phones(model.lang()), lexicons)
        return replace(model, lexicon=Deferred.of(lexicon))
    return model


def pack(target: Path, system: Path, lang: Path, graph: Path, conf: Path, graphemes: bool) -> None:
    """Fill an empty folder with all that recognition needs, from the folders of an experiment."""
    experiment = Experiment(system)
    model, files = experiment.load(), {name: system / name for name in (*_SYSTEM, *FEATURE_FILES)}
    model.systems.adaptation()  # A folder that lacks the model before its fMPE is refused.
    weight = model.defaults.plain_lm_weight
    if (system / "final.fmpe").exists():
        weight = model.defaults.transformed_lm_weight
        files |= {"0.mdl": experiment.plain_file} if model.needs_transforms else {}
    for name in (*_LANG, *(f"phones/{name}" for name in _PHONES)):
        files[f"lang/{name}"] = lang / name
    files |= {"lang/HCLG.fst": graph / "HCLG.fst", f"conf/{conf.name}": conf}
    for name, source in files.items():
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        copy_file(source, target / name)
    _core.write_model(target / _SPEECH_GMM, None, model.speech_gmm().arrays(), True)
    penalty = model.defaults.word_penalty
    settings = _Settings(lm_weight=weight, word_penalty=penalty, graphemes=graphemes)
    names = sorted(name for name in (*files, _SPEECH_GMM) if (target / name).exists())
    manifest = {"format": _FORMAT, "version": _VERSION, **asdict(settings), "files": names}
    write_text(target / MANIFEST, json.dumps(manifest, indent=2) + "\n")
