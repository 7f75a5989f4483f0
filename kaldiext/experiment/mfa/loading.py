"""The loader of MFA's acoustic models, from version 1.0 to 3.4."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Deferred, KaldiError, log
from kaldiext.experiment.graphs import read_tree
from kaldiext.experiment.lexicons import plain_phones, with_lexicons
from kaldiext.experiment.mfa.files import acoustic_folder, unpacked
from kaldiext.experiment.mfa.settings import Settings
from kaldiext.experiment.models import check_same_tree
from kaldiext.experiment.workspace import require_files
from kaldiext.features.cepstra import Mfcc
from kaldiext.features.cmvn import CmvnOptions
from kaldiext.features.context import DeltaOptions, SpliceOptions
from kaldiext.features.pipeline import FeaturePipeline
from kaldiext.io.tables import read_object
from kaldiext.io.text import read_symbols
from kaldiext.models.acoustic import AcousticModel, diagonal
from kaldiext.models.diagonal import DiagGmm
from kaldiext.runtime.parallel import each
from kaldiext.search.speech import speech_and_silence
from kaldiext.system.lang import FixedLang, Lang
from kaldiext.system.lexicon import Entry, ModelLexicon
from kaldiext.system.model import SearchDefaults, Systems, TrainedModel
from kaldiext.system.system import System
from kaldiext.transcripts.lexicons import plain_phone


def _read_models(folder: Path) -> list[AcousticModel]:
    """Read the model for unadapted features, and the final one if that is another."""
    paths = [path for path in (folder / "final.alimdl", folder / "final.mdl") if path.exists()]
    models = list(each(AcousticModel.read, paths))
    if paths[1:]:
        check_same_tree(models[0].transitions, *paths)
        if not np.array_equal(models[0].gmm.offsets, models[1].gmm.offsets):
            raise KaldiError(f"{paths[0]}: its Gaussians are not those of {paths[1]}")
    return models


def _lang(source: Path, folder: Path, settings: Settings, model: AcousticModel) -> Lang:
    used, path = set(model.transitions.phones[1:].tolist()), folder / "phones.txt"
    ids = read_symbols(path) if path.exists() else settings.phones(max(used))
    phones = {name: number for name, number in ids.items() if number in used}
    path = path if path.exists() else settings.path
    if unnamed := used - set(phones.values()):
        raise KaldiError(f"{path}: it has no name for phone {min(unnamed)} of final.mdl")
    if settings.pause not in phones or settings.noise not in map(plain_phone, phones):
        raise KaldiError(f"{path}: it lacks the phone {settings.pause} or {settings.noise}")
    silence = [number for name, number in phones.items() if plain_phone(name) in settings.silences]
    return FixedLang(source, phones, silence, phones[settings.pause])


def _features(folder: Path, settings: Settings, dim: int) -> tuple[Mfcc, FeaturePipeline]:
    """Return the front end and the steps after it. As in MFA, lda.mat stands in place of deltas."""
    path, (left, right), order = folder / "lda.mat", settings.splice, 2 * settings.uses_deltas
    lda = np.asfortranarray(_core.read_object(path, _core.Kind.MATRIX)) if path.exists() else None
    frame, rest = divmod(dim, order + 1) if lda is None else divmod(lda.shape[1], left + 1 + right)
    if rest > (lda is not None) or (lda is not None and len(lda) != dim):
        raise KaldiError(f"{folder / 'final.mdl'}: its dimension, {dim}, does not fit its features")
    front_end = settings.front_end(frame)
    pitch = () if settings.normalises_pitch else range(front_end.num_ceps, frame)
    cmvn = CmvnOptions(norm_means=settings.uses_cmvn, skip_dims=":".join(map(str, pitch)))
    splice = SpliceOptions(left_context=left, right_context=right)
    return front_end, FeaturePipeline(cmvn, splice, DeltaOptions(delta_order=order), lda)


def _occupancies(folder: Path, gmm: DiagGmm) -> Array:
    """Return each pdf's frames. Without final.occs, its number of Gaussians stands for them."""
    path = folder / "final.occs"
    counts = read_object(path, "vector") if path.exists() else 100.0 * np.diff(gmm.offsets)
    if len(counts) != gmm.num_pdfs:
        raise KaldiError(f"{path}: its pdfs are not those of final.mdl")
    return counts


def _speech_gmm(model: AcousticModel, counts: Array, pause: int) -> DiagGmm:
    silent = np.zeros(len(counts), bool)
    silent[model.transitions.pdfs[model.transitions.phones == pause]] = True
    return speech_and_silence(diagonal(model.gmm), counts, silent)


def _dictionaries(root: Path, settings: Settings, given: Sequence[Path]) -> list[Path]:
    """Return the lexicons to read: the model's own default, unless another of its own is named."""
    own = {path.stem: path for path in sorted(root.glob("dictionary/*.dict"))}
    files = [path if path.exists() else own.get(str(path), path) for path in given]
    if own and not set(own.values()).intersection(files):
        files.insert(0, own.get(settings.dictionary, next(iter(own.values()))))
        if others := [name for name in own if name != files[0].stem]:
            choice = f"The dictionary is {files[0].stem}. --lexicon may name {', '.join(others)}"
            log.info(choice, extra={"aside": True})
    if not files:
        raise KaldiError(
            f"{root}: this model of MFA's has no words; give its dictionary as --lexicon"
        )
    return files


def _lacks(source: Path) -> Any:
    raise KaldiError(f"{source}: a model of MFA's has no language model; give --lm or --lm-text")


def load_mfa_model(source: Path, lexicons: Sequence[Path]) -> TrainedModel:
    """Load a zip or a folder of MFA's, with these lexicons for its words. All of it is read now."""
    with unpacked(source) as root:
        if not (folder := acoustic_folder(root)):
            raise KaldiError(
                f"{source}: it has no meta.json or meta.yaml, so it is no model of MFA's"
            )
        settings = Settings(folder)
        require_files(folder / "final.mdl", folder / "tree")
        files, models = _dictionaries(root, settings, lexicons), _read_models(folder)
        first = models[0]
        lang = _lang(source, folder, settings, first)
        tree = read_tree(folder / "tree", first.transitions)
        front_end, pipeline = _features(folder, settings, first.gmm.dim)
        counts, unknown = _occupancies(folder, diagonal(first.gmm)), settings.unknown_word
        noise = {unknown: [Entry(unknown, (settings.noise,))]}
        lexicon = ModelLexicon(noise, unknown, Deferred.of(settings.pauses))
        lexicon = with_lexicons(lexicon, plain_phones(lang), files)
    systems, lacking = [System(model) for model in models], Deferred(_lacks, source)
    return TrainedModel(
        folder=source,
        front_end=Deferred.of(front_end),
        pipeline=Deferred.of(pipeline),
        speech_gmm=Deferred(_speech_gmm, first, counts, lang.phones[settings.pause]),
        transitions=Deferred.of(first.transitions),
        systems=Systems(
            Deferred.of(systems[0]), Deferred.of(systems[-1]), Deferred.of(systems[-1])
        ),
        by_gender={},
        needs_transforms=bool(models[1:]),
        defaults=SearchDefaults(),
        lang=Deferred.of(lang),
        lexicon=Deferred.of(lexicon),
        graphemes=False,
        language=settings.language.replace("unknown", ""),
        tree=Deferred.of(tree),
        compiler=lacking,
        graph=lacking,
        graph_lang=lacking,
        grammar_folder=lacking,
        rescorer=Deferred.of(None),
    )
