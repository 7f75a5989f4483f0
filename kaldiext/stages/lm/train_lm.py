"""The train_lm command, which trains an n-gram model on text."""

from dataclasses import dataclass
from pathlib import Path
from tempfile import gettempdir
from typing import Annotated

from kaldiext.base import Name
from kaldiext.lm.arpa import file_of, prepare_target
from kaldiext.lm.counting import Counter
from kaldiext.lm.smoothing import Smoothing, smooth
from kaldiext.lm.texts import TrainingText
from kaldiext.runtime.memory import parse_size
from kaldiext.runtime.options import ignore
from kaldiext.runtime.parallel import threads
from kaldiext.stages.lm.shared import (
    CountingOptions,
    Prune,
    prune_and_write,
    remark,
    split_last,
    writing_model,
)


@dataclass(frozen=True, kw_only=True)
class TrainLmOptions(CountingOptions):
    smoothing: Annotated[
        Smoothing, "modified Kneser-Ney, interpolated; or Katz's back-off with Good-Turing"
    ] = "kneser-ney"
    prune: Prune = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order == 1:
            ignore(self, "unigrams are never pruned", "prune")


def train_lm(*text_then_arpa: Name, options: TrainLmOptions | None = None) -> None:
    """Train an n-gram model on texts with a sentence on each line, and write it in ARPA format.

    A text is a file, gzipped or not, a command that ends in |, or a data folder.
    """
    options = options or TrainLmOptions()
    sources, target = split_last(text_then_arpa, "at least one text, and then the model to write")
    text, path = TrainingText(sources, options.vocab, options.keys), file_of(target)
    prepare_target(target)
    folder = path.parent if path and path.parts[:2] != ("/", "dev") else Path(gettempdir())
    with writing_model("train_lm", sources, target, options), threads(options.num_threads):
        counter = Counter(options.order, parse_size(options.max_memory), folder)
        counter.add(text.batches(counter.batch_size))
        remark(text.describe())
        counts = counter.finish(text.words(), options.cutoff_list(), options.smoothing != "katz")
        prune_and_write(smooth(counts, options.smoothing, remark), options.prune, target)
