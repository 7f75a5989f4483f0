"""What all feature transforms share."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from kaldiext.base import Array, Ints, KaldiError, Name, Parameters, aligned, offsets_of
from kaldiext.io.bundle import Bundle
from kaldiext.io.values import as_array
from kaldiext.runtime.parallel import batches

V = TypeVar("V")
Layer = tuple[dict[str, Any], dict[str, Array]]  # A header, and arrays.
FORMAT, VERSION = "feature transform", 2


class Frames:
    """A batch of utterances, laid end to end: utterance i is x[offsets[i] : offsets[i + 1]]."""

    #: Whether products may be taken in 16 bits, as training's are. See docs/stages.md.
    may_round = False

    def __init__(self, x: Array | None, offsets: Ints, speakers: Sequence[str] = ()) -> None:
        self._x = x
        self.offsets = offsets
        self.speakers = speakers  #: Each utterance's speaker, or empty if they are not known.
        self._memos: dict[str, tuple[str, Any]] = {}

    @property
    def x(self) -> Array:
        """The features of all the utterances: (frames, dim)."""
        assert self._x is not None
        return self._x

    @staticmethod
    def join(utterances: Sequence[Array], speakers: Sequence[str] = ()) -> "Frames":
        """Return a batch of the utterances, copied end to end as float32."""
        offsets = offsets_of([len(utterance) for utterance in utterances])
        x = aligned((int(offsets[-1]), utterances[0].shape[1]), np.float32)
        return Frames(np.concatenate(utterances, out=x), offsets, speakers)

    def split(self, rows: Array) -> list[Array]:
        """Split an array that has a row for each frame into one array for each utterance."""
        return np.split(rows, self.offsets[1:-1])

    def memo(self, name: str, token: str, compute: Callable[[], V]) -> V:
        """Return compute(), or its cached result if `name` was last asked for with this token."""
        if name not in self._memos or self._memos[name][0] != token:
            self._memos[name] = token, compute()
        value: V = self._memos[name][1]
        return value


def new_token() -> str:
    """Return a random string that identifies an object in cache keys."""
    return os.urandom(12).hex()


class Transform(Parameters, ABC):
    """Maps an utterance's features x to new ones y, frame for frame. Instances never change.

    A subclass sets `token`, and implements `dim` and one of `forward` and `offsets_for`; each of
    those two follows from the other. To be stored in our format it also implements
    `stored_layers`, and is added to system/files.py.
    """

    token: str  #: Names this instance, and its copies in other processes, to the caches.
    suffix = "fmpe"  #: The suffix of its file in an experiment folder.
    version = 1  #: The first version of our format that can hold it, which is the one written.

    def __new__(cls, *arguments: Any, **named: Any) -> Any:
        if cls.forward is Transform.forward and cls.offsets_for is Transform.offsets_for:
            raise TypeError(f"{cls.__name__} must implement forward or offsets_for")
        return super().__new__(cls)

    @property
    @abstractmethod
    def dim(self) -> int:
        """The dimension of the input features."""

    @property
    def output_dim(self) -> int:
        """The output dimension, which exceeds `dim` if a network's outputs are appended."""
        return self.dim

    def offsets_for(self, frames: Frames) -> Array:
        """Return a new float32 array of y - x, for a transform that keeps the dimension."""
        return self.forward(frames) - frames.x

    def stored_layers(self) -> list[Layer]:
        """Return the header and the arrays of each layer, for our own file format."""
        raise NotImplementedError

    def write(self, target: Name, *, binary: bool = True) -> None:
        """Write the transform in Kaldi's format if it fits, and else in our own binary one."""
        headers, arrays = zip(*self.stored_layers(), strict=True)
        named = {
            f"{i}/{name}": array for i, layer in enumerate(arrays) for name, array in layer.items()
        }
        Bundle(FORMAT, self.version, {"layers": headers}, named).write(target)

    @property
    def is_identity(self) -> bool:
        """Whether the transform is known to leave all features unchanged."""
        return False

    def check_dim(self, x: Array) -> None:
        """Raise KaldiError unless the features have the transform's input dimension."""
        if x.shape[1] != self.dim:
            raise KaldiError(
                f"the features have dimension {x.shape[1]}, but the transform has {self.dim}"
            )

    def forward(self, frames: Frames) -> Array:
        """Return the transformed features y of a batch, (frames, output_dim) in float32."""
        self.check_dim(frames.x)
        if self.is_identity:
            return frames.x
        y = self.offsets_for(frames)
        y += frames.x
        return y

    def apply(self, features: Any) -> Array:
        """Return the transformed features of one utterance, (frames, output_dim) in float32."""
        return self.forward(Frames.join([as_array(features, 2)]))

    def apply_all(
        self, source: Mapping[str, Any] | Iterable[tuple[str, Any]]
    ) -> Iterator[tuple[str, Array]]:
        """Transform a mapping, or (key, features) pairs. Batching makes it faster than apply."""
        pairs = source.items() if isinstance(source, Mapping) else source
        for batch in batches(pairs, lambda pair: len(pair[1]), 32768):
            xs = [as_array(x, 2) for _, x in batch]
            for x in xs:
                self.check_dim(x)
            frames = Frames.join(xs)
            keys = (key for key, _ in batch)
            yield from zip(keys, frames.split(self.forward(frames)), strict=True)


def same_transform(a: Transform, b: Transform) -> bool:
    """Return whether two transforms store equal arrays. Their headers are not compared."""
    ours, theirs = ([x for _, arrays in t.stored_layers() for x in arrays.values()] for t in (a, b))
    return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))
