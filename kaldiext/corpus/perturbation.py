"""Speaker perturbation, which simulates new speakers from the training speakers.

With few speakers, discriminative training learns their voices. So each utterance is put through a
random affine transform, drawn with the spread that the speakers' own fMLLR transforms have. The
alignments and the lattices stay as they are.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kaldiext import _core
from kaldiext.base import Array
from kaldiext.features.transform import Frames, Transform


@dataclass(frozen=True, eq=False)
class Perturbation:
    """Puts each utterance through a random affine transform, to simulate a new speaker."""

    #: (speakers, dim, dim + 1): how each one's transform differs from the mean, already scaled.
    directions: Array
    seed: int
    round: int = 0
    #: A fixed transform under the trained one. It comes after the perturbation, so that training
    #: sees the errors that it makes on new speakers.
    base: Transform | None = None
    #: The feature steps that one draw of speakers lasts. Each draw costs a selection and a
    #: projection.
    lasts: int = 1
    ends: bool = True  #: Whether new speakers are drawn after the feature step at hand.

    @classmethod
    def like(cls, transforms: Sequence[Array], strength: float, seed: int) -> "Perturbation":
        """Return a perturbation with `strength` times the spread of these fMLLR transforms."""
        deviations = np.array(transforms) - np.mean(transforms, axis=0)
        return cls((strength / np.sqrt(len(transforms)) * deviations).astype(np.float32), seed)

    @property
    def token(self) -> str:
        """The cache token of this draw of transforms."""
        return f"/{self.seed}/{self.round}"

    def apply(self, frames: Frames, keys: Sequence[str]) -> Array:
        """Return perturbed features. Each transform depends on the key, and not on the sharding."""
        count = len(self.directions)
        seeds = ([self.seed, self.round, zlib.crc32(ascii(key).encode())] for key in keys)
        draws = (np.random.default_rng(seed).standard_normal(count, np.float32) for seed in seeds)
        mixes = frames.memo("mixes", self.token, lambda: np.array(list(draws)))
        directions = self.directions.transpose(0, 2, 1).reshape(count, -1)
        x = _core.mixed_affine(frames.x, frames.offsets, mixes, directions)
        moved = Frames(x, frames.offsets, frames.speakers)
        return self.base.forward(moved) if self.base else moved.x
