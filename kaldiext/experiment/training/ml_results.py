"""Writing the alignments and training graphs that an ML stage leaves beside its model."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, BadUtterance, Ints
from kaldiext.corpus.corpus import Corpus
from kaldiext.corpus.shard import Batch
from kaldiext.io.tables import TableWriter
from kaldiext.runtime.parallel import each


def write_alignments(
    folder: Path, corpus: Corpus, shares: list[list[str]], transitions: _core.TransitionModel
) -> tuple[set[str], Array]:
    """Write ali.N.gz for each share. Return the keys written, and each pdf's count of frames."""
    homes = {key: (shard, i) for shard in corpus.shards for i, key in enumerate(shard.keys)}

    def utterances(share: list[str]) -> Iterator[tuple[str, Ints]]:
        stored = lru_cache(4)(lambda shard: Batch(shard, corpus.cache).alignment)
        for key in filter(homes.__contains__, share):
            shard, i = homes[key]
            if (ids := stored(shard)[slice(*shard.offsets[i : i + 2])])[0]:
                yield key, ids

    def write(job: int) -> tuple[list[str], Array]:
        keys, counts, pdfs = [], np.zeros(transitions.num_pdfs), transitions.pdfs
        with TableWriter(folder / f"ali.{job + 1}.gz", "alignment") as writer:
            for key, ids in utterances(shares[job]):
                writer.write_core(key, ids)
                keys.append(key)
                counts += np.bincount(pdfs[ids], minlength=len(counts))
        return keys, counts

    keys, counts = zip(*each(write, range(len(shares))), strict=True)
    return set().union(*keys), np.sum(counts, axis=0)


def write_graphs(
    folder: Path, compiler: _core.TrainingGraphCompiler, shares: list[list[str]],
    transcripts: Mapping[str, Ints],
) -> None:  # fmt: skip
    """Write each share's training graphs as fsts.N.gz, as compile-train-graphs makes them."""

    def write(job: int) -> None:
        with TableWriter(folder / f"fsts.{job + 1}.gz", _core.Kind.FST) as writer:
            for key in filter(transcripts.__contains__, shares[job]):
                with suppress(BadUtterance):  # It has been reported, as it has no alignment either.
                    writer.write_core(key, compiler.compile(transcripts[key], 0, 0, True))

    each(write, range(len(shares)))
