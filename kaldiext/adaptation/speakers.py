"""An affine transform for each speaker."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from kaldiext.base import Array, Name
from kaldiext.features.pipeline import affine
from kaldiext.features.transform import Frames, Transform, new_token
from kaldiext.io.tables import TableWriter


def compose(outer: Array, inner: Array | None) -> Array:
    """Return the transform that applies any `inner` and then `outer`, with an offset column."""
    dim = len(outer)
    inner = np.eye(dim) if inner is None else inner
    inner, outer = (np.pad(each, ((0, 0), (0, dim + 1 - each.shape[1]))) for each in (inner, outer))
    return (outer @ np.vstack([inner, np.eye(1, dim + 1, dim)])).astype(np.float32)


class SpeakerTransforms(Transform):
    """Applies each speaker's own y = A x + b, given as [A b]. Other speakers are left alone."""

    suffix = "trans"

    def __init__(self, matrices: Mapping[str, Array], dim: int) -> None:
        self.matrices, self._dim, self.token = dict(matrices), dim, new_token()

    @property
    def dim(self) -> int:
        return self._dim

    @property
    def is_identity(self) -> bool:
        return not self.matrices

    @cached_property
    def log_determinants(self) -> dict[str, float]:
        """Each speaker's log |det A|, which the Jacobian adds to a frame's log-likelihood."""
        return {s: float(np.linalg.slogdet(m[:, : self.dim])[1]) for s, m in self.matrices.items()}

    def of(self, speaker: str) -> Array:
        """Return the speaker's [A b], or the identity if the speaker has none."""
        return self.matrices.get(speaker, np.eye(self.dim, self.dim + 1, dtype=np.float32))

    def then(self, updates: Mapping[str, Array]) -> "SpeakerTransforms":
        """Return transforms that apply each speaker's present matrix, and then the update."""
        changed = {
            speaker: compose(update, self.of(speaker)) for speaker, update in updates.items()
        }
        return SpeakerTransforms(self.matrices | changed, self.dim)

    def forward(self, frames: Frames) -> Array:
        utterances = zip(frames.split(frames.x), frames.speakers, strict=True)
        return np.concatenate([affine(x, self.of(speaker)) for x, speaker in utterances])

    def write(self, target: Name, *, binary: bool = True) -> None:
        with TableWriter(target) as writer:
            writer.write_all(sorted(self.matrices.items()))
