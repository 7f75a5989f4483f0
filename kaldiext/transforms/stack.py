"""Transforms applied one after another."""

from collections.abc import Sequence

from kaldiext.base import Array, KaldiError
from kaldiext.transforms.base import Frames, Layer, Transform, new_token


class Stack(Transform):
    def __init__(self, transforms: Sequence[Transform]) -> None:
        self.parts: list[Transform] = [
            p for t in transforms for p in (t.parts if isinstance(t, Stack) else [t])
        ]
        if len({part.dim for part in self.parts}) != 1:
            raise KaldiError("the stacked transforms differ in dimension")
        self._token = new_token()

    @property
    def dim(self) -> int:
        return self.parts[0].dim

    def _apply(self, frames: Frames) -> Array:
        y = self.parts[0]._apply(frames)
        for part in self.parts[1:]:
            y = part._apply(Frames(y, frames.offsets, frames.speakers))
        return y

    def _offsets(self, frames: Frames) -> Array:
        return self._apply(frames) - frames.x

    def _layers(self) -> list[Layer]:
        return [layer for part in self.parts for layer in part._layers()]

    def __repr__(self) -> str:
        return f"<Stack of {self.parts}>"


def stack(*transforms: Transform | None) -> Transform | None:
    present = [transform for transform in transforms if transform is not None]
    return Stack(present) if len(present) > 1 else next(iter(present), None)
