"""Scoring text under several models, and mixing them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Ints, KaldiError, Name
from kaldiext.lm.classes import ClassModel
from kaldiext.lm.texts import UNKNOWN, Numbering

_BATCH = 1 << 20  # Tokens.


@dataclass(frozen=True)
class Perplexity:
    """A text's log-probability under a model, with the counts for its perplexity and OOV rate."""

    sentences: int
    words: int
    oov: int  #: Words that the model lacks. They are not scored.
    log_prob: float  #: The total log10 probability of the known words and sentence ends.

    @property
    def perplexity(self) -> float:
        return 10 ** (-self.log_prob / (self.words - self.oov + self.sentences))

    @property
    def oov_rate(self) -> float:
        """The percentage of the words that the model lacks."""
        return 100 * self.oov / self.words

    def __str__(self) -> str:
        return (
            f"perplexity {self.perplexity:.2f}, OOV rate {self.oov_rate:.2f}% ({self.oov} of "
            f"{self.words} words, in {self.sentences} sentences)"
        )


@dataclass(frozen=True, eq=False)
class ScoredText:
    """The probability of each token of a text under each of several models."""

    #: (models, tokens): the probabilities of each word and each sentence's end, and 0 for an OOV.
    chances: Array
    sentences: int
    unknown_words: str  #: Examples, for a message.

    def perplexity(self, weights: Array) -> Perplexity:
        """Return the perplexity of the models' linear interpolation with these weights."""
        mixed = weights @ self.chances
        known = mixed[mixed > 0]
        words = len(mixed) - self.sentences
        return Perplexity(
            self.sentences, words, len(mixed) - len(known), float(np.log10(known).sum())
        )

    def best_weights(self) -> Array:
        """Return the interpolation weights of least perplexity, by EM on a concave likelihood."""
        chances = self.chances[:, self.chances.any(axis=0)]
        weights = np.full(len(chances), 1 / len(chances))
        for _ in range(2000):
            old = weights
            weights = old * (chances @ (1 / (old @ chances))) / chances.shape[1]
            if np.abs(weights - old).max() < 1e-7:
                break
        return weights


class Mixture:
    """Interpolates language models, over the union of their words.

    Each model gives no probability to a word that it lacks.
    """

    def __init__(self, models: Sequence[ClassModel]) -> None:
        self._models = models
        words = (word for model in models for word in model.words)
        self._numbering = Numbering(words, "the language model")
        self._numbers = [
            np.array([*map(self._numbering.number, m.words)], np.int32) for m in models
        ]

    def _unknown(self, model: ClassModel) -> int:
        """Return the index of the model's unknown word, <unk>, or -1 if it has none."""
        return next((model.words.index(word) for word in UNKNOWN if word in model.words), -1)

    def _score(self, model: ClassModel, numbers: Ints, batches: list[Ints]) -> Array:
        own = np.full(len(self._numbering.words), -1)
        own[numbers], unknown = np.arange(len(numbers)), self._unknown(model)
        if unknown >= 0:
            own[numbers[unknown]] = -1  # In a text, it stands for an OOV.
        classes, shares = np.append(model.classes, np.int32(-1)), np.append(model.shares, 0)
        scorer = _core.TokenScorer(model.ngrams, classes[unknown])
        scores = (scorer.score(classes[own[tokens]]).astype(np.float64) for tokens in batches)
        pairs = zip(scores, batches, strict=True)
        return np.concatenate([(10**logs * shares[own[t]])[t != 0] for logs, t in pairs])

    def score(self, text: Name, keys: str) -> ScoredText:
        """Score a text under each model. `keys` says whether its lines start with a key."""
        numbering = self._numbering
        batches = list(numbering.read([text], keys, _BATCH))
        counts = np.bincount(np.concatenate(batches))
        examples = numbering.describe_unknown(counts)
        if not counts[2 : numbering.num_known].any():
            raise KaldiError(f"{text}: none of its words is in the language model{examples}")
        pairs = zip(self._models, self._numbers, strict=True)
        chances = np.array([self._score(model, numbers, batches) for model, numbers in pairs])
        return ScoredText(chances, int(counts[0]), examples)

    def merge(self, weights: Array) -> _core.Ngrams:
        """Merge word models into one, which is exact for their n-grams and backs off elsewhere."""
        parts = [
            (model.ngrams, weight, numbers.tolist(), self._unknown(model))
            for model, weight, numbers in zip(self._models, weights, self._numbers, strict=True)
        ]
        return _core.mix_ngrams(parts, self._numbering.words[: self._numbering.num_known])
