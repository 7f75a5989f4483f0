"""From a data folder to model features, as an experiment folder describes them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import Array, BadUtterance, KaldiError, Name, about
from kaldiext.features.cmvn import CmvnOptions, normaliser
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
    values = parse_option_text(kind, read_text(path) if path.exists() else "", path)
    with about(path):
        return kind(**values)


def check_values(x: Array, what: str = "the features") -> None:
    """Raises BadUtterance unless the matrix can be trained on."""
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


def read_projection(model_dir: Path) -> Callable[[Array], Array]:
    """What follows CMVN: splicing and final.mat if the folder has that, or else deltas."""
    if not (model_dir / "final.mat").exists():
        return read_options(model_dir / "delta_opts", DeltaOptions).apply
    matrix = np.asfortranarray(_core.read_object(model_dir / "final.mat", Kind.MATRIX))
    splice = read_options(model_dir / "splice_opts", SpliceOptions)
    return lambda x: affine(x, matrix, splice.left_context, splice.right_context)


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
        if (self.model_dir / "online_cmvn").exists():
            raise KaldiError(f"{self.model_dir / 'online_cmvn'}: online CMVN is not supported")
        self._stored = Index(self.data / "feats.scp", Kind.MATRIX, allow_pipes)
        self.utterances = self._stored.keys()
        #: The speaker of each utterance.
        self.speakers = read_speakers(self.data)
        self._cmvn = read_options(self.model_dir / "cmvn_opts", CmvnOptions)
        self.splice = read_options(self.model_dir / "splice_opts", SpliceOptions)
        self.deltas = read_options(self.model_dir / "delta_opts", DeltaOptions)
        if self._cmvn.norm_means:
            self._stats = Index(self.data / "cmvn.scp", Kind.DOUBLE_MATRIX, allow_pipes)
        self._normalisers: dict[str, tuple[Array, Array]] = {}
        self.lda = None
        if (self.model_dir / "final.mat").exists():  # Column order makes affine's transpose free.
            self.lda = np.asfortranarray(
                _core.read_object(self.model_dir / "final.mat", Kind.MATRIX)
            )
        self.transform_dir = None if transform_dir is None else Path(transform_dir)
        self.transforms = (
            read_speaker_transforms(self.transform_dir) if self.transform_dir else None
        )

    def _normaliser(self, speaker: str) -> tuple[Array, Array]:
        """The scale and the shift."""
        if speaker in self._normalisers:
            return self._normalisers[speaker]
        stats = self._stats.find(speaker)
        where = f"{self.data / 'cmvn.scp'}, key {speaker!r}"
        if stats is None:
            raise BadUtterance(f"{where}: the speaker has no CMVN statistics")
        with about(f"{where}, with {self.model_dir / 'cmvn_opts'}"):
            self._normalisers[speaker] = normaliser(stats, self._cmvn)
        return self._normalisers[speaker]

    def normalised(self, key: str, stored: Array | None = None) -> Array:
        """After CMVN alone."""
        x: Array | None = self._stored.find(key) if stored is None else stored
        if x is None:
            raise BadUtterance(f"it has no features in {self.data / 'feats.scp'}")
        if key not in self.speakers:
            raise BadUtterance(f"it has no speaker in {self.data / 'utt2spk'}")
        check_values(x)
        if not self._cmvn.norm_means:
            return x
        scale, shift = self._normaliser(self.speakers[key])
        with about(f"{self.data}/feats.scp, key {key!r}"):
            return _core.normalise(x, scale, shift)

    def compute(self, key: str, stored: Array | None = None) -> Array:
        """Raises BadUtterance for a fault of this utterance alone."""
        x = self.normalised(key, stored)
        if self.lda is None:
            with about(f"{self.model_dir}/delta_opts, for key {key!r}"):
                x = self.deltas.apply(x)
        else:
            with about(f"{self.model_dir}/final.mat, for key {key!r}"):
                x = affine(x, self.lda, self.splice.left_context, self.splice.right_context)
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
        """The same steps on (key, matrix) pairs from elsewhere, in place of those in feats.scp."""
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
