"""Which model, and which further transform, each speaker is rescored with."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Literal

import numpy as np

from kaldiext.adaptation.speakers import compose
from kaldiext.adaptation.unsupervised import Adapter, SpeakerAdaptation, adaptable, too_few_frames
from kaldiext.base import Array, KaldiError
from kaldiext.corpus.cache import Cache
from kaldiext.corpus.loading import CorpusSource, Loader
from kaldiext.corpus.shard import Batch, Shard
from kaldiext.experiment.genders import read_gender_models
from kaldiext.experiment.lang import Lang
from kaldiext.experiment.workspace import streams
from kaldiext.features.pipeline import Features
from kaldiext.features.speakers import needs_transforms, read_genders
from kaldiext.models.acoustic import AcousticModel
from kaldiext.models.mixtures import Mixtures
from kaldiext.models.spam import SpamGmm
from kaldiext.runtime.options import FRACTION, NOT_NEGATIVE, POSITIVE, Range, ignore
from kaldiext.runtime.parallel import each, num_threads, one_blas_thread
from kaldiext.stages.decode.system import SystemOptions, open_features
from kaldiext.training.system import System


@dataclass(frozen=True, kw_only=True)
class AdaptOptions(SystemOptions):
    adapt: Annotated[
        Literal["none", "fmllr", "mllr", "fmllr+mllr"],
        "adapt to each speaker, unsupervised, after any fMPE transform",
    ] = "none"
    supervision: Annotated[
        Literal["lattice", "best-path"], "what adaptation takes for the truth"
    ] = "lattice"
    adapt_iters: Annotated[
        int, "estimations of each transform, with rescoring between", Range(1)
    ] = 3
    adapt_acwt: Annotated[float, "acoustic scale of the supervision", POSITIVE] = 0.05
    silence_weight: Annotated[
        float, "what a frame of silence counts for in adaptation", FRACTION
    ] = 0.01
    regression_classes: Annotated[int, "leaves of MLLR's tree; a SPAM model has one", Range(1)] = 8
    min_class_frames: Annotated[
        float, "a class with fewer takes its parent's transform", NOT_NEGATIVE
    ] = 1000.0
    full_variance: Annotated[bool, "after MLLR, transform a diagonal model's covariances too"] = (
        True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.adapt == "none":
            streams(self)
            names = ("supervision", "adapt_iters", "adapt_acwt", "silence_weight")
            ignore(self, "it is for --adapt", *names)
        if "mllr" not in self.adapt.split("+"):
            ignore(self, "it is for --adapt mllr", *_REGRESSION)


_REGRESSION = ("regression_classes", "min_class_frames", "full_variance")


def features_to_adapt(
    data: Path, model_dir: Path, system: System, options: AdaptOptions
) -> Features:
    """A SAT system can find its own transforms, unless an fMPE transform needs them first."""
    can_start = system.transform is None and (model_dir / "final.alimdl").exists()
    if can_start and "fmllr" in options.adapt.split("+"):
        return Features(data, model_dir, options.transform_path)
    return open_features(data, model_dir, options, ", or --adapt fmllr" if can_start else "")


class SpeakerSystems:
    def __init__(
        self, system: System, features: Features, model_dir: Path, options: AdaptOptions
    ) -> None:
        self._system, self._features, self._options = system, features, options
        self._gmms = {"": system.gmm}
        self._genders: dict[str, str] = {}
        self._adapters: dict[str, Adapter] = {}
        self._adapted: dict[str, SpeakerAdaptation] = {}
        self._first: Mixtures | None = None
        self._model: Callable[[str], Mixtures] = self._build_model
        if by_gender := read_gender_models(model_dir, options.iter):
            self._genders = read_genders(features.data, features.speakers.values(), by_gender)
            self._gmms = by_gender
        if isinstance(system.gmm, SpamGmm) and "mllr" in options.adapt.split("+"):
            ignore(options, "a SPAM model has one class, and keeps its covariances", *_REGRESSION)
        if needs_transforms(model_dir) and not options.transform_dir:
            self._first = AcousticModel.read(model_dir / "final.alimdl").gmm
            if not np.array_equal(self._first.offsets, system.gmm.offsets):
                raise KaldiError(
                    f"{model_dir / 'final.alimdl'}: its Gaussians are not the model's; give "
                    "--transform-dir"
                )

    def group(self, key: str) -> str:
        """Utterances of one group share a model."""
        speaker = self._features.speakers.get(key, "")
        return speaker if self._adapted else self._genders.get(speaker, "")

    def for_group(self, group: str, y: Array) -> tuple[Mixtures, Array]:
        if not self._adapted:
            return self._first or self._gmms[group], y
        return self._model(group), self._adapter(group).apply(
            self._adapted.get(group, SpeakerAdaptation()), y
        )

    def _adapter(self, speaker: str) -> Adapter:
        return self._adapters[self._genders.get(speaker, "")]

    def _build_model(self, speaker: str) -> Mixtures:
        return self._adapter(speaker).model(self._adapted.get(speaker, SpeakerAdaptation()))

    def adapt(self, work: Path, source: CorpusSource, lang: Lang) -> list[str]:
        """Estimate each speaker's transforms, and return warnings for those who get none.

        Unusable utterances are left for rescoring to report.
        """
        options, cache = self._options, Cache.within_limit(work)
        classes = options.regression_classes if "mllr" in options.adapt.split("+") else 0
        for gender, whole in self._gmms.items():
            gmm, tree, second = adaptable(whole, self._system.dim, classes)
            self._adapters[gender] = Adapter(
                gmm,
                self._first or gmm,
                tree,
                lang.id_weights(self._system.model.transitions, options.silence_weight),
                "fmllr" in options.adapt.split("+"),
                "mllr" in options.adapt.split("+"),
                options.full_variance,
                options.adapt_acwt,
                options.supervision == "best-path",
                options.adapt_iters,
                options.min_class_frames,
                second,
            )
        source = replace(source, base=self._system.transform, by_speaker=True)
        loaded = Loader(source, self._features, source.lattice_files[0].name, cache).load(
            list(range(source.num_jobs)), 16384, lambda done: None
        )
        shards: dict[str, list[Shard]] = {}
        for shard in loaded.shards:
            shards.setdefault(shard.speakers[0], []).append(shard)

        def estimate(speaker: str) -> SpeakerAdaptation:
            return self._adapter(speaker).estimate(
                lambda: ((b.x, b.lattices) for b in (Batch(s, cache) for s in shards[speaker]))
            )

        if isinstance(self._system.gmm, SpamGmm):
            importlib.import_module("scipy.optimize")  # It brings a BLAS of its own.
        with one_blas_thread():
            self._adapted = dict(zip(shards, each(estimate, shards), strict=True))
        self._model = lru_cache(2 * num_threads())(self._build_model)
        return [
            too_few_frames(speaker, adapted.frames)
            for speaker, adapted in self._adapted.items()
            if adapted.features is None and adapted.means is None
        ]

    def feature_transforms(self) -> dict[str, Array]:
        """Each speaker's fMLLR transform, with that of --transform-dir included.

        After an fMPE transform the two cannot be joined, and this is the later one alone.
        """
        identity = np.eye(self._system.dim)
        earlier = {} if self._system.transform else self._features.transforms or {}
        return {
            speaker: compose(
                identity if adapted.features is None else adapted.features,
                earlier.get(speaker, identity),
            )
            for speaker, adapted in self._adapted.items()
        }
