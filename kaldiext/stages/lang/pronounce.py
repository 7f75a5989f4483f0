"""The pronounce command, which guesses the pronunciations that a lexicon lacks."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import KaldiError, Name, log
from kaldiext.experiment.data.corpora import CorpusOptions, find_recordings
from kaldiext.experiment.lexicons import read_matched
from kaldiext.experiment.missing_words import MissingWords
from kaldiext.experiment.package import ModelOptions, is_model, load_model
from kaldiext.io.text import stream_lines, write_text
from kaldiext.runtime import progress
from kaldiext.runtime.options import BARE, Options, Threads
from kaldiext.runtime.parallel import threads
from kaldiext.runtime.replacing import check, replacing
from kaldiext.transcripts.lexicons import NOISES
from kaldiext.transcripts.missing_words import format_missing
from kaldiext.transcripts.pronouncing import LanguageName, Pronouncer
from kaldiext.transcripts.spelling import Spelling, is_marker


@dataclass(frozen=True, kw_only=True)
class PronounceOptions(Options):
    language: LanguageName = ""
    known: Annotated[bool, "also give the words that the lexicon has", BARE] = False
    output: Annotated[str, "a file, in place of standard output"] = ""
    num_threads: Threads = 0


def _count_words(source: Path, spelling: Spelling, known: bool) -> Counter[str]:
    lines: Iterable[str]
    if source.is_dir():
        found = find_recordings([source], CorpusOptions(), (), spelling.coverage)
        lines = (utterance.text for _, utterance in found.utterances())
    else:
        lines = stream_lines(source)
    tokens = (token for line in lines for token in spelling.tokens(line))
    return Counter(t.word for t in tokens if (known or not t.known) and not is_marker(t.word))


def pronounce(lexicon: Name, words: Name, options: PronounceOptions | None = None) -> None:
    """Guess the pronunciations of the words that a lexicon lacks, and print them as a lexicon.

    <lexicon> is what the guesses are learnt from. It may also be a model that has its own words.
    <words> is a list of words, any text, or a corpus as train takes it. The commonest word comes
    first, and so does each word's likeliest pronunciation.
    """
    options, source = options or PronounceOptions(), Path(lexicon)
    pronouncer: Pronouncer | MissingWords
    if is_model(source):
        settings = ModelOptions(language=options.language)
        model = load_model(source, settings)
        known, pronouncer = model.lexicon().words, MissingWords(model, settings)
        spelling = pronouncer.spelling
    else:
        known = table = read_matched(source, None)
        noises = sorted(phone for phone in table.phones if phone.lower() in NOISES)
        spelling, pause = Spelling(known), next((p for p in noises if p.lower() == "sil"), "sil")
        pronouncer = Pronouncer(known, spelling, [pause, *noises], True, options.language)
    with replacing(None, [source, Path(words)], "pronounce"), threads(options.num_threads):
        if options.output:
            check(Path(options.output))
        counts = _count_words(Path(words), spelling, options.known)
        made = pronouncer.pronounce(word for word in counts if word not in known)
        made |= {word: list(known[word]) for word in counts if word in known}
        if lost := [word for word in counts if not made[word]]:
            fault = (
                f"{words}: {len(lost)} words, such as {lost[0]!r}, cannot be pronounced: {source} "
                f"lacks their letters{', or they need --language' * (not options.language)}"
            )
            if len(lost) == len(counts):
                raise KaldiError(fault)
            log.warning(f"{fault}. They are left out")
        text = format_missing(Counter({w: n for w, n in counts.items() if made[w]}), made)
        if options.output:
            write_text(options.output, text)
        elif text:
            progress.write_line(text.removesuffix("\n"), to_stdout=True)
    if not counts:
        log.warning(f"{source} has every word of {words}")
