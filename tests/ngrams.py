"""N-gram models in plain Python, from their definitions, and random texts to train them on."""

import gzip
import math
from collections import Counter
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np

import kaldiext


def random_text(seed, sentences, words):
    """The words follow Zipf's law, and each leans toward the same few successors."""
    random, lines = np.random.default_rng(seed), []
    chances = 1 / np.arange(1, words + 1)
    for length in random.integers(1, 9, sentences):
        drawn = random.choice(words, length, p=chances / chances.sum())
        for i in np.flatnonzero(random.random(length) < 0.4)[1:]:
            drawn[i] = (3 * drawn[i - 1] + drawn[i] % 2) % words
        lines.append([f"w{word}" for word in drawn])
    return lines


def write_lines(path, lines):
    Path(path).write_text("".join(" ".join(line) + "\n" for line in lines))
    return path


def train(folder, lines, name="lm.arpa", **options):
    options.setdefault("num_threads", 1)
    text = write_lines(folder / f"{name}.txt", lines)
    kaldiext.train_lm(text, folder / name, options=kaldiext.TrainLmOptions(**options))
    return Arpa(folder / name)


class Arpa:
    def __init__(self, path):
        self.path, self.table = path, {}
        data = path.read_bytes()
        for line in (gzip.decompress(data) if path.suffix == ".gz" else data).decode().splitlines():
            if "\t" in line:
                log, gram, *backoff = line.split("\t")
                self.table[tuple(gram.split())] = float(log), float(*backoff)
        self.order = max(map(len, self.table))
        self.words = [gram[0] for gram in self.table if len(gram) == 1 and gram != ("<s>",)]

    def chance(self, history, word):
        history = tuple(history)[max(len(history) - self.order + 1, 0) :]
        if (*history, word) in self.table:
            return 10 ** self.table[(*history, word)][0]
        if not history:
            return 0
        return 10 ** self.table.get(history, (0, 0))[1] * self.chance(history[1:], word)

    def chances(self, sentence):
        """A word that the model lacks has none, and is <unk> in the later histories."""
        history = ["<s>", *(word if (word,) in self.table else "<unk>" for word in sentence)]
        return [self.chance(history[: i + 1], word) for i, word in enumerate([*sentence, "</s>"])]

    def assert_sums_to_one(self):
        """After each of its own histories, and after some that it lacks."""
        others = product(self.words[:3], repeat=min(self.order - 1, 2))
        for history in {gram[:-1] for gram in self.table}.union(others):
            chances = [self.chance(history, word) for word in self.words]
            assert abs(sum(chances) - 1) < 1e-4 and min(chances) > 1e-50, history


def count(lines, order):
    whole = [("<s>", *line, "</s>") for line in lines]
    grams = (
        s[i : i + n] for s in whole for n in range(1, order + 1) for i in range(len(s) - n + 1)
    )
    return Counter(gram for gram in grams if gram != ("<s>",))


def kneser_ney(lines, order):
    """Chen and Goodman's interpolated form with three discounts, as a function of an n-gram."""
    seen = count(lines, order)
    counts = Counter(gram[1:] for gram in seen if len(gram) > 1)
    counts.update({g: n for g, n in seen.items() if len(g) == order or g[0] == "<s>"})
    families = {}
    for gram, n in counts.items():
        families.setdefault(gram[:-1], []).append(n)

    @cache
    def discount(size, r):
        n, r = Counter(n for gram, n in counts.items() if len(gram) == size), min(r, 3)
        return r and r - (r + 1) * n[1] / (n[1] + 2 * n[2]) * n[r + 1] / n[r]

    @cache
    def chance(gram):
        if not gram:
            return 1 / (len(families[()]) + 1)  # With <unk>.
        if not (family := families.get(gram[:-1])):
            return chance(gram[1:])
        left = sum(discount(len(gram), n) for n in family)
        own = counts[gram] - discount(len(gram), counts[gram])
        return (own + left * chance(gram[1:])) / sum(family)

    return chance


def perplexity_of(chances):
    logs = [math.log(chance) for chance in chances if chance]
    return math.exp(-sum(logs) / len(logs))


class Classes:
    def __init__(self, folder):
        self.ngrams = Arpa(folder / "classes.arpa.gz")
        rows = map(str.split, (folder / "classes").read_text().splitlines())
        self.members = {word: (name, float(share)) for name, share, word in rows}

    def chances(self, sentence):
        names, shares = zip(*(self.members[word] for word in sentence), ("", 1), strict=True)
        return list(np.multiply(self.ngrams.chances(names[:-1]), shares))
