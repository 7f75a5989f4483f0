"""Kaldi's utils/dict_dir_add_pronprobs.sh: a lexicon with pronunciation probabilities."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext.base import KaldiError, Name, log
from kaldiext.experiment import outputs
from kaldiext.io.text import numbered_lines, split_line, to_int, write_text
from kaldiext.runtime.characters import quote
from kaldiext.runtime.options import Options
from kaldiext.runtime.replacing import replacing
from kaldiext.system.lexicon import Entry, SilenceOdds
from kaldiext.transcripts.dictionary import LEXICONS, PHONE_FILES, read_dictionary

SMOOTHING = 2  # Counts of the prior in each estimate about silence.


@dataclass(frozen=True, kw_only=True)
class DictDirAddPronprobsOptions(Options):
    max_normalize: Annotated[bool, "give each word's commonest pronunciation a 1"] = True


def _name(entry: Entry) -> str:
    return " ".join([entry.word, *entry.phones])


def _read_counts(path: Path, columns: int) -> list[tuple[list[int], str]]:
    """Return the first `columns` counts of each line, paired with the rest of the line."""
    rows = []
    for number, line in numbered_lines(path):
        *counts, rest = line.split(None, columns)
        if len(counts) < columns:
            raise KaldiError(f"{path}:{number}: expected {columns} counts, and then a word")
        rows.append(([to_int(count, f"{path}:{number}") for count in counts], rest))
    if not rows:
        raise KaldiError(f"{path}: it is empty")
    return rows


def _with_probabilities(entries: list[Entry], path: Path, by_largest: bool) -> list[Entry]:
    """Return the entries with probabilities from the pronunciation counts in `path`.

    Each is a count plus 1, over the sum of these for its word, or with `by_largest` their maximum.
    """
    counts = Counter(map(_name, entries))
    for (count,), rest in _read_counts(path, 1):
        name = " ".join(split_line(rest))
        if name in counts:
            counts[name] += count
        elif not name.startswith("<eps> "):
            raise KaldiError(
                f"{path}: {quote(name)} is not in the lexicon (was pron_counts_nowb.txt meant?)"
            )
    by_word: dict[str, list[int]] = {}
    for entry in entries:
        by_word.setdefault(entry.word, []).append(counts[_name(entry)])
    totals = {word: (max if by_largest else sum)(own) for word, own in by_word.items()}
    return [Entry(e.word, e.phones, counts[_name(e)] / totals[e.word]) for e in entries]


def _rounded(value: float, most: float = 1e9) -> float:
    return min(max(round(value, 2), 0.01), most)


def _silence_odds(
    names: list[str], contexts_file: Path, pairs_file: Path
) -> dict[str, SilenceOdds]:
    """Estimate the odds of silence around each pronunciation, <s> and </s>.

    The key "" stands for a pronunciation that was never seen. A factor is how often the
    pronunciation did come after silence, or speech, over how often the words before it would
    suggest.
    """
    contexts = {" ".join(split_line(rest)): row for row, rest in _read_counts(contexts_file, 4)}
    after_silence, after_speech = (sum(row[i] for row in contexts.values()) for i in (0, 1))
    overall = round(after_silence / max(after_silence + after_speech, 1), 2)
    counts = {name: contexts.get(name, [0] * 4) for name in ["", "<s>", "</s>", *names]}
    followed = {
        name: _rounded((row[2] + overall * SMOOTHING) / (row[2] + row[3] + SMOOTHING), 0.99)
        for name, row in counts.items()
    }
    expected = {name: [0.0, 0.0] for name in counts}
    for (count,), rest in _read_counts(pairs_file, 1):
        pair = rest.split("\t")
        if len(pair) != 2 or not counts.keys() >= set(pair):
            raise KaldiError(f"{pairs_file}: {rest!r} is not two of the lexicon's pronunciations")
        share = 0 if pair[0] == "<s>" else followed[pair[0]]  # As in Kaldi.
        expected[pair[1]][0] += count * share
        expected[pair[1]][1] += count * (1 - share)
    odds = {}
    for name, row in counts.items():
        factors = [(row[i] + SMOOTHING) / (expected[name][i] + SMOOTHING) for i in (0, 1)]
        if name != "</s>":
            factors = [_rounded(factor) for factor in factors]
        odds[name] = SilenceOdds(followed[name], *factors)
    return odds


def dict_dir_add_pronprobs(
    dict_dir: Name, pron_counts: Name, *more_counts_and_out_dir: Name,
    options: DictDirAddPronprobsOptions | None = None,
) -> Path:  # fmt: skip
    """Write a copy of a dict folder, with probabilities from the counts of get_prons.

    The last argument is the new folder. With sil_counts_nowb.txt and pron_bigram_counts_nowb.txt
    before it, the copy has probabilities of silence too.
    """
    options = options or DictDirAddPronprobsOptions()
    if len(more_counts_and_out_dir) not in (1, 3):
        raise KaldiError(f"expected 3 or 5 arguments, found {2 + len(more_counts_and_out_dir)}")
    source, (*more, target) = Path(dict_dir), map(Path, more_counts_and_out_dir)
    outputs.check_apart(target, [source])
    entries = read_dictionary(source).entries
    entries = _with_probabilities(entries, Path(pron_counts), options.max_normalize)
    entries.sort(key=lambda e: (e.word.encode("utf-8", "surrogateescape"), e.probability, e.phones))
    files = {}
    if more:
        odds = _silence_odds([_name(entry) for entry in entries], *more)
        entries = [entry._replace(odds=odds[_name(entry)]) for entry in entries]
        files["silprob.txt"] = (
            f"<s> {odds['<s>'].followed:.2f}\n</s>_s {odds['</s>'].after_silence:.7g}\n"
            f"</s>_n {odds['</s>'].after_speech:.7g}\noverall {odds[''].followed:.2f}\n"
        )
    for name, numbers in LEXICONS.items():
        if more or numbers <= 1:
            files[name] = "".join(entry.line(numbers) for entry in entries)
    target.mkdir(parents=True, exist_ok=True)
    copied = (*PHONE_FILES, "word_boundary.txt")
    with replacing(target, [source, pron_counts, *more]):
        outputs.remove(target, map(outputs.literally, (*LEXICONS, *copied, "silprob.txt")))
        for name in copied:
            outputs.copy_file(source / name, target / name)
        for name, text in files.items():
            write_text(target / name, text)
    log.info(f"Wrote {target}: {len(entries)} pronunciations with probabilities")
    return target
