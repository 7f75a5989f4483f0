"""Cross-validation: each fold of speakers is scored by a model that has lost that fold."""

from collections.abc import Mapping

from kaldiext.corpus.corpus import Corpus
from kaldiext.models.forgetting import Forgetting
from kaldiext.models.stats import GmmStats
from kaldiext.runtime.additive import add_up
from kaldiext.training.passes import MlPass
from kaldiext.training.system import System

LEAST_SPEAKERS = 4  # With fewer, what is left without one of them makes too poor a model.


def deal_speakers(frames: Mapping[str, int], count: int) -> dict[str, int]:
    """Each speaker's fold, of at most `count`. It is empty if there would be only one.

    A fold is a run of speakers, in the order of the archives, so that few shards need cutting.
    """
    folds, done, total = {}, 0, sum(frames.values())
    for speaker in sorted(frames):
        folds[speaker] = (done + frames[speaker] // 2) * count // total
        done += frames[speaker]
    return folds if len(frames) >= LEAST_SPEAKERS and len(set(folds.values())) > 1 else {}


def forget_folds(corpus: Corpus, system: System) -> dict[int, Forgetting]:
    """What takes each fold of the corpus out of the system's model."""
    stats = {
        fold: corpus.run(MlPass(system), "statistics", [s for s in corpus.shards if s.fold == fold])
        for fold in sorted({shard.fold for shard in corpus.shards if shard.fold is not None})
    }
    everyone = add_up([GmmStats.zeros(system.gmm), *stats.values()])
    return {
        fold: Forgetting.between(system.gmm, everyone, everyone.plus(-1, stats.pop(fold)))
        for fold in list(stats)
    }
