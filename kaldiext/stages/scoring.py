"""From a folder of lattices to hypotheses, error rates and confidences."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import BadUtterance, KaldiError, about
from kaldiext.io.tables import entries
from kaldiext.io.text import job_files, read_lists, write_lists, write_text
from kaldiext.lattice.confusion import Word, decode_words
from kaldiext.lattice.wer import Errors, count_errors, report, total
from kaldiext.options import POSITIVE, Options, Range
from kaldiext.stages.lang import Words
from kaldiext.training.journal import Journal

Transcripts = dict[str, list[str]]


@dataclass(frozen=True, kw_only=True)
class ScoringOptions(Options):
    min_lmwt: Annotated[int, "the lowest LM weight to score", Range(1)] = 7
    max_lmwt: Annotated[int, "the highest LM weight to score", Range(1)] = 20
    cer: Annotated[bool, "also write character error rates, as cer_N"] = False
    ctm: Annotated[
        bool, "write words with times and confidences at the best LM weight, as scoring/best.ctm"
    ] = False
    frame_shift: Annotated[float, "seconds between frames, for the CTM", POSITIVE] = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_lmwt > self.max_lmwt:
            raise KaldiError("--min-lmwt is above --max-lmwt")

    @property
    def _lm_weights(self) -> range:
        return range(self.min_lmwt, self.max_lmwt + 1)


@dataclass(frozen=True)
class ScoringResult:
    folder: Path
    #: For each LM weight. It is empty if nothing was scored here.
    errors: dict[int, Errors]

    @property
    def lm_weight(self) -> int:
        """The one with the fewest errors."""
        if not self.errors:
            raise KaldiError(f"{self.folder}: there are no scores; the data may have no text")
        return min(self.errors, key=lambda weight: self.errors[weight].errors)

    @property
    def wer(self) -> float:
        """In percent, at the best LM weight."""
        return self.errors[self.lm_weight].wer


def read_lattices(folder: Path) -> Iterator[tuple[Path, str, _core.Lattice]]:
    for path in job_files(folder, "lat.{}.gz"):
        for key, lattice in entries(path, Kind.LATTICE):
            yield path, key, lattice


def hypotheses_of(
    lattice: _core.Lattice, words: Words, lm_weights: range, mbr: bool
) -> list[list[str]]:
    """The words at each LM weight: of the best path, or of least expected error."""
    if not mbr:
        return [words.spell(lattice.best_path(1, 1 / weight)[0]) for weight in lm_weights]
    systems = [(_core.WordLattice(lattice, None, None), 1.0)]
    return [
        words.spell([word.word for word in decode_words(systems, weight)]) for weight in lm_weights
    ]


def timed_lattice(
    lattice: _core.Lattice,
    transitions: _core.TransitionModel,
    lexicon: _core.Lexicon,
    warn: Callable[[str], None],
) -> _core.WordLattice:
    try:
        return _core.WordLattice(lattice, transitions, lexicon)
    except BadUtterance as error:
        plain = _core.WordLattice(lattice, None, None)
        warn(f"its word times are only rough, because {error}")
        return plain


def write_ctm(
    path: Path, utterances: Iterable[tuple[str, Sequence[Word]]], words: Words, shift: float
) -> None:
    lines = []
    for key, found in sorted(utterances):
        with about(f"key {key!r}"):
            names = words.spell([word.word for word in found])
        for name, (_, start, end, confidence) in zip(names, found, strict=True):
            lines.append(
                f"{key} 1 {start * shift:.2f} {(end - start) * shift:.2f} {name} {confidence:.3f}\n"
            )
    write_text(path, "".join(lines))


def write_origin(folder: Path, data: Path, model: Path) -> None:
    """For the report: what was decoded, and with which iteration."""
    name = model.readlink().name if model.name == "final.mdl" and model.is_symlink() else model.name
    write_lists(folder / "scoring/origin", {"data": [str(data)], "model": [name]})


def remove_scores(folder: Path) -> None:
    for pattern in (
        "wer_[0-9]*",
        "cer_[0-9]*",
        "scoring/[0-9]*.txt",
        "scoring/best*",
        "scoring/per_utt",
    ):
        for path in folder.glob(pattern):
            path.unlink()


def characters(words: list[str]) -> list[str]:
    """Without spaces. A marker such as <UNK> or [NOISE] counts as one."""
    return [c for word in words for c in ([word] if re.fullmatch(r"<.+>|\[.+\]", word) else word)]


def score(
    journal: Journal,
    folder: Path,
    data: Path,
    hypotheses: dict[str, list[list[str]]],
    options: ScoringOptions,
) -> ScoringResult:
    """Write scoring/N.txt and wer_N for each LM weight N. A missing hypothesis counts as empty."""
    (folder / "scoring").mkdir(exist_ok=True)
    tables = {
        w: {key: hypotheses[key][i] for key in sorted(hypotheses)}
        for i, w in enumerate(options._lm_weights)
    }
    for weight, table in tables.items():
        write_lists(folder / f"scoring/{weight}.txt", table)
    if not (data / "text").exists():
        journal.say(
            f"{data} has no text to score against; the hypotheses are in {folder / 'scoring'}"
        )
        return ScoringResult(folder, {})
    references = read_lists(data / "text")
    if not any(references.get(key) for key in hypotheses):
        raise KaldiError(f"{data / 'text'}: it has a transcript for none of the utterances")
    absent = Errors(absent=len(references.keys() - hypotheses.keys()))

    def measure(name: str, split: Callable[[list[str]], list[str]]) -> ScoringResult:
        counts = {
            weight: {
                key: count_errors(split(truth), split(table.get(key, [])))
                for key, truth in references.items()
            }
            for weight, table in tables.items()
        }
        result = ScoringResult(
            folder, {weight: total(each.values()) + absent for weight, each in counts.items()}
        )
        label = f"%{name.upper()}"
        for weight, errors in result.errors.items():
            write_text(folder / f"{name}_{weight}", report(errors).replace("%WER", label))
        line = (
            f"{result.errors[result.lm_weight]}".replace("%WER", label)
            + f" {folder / f'{name}_{result.lm_weight}'}"
        )
        write_text(folder / f"scoring/best_{name}", line + "\n")
        if name == "wer":
            best = counts[result.lm_weight]
            write_lists(
                folder / "scoring/per_utt",
                {key: [str(e.errors), str(e.words)] for key, e in best.items()},
            )
        journal.say(line)
        return result

    if options.cer:
        measure("cer", characters)
    return measure("wer", list)


def ctm_weight(result: ScoringResult, options: ScoringOptions) -> int:
    """The best LM weight, or the middle one if there was nothing to score against."""
    return result.lm_weight if result.errors else (options.min_lmwt + options.max_lmwt) // 2
