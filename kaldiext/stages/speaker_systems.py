"""Which model, and which further transform, each speaker is rescored with."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Literal

import numpy as np

from kaldiext.adaptation.mllr import RegressionTree
from kaldiext.base import Array, KaldiError
from kaldiext.io.tables import TableWriter
from kaldiext.io.text import read_map
from kaldiext.models.acoustic import AcousticModel
from kaldiext.models.diagonal import DiagGmm
from kaldiext.models.mixtures import Mixtures
from kaldiext.options import FRACTION, NOT_NEGATIVE, POSITIVE, Range
from kaldiext.parallel import each, num_threads
from kaldiext.stages.decoding import SystemOptions, gender_dirs
from kaldiext.stages.lang import Lang
from kaldiext.stages.workspace import Workspace
from kaldiext.training.adapting import MIN_FRAMES, Adapted, Adapter
from kaldiext.training.loading import Loader, Source
from kaldiext.training.shard import Batch, Shard
from kaldiext.training.store import Store, parse_size
from kaldiext.training.system import System
from kaldiext.transforms.frontend import Features, needs_transforms
from kaldiext.transforms.speakers import compose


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


class SpeakerSystems:
    def __init__(
        self, system: System, features: Features, model_dir: Path, options: AdaptOptions
    ) -> None:
        self._system, self._features, self._options = system, features, options
        self._gmms = {"": system.gmm}
        self._genders: dict[str, str] = {}
        self._adapters: dict[str, Adapter] = {}
        self._adapted: dict[str, Adapted] = {}
        self._first: Mixtures | None = None
        self._model: Callable[[str], Mixtures] = self._build_model
        if folders := gender_dirs(model_dir):
            path = features._data / "spk2gender"
            self._genders = read_map(path)
            self._gmms = {
                g: AcousticModel.read(folder / f"{options.iter}.mdl").gmm
                for g, folder in folders.items()
            }
            for speaker in features.speakers.values():
                if self._genders.get(speaker) not in folders:
                    raise KaldiError(
                        f"{path}, key {speaker!r}: expected one of {', '.join(folders)}, which "
                        f"{model_dir} has models for"
                    )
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
            return self._gmms[group], y
        return self._model(group), self._adapter(group).apply(
            self._adapted.get(group, Adapted()), y
        )

    def _adapter(self, speaker: str) -> Adapter:
        return self._adapters[self._genders.get(speaker, "")]

    def _build_model(self, speaker: str) -> Mixtures:
        return self._adapter(speaker).model(self._adapted.get(speaker, Adapted()))

    def adapt(self, space: Workspace, source: Source, lang: Lang) -> None:
        """Estimate each speaker's transforms.

        Unusable utterances are left for rescoring to report.
        """
        options, store = self._options, Store(space.work, parse_size(self._options.max_memory))
        silent = np.isin(self._system.model.transitions.phones, lang.silence)
        for gender, gmm in self._gmms.items():
            tree = RegressionTree([-1], np.zeros(gmm.num_gaussians, np.int32))
            if isinstance(gmm, DiagGmm) and "mllr" in options.adapt.split("+"):
                tree = RegressionTree.build(gmm, options.regression_classes)
            self._adapters[gender] = Adapter(
                gmm,
                self._first or gmm,
                tree,
                np.where(silent, options.silence_weight, 1),
                "fmllr" in options.adapt.split("+"),
                "mllr" in options.adapt.split("+"),
                options.full_variance,
                options.adapt_acwt,
                options.supervision == "best-path",
                options.adapt_iters,
                options.min_class_frames,
            )
        source = replace(source, base=self._system.transform, by_speaker=True)
        loaded = Loader(source, self._features, "adapt", store).load(
            list(range(source.num_jobs)), 16384, lambda done: None
        )
        shards: dict[str, list[Shard]] = {}
        for shard in loaded.shards:
            shards.setdefault(shard.speakers[0], []).append(shard)

        def estimate(speaker: str) -> Adapted:
            return self._adapter(speaker).estimate(
                lambda: [Batch(shard, store) for shard in shards[speaker]]
            )

        self._adapted = dict(zip(shards, each(estimate, shards), strict=True))
        self._model = lru_cache(2 * num_threads())(self._build_model)
        for speaker, adapted in self._adapted.items():
            if adapted.features is None and adapted.means is None:
                space.journal.warn(
                    f"speaker {speaker!r} is not adapted to: {adapted.frames:.0f} frames of "
                    f"speech are too few (a transform needs {MIN_FRAMES})"
                )

    def write_transforms(self, folder: Path, keys_by_job: list[list[str]]) -> None:
        """fMLLR transforms in Kaldi's format, with those of --transform-dir included.

        After an fMPE transform they cannot be joined to those, and are named post_trans.N.
        """
        if "fmllr" not in self._options.adapt.split("+"):
            return
        after_fmpe, identity = self._system.transform is not None, np.eye(self._system.gmm.dim)
        earlier = {} if after_fmpe else self._features._transforms or {}
        for job, keys in enumerate(keys_by_job, 1):
            with TableWriter(folder / f"{'post_' if after_fmpe else ''}trans.{job}") as writer:
                for speaker in sorted({self._features.speakers[key] for key in keys}):
                    matrix = self._adapted[speaker].features
                    writer.write(
                        speaker,
                        compose(
                            identity if matrix is None else matrix, earlier.get(speaker, identity)
                        ),
                    )
