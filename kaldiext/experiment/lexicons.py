"""Adding users' lexicons to a model's, and compiling some of its words for the search."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import NamedTuple

from kaldiext import _core
from kaldiext.base import log
from kaldiext.experiment.phone_files import with_places
from kaldiext.runtime.skips import SHOWN
from kaldiext.search import lexicon as fsts
from kaldiext.system.lang import Lang
from kaldiext.system.lexicon import (
    Entry,
    ModelLexicon,
    Pauses,
    SilenceOdds,
)
from kaldiext.transcripts.added_words import JoinedLexicon, MatchedLexicon


def plain_phones(lang: Lang) -> list[str]:
    """Return a lang's phones without their word-position marks. The optional silence is first."""
    names = lang.plain_names
    return list(dict.fromkeys([names[lang.phone_list("optional_silence")[0]], *names.values()]))


def noise_phones(lang: Lang) -> list[str]:
    """Return those of `plain_phones` that are no speech."""
    silent = {lang.plain_names.get(phone) for phone in lang.silence}
    return [
        phone for number, phone in enumerate(plain_phones(lang)) if phone in silent or not number
    ]


def read_matched(path: Path, phones: Sequence[str] | None) -> MatchedLexicon:
    """Read a user's lexicon in any given phones, with a warning for each of its first faults."""
    faults: list[str] = []
    try:
        return MatchedLexicon(path, phones, faults.append)
    finally:
        # The last are about its phones, and matter most.
        for fault in faults[:SHOWN] + faults[SHOWN:][-SHOWN:]:
            log.warning(fault)
        if len(faults) > 2 * SHOWN:
            log.warning(f"{path}: {len(faults) - 2 * SHOWN} more lines are left out")


def with_lexicons(own: ModelLexicon, phones: Sequence[str], paths: Sequence[Path]) -> ModelLexicon:
    """Add lexicon files to a model's words. Where several have a word, the last one wins."""
    added = {path: read_matched(path, phones) for path in paths}
    return replace(own, words=reduce(JoinedLexicon, added.values(), own.words), added=added)


class CompiledLexicon(NamedTuple):
    """Some words' pronunciations, as the search takes them."""

    fst: _core.Fst
    disambiguators: list[int]
    boundaries: _core.Lexicon  #: It finds where each word starts and ends on a path.


def compile_lexicon(
    lang: Lang, pauses: Pauses, words: Mapping[int, Sequence[Entry]], backoff: int = 0
) -> CompiledLexicon:
    """Build L.fst for words with these ids. With a grammar's `backoff` id, it is L_disambig.fst."""
    ids, pause = lang.phones, lang.phone_list("optional_silence")[0]
    usual = SilenceOdds(min(max(pauses.probability, 0.01), 0.99), 1, 1)
    has_odds = pauses.ends or any(entry.odds for own in words.values() for entry in own)
    paths = []
    for word, own in words.items():
        for _, names, probability, odds in own:
            marked = with_places(names) if lang.has_places else names
            phones = tuple(ids.get(a) or ids[b] for a, b in zip(marked, names, strict=True))
            paths.append(fsts.Path(word, phones, probability, odds or usual))
    spelled: dict[int, list[list[int]]] = {0: [[pause]]}
    for path in () if lang.has_places else paths:
        spelled.setdefault(path.word, []).append(list(path.phones))
    boundaries = lang.lexicon() if lang.has_places else _core.Lexicon([], spelled)
    first, symbols = max(ids.values()) + 1, list[int]()
    if backoff:
        marks = fsts.disambiguate([tuple(map(str, path.phones)) for path in paths], first + 2)
        pairs = zip(paths, marks, strict=True)
        paths = [p._replace(phones=(*p.phones, mark)) if mark else p for p, mark in pairs]
        symbols = list(range(first, max(first + 1, *marks) + 1))
    ends = (pauses.ends or usual) if has_odds else None
    builder = fsts.LexiconBuilder(
        paths, fsts.Silence(pause, pauses.probability, ends, backoff and first + 1)
    )
    if backoff:
        builder.pass_through([(first, backoff)])
    return CompiledLexicon(builder.finish(), symbols, boundaries)
