"""Combining several systems' lattices."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext import _core
from kaldiext.base import KaldiError, Name
from kaldiext.lattice.confusion import Word, decode_words
from kaldiext.models.acoustic import read_transitions
from kaldiext.options import POSITIVE, Option
from kaldiext.parallel import stream
from kaldiext.skips import Skips
from kaldiext.stages.decoding import model_dir_of
from kaldiext.stages.lang import Lang, Words
from kaldiext.stages.scoring import (
    ScoringOptions,
    ScoringResult,
    ctm_weight,
    read_lattices,
    remove_scores,
    score,
    timed_lattice,
    write_ctm,
)
from kaldiext.stages.workspace import StageOptions, workspace

Group = tuple[
    str, dict[int, tuple[Path, _core.Lattice]]
]  # A key, and each system's lattice for it.


@dataclass(frozen=True, kw_only=True)
class ScoreCombineOptions(ScoringOptions, StageOptions):
    lat_weights: Annotated[str, "each system's weight, as in 0.4:0.6; equal by default"] = ""


def _together(folders: list[Path]) -> Iterator[Group]:
    """The folders are read in step, so little waits in memory if they are in one order."""
    waiting: dict[str, dict[int, tuple[Path, _core.Lattice]]] = {}
    readers = dict(enumerate(map(read_lattices, folders)))
    while readers:
        for system, reader in list(readers.items()):
            if (entry := next(reader, None)) is None:
                del readers[system]
                continue
            path, key, lattice = entry
            waiting.setdefault(key, {})[system] = path, lattice
            if len(waiting[key]) == len(folders):
                yield key, waiting.pop(key)
    yield from waiting.items()


def score_combine(
    data: Name, lang: Name, *decode_dirs: Name, options: ScoreCombineOptions | None = None
) -> ScoringResult:
    """Combine decodes by minimum Bayes risk. The last folder is the output."""
    options = options or ScoreCombineOptions()
    if len(decode_dirs) < 3:
        raise KaldiError("give at least two decoding folders, and then the output folder")
    *folders, target = map(Path, decode_dirs)
    weight = Option("lat_weights", float, 1.0, "", limits=POSITIVE)
    weights = (
        [weight.parse(text) for text in options.lat_weights.split(":")]
        if options.lat_weights
        else [1.0] * len(folders)
    )
    if len(weights) != len(folders):
        raise KaldiError(f"--lat-weights has {len(weights)} weights for {len(folders)} systems")
    words, lexicon = Words(Path(lang)), Lang(Path(lang)).lexicon() if options.ctm else None
    models = [read_transitions(model_dir_of(folder) / "final.mdl") for folder in folders if lexicon]
    with workspace("score_combine", target, options, [Path(data), Path(lang), *folders]) as space:
        skips, warn = Skips(space.journal.warn), space.journal.warn

        def hypotheses(group: Group) -> tuple[str, list[list[str]] | None]:
            key, lattices = group
            systems = []
            for system, (path, lattice) in sorted(lattices.items()):
                with skips.utterance(path, key):
                    systems.append((_core.WordLattice(lattice, None, None), weights[system]))
            if len(systems) < len(folders):
                warn(f"utterance {key!r} is combined from only {len(systems)} of the systems")
            found = (decode_words(systems, lm_weight) for lm_weight in options._lm_weights)
            return key, [
                words.spell([word.word for word in each]) for each in found
            ] if systems else None

        def timed(group: Group) -> tuple[str, list[Word]]:
            key, lattices = group
            assert lexicon
            systems = [
                (
                    timed_lattice(
                        lattice,
                        models[system],
                        lexicon,
                        lambda text: warn(f"utterance {key!r}: {text}"),
                    ),
                    weights[system],
                )
                for system, (_, lattice) in sorted(lattices.items())
            ]
            return key, decode_words(systems, ctm_weight(result, options))

        table = {key: found for key, found in stream(hypotheses, _together(folders)) if found}
        remove_scores(target)
        result = score(space.journal, target, Path(data), table, options)
        if lexicon:
            usable = (group for group in _together(folders) if group[0] not in skips.reasons)
            write_ctm(
                target / "scoring/best.ctm", stream(timed, usable), words, options.frame_shift
            )
        return result
