"""Kaldi's get_ctm.sh: CTM files of word times from a decode's lattices."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from kaldiext import _core
from kaldiext.base import Ints, KaldiError, Name
from kaldiext.corpus.skipped import check_skipped
from kaldiext.experiment.decodes.ctm import CtmOptions, CtmWriter
from kaldiext.experiment.decodes.lattices import read_lattices
from kaldiext.experiment.models import model_dir_of
from kaldiext.experiment.workspace import workspace
from kaldiext.io.text import job_files
from kaldiext.runtime.options import Range
from kaldiext.runtime.parallel import stream
from kaldiext.runtime.replacing import discard
from kaldiext.runtime.skips import SkipLog


@dataclass(frozen=True, kw_only=True)
class GetCtmOptions(CtmOptions):
    min_lmwt: Annotated[int, "the lowest LM weight", Range(1)] = 5
    max_lmwt: Annotated[int, "the highest LM weight", Range(1)] = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_lmwt > self.max_lmwt:
            raise KaldiError("--min-lmwt is above --max-lmwt")


def get_ctm(
    data: Name, lang: Name, decode_dir: Name, options: GetCtmOptions | None = None
) -> dict[int, Path]:
    """Write the best paths' words and times at each LM weight, as score_N/<data>.ctm."""
    options = options or GetCtmOptions()
    data, folder = Path(data), Path(decode_dir)
    job_files(folder, "lat.{}.gz")
    writer = CtmWriter(data, Path(lang), model_dir_of(folder) / "final.mdl", options)
    weights, name = range(options.min_lmwt, options.max_lmwt + 1), f"{data.absolute().name}.ctm"
    with workspace("get_ctm", folder, options, [data, Path(lang)]) as space:
        skips = SkipLog(space.journal.warn)

        def times(entry: tuple[Path, str, _core.Lattice]) -> tuple[str, dict[int, Ints]]:
            (path, key, lattice), found = entry, {}
            for weight in weights:
                with skips.utterance(path, key):
                    words, ids, _, _ = lattice.best_path(weight, 1.0)
                    found[weight] = writer.times(key, ids, words, space.journal)
            return key, found

        table = dict(stream(times, read_lattices(folder)))
        check_skipped(folder, skips.reasons, len(table), options.max_skipped)
        for old in folder.glob("score_[0-9]*"):
            discard(old / name)
        paths = {weight: folder / f"score_{weight}" / name for weight in weights}
        for weight, path in paths.items():
            writer.write(path, {key: each[weight] for key, each in table.items() if weight in each})
        space.journal.say(f"Wrote {paths[weights[0]]} to {paths[weights[-1]]}")
    return paths
