"""The train_class_lm command, which trains a class n-gram model on text."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile
from typing import Annotated

import numpy as np

from kaldiext.base import Ints, KaldiError, Name
from kaldiext.lm.arpa import BOUNDS, describe
from kaldiext.lm.classes import ClassModel, find_classes, shares_in_classes
from kaldiext.lm.counting import Counter
from kaldiext.lm.smoothing import smooth
from kaldiext.lm.texts import TrainingText
from kaldiext.runtime.memory import parse_size
from kaldiext.runtime.options import Range
from kaldiext.runtime.parallel import threads
from kaldiext.stages.lm.shared import CountingOptions, remark, split_last, writing_model


@dataclass(frozen=True, kw_only=True)
class TrainClassLmOptions(CountingOptions):
    num_classes: Annotated[int, "the most classes to find", Range(1, 5000)] = 200
    min_count: Annotated[int, "rarer words share one more class", Range(1)] = 3
    num_iters: Annotated[int, "the most sweeps of the exchange algorithm", Range(0)] = 10


def train_class_lm(*text_then_folder: Name, options: TrainClassLmOptions | None = None) -> Path:
    """Find word classes, and train their n-grams, for lmrescore's --class-lm."""
    options = options or TrainClassLmOptions()
    sources, target = split_last(text_then_folder, "at least one text, and then the output folder")
    text, folder = TrainingText(sources, options.vocab, options.keys), Path(target)
    if folder.is_file():
        raise KaldiError(f"{folder}: it is a file, but the last argument is the output folder")
    folder.mkdir(parents=True, exist_ok=True)
    memory = parse_size(options.max_memory)
    with (
        writing_model("train_class_lm", sources, target, options),
        threads(options.num_threads),
        TemporaryFile(dir=folder) as copy,
    ):
        counter = Counter(2, memory, folder)

        def first_reading() -> Iterator[Ints]:
            for tokens in text.batches(counter.batch_size):
                copy.write(tokens.data)
                yield tokens

        counter.add(first_reading())
        remark(text.describe())
        words = text.words()
        bigrams = counter.finish(words, [0, 0], False).ngrams
        classes = find_classes(bigrams, options.num_classes, options.min_count, options.num_iters)
        shares = shares_in_classes(bigrams.unigrams(), classes)
        del bigrams

        counter = Counter(options.order, memory, folder)
        copy.seek(0)
        blocks = iter(lambda: copy.read(4 * counter.batch_size), b"")
        counter.add(classes[np.frombuffer(block, np.int32)] for block in blocks)
        names = [*BOUNDS, *(f"CLASS-{n:04}" for n in range(1, classes.max()))]
        counts = counter.finish(names, options.cutoff_list(), True)
        ngrams = smooth(counts, "kneser-ney", lambda message: None)  # No class is ever rare.
        ClassModel(ngrams, words, classes, shares).write(folder)
    remark(f"Wrote {folder}: {len(words) - len(BOUNDS)} words in classes, with {describe(ngrams)}")
    return folder
