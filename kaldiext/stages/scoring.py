"""Scoring hypotheses against a data folder's transcripts."""

from dataclasses import dataclass
from pathlib import Path

from kaldiext.base import Ints, KaldiError
from kaldiext.io.text import read_lists, read_symbols, write_text
from kaldiext.lattice.wer import Errors, count_errors, report, total

Transcripts = dict[str, list[str]]


class Words:
    """A lang folder's words.txt."""

    def __init__(self, lang: Path) -> None:
        self.path = lang / "words.txt"
        self._names = {word: name for name, word in read_symbols(self.path).items()}

    def spell(self, ids: Ints | list[int]) -> list[str]:
        try:
            return [self._names[int(word)] for word in ids]
        except KeyError as error:
            raise KaldiError(
                f"word {error} is not in {self.path}: it comes from another system"
            ) from None


@dataclass(frozen=True)
class ScoringResult:
    folder: Path
    #: For each LM weight. It is empty if the data has no transcripts.
    errors: dict[int, Errors]

    @property
    def lm_weight(self) -> int:
        """The one with the fewest errors."""
        if not self.errors:
            raise KaldiError(f"{self.folder}: nothing was scored, because the data has no text")
        return min(self.errors, key=lambda weight: self.errors[weight].errors)

    @property
    def wer(self) -> float:
        """In percent, at the best LM weight."""
        return self.errors[self.lm_weight].wer


def write_lists(path: Path, table: Transcripts) -> None:
    write_text(path, "".join(" ".join([key, *words]) + "\n" for key, words in table.items()))


def remove_scores(folder: Path) -> None:
    for pattern in (
        "wer_[0-9]*",
        "cer_[0-9]*",
        "scoring/*.txt",
        "scoring/*.ctm",
        "scoring/best_wer",
        "scoring/per_utt",
    ):
        for path in folder.glob(pattern):
            path.unlink()


def score(folder: Path, data: Path, hypotheses: dict[int, Transcripts]) -> ScoringResult:
    """Write scoring/N.txt and wer_N for each LM weight N. A missing hypothesis counts as empty."""
    (folder / "scoring").mkdir(exist_ok=True)
    for weight, table in hypotheses.items():
        write_lists(folder / f"scoring/{weight}.txt", dict(sorted(table.items())))
    if not (data / "text").exists():
        return ScoringResult(folder, {})
    references = read_lists(data / "text")
    if not any(key in references for table in hypotheses.values() for key in table):
        raise KaldiError(f"{data / 'text'}: it has a transcript for none of the utterances")
    counts: dict[int, dict[str, Errors]] = {}
    for weight, table in hypotheses.items():
        counts[weight] = {
            key: count_errors(words, table.get(key, [])) for key, words in references.items()
        }
    absent = {
        w: Errors(absent=len(references.keys() - table.keys())) for w, table in hypotheses.items()
    }
    result = ScoringResult(folder, {w: total(c.values()) + absent[w] for w, c in counts.items()})
    for weight, errors in result.errors.items():
        write_text(folder / f"wer_{weight}", report(errors))
    best = counts[result.lm_weight]
    write_lists(
        folder / "scoring/per_utt", {key: [str(e.errors), str(e.words)] for key, e in best.items()}
    )
    write_text(folder / "scoring/best_wer", best_line(result) + "\n")
    return result


def best_line(result: ScoringResult) -> str:
    """As Kaldi's best_wer.sh prints it."""
    if not result.errors:
        return f"The data has no text to score; the hypotheses are in {result.folder / 'scoring'}"
    return f"{result.errors[result.lm_weight]} {result.folder / f'wer_{result.lm_weight}'}"
