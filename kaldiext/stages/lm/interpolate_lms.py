"""The interpolate_lms command, which mixes several n-gram models into one."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from kaldiext.base import KaldiError, Name, log
from kaldiext.lm.arpa import prepare_target, read_arpa
from kaldiext.lm.classes import ClassModel
from kaldiext.lm.mixtures import Mixture
from kaldiext.lm.texts import Keys
from kaldiext.runtime.options import POSITIVE, Option, Options, Threads, ignore
from kaldiext.runtime.parallel import each, threads
from kaldiext.stages.lm.shared import Prune, prune_and_write, remark, split_last, writing_model


@dataclass(frozen=True, kw_only=True)
class InterpolateLmsOptions(Options):
    tune_on: Annotated[str, "held-out text, whose likelihood the weights maximise"] = ""
    weights: Annotated[str, "in place of that, each model's weight, as in '0.9 0.1'"] = ""
    prune: Prune = 0.0
    keys: Keys = "auto"
    num_threads: Threads = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights:
            ignore(self, "--weights are given", "tune_on", "keys")


def interpolate_lms(
    *lm_then_arpa: Name, options: InterpolateLmsOptions | None = None
) -> list[float]:
    """Mix ARPA models into one, with the weights that suit a held-out text best."""
    options = options or InterpolateLmsOptions()
    sources, target = split_last(lm_then_arpa, "at least two models, and then the one to write", 2)
    weight = Option("weights", float, 1.0, "", limits=POSITIVE)
    words = options.weights.replace(",", " ").replace(":", " ").split()
    weights = np.array([weight.parse(word) for word in words])
    if len(weights) != len(sources) and (options.weights or not options.tune_on):
        raise KaldiError(f"give --tune-on <held-out text>, or {len(sources)} --weights")
    prepare_target(target)
    with writing_model("interpolate_lms", sources, target, options), threads(options.num_threads):
        models = each(lambda source: ClassModel.of_words(read_arpa(source, log.warning)), sources)
        mixture = Mixture(models)
        if not options.weights:
            scored = mixture.score(options.tune_on, options.keys)
            weights = scored.best_weights()
            remark(f"{options.tune_on}: {scored.perplexity(weights)}{scored.unknown_words}")
        weights /= weights.sum()
        for source, share in zip(sources, weights, strict=True):
            remark(f"{source} has a weight of {share:.4f}")
        prune_and_write(mixture.merge(weights), options.prune, target)
    return weights.tolist()
