"""From a data folder to model features, as an experiment folder describes them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from kaldiext import _core
from kaldiext._compat import PIPELINE_PARTS
from kaldiext._core import Kind
from kaldiext.base import Array, BadUtterance, KaldiError, Name, about
from kaldiext.features.cmvn import CmvnOptions, Scaling, cmvn_stats, normaliser
from kaldiext.features.context import DeltaOptions, SpliceOptions
from kaldiext.features.speakers import read_speaker_transforms, read_speakers
from kaldiext.io.arguments import parse_option_text
from kaldiext.io.tables import Index, check_key
from kaldiext.io.text import read_text
from kaldiext.io.values import as_array
from kaldiext.runtime.options import Options

#: What describes a folder's features; a stage copies those that exist.
FEATURE_FILES = ("final.mat", "cmvn_opts", "splice_opts", "delta_opts")
LARGEST_VALUE = 1e8  # Squares of features must stay far inside float32.

Parsed = TypeVar("Parsed", bound=Options)


def read_options(path: Path, kind: type[Parsed]) -> Parsed:
    """Read a file such as cmvn_opts as options of `kind`. A missing file gives the defaults."""
    values = parse_option_text(kind, read_text(path) if path.exists() else "", path)
    with about(path):
        return kind(**values)


def check_values(x: Array, what: str = "the features") -> None:
    """Raise BadUtterance if the matrix is empty, or has NaN, infinite or huge values."""
    if not x.size:
        raise BadUtterance(f"{what} are empty")
    if not _core.all_within(x, LARGEST_VALUE):
        raise BadUtterance(f"{what} hold NaN or infinite values, or values past {LARGEST_VALUE:g}")


def affine(x: Array, matrix: Array, left: int = 0, right: int = 0) -> Array:
    """Splice x, (frames, dim), over `left` and `right` frames, and multiply by a Kaldi transform.

    The matrix is (new dim, spliced dim), or has one more column for an offset. Frames past either
    end repeat the first or the last.
    """
    width = x.shape[1] * (left + 1 + right)
    if matrix.shape[1] not in (width, width + 1):
        raise KaldiError(
            f"the transform is {matrix.shape[0]} x {matrix.shape[1]}, "
            f"but the features that reach it have dimension {width}"
        )
    return _core.splice_and_project(x, left, right, matrix[:, :width].T, matrix[:, width:].ravel())


@dataclass(frozen=True, eq=False)
class FeaturePipeline:
    """The steps from a front end's frames to a model's features: CMVN, and then a projection.

    The projection is splicing and the matrix `lda` if there is one, and otherwise deltas.
    """

    cmvn: CmvnOptions
    splice: SpliceOptions
    deltas: DeltaOptions
    lda: Array | None

    @classmethod
    def read(cls, folder: Path) -> "FeaturePipeline":
        """Read the FEATURE_FILES of an experiment. One that is missing has Kaldi's defaults."""
        if (folder / "online_cmvn").exists():
            raise KaldiError(f"{folder / 'online_cmvn'}: online CMVN is not supported")
        path = folder / "final.mat"  # Column order makes affine's transpose free.
        return cls(
            read_options(folder / "cmvn_opts", CmvnOptions),
            read_options(folder / "splice_opts", SpliceOptions),
            read_options(folder / "delta_opts", DeltaOptions),
            np.asfortranarray(_core.read_object(path, Kind.MATRIX)) if path.exists() else None,
        )

    def scaling_of(self, xs: Iterable[Array]) -> Scaling:
        """Return the CMVN scale and shift of a speaker who has these utterances."""
        return normaliser(np.sum([cmvn_stats(x) for x in xs], axis=0), self.cmvn)

    def normalise(self, x: Array, scaling: Scaling) -> Array:
        """Apply a speaker's CMVN, unless the options turn that off."""
        return _core.normalise(x, *scaling) if self.cmvn.norm_means else x

    def project(self, x: Array) -> Array:
        """Apply the projection to one utterance's normalised frames."""
        if self.lda is None:
            return self.deltas.apply(x)
        return affine(x, self.lda, self.splice.left_context, self.splice.right_context)

    def apply(self, x: Array, scaling: Scaling) -> Array:
        """Apply both steps to one utterance's frames."""
        return self.project(self.normalise(x, scaling))


class Features(Mapping[str, Array]):
    """Each utterance's features as a model sees them, before any fMPE transform.

    CMVN comes first, then deltas, or splicing and final.mat if `model_dir` has that, and then the
    speakers' transforms from `transform_dir`. Arrays are float32. Threads can share it, and it
    can be pickled for other processes.
    """

    def __init__(
        self,
        data: Name,
        model_dir: Name,
        transform_dir: Name | None = None,
        *,
        allow_pipes: bool = True,
    ) -> None:
        self.data, self.model_dir = Path(data), Path(model_dir)
        if not self.model_dir.is_dir():
            raise KaldiError(f"{model_dir}: no such folder")
        self.pipeline = FeaturePipeline.read(self.model_dir)
        self._stored = Index(self.data / "feats.scp", Kind.MATRIX, allow_pipes)
        self.utterances = self._stored.keys()
        #: The speaker of each utterance.
        self.speakers = read_speakers(self.data)
        if self.pipeline.cmvn.norm_means:
            self._stats = Index(self.data / "cmvn.scp", Kind.DOUBLE_MATRIX, allow_pipes)
        self._normalisers: dict[str, Scaling] = {}
        self.transform_dir = None if transform_dir is None else Path(transform_dir)
        self.transforms = (
            read_speaker_transforms(self.transform_dir) if self.transform_dir else None
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "pipeline" not in state:  # Earlier releases' pickles hold its parts.
            self.pipeline = FeaturePipeline(*map(state.__getitem__, PIPELINE_PARTS))

    def _normaliser(self, speaker: str) -> Scaling:
        """Return the speaker's CMVN scale and shift, from cmvn.scp."""
        if speaker in self._normalisers:
            return self._normalisers[speaker]
        stats = self._stats.find(speaker)
        where = f"{self.data / 'cmvn.scp'}, key {speaker!r}"
        if stats is None:
            raise BadUtterance(f"{where}: the speaker has no CMVN statistics")
        with about(f"{where}, with {self.model_dir / 'cmvn_opts'}"):
            self._normalisers[speaker] = normaliser(stats, self.pipeline.cmvn)
        return self._normalisers[speaker]

    def normalised(self, key: str, stored: Array | None = None) -> Array:
        """Return an utterance's features after CMVN only. `stored` replaces its feats.scp entry."""
        x: Array | None = self._stored.find(key) if stored is None else stored
        if x is None:
            raise BadUtterance(f"it has no features in {self.data / 'feats.scp'}")
        if key not in self.speakers:
            raise BadUtterance(f"it has no speaker in {self.data / 'utt2spk'}")
        check_values(x)
        if not self.pipeline.cmvn.norm_means:
            return x
        scaling = self._normaliser(self.speakers[key])
        with about(f"{self.data}/feats.scp, key {key!r}"):
            return self.pipeline.normalise(x, scaling)

    def compute(self, key: str, stored: Array | None = None) -> Array:
        """Return an utterance's features after every step. `stored` replaces its feats.scp entry.

        Raises BadUtterance for a fault of this utterance alone.
        """
        x = self.normalised(key, stored)
        name = "delta_opts" if self.pipeline.lda is None else "final.mat"
        with about(f"{self.model_dir}/{name}, for key {key!r}"):
            x = self.pipeline.project(x)
        if self.transforms is not None:
            speaker = self.speakers[key]
            matrix = self.transforms.get(speaker, self.transforms.get(key))
            if matrix is None:
                raise BadUtterance(f"speaker {speaker!r} has no transform in {self.transform_dir}")
            with about(f"{self.transform_dir}/trans.*, key {speaker!r}"):
                x = affine(x, matrix)
        check_values(x, "the transformed features")
        return x

    def __getitem__(self, key: str) -> Array:
        check_key(key)
        if key not in self:
            raise KeyError(key)
        with about(f"utterance {key!r}"):
            return self.compute(key)

    def process(self, stored: Iterable[tuple[str, Any]]) -> Iterator[tuple[str, Array]]:
        """Yield the model's features for (key, matrix) pairs that stand in for feats.scp."""
        for key, matrix in stored:
            check_key(key)
            with about(f"utterance {key!r}"):
                x = self.compute(key, as_array(matrix, 2))
            yield key, x

    def __contains__(self, key: Any) -> bool:
        return key in self._stored

    def __iter__(self) -> Iterator[str]:
        return iter(self.utterances)

    def __len__(self) -> int:
        return len(self.utterances)

    def __repr__(self) -> str:
        return f"<Features: {len(self)} utterances of {self.data}, as in {self.model_dir}>"
