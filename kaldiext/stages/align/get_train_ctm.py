"""Kaldi's get_train_ctm.sh: a CTM file of word times from the training alignments."""

from dataclasses import dataclass
from pathlib import Path

from kaldiext._core import Kind
from kaldiext.base import BadUtterance, Ints, KaldiError, Name
from kaldiext.corpus.skipped import check_skipped
from kaldiext.experiment.decodes.ctm import CtmOptions, CtmWriter
from kaldiext.experiment.workspace import workspace
from kaldiext.io.tables import entries
from kaldiext.io.text import job_files
from kaldiext.runtime.parallel import each
from kaldiext.runtime.skips import SkipLog


@dataclass(frozen=True, kw_only=True)
class GetTrainCtmOptions(CtmOptions):
    pass


def get_train_ctm(
    data: Name, lang: Name, ali_dir: Name, output_dir: Name = "",
    options: GetTrainCtmOptions | None = None,
) -> Path:  # fmt: skip
    """Write the transcripts' words with their times in the alignments, as <ali-dir>/ctm."""
    options = options or GetTrainCtmOptions()
    data, files = Path(data), job_files(Path(ali_dir), "ali.{}.gz")
    writer = CtmWriter(data, Path(lang), Path(ali_dir, "final.mdl"), options)
    with workspace("get_train_ctm", output_dir or ali_dir, options, [data, Path(lang)]) as space:
        transcripts, skips = writer.lang.transcripts(data), SkipLog(space.journal.warn)

        def times(path: Path) -> dict[str, Ints]:
            found = {}
            for key, ids in entries(path, Kind.INT_VECTOR):
                with skips.utterance(path, key):
                    if key not in transcripts:
                        raise BadUtterance(f"it has no transcript in {data / 'text'}")
                    found[key] = writer.times(key, ids, transcripts[key], space.journal, whole=True)
            return found

        table = {key: rows for part in each(times, files) for key, rows in part.items()}
        check_skipped(ali_dir, skips.reasons, len(table) + len(skips), options.max_skipped)
        if not table:
            raise KaldiError(f"{ali_dir}: there are no alignments")
        writer.write(space.folder / "ctm", table)
        space.journal.say(f"Wrote the words of {len(table)} utterances to {space.folder / 'ctm'}")
        return space.folder / "ctm"
