"""The search on a large generated vocabulary and on one long utterance, and on a tenth of each."""

import math
import shutil
from collections.abc import Iterator
from itertools import cycle
from pathlib import Path

import numpy as np

import kaldiext
from benchmarks import common
from benchmarks.common import run_cold, show, table
from kaldiext.base import Array
from kaldiext.io.text import read_fields, read_lists, read_symbols, write_lists, write_text
from kaldiext.search.graphs import read_fst

SOURCE, SUCCESSORS = Path("data/lang_test"), 8


def write_fst(path: Path, lines: list[tuple[float, ...]]) -> None:
    write_text(path, "\n" + "".join(" ".join(map(str, line)) + "\n" for line in lines))
    read_fst(path).write(path, constant=False)


def spellings(size: int) -> dict[str, tuple[str, ...]]:
    """The dev set's words, and then new ones that join the halves of two real ones."""
    real = {row[0]: row[2:] for row in read_fields(SOURCE / "phones/align_lexicon.txt")}
    spoken = sorted({word for words in read_lists("data/dev/text").values() for word in words})
    words = {word: tuple(real[word]) for word in spoken if word in real}
    long, random = [phones for phones in real.values() if len(phones) > 2], np.random.default_rng(0)
    while len(words) < size:
        a, b = (long[i] for i in random.integers(len(long), size=2))
        words[f"NEW{len(words)}"] = (*a[: len(a) // 2 + 1], *b[len(b) // 2 :])
    return words


def write_lang(folder: Path, size: int) -> None:
    """A lexicon with optional silence, and a random bigram that backs off to Zipf's law."""
    shutil.copytree(SOURCE, folder, dirs_exist_ok=True)
    words, phones = spellings(size), read_symbols(SOURCE / "phones.txt")
    names = ["<eps>", *words, "#0"]
    write_lists(folder / "words.txt", {name: [str(i)] for i, name in enumerate(names)})
    silence, half = int((SOURCE / "phones/optional_silence.int").read_text()), math.log(2)
    lexicon: list[tuple[float, ...]] = [(0, 1, 0, 0, half), (0, 1, silence, 0, half), (1,)]
    lexicon.append((1, 1, phones["#0"], size + 1))
    seen: dict[tuple[str, ...], int] = {}
    for word, spelling in enumerate(words.values(), 1):
        earlier = seen[spelling] = seen.get(spelling, -1) + 1
        marks = [phones[f"#{digit + 1}"] for digit in map(int, f"{earlier:b}")] + [phones["#3"]]
        ids = [phones[name] for name in spelling] + (marks if earlier else [])
        states = [1, *range(len(lexicon), len(lexicon) + len(ids) - 1), 0]
        lexicon += [(states[i], states[i + 1], p, 0 if i else word) for i, p in enumerate(ids)]
    write_fst(folder / "L_disambig.fst", lexicon)

    random, shares = np.random.default_rng(0), 1 / np.arange(100, size + 100)
    shares /= shares.sum()
    grammar: list[tuple[float, ...]] = [(0, 2)]
    for word, after in enumerate(random.choice(size, (size, SUCCESSORS), p=shares) + 1, 1):
        grammar += [(0, word, word, word, -math.log(shares[word - 1])), (word, 0, size + 1, 0, 0.2)]
        grammar += [(word, each, each, each, 4) for each in set(after.tolist())]
    write_fst(folder / "G.fst", grammar)


def vocabulary(size: int) -> Iterator[tuple[str, ...]]:
    write_lang(Path(f"lang{size}"), size)
    cost = run_cold(f"kaldiext mkgraph lang{size} exp/tri2", f"graph{size}")
    states = read_fst(f"graph{size}/HCLG.fst").num_states
    yield f"{size:,} words", "`mkgraph`", show(cost), f"{states:,} states"
    cost = run_cold(f"kaldiext decode --nj 2 graph{size} data/dev", "exp/tri2/large")
    yield f"{size:,} words", "`decode` of dev", show(cost), best_wer("exp/tri2/large")


def best_wer(folder: str) -> str:
    return f"WER {common.best_wer(folder)}"


def recording(minutes: int) -> Iterator[tuple[str, ...]]:
    """The dev set's utterances end to end, after CMVN, as often as it takes."""
    data, features = Path(f"data/long{minutes}"), kaldiext.Features("data/dev", "exp/tri2")
    text, keys, words = read_lists("data/dev/text"), cycle(features), []
    parts: list[Array] = []
    while sum(len(part) for part in parts) < 6000 * minutes:
        parts.append(features.normalised(key := next(keys)))
        words += text[key]
    data.mkdir(exist_ok=True)
    stats = np.zeros((2, parts[0].shape[1] + 1))
    stats[0, -1] = 1
    for name, value in (("feats", np.concatenate(parts)), ("cmvn", stats)):
        with kaldiext.TableWriter(data / f"{name}.ark", script=data / f"{name}.scp") as writer:
            writer["long"] = value
    write_lists(data / "utt2spk", {"long": ["long"]})
    write_lists(data / "text", {"long": words})
    cost = run_cold(f"kaldiext decode --nj 1 --skip-scoring true graph {data}", "exp/tri2/long")
    common.run(f"kaldiext decode --stage 1 graph {data} exp/tri2/long")
    yield f"{minutes} minutes", "`decode`", show(cost), best_wer("exp/tri2/long")
    cost = run_cold(f"kaldiext align_si --nj 1 {data} data/lang exp/tri2", "long_ali")
    yield f"{minutes} minutes", "`align_si`", show(cost), f"{len(words):,} words"


def main() -> None:
    arguments = common.parser(__doc__).parse_args()
    common.enter(arguments.experiment, arguments.work)
    run_cold(f"kaldiext mkgraph {SOURCE} exp/tri2", "graph")
    parts = recording(6), recording(60), vocabulary(10_000), vocabulary(100_000)
    table(("Size", "Stage", "Wall, CPU, peak", "Result"), (row for part in parts for row in part))


if __name__ == "__main__":
    main()
