"""The language model that a user gives to `train` or `transcribe`, as a grammar for the search."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np

from kaldiext import _core
from kaldiext.base import KaldiError, about, log
from kaldiext.io.text import read_symbols, stream_lines
from kaldiext.lm.counting import Counter
from kaldiext.lm.smoothing import smooth
from kaldiext.lm.texts import TrainingText
from kaldiext.runtime.memory import parse_size
from kaldiext.runtime.options import Options
from kaldiext.search.graphs import read_fst
from kaldiext.transcripts.spelling import Spelling

#: The words of a larger lexicon can be recognised only if the language model has them.
MOST_UNSEEN_WORDS = 30_000
MOST_NGRAMS = 500_000  #: In the graph, by default. A larger model is pruned, and then rescores.
COUNTING_MEMORY = "1.75G"  #: What --max-memory auto means for the language model.
_MOST_ADDED_MASS = 0.05  # The unigram probability that added words have between them.


@dataclass(frozen=True, kw_only=True)
class LmOptions(Options):
    """The options that give a language model."""

    lm: Annotated[str, "a language model: an ARPA file, or a lang folder with G.fst"] = ""
    lm_text: Annotated[str, "a text with a sentence on each line, to train one on"] = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lm and self.lm_text:
            raise KaldiError("give only one of --lm and --lm-text")

    def lm_files(self) -> list[Path]:
        """Return the input files that --lm or --lm-text names."""
        if self.lm and Path(self.lm).is_dir():
            return [Path(self.lm, "G.fst"), Path(self.lm, "words.txt")]
        return [Path(name) for name in (self.lm, self.lm_text) if name]


def sentences_of(path: Path, spelling: Spelling) -> Iterator[list[str]]:
    """Yield the words of each line of a text that has any known one, as the lexicon has them."""
    tokens, is_empty = map(spelling.tokens, stream_lines(path)), True
    for own in (own for own in tokens if any(known for _, known in own)):
        is_empty = False
        yield [word if known else spelling.in_usual_case(word) for word, known in own]
    if is_empty:
        raise KaldiError(f"{path}: the lexicon has none of its words")


def write_sentences(path: Path, sentences: Iterable[Sequence[str]]) -> None:
    """Write each sentence's words on a line."""
    lines = (" ".join(words) + "\n" for words in sentences if words)
    _core.write_pieces(path, (line.encode("utf-8", "surrogateescape") for line in lines))


def trigram_of(sentences: Iterable[Sequence[str]], scratch: Path) -> _core.Ngrams:
    """Train a Kneser-Ney trigram on some sentences."""
    write_sentences(path := scratch / "text", sentences)
    text = TrainingText([path], "", "false")
    counter = Counter(3, parse_size(COUNTING_MEMORY), scratch)
    counter.add(text.batches(counter.batch_size))
    return smooth(counter.finish(text.words(), [0] * 3, True), "kneser-ney", log.debug)


def prune_to(model: _core.Ngrams, most: int) -> bool:
    """Prune a model to at most so many n-grams above its unigrams. Say whether it had more."""
    threshold = least = 1e-9
    while sum(model.sizes()[1:]) > most and threshold < 1:
        model.prune(threshold := 2 * threshold)
    return threshold > least


class Grammar(NamedTuple):
    """G.fst with the ids of its words, and the larger model that it was pruned from, if any."""

    fst: _core.Fst
    ids: dict[str, int]  #: With #0, for the arcs that back off.
    whole: _core.WordModel | None

    @classmethod
    def read(cls, folder: Path) -> "Grammar":
        """Read a lang folder's G.fst, words.txt and any G.carpa."""
        ids, path = read_symbols(folder / "words.txt"), folder / "G.carpa"
        ids.setdefault("#0", max(ids.values()) + 1)
        return cls(
            read_fst(folder / "G.fst"), ids, _core.read_const_arpa(path) if path.exists() else None
        )

    @classmethod
    def of(cls, model: _core.Ngrams, source: object, scratch: Path) -> "Grammar":
        """Make the grammar of an n-gram model, which is pruned in place if it is large."""
        ids = {word: n for n, word in enumerate(dict.fromkeys(["<eps>", *model.words(), "#0"]))}
        labels, whole = np.array([ids[word] for word in model.words()], np.int32), None
        with about(source):
            if sum(model.sizes()[1:]) > MOST_NGRAMS:
                model.write_const(scratch / "G.carpa", labels, ids.get("<unk>", -1))
                whole = _core.read_const_arpa(scratch / "G.carpa")
                prune_to(model, MOST_NGRAMS)
            return cls(model.grammar(labels, ids["#0"]).fst, ids, whole)

    def words(self) -> list[str]:
        """Return the words that G.fst can give."""
        used = set(np.unique(self.fst.arrays().arcs[:, 2]).tolist()) - {0, self.ids["#0"]}
        return [word for word, number in self.ids.items() if number in used]

    def with_words(self, words: Sequence[str]) -> "Grammar":
        """Return a copy in which new words can come anywhere, about as often as rare ones do."""
        start, finals, arcs, costs = self.fst.arrays()
        sizes = np.bincount(arcs[:, 0], minlength=len(finals))
        sizes[arcs[arcs[:, 1] == self.ids["#0"], 0]] = 0
        state = int(sizes.argmax())  # That of the unigrams, which backs off no further.
        if state not in arcs[:, 3]:
            raise KaldiError("the language model has no unigrams, so no word can be added to it")
        cost = max(np.median(costs[arcs[:, 0] == state]), np.log(len(words) / _MOST_ADDED_MASS))
        first = max(self.ids.values()) + 1
        ids = {word: number for number, word in enumerate(words, first)} | self.ids
        loops = np.array([(state, ids[word], ids[word], state) for word in words], np.int32)
        arcs, costs = np.vstack([arcs, loops]), np.append(costs, np.full(len(words), cost))
        fst = _core.Fst(start, finals, arcs, costs)
        # The larger model lacks the new words, so the grammar keeps a share in its scores.
        whole = self.whole and self.whole.mixed(_core.grammar_model(fst, True), 0.2)
        return Grammar(fst, ids, whole)
