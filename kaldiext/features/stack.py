"""Transforms applied one after another."""

from collections.abc import Sequence

from kaldiext.base import Array, KaldiError
from kaldiext.features.transform import Frames, Layer, Transform, new_token


class Stack(Transform):
    """A transform that applies several others of the same dimension, one after another."""

    def __init__(self, transforms: Sequence[Transform]) -> None:
        self.parts: list[Transform] = [
            p for t in transforms for p in (t.parts if isinstance(t, Stack) else [t])
        ]
        if len({dim for part in self.parts for dim in (part.dim, part.output_dim)}) != 1:
            raise KaldiError("the stacked transforms differ in dimension")
        self.token = new_token()

    @property
    def dim(self) -> int:
        return self.parts[0].dim

    def forward(self, frames: Frames) -> Array:
        y = self.parts[0].forward(frames)
        for part in self.parts[1:]:
            y = part.forward(Frames(y, frames.offsets, frames.speakers))
        return y

    def stored_layers(self) -> list[Layer]:
        return [layer for part in self.parts for layer in part.stored_layers()]

    def __repr__(self) -> str:
        return f"<Stack of {self.parts}>"


def stack(*transforms: Transform | None) -> Transform | None:
    """Chain the transforms that are not None. Returns a lone one as it is, and None for none."""
    present = [transform for transform in transforms if transform is not None]
    return Stack(present) if len(present) > 1 else next(iter(present), None)
