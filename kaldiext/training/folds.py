"""Cross-validation: each fold of speakers is scored with its own statistics subtracted."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kaldiext.corpus.cache import Cache
from kaldiext.corpus.corpus import Corpus
from kaldiext.features.transform import new_token
from kaldiext.models.forgetting import Forgetting
from kaldiext.models.stats import GmmStats
from kaldiext.system.system import System
from kaldiext.training.passes.statistics import MlPass

LEAST_SPEAKERS = 4  # With fewer, what is left without one of them makes too poor a model.


def deal_speakers(frames: Mapping[str, int], count: int) -> dict[str, int]:
    """Assign each speaker to one of at most `count` folds with about equal numbers of frames.

    A fold is a run of speakers, in the order of the archives, so that few shards need cutting. The
    result is empty if there are too few speakers, or would be only one fold.
    """
    folds, done, total = {}, 0, sum(frames.values())
    for speaker in sorted(frames):
        folds[speaker] = (done + frames[speaker] // 2) * count // total
        done += frames[speaker]
    return folds if len(frames) >= LEAST_SPEAKERS and len(set(folds.values())) > 1 else {}


@dataclass(frozen=True, eq=False)
class _Stored(Mapping[int, Forgetting]):
    """A mapping of folds' corrections, kept on disk because each is model-sized and seldom read."""

    folder: Path
    folds: Sequence[int]
    token: str = field(default_factory=new_token)

    def __setitem__(self, fold: int, value: Forgetting) -> None:
        Cache(self.folder, 0).put(f"{self.token}.{fold}", tuple(vars(value).values()))

    def __getitem__(self, fold: int) -> Forgetting:
        if fold not in self:
            raise KeyError(fold)
        return Forgetting(*Cache(self.folder, 0).get(f"{self.token}.{fold}"))

    def __contains__(self, fold: object) -> bool:
        return fold in self.folds

    def __iter__(self) -> Iterator[int]:
        return iter(self.folds)

    def __len__(self) -> int:
        return len(self.folds)


def forget_folds(corpus: Corpus, system: System) -> Mapping[int, Forgetting]:
    """Return, for each fold, the correction that subtracts its statistics from the model."""
    folds = sorted({shard.fold for shard in corpus.shards if shard.fold is not None})
    if not folds:
        return {}

    def statistics(*some: int) -> GmmStats:
        shards = [shard for shard in corpus.shards if shard.fold in some]
        return corpus.run(MlPass(system), "statistics", shards)

    everyone = statistics(*folds)  # A pass more, so that one fold's are in memory at a time.
    stored = _Stored(corpus.cache.folder, folds)
    for fold in folds:
        stored[fold] = Forgetting.between(system.gmm, everyone, everyone.plus(-1, statistics(fold)))
    return stored
