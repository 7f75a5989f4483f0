"""The compiled parts of the joint-sequence model, against their definitions."""

import math
from collections import Counter, defaultdict
from functools import cache
from itertools import chain, product

import numpy as np
import pytest

from kaldiext import _core
from kaldiext.base import KaldiError, offsets_of

WEIGHTS = [0.4, 1.0, 0.3]
DISCOUNTS = [0, 0.7, 1.2]
READINGS = [[(0,), (1,)], [(2,), ()], [(1, 3), (3,), ()], [(4,), (0, 2)]]  # Of each letter.


def ragged(rows):
    return np.fromiter(chain(*rows), np.int32), offsets_of([len(row) for row in rows])


def random_entries(seed, size=60):
    random, entries = np.random.default_rng(seed), []
    while len(entries) < size:
        word = random.integers(0, 4, random.integers(1, 6)).tolist()
        phones = sum((READINGS[c][random.integers(len(READINGS[c]))] for c in word), ())
        entries += [(tuple(word), phones)] * bool(phones)
    return entries


def learn(entries, iterations=4, least=0.01):
    """Returns the model, each graphone as (letter, phones), and the aligned entries."""
    lexicon = _core.SpelledLexicon(*chain(*map(ragged, zip(*entries, strict=True))))
    numbers = np.arange(len(entries))
    model = _core.Graphones(lexicon, numbers, WEIGHTS, iterations, least)
    units = [(c, tuple(model.phones(n).tolist())) for n, c in enumerate(model.letters().tolist())]
    return model, units, model.align(lexicon, numbers)


def sentences(tokens):
    return [part.tolist() for part in np.split(tokens, np.flatnonzero(tokens == 0)[1:])]


def alignments(word, phones):
    for sizes in product(range(len(WEIGHTS)), repeat=len(word)):
        if sum(sizes) == len(phones):
            ends = np.cumsum(sizes)
            yield [(c, phones[e - n : e]) for c, n, e in zip(word, sizes, ends, strict=True)]


def weight(path, chances):
    return math.prod(chances[unit] * WEIGHTS[len(unit[1])] for unit in path)


@pytest.mark.parametrize(("seed", "least"), [(0, 0), (1, 0.01), (2, 0.05)])
def test_em_and_the_best_alignments_are_those_found_by_listing_every_alignment(seed, least):
    entries = [*random_entries(seed), ((0,), (1, 2, 3))]  # The last has too many phones.
    chances = defaultdict(lambda: 1.0)
    for _ in range(4):
        counts, totals = Counter(), Counter()
        for entry in entries:
            paths = [(path, weight(path, chances)) for path in alignments(*entry)]
            total = sum(share for _, share in paths)
            for path, share in paths if total else ():
                for unit in path:
                    counts[unit] += share / total
                    totals[unit[0]] += share / total
        chances = Counter({u: p for u, n in counts.items() if (p := n / totals[u[0]]) > least})
    model, units, tokens = learn(entries, 4, least)
    assert units[2:] == sorted(chances)
    assert model.probabilities()[2:] == pytest.approx([chances[unit] for unit in units[2:]])

    best = [max((weight(p, chances) for p in alignments(*e)), default=0) for e in entries]
    aligned = [(entry, most) for entry, most in zip(entries, best, strict=True) if most]
    for (entry, most), sentence in zip(aligned, sentences(tokens), strict=True):
        path = [units[token] for token in sentence[1:-1]]
        assert path in alignments(*entry)
        assert weight(path, chances) == pytest.approx(most, rel=0.01)


def test_the_first_of_a_double_letter_takes_its_phone():
    entries = [((0, 1, 1, 0), (0, 1, 0)), ((1, 1, 0), (1, 0)), ((0, 1), (0, 1)), ((0,), (0,))]
    _, units, tokens = learn(entries)
    found = [[units[t][1] for t in sentence if units[t][0] == 1] for sentence in sentences(tokens)]
    assert found[:2] == [[(1,), ()]] * 2


def kneser_ney(texts, order, size):
    """Returns the function that gives a sentence's probability, from all the n-grams."""
    seen = defaultdict(list)  # For each n-gram, the token before each of its occurrences.
    for text in texts:
        for first, n in product(range(len(text)), range(1, order + 1)):
            if first + n <= len(text):
                seen[tuple(text[first : first + n])].append(text[first - 1])
    after = defaultdict(Counter)
    for gram, before in seen.items():
        plain = len(gram) == order or gram[0] == 0
        after[gram[:-1]][gram[-1]] = len(before if plain else set(before))
    del after[()][0]

    @cache
    def chance(history, token):
        lower = chance(history[1:], token) if history else 1 / (size - 1)
        if not (counts := after[history]):
            return lower
        left = sum(DISCOUNTS[min(n, 2)] for n in counts.values())
        return (counts[token] - DISCOUNTS[min(counts[token], 2)] + left * lower) / counts.total()

    return lambda text: math.prod(
        chance(tuple(text[max(i - order + 1, 0) : i]), text[i]) for i in range(1, len(text))
    )


def turned(text):
    return [0, *text[-2:0:-1], 1]


@pytest.mark.parametrize(("seed", "order"), [(0, 2), (1, 3), (2, 4), (3, 8)])
def test_the_search_finds_what_listing_every_path_through_the_whole_models_does(seed, order):
    model, units, tokens = learn(random_entries(seed), least=0.03)
    forward = kneser_ney(sentences(tokens), order, len(units))
    backward = kneser_ney(map(turned, sentences(tokens)), order, len(units))
    for word, _ in random_entries(seed + 10, 8):
        sums = Counter()
        for path in product(*([n for n, u in enumerate(units) if u[0] == c] for c in word)):
            text, phones = [0, *path, 1], sum((units[n][1] for n in path), ())
            sums[phones] += math.sqrt(forward(text) * backward(turned(text)))
        del sums[()]
        expected = {phones: value / max(sums.values()) for phones, value in sums.items()}

        both = [model.count(tokens, *ragged([word]), order, way) for way in (False, True)]
        for ngrams, n in product(both, range(1, order + 1)):
            ngrams.smooth(n, DISCOUNTS, True, 0, 1)
        found = model.guess(*both, word, 10**6, 0, 10**6, 99)
        assert {tuple(phones): share for phones, share in found} == pytest.approx(expected, 1e-4)
        assert [share for _, share in found] == sorted((share for _, share in found), reverse=True)
        assert model.guess(*both, word, 3, 0.2, 10**6, 99) == [g for g in found[:3] if g[1] >= 0.2]
        assert model.guess(*both, word, 1, 0, 32, 4)[0][0] == found[0][0]


def test_numbers_that_are_out_of_range_are_refused():
    lexicon = _core.SpelledLexicon(*ragged([[0], [0] * 65]), *ragged([[0], [0]]))
    for entry in (-1, 1, 2):
        with pytest.raises(KaldiError, match="is not a word of 1 to 64 letters"):
            lexicon.shuffled([entry])
    model = _core.Graphones(lexicon, [0], WEIGHTS, 1, 0)
    for tokens in ([], [0, 2], [0, 3, 1]):
        with pytest.raises(KaldiError, match="not whole entries"):
            model.count(tokens, *ragged([[0]]), 3, False)
