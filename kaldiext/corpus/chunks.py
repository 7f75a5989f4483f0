"""Short stretches of aligned speech, drawn at random and distorted, to train a network on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kaldiext.base import Array, Ints
from kaldiext.corpus.corpus import Corpus
from kaldiext.corpus.shard import Batch, Shard
from kaldiext.runtime.parallel import batches

POOL_FRAMES = 1 << 20  # Frames held in memory at a time, to draw chunks from.
STRETCH = 0.15  # The most that the log of the speaking rate changes by.
MASKED = 0.05  # The share of the frames that are set to zero.
MASK_FRAMES = 6  # How many of those are in a row.


@dataclass(frozen=True)
class Chunks:
    """Draws random chunks of aligned frames, with a changed rate, masking and any perturbation.

    A chunk may run on from one utterance into the next.
    """

    corpus: Corpus
    length: int  #: Frames in a chunk.
    count: int  #: Chunks in a batch.
    random: np.random.Generator

    def draw(self, total: int) -> Iterator[tuple[Array, Ints]]:
        """Yield `total` batches of features, (count, length, dim), with their transition-ids.

        They come evenly from all of the corpus.
        """
        shards, frames = self.corpus.part(), self.corpus.frames()
        shards = [shards[i] for i in self.random.permutation(len(shards))]
        size, seen, done = frames // -(-frames // POOL_FRAMES) + 1, 0, 0
        for pool in batches(shards, lambda shard: shard.frames, size):
            x, ids = self._read(pool)
            seen += len(x)
            while done < total * seen // frames:
                done += 1
                yield self._batch(x, ids)

    def _read(self, shards: Sequence[Shard]) -> tuple[Array, Ints]:
        opened = [Batch(shard, self.corpus.cache) for shard in shards]
        return np.concatenate([b.x for b in opened]), np.concatenate([b.alignment for b in opened])

    def _batch(self, x: Array, ids: Ints) -> tuple[Array, Ints]:
        random, column = self.random, (self.count, 1)
        rates = np.exp(random.uniform(-STRETCH, STRETCH, column))
        rows = (random.uniform(0, len(x), column) + rates * np.arange(self.length)).astype(int)
        rows %= len(x)
        chunks = x[rows]
        if perturbation := self.corpus.perturbation:
            mixes = random.standard_normal((self.count, len(perturbation.directions)), np.float32)
            changes = np.tensordot(mixes, perturbation.directions, 1).transpose(0, 2, 1)
            chunks += chunks @ changes[:, :-1] + changes[:, -1:]
        masks = random.random((self.count, self.length // MASK_FRAMES + 1)) < MASKED
        chunks[masks.repeat(MASK_FRAMES, axis=1)[:, : self.length]] = 0
        return chunks, ids[rows]
