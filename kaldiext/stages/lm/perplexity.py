"""The perplexity command, which measures how well language models predict a text."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldiext.base import Name, log
from kaldiext.lm.arpa import read_arpa
from kaldiext.lm.classes import ClassModel
from kaldiext.lm.mixtures import Mixture, Perplexity
from kaldiext.lm.texts import Keys
from kaldiext.runtime.options import Options
from kaldiext.stages.lm.shared import split_last


@dataclass(frozen=True, kw_only=True)
class PerplexityOptions(Options):
    keys: Keys = "auto"


def _read(source: Name) -> ClassModel:
    if os.path.isdir(source):
        return ClassModel.read(Path(source), log.warning)
    return ClassModel.of_words(read_arpa(source, log.warning))


def perplexity(*lm_then_text: Name, options: PerplexityOptions | None = None) -> Perplexity:
    """Print the perplexity and the OOV rate of a text, under ARPA models or class models.

    For several models, the last line and the result are those of their best mixture.
    """
    options = options or PerplexityOptions()
    sources, text = split_last(lm_then_text, "at least one model, and then the text")
    scored = Mixture([_read(source) for source in sources]).score(text, options.keys)
    weights, name = scored.best_weights(), str(sources[0])
    if len(sources) > 1:
        for source, alone in zip(sources, np.eye(len(sources)), strict=True):
            log.info(f"{source}: {scored.perplexity(alone)}")
        name = f"Mixed with weights {' '.join(f'{weight:.4f}' for weight in weights)}"
    result = scored.perplexity(weights)
    log.info(f"{name}: {result}{scored.unknown_words}")
    return result
