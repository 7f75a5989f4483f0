"""Kaldi's utils/prepare_lang.sh: a lang folder from a lexicon and lists of phones."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np

from kaldiext._core import Fst
from kaldiext.base import KaldiError, Name, about, log
from kaldiext.experiment import outputs
from kaldiext.experiment.data.writing import back_up, kaldi_order
from kaldiext.experiment.phone_files import Inventory, with_places, write_rows
from kaldiext.hmm import topology
from kaldiext.io.text import read_fields, read_lines, read_map, read_symbols, to_int, write_text
from kaldiext.io.vocabulary import Vocabulary
from kaldiext.runtime.characters import quote
from kaldiext.runtime.options import Options, Range, ignore, named_files
from kaldiext.runtime.replacing import replacing
from kaldiext.search import lexicon
from kaldiext.system.lexicon import Entry
from kaldiext.transcripts.dictionary import PHONE_FILES, Dictionary, read_dictionary

UNKNOWN_PATH = ("#1", "#2", "#3")  # The unknown word's phones, with --unk-fst in place of #2.
Symbols = dict[str, int]


@dataclass(frozen=True, kw_only=True)
class PrepareLangOptions(Options):
    num_sil_states: Annotated[int, "states of a silence phone: 1, or 3 and up", Range(1, 100)] = 5
    num_nonsil_states: Annotated[int, "states of any other phone", Range(1, 100)] = 3
    position_dependent_phones: Annotated[bool, "mark each phone's place in its word"] = True
    share_silence_phones: Annotated[bool, "give all the silence phones the same pdfs"] = False
    sil_prob: Annotated[float, "probability of silence between words", Range(0, 0.999)] = 0.5
    unk_fst: Annotated[str, "a text FST of phones, to pronounce the unknown word"] = ""
    phone_symbol_table: Annotated[str, "a phones.txt whose ids to keep"] = ""
    extra_word_disambig_syms: Annotated[str, "a list of symbols that the grammar has, like #0"] = ""
    num_extra_phone_disambig_syms: Annotated[
        int, "symbols beyond the words'; silence takes the last", Range(1, 1000)
    ] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.num_sil_states == 2:
            raise KaldiError("--num-sil-states must be 1, or at least 3")


def _grammar_symbols(path: str) -> list[str]:
    """Return the grammar's disambiguation symbols, #0 and any in `path`, which L passes through."""
    extra = read_lines(Path(path)) if path else []
    for symbol in extra:
        if not re.fullmatch(r"#(?!-?[0-9]+$)\S+", symbol) or extra.count(symbol) > 1:
            raise KaldiError(
                f"{path}: {quote(symbol)} must start with #, be no number, and come once"
            )
    return ["#0", *extra]


def _phone_ids(phones: list[str], disambiguators: list[str], table: str) -> Symbols:
    if not table:
        return {name: i for i, name in enumerate(["<eps>", *phones, *disambiguators])}
    given = read_symbols(Path(table))
    if absent := [name for name in [*phones, "#0"] if name not in given]:
        raise KaldiError(f"{table}: it has no {quote(absent[0])}, which this lang folder needs")
    ids = {"<eps>": 0} | {name: given[name] for name in sorted(phones, key=given.__getitem__)}
    ids |= {name: given["#0"] + i for i, name in enumerate(disambiguators)}
    if len(set(ids.values())) < len(ids):
        raise KaldiError(f"{table}: its ids must all differ, and #0 must come after the phones")
    return ids


def _read_phone_fst(path: Path, ids: Symbols) -> Fst:
    """Read an FST in OpenFst's text form, with phones by name. Output labels are ignored."""
    rows, arcs, weights, ends = read_fields(path), [], [], {}
    states: dict[int, int] = {}
    for row in rows:
        with about(f"{path}, line {' '.join(row)!r}"):
            is_arc = len(row) in (4, 5)
            if len(row) not in (1, 2, 4, 5) or (is_arc and row[2] not in ids):
                raise KaldiError("expected a final state, or an arc with one of the phones")
            own = [states.setdefault(to_int(s, "a state"), len(states)) for s in row[: 1 + is_arc]]
            try:
                cost = float(row[-1]) if len(row) in (2, 5) else 0.0
            except ValueError:
                raise KaldiError("expected a cost at the end") from None
        if is_arc:
            arcs.append([own[0], ids[row[2]], 0, own[1]])
            weights.append(cost)
        else:
            ends[own[0]] = cost
    if not (arcs and ends):
        raise KaldiError(f"{path}: the FST needs an arc and a final state")
    finals = np.array([ends.get(state, math.inf) for state in range(len(states))])
    with about(path):
        return Fst(0, finals, np.array(arcs, np.int32), np.array(weights))


def _entries(dictionary: Dictionary, unknown: str, options: PrepareLangOptions) -> list[Entry]:
    """Return the lexicon's entries with word-position marks and --unk-fst's path, as asked for."""
    entries = dictionary.entries
    if options.position_dependent_phones:
        entries = [entry._replace(phones=with_places(entry.phones)) for entry in entries]
    if not options.unk_fst:
        return entries
    if sum(entry.word == unknown for entry in entries) > 1:
        raise KaldiError(f"--unk-fst needs {quote(unknown)} to have only one pronunciation")
    return [e._replace(phones=UNKNOWN_PATH) if e.word == unknown else e for e in entries]


class _Lexicon:
    """The pronunciations in the acoustic model's phones, with their symbol tables and FSTs."""

    def __init__(self, dictionary: Dictionary, unknown: str, options: PrepareLangOptions) -> None:
        self._dictionary, self._options, self.unknown = dictionary, options, unknown
        by_place = options.position_dependent_phones
        self.inventory = inventory = Inventory(dictionary, by_place, options.share_silence_phones)
        self.entries = _entries(dictionary, unknown, options)
        first = 1 + (len(UNKNOWN_PATH) if options.unk_fst else 0)
        numbers = lexicon.disambiguate([entry.phones for entry in self.entries], first)
        self.marked = [
            entry._replace(phones=(*entry.phones, f"#{number}")) if number else entry
            for entry, number in zip(self.entries, numbers, strict=True)
        ]
        self.last = max(first - 1, *numbers) + options.num_extra_phone_disambig_syms
        self._passed = _grammar_symbols(options.extra_word_disambig_syms)
        self._disambiguators = [*(f"#{n}" for n in range(self.last + 1)), *self._passed[1:]]
        phones = [*inventory.silence, *inventory.nonsilence]
        self.phones = _phone_ids(phones, self._disambiguators, options.phone_symbol_table)
        spellings = {entry.word for entry in self.entries}
        if both := spellings.intersection(self._passed):
            raise KaldiError(f"{options.extra_word_disambig_syms}: {min(both)} is a word too")
        names = ["<eps>", *kaldi_order(spellings), "#0", "<s>", "</s>", *self._passed[1:]]
        self.words = {name: i for i, name in enumerate(names)}

    def fst(self, for_graphs: bool) -> Fst:
        """Build the lexicon FST: L_disambig.fst if `for_graphs`, and otherwise L.fst."""
        phones, words, options = self.phones, self.words, self._options
        paths = [
            lexicon.Path(words[e.word], [phones[p] for p in e.phones], e.probability, e.odds)
            for e in (self.marked if for_graphs else self.entries)
        ]
        pause, mark = phones[self._dictionary.optional_silence], phones[f"#{self.last}"]
        silence = lexicon.Silence(pause, options.sil_prob, self._dictionary.ends, mark * for_graphs)
        builder = lexicon.LexiconBuilder(paths, silence)
        if for_graphs:
            builder.pass_through([(phones[each], words[each]) for each in self._passed])
        if options.unk_fst:
            spelling = _read_phone_fst(Path(options.unk_fst), phones)
            builder.substitute(phones[UNKNOWN_PATH[1]], spelling)
        return builder.finish()

    def write_lists(self, lang: Path) -> None:
        """Write the lang folder's text files: symbol tables, phone lists, oov and topo."""
        phones, words, folder, inventory = self.phones, self.words, lang / "phones", self.inventory
        inventory.write(folder, phones, self._disambiguators)
        entries = [*self.entries, Entry("<eps>", (self._dictionary.optional_silence,))]
        lines = {" ".join([entry.word, entry.word, *entry.phones]) for entry in entries}
        rows = [line.split(" ") for line in kaldi_order(lines)]
        write_rows(folder / "align_lexicon.txt", rows)
        numbered = ([words[row[0]]] * 2 + [phones[phone] for phone in row[2:]] for row in rows)
        write_rows(folder / "align_lexicon.int", numbered)
        write_rows(lang / "oov.txt", [[self.unknown]])
        write_rows(lang / "oov.int", [[words[self.unknown]]])
        write_rows(folder / "wdisambig.txt", zip(self._passed))
        for name, ids in (("phones", phones), ("words", words)):
            write_rows(folder / f"wdisambig_{name}.int", ([ids[each]] for each in self._passed))
            write_rows(lang / f"{name}.txt", ids.items())
        options = self._options
        hmms = topology.chain(options.num_nonsil_states), topology.silence(options.num_sil_states)
        owners = ([phones[p] for p in own] for own in (inventory.nonsilence, inventory.silence))
        write_text(lang / "topo", topology.format_topology(zip(owners, hmms, strict=True)))

    def write_steps(self, work: Path) -> None:
        """Write the intermediate lexicons and the phone map that Kaldi leaves in <tmp-dir>."""
        work.mkdir(parents=True, exist_ok=True)
        for name, own in (("lexiconp.txt", self.entries), ("lexiconp_disambig.txt", self.marked)):
            write_text(work / name, "".join(entry.line(1) for entry in own))
        write_rows(work / "phone_map.txt", ([p, *own] for p, own in self.inventory.forms.items()))
        write_text(work / "lex_ndisambig", f"{self.last}\n")


def _clear(lang: Path, words: Symbols) -> None:
    """Remove an old lang folder's files, and back up a grammar that is not for `words`."""
    lang.mkdir(parents=True, exist_ok=True)
    stale = [name for name in ("G.fst", "G.carpa") if (lang / name).exists()]
    if stale and not ((lang / "words.txt").exists() and read_symbols(lang / "words.txt") == words):
        log.warning(f"{lang / stale[0]} is for other words, so it goes to {lang / '.backup'}")
        back_up(lang, *stale)
    outputs.clear_lang(lang, outputs.LANG)
    (lang / "phones").mkdir(exist_ok=True)


def prepare_lang(
    dict_dir: Name, oov_word: str, tmp_dir: Name, lang_dir: Name,
    options: PrepareLangOptions | None = None,
) -> Path:  # fmt: skip
    """Make a lang folder from a lexicon and lists of phones.

    <tmp-dir> gets the lexicon as the models see it. Nothing is written into <dict-dir>.
    """
    options = options or PrepareLangOptions()
    source, work, lang = Path(dict_dir), Path(tmp_dir), Path(lang_dir)
    dictionary = read_dictionary(source)
    outputs.check_apart(work, [source])
    if all((work / name).exists() for name in PHONE_FILES[:2]):
        log.warning(f"{work} is a dict folder, so {work / 'tmp'} is taken as <tmp-dir>")
        work /= "tmp"
    if dictionary.ends:
        ignore(options, f"{source} has its own probabilities of silence", "sil_prob")
    spellings = {entry.word for entry in dictionary.entries}
    if len(unknown := Vocabulary(spellings, source).alike(oov_word)) != 1:
        raise KaldiError(f"{source}: the unknown word, {quote(oov_word)}, is not in the lexicon")
    made = _Lexicon(dictionary, unknown[0], options)
    if groups := made.inventory.never_parted():
        log.warning(
            f"{source / 'extra_questions.txt'}: no question parts {' and '.join(groups[0][:2])}, "
            f"which share a root, so they will have one model. There are {len(groups)} such sets"
        )
    fsts = {"L_disambig.fst": made.fst(for_graphs=True), "L.fst": made.fst(for_graphs=False)}
    with replacing(lang, [source, *named_files(options)]):
        _clear(lang, made.words)
        made.write_lists(lang)
        boundaries = source / "word_boundary.txt"
        if not options.position_dependent_phones and boundaries.exists():
            places = [(p, place) for p, place in read_map(boundaries).items() if p in made.phones]
            write_rows(lang / "phones/word_boundary.txt", places)
            numbered = ((made.phones[p], place) for p, place in places)
            write_rows(lang / "phones/word_boundary.int", numbered)
        for name, fst in fsts.items():
            fst.write(lang / name, constant=False)
        made.write_steps(work)
    log.info(f"Wrote {lang}: {len(spellings)} words, {len(made.entries)} pronunciations")
    return lang
