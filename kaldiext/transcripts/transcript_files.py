"""Choosing the transcript file beside a recording, and reading its utterances."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import gettempdir

from kaldiext.base import KaldiError, about
from kaldiext.io.audio_streams import WINDOW, stream_audio
from kaldiext.io.text import read_lines
from kaldiext.io.textgrid import Grid, read_grid
from kaldiext.runtime.written import Records
from kaldiext.transcripts.label_files import transcript_of
from kaldiext.transcripts.recordings import Recording, RecordingSet, Utterance, as_key
from kaldiext.transcripts.tiers import Coverage, grid_origin, spoken_tiers


def _characters(recording: Recording) -> str:
    return "".join(word for each in recording.utterances for word in each.text.split())


class TranscriptReader:
    """Reads the transcripts beside recordings, and leaves its remarks in `found`."""

    def __init__(self, found: RecordingSet, tiers: str, coverage: Coverage | None) -> None:
        self._found, self._coverage, self._records = found, coverage, Records()
        self._wanted = [name.strip() for name in tiers.split(",")] if tiers else []
        self.unseen = set(self._wanted)  #: Tiers that were asked for, and not yet found.

    def _from_text(self, recording: Recording, path: Path) -> Recording:
        whole = recording.utterances[0]._replace(text=transcript_of(read_lines(path)))
        return replace(recording, utterances=[whole], transcript=path)

    def _origin(self, recording: Recording, path: Path, grid: Grid) -> float:
        if not grid.start:
            return 0.0
        audio = stream_audio(recording.source, WINDOW, Path(gettempdir()))
        if origin := grid_origin(grid, sum(window.seconds for window in audio)):
            self._found.remark(
                "it does not start at 0, and its audio is taken to start with it", path
            )
        return origin

    def _from_grid(self, recording: Recording, path: Path, grid: Grid) -> Recording:
        spoken, passed = spoken_tiers(grid, self._wanted, self._coverage)
        self.unseen -= {tier.name for tier in grid.tiers}
        if not spoken:
            which = f" of {','.join(self._wanted)}" if self._wanted else ""
            hint = ", but for phones and notes" * any(t.intervals for t in grid.tiers if not which)
            raise KaldiError(f"no tier{which} has any text{hint}")
        self._found.tiers.update(tier.name for tier in spoken)
        for name in passed:
            self._found.remark(
                f"tier {name!r} has another's intervals, so it is not taken for a speaker; "
                "--tiers chooses",
                path,
            )
        whole, origin = recording.utterances[0], self._origin(recording, path, grid)
        rows = sorted((each, n) for n, tier in enumerate(spoken) for each in tier.intervals)
        utterances = [
            Utterance(
                f"{whole.key}-{number:04}",
                f"{whole.speaker}-{as_key(spoken[n].name)}" if spoken[1:] else whole.speaker,
                label,
                (max(start - origin, 0), max(end - origin, 0) if grid.start or end >= 0 else -1),
                tier=n,
            )
            for number, ((start, end, label), n) in enumerate(rows, 1)
        ]
        names = tuple(tier.name for tier in spoken)
        return replace(
            recording, utterances=utterances, transcript=path, tiers=names, origin=origin
        )

    def read(self, recording: Recording, paths: list[Path]) -> Recording:
        """Return the recording with the utterances of its first transcript in `paths`.

        If that is an aligner's output, its source text is read, if that is newer or says the same.
        """
        first, texts = paths[0], [path for path in paths if path.suffix.lower() != ".textgrid"]
        if first not in texts and texts and self._records.is_ours(first):
            first = texts[0]
        with about(first):
            grid = None if first in texts else read_grid(first)
            if grid:
                read = self._from_grid(recording, first, grid)
            else:
                read = self._from_text(recording, first)
        for other in [path for path in texts if path != first][:1]:
            with suppress(KaldiError, OSError):
                plain = self._from_text(recording, other)
                differs = _characters(read) != _characters(plain)
                is_newer = other.stat().st_mtime_ns > first.stat().st_mtime_ns
                is_aligned = grid and {"words", "phones"} <= {tier.name for tier in grid.tiers}
                if is_aligned and (is_newer if differs else not read.utterances[1:]):
                    read, first, other = plain, other, first
                if differs and (is_newer or is_aligned):
                    self._found.remark(
                        f"it is read, and not the {other.suffix} that differs", first
                    )
        return read
