"""The lexicon and the language model that `train` is given, as a lang folder."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np

from kaldiext import _core
from kaldiext.base import KaldiError, Name, about, log
from kaldiext.experiment.grammars import (
    COUNTING_MEMORY,
    MOST_NGRAMS,
    MOST_UNSEEN_WORDS,
    LmOptions,
    prune_to,
    sentences_of,
    write_sentences,
)
from kaldiext.experiment.graphs import copy_lang
from kaldiext.experiment.lexicons import read_matched
from kaldiext.experiment.workspace import StageOptions, require_files
from kaldiext.io.text import read_symbols, stream_lines, write_text
from kaldiext.lm.arpa import BOUNDS, read_arpa, write_arpa
from kaldiext.runtime.journal import Journal
from kaldiext.runtime.options import FILES, NoEffect, Range, files_in, ignore
from kaldiext.runtime.replacing import discard
from kaldiext.search.graphs import read_fst
from kaldiext.stages.lang.format_lm import format_lm
from kaldiext.stages.lang.prepare_lang import prepare_lang
from kaldiext.stages.lm.build_const_arpa_lm import build_const_arpa_lm
from kaldiext.stages.lm.train_lm import TrainLmOptions, train_lm
from kaldiext.transcripts.dictionary import Dictionary, write_dictionary
from kaldiext.transcripts.lexicons import read_lexicon, spelled_dictionary
from kaldiext.transcripts.orthography import Orthography, kinds_of
from kaldiext.transcripts.pronouncing import PronouncingOptions
from kaldiext.transcripts.spelling import commonest_spellings
from kaldiext.transcripts.training_lexicon import TrainingLexicon


@dataclass(frozen=True, kw_only=True)
class LanguageOptions(LmOptions, PronouncingOptions, StageOptions):
    """The options of `train` for the language model and the lexicon."""

    extra_lexicon: Annotated[
        str, "more words, or better pronunciations, such as a corrected missing_words.txt", FILES
    ] = ""
    max_ngrams: Annotated[
        int,
        "a larger model is pruned for the search, and then rescores its results whole",
        Range(0),
        NoEffect("a G.fst is taken as it is", lambda o: o.lm and Path(o.lm).is_dir()),
    ] = MOST_NGRAMS
    letters: Annotated[
        str,
        'with graphemes: the marks that are letters, as in "\':", or none. By default they follow '
        "from the transcripts",
    ] = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.letters != "none" and (set(self.letters) & set("#[]{}<>")):
            raise KaldiError("--letters cannot have # or brackets, which are for markers")


def _lm_words(options: LanguageOptions, orthography: Orthography) -> Iterator[str]:
    """Yield the words of --lm-text, or the words of --lm that the orthography can spell."""
    if options.lm_text:
        for line in stream_lines(Path(options.lm_text)):
            yield from orthography.words(line)
    elif options.lm:
        path = options.lm_files()[-1]
        is_lang = Path(options.lm).is_dir()
        words = read_symbols(path) if is_lang else read_arpa(path, log.debug).words()
        yield from (word for word in words if [*orthography.words(word)] == [word])


def _learn_orthography(transcripts: list[str], letters: str, journal: Journal) -> Orthography:
    """Decide which marks count as letters, and report that, as only the user can check it."""
    given = "".join(letters.split()).replace("none", "") if letters else None
    found = Orthography.of_texts(transcripts, given)
    words = {word for text in transcripts for word in found.words(text) if not word.isalpha()}
    used = {c for w in words for c, kind in zip(w, kinds_of(w), strict=True) if kind in "PS"}
    if used:
        journal.say(f"These marks are taken for letters: {' '.join(sorted(used))}")
    if marks := found.separators(transcripts).most_common(10):
        listed = ", ".join(f"{mark} ({count})" for mark, count in marks)
        journal.say(f"Words are split at these marks, unless --letters names them: {listed}")
    return found


def _spelled(
    transcripts: list[str], orthography: Orthography, options: LanguageOptions
) -> Dictionary:
    """Return a grapheme lexicon of the transcripts' words, and the LM's that add no new letter."""
    counts = Counter(word for text in transcripts for word in orthography.words(text))
    if not counts:
        raise KaldiError("no transcript has a word with a letter")
    letters = {letter for word in counts for letter in orthography.graphemes(word)}
    others = Counter(_lm_words(options, orthography))
    counts.update({w: n for w, n in others.items() if letters.issuperset(orthography.graphemes(w))})
    return spelled_dictionary(commonest_spellings(counts, orthography.turkic), orthography)


class Language:
    """Builds the lang folders of `train` from its lexicon and language model.

    `lexicon` is a path, or the word graphemes, which alone needs the `transcripts`.
    """

    def __init__(
        self, lexicon: Name, transcripts: list[str], options: LanguageOptions, journal: Journal
    ) -> None:
        require_files(*options.lm_files())
        self._options, self.graphemes, orthography = options, lexicon == "graphemes", None
        if self.graphemes:
            orthography = _learn_orthography(transcripts, options.letters, journal)
            dictionary = _spelled(transcripts, orthography, options)
        else:
            ignore(options, "it is for graphemes", "letters")
            faults: list[str] = []
            dictionary = read_lexicon(Path(lexicon), faults.append)
            journal.warn_some(faults)
        self.lexicon = TrainingLexicon(dictionary, orthography)
        for path in files_in(options.extra_lexicon):
            self.lexicon.add(read_matched(path, self.lexicon.phones))

    def prepare(self, data: Path) -> None:
        """Write the lexicon as the dict folder data/local/dict, and make data/lang from it."""
        discard(data / "lang")
        write_dictionary(data / "local/dict", self.lexicon.dictionary)
        prepare_lang(data / "local/dict", self.lexicon.unknown, data / "local/lang", data / "lang")

    def add_grammar(self, data: Path, transcripts: Iterable[Sequence[str]]) -> None:
        """Write data/lang_test, with the language model as its G.fst.

        If the model had to be pruned for that, the whole model is there too, as G.carpa.
        """
        options = self._options
        lang, target, local = data / "lang", data / "lang_test", data / "local"
        discard(target)
        if options.lm and Path(options.lm).is_dir():
            copy_lang(lang, target)
            return self._relabelled(Path(options.lm), lang).write(target / "G.fst", constant=False)
        source = Path(options.lm) if options.lm else self._train(local, transcripts)
        model, whole = read_arpa(source, log.warning), local / "lm.arpa.gz"
        model.set_words(self._respelled(model.words(), source))
        write_arpa(model, whole)
        pruned = local / "lm_pruned.arpa.gz" if prune_to(model, options.max_ngrams) else whole
        if pruned != whole:
            write_arpa(model, pruned)
        del model
        format_lm(lang, pruned, local / "dict/lexiconp.txt", target)
        if pruned != whole:
            build_const_arpa_lm(whole, target, target)

    def _train(self, local: Path, transcripts: Iterable[Sequence[str]]) -> Path:
        """Train an n-gram model on the transcripts and any --lm-text. Return its ARPA file."""
        options, known, seen = self._options, set(self.lexicon.words), set[str]()

        def in_lexicon(sentences: Iterable[Sequence[str]]) -> Iterator[list[str]]:
            for words in sentences:
                seen.update(own := [word if word in known else "<unk>" for word in words])
                yield own

        texts = [local / "transcripts.txt"]
        write_sentences(texts[0], in_lexicon(transcripts))
        if options.lm_text:
            texts.append(local / "lm_text.txt")
            write_sentences(
                texts[1], in_lexicon(sentences_of(Path(options.lm_text), self.lexicon.spelling))
            )
        words = [w for w in self.lexicon.words if w in seen or len(known) <= MOST_UNSEEN_WORDS]
        vocabulary = local / "vocabulary.txt"
        write_text(vocabulary, "".join(w + "\n" for w in words if w != self.lexicon.unknown))
        memory = COUNTING_MEMORY if options.max_memory == "auto" else options.max_memory
        resources = {"num_threads": options.num_threads, "max_memory": memory}
        settings = TrainLmOptions(vocab=str(vocabulary), keys="false", **resources)  # type: ignore[arg-type]
        discard(target := local / "trained.arpa.gz")
        train_lm(*texts, target, options=settings)
        return target

    def _respelled(self, words: list[str], source: Path) -> list[str]:
        """Return an LM's words, in the lexicon's spelling where only their case differs."""
        taken, found = set(words), []
        for word in words:
            ours = None if word in BOUNDS else self.lexicon.spelling.find(word)
            found.append(ours if ours and ours not in taken else word)
            taken.add(found[-1])
        if not set(found).intersection(self.lexicon.words) - {self.lexicon.unknown}:
            raise KaldiError(f"{source}: the lexicon has none of its words")
        return found

    def _relabelled(self, source: Path, lang: Path) -> _core.Fst:
        """Return the G.fst of `source` with the word ids of `lang`, less arcs of unknown words."""
        theirs, ours = read_symbols(source / "words.txt"), read_symbols(lang / "words.txt")
        names = self._respelled([*theirs], source / "words.txt")
        start, finals, arcs, weights = read_fst(source / "G.fst").arrays()
        labels = np.full(max(*theirs.values(), arcs[:, 1:3].max(initial=0)) + 1, -1, np.int32)
        labels[[*theirs.values()]] = [ours.get(name, -1) for name in names]
        lost = set(arcs[:, 2][labels[arcs[:, 2]] < 0].tolist())
        if lost:
            first = next((name for name, number in theirs.items() if number in lost), min(lost))
            log.warning(
                f"{source}: {len(lost)} of its words, such as {first!r}, are not in the lexicon"
            )
        if (source / "G.carpa").exists():
            log.warning(f"{source / 'G.carpa'} is not used; give its ARPA file as --lm to rescore")
        arcs = np.column_stack([arcs[:, 0], labels[arcs[:, 1:3]], arcs[:, 3]])
        kept = (arcs >= 0).all(axis=1)
        with about(source / "G.fst"):
            return _core.Fst(start, finals, arcs[kept], weights[kept])
