"""Graph folders, and the training graphs of a lang folder."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from kaldiext import _core
from kaldiext._core import Fst, TransitionModel, Tree
from kaldiext.base import Ints, KaldiError, Name, about
from kaldiext.experiment.outputs import copy_file
from kaldiext.experiment.workspace import require_files
from kaldiext.io.text import read_fields, read_text, to_int, write_text
from kaldiext.search.graphs import build_graph, missing_words, read_fst
from kaldiext.system.lang import Lang, Words, check_same_phones

_COPIED = ("word_boundary.*", "align_lexicon.*", "optional_silence.*", "disambig.*", "silence.csl")


def read_ids(source: Name) -> list[int]:
    """Read a file of integers, such as disambig.int."""
    return [to_int(word, source) for line in read_fields(source) for word in line]


def read_tree(path: Name, transitions: TransitionModel) -> Tree:
    """Read a decision tree, and refuse it unless it fits the transition model."""
    tree = Tree(path)
    with about(path):
        tree.check(transitions)
    return tree


def graph_compiler(
    tree: Name, transitions: TransitionModel, lexicon: Name, disambiguators: Name
) -> _core.TrainingGraphCompiler:
    """Return a compiler of training graphs, from the files of a tree, L.fst and disambig.int."""
    parts = read_tree(tree, transitions), transitions, read_fst(lexicon)
    symbols = read_ids(disambiguators) if disambiguators else []
    with about(lexicon):
        return _core.TrainingGraphCompiler(*parts, symbols)


def training_graphs(
    lang: Path, tree: Path, transitions: TransitionModel
) -> _core.TrainingGraphCompiler:
    """Return a compiler of training graphs, for a lang folder and the file of a tree."""
    return graph_compiler(tree, transitions, lang / "L.fst", lang / "phones/disambig.int")


def unigram_lang(lang: Lang, data: Path, transcripts: Mapping[str, Ints], target: Path) -> Lang:
    """Copy the lang folder to `target`, with the unigram of the data's transcripts as G.fst."""
    if not transcripts:
        raise KaldiError(f"{data / 'text'}: there are no transcripts")
    counts = np.bincount(np.concatenate([*transcripts.values(), [0]])).astype(np.float64)
    counts[0] = len(transcripts)
    copy_lang(lang.folder, target)
    _core.unigram_grammar(counts).write(target / "G.fst", constant=False)
    return Lang(target)


def write_graph(
    target: Path,
    lang: Lang,
    tree: Path,
    transitions: TransitionModel,
    work: Path,
    warn: Callable[[str], None],
    transition_scale: float = 1.0,
    self_loop_scale: float = 0.1,
    remove_oov: bool = False,
) -> Fst:
    """Build HCLG from the lang folder's G.fst, and fill the empty folder `target`."""
    source = lang.folder
    if (path := source / "phones/nonterm_phones_offset.int").exists():
        raise KaldiError(f"{path}: graphs with nonterminals (grammar FSTs) are not supported")
    lexicon, grammar = read_fst(source / "L_disambig.fst"), read_fst(source / "G.fst")
    words, disambiguators = Words(source), read_ids(source / "phones/disambig.int")
    parts = read_tree(tree, transitions), transitions, work, transition_scale, self_loop_scale
    with about(source / "G.fst"):
        if missing := words.spell(missing_words(lexicon, grammar)):
            warn(
                f"{source / 'G.fst'}: {len(missing)} of its words are not in L_disambig.fst, and "
                f"cannot be recognised. The first is {missing[0]!r}"
            )
        graph = build_graph(
            lexicon, grammar, disambiguators, *parts, lang.unknown_word() if remove_oov else None
        )
    (target / "phones").mkdir(parents=True)
    graph.write(target / "HCLG.fst", constant=True)
    write_text(target / "num_pdfs", f"{transitions.num_pdfs}\n")
    names = [f"phones/{path.name}" for each in _COPIED for path in source.glob(f"phones/{each}")]
    for name in ("words.txt", "phones.txt", *names):
        copy_file(source / name, target / name)
    return graph


def open_graph(folder: Path, transitions: TransitionModel, model: Path) -> _core.SearchGraph:
    """Read a folder's HCLG.fst, and refuse it unless it was made for the model in file `model`."""
    path, pdfs = folder / "HCLG.fst", folder / "num_pdfs"
    require_files(path, folder / "words.txt")
    if pdfs.exists() and (count := to_int(read_text(pdfs).strip(), pdfs)) != transitions.num_pdfs:
        raise KaldiError(
            f"{pdfs}: the graph is for {count} pdfs, but {model} has {transitions.num_pdfs}: they "
            "come from different systems"
        )
    check_same_phones(folder, model.parent)
    fst = read_fst(path)
    with about(f"{path}, with {model}"):
        graph = _core.SearchGraph(fst, transitions, strict=True)
        Words(folder).spell([graph.last_word])
    return graph


def copy_lang(source: Path, target: Path) -> None:
    """Copy a lang folder, without its grammar (G.fst and G.carpa)."""
    (target / "phones").mkdir(parents=True, exist_ok=True)
    for path in [*source.iterdir(), *source.glob("phones/*")]:
        if path.is_file() and path.name not in ("G.fst", "G.carpa") and path.name[0] != ".":
            copy_file(path, target / path.relative_to(source))
