"""Choosing the transcript file beside a recording, and reading its utterances."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import gettempdir

from kaldiext.base import KaldiError, about
from kaldiext.io.audio_streams import WINDOW, stream_audio
from kaldiext.io.elan import elan_tiers, read_document, time_origin
from kaldiext.io.text import read_lines
from kaldiext.io.textgrid import Grid, Tier, read_grid
from kaldiext.runtime.written import Records
from kaldiext.transcripts.elan_tiers import candidate_tiers, is_named
from kaldiext.transcripts.folders import TIMED
from kaldiext.transcripts.label_files import transcript_of
from kaldiext.transcripts.recordings import Recording, RecordingSet, Utterance, as_key
from kaldiext.transcripts.tiers import Coverage, SpokenTier, grid_origin, spoken_tiers


def _characters(recording: Recording) -> str:
    return "".join(word for each in recording.utterances for word in each.text.split())


class TranscriptReader:
    """Reads the transcripts beside recordings, and leaves its remarks in `found`.

    With `at_once`, speakers have their own channels, so tiers with the same times may be several.
    """

    def __init__(
        self, found: RecordingSet, tiers: str, coverage: Coverage | None, at_once: bool = False
    ) -> None:
        self._at_once = at_once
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

    def _spoken(
        self, path: Path, grid: Grid, wanted: list[str], participants: Mapping[str, str] = {}
    ) -> list[SpokenTier]:
        spoken, passed = spoken_tiers(grid, wanted, self._coverage, participants, self._at_once)
        for name in passed:
            self._found.remark(
                f"tier {name!r} has another's intervals, so it is not taken for a speaker; "
                "--tiers chooses",
                path,
            )
        return spoken

    def _no_text(self, hint: str) -> KaldiError:
        which = f" of {','.join(self._wanted)}" if self._wanted else ""
        return KaldiError(f"no tier{which} has any text{hint}")

    def _from_tiers(
        self, recording: Recording, spoken: list[SpokenTier], participants: Mapping[str, str] = {}
    ) -> Recording:
        """Return the recording with an utterance for each interval, from its `origin` on."""
        self._found.tiers.update(tier.name for tier in spoken)
        whole, origin, speakers = recording.utterances[0], recording.origin, []
        for tier in spoken:
            if person := participants.get(tier.source):  # They are the same in a folder's files.
                folder = "" if whole.speaker == whole.key else f"{whole.speaker}-"
                speakers.append(folder + as_key(person))
            else:
                speakers.append(whole.speaker + f"-{as_key(tier.name)}" * (len(spoken) > 1))
        rows = sorted((each, n) for n, tier in enumerate(spoken) for each in tier.intervals)
        utterances = [
            Utterance(
                f"{whole.key}-{number:04}",
                speakers[n],
                label,
                (max(start - origin, 0), -1 if end < 0 <= start else max(end - origin, 0)),
                tier=n,
            )
            for number, ((start, end, label), n) in enumerate(rows, 1)
        ]
        return replace(recording, utterances=utterances, tiers=tuple(t.name for t in spoken))

    def _from_grid(self, recording: Recording, path: Path) -> tuple[Recording, set[str]]:
        """Return the recording with a TextGrid's utterances, and the names of all its tiers."""
        grid = read_grid(path)
        self.unseen -= (names := {tier.name for tier in grid.tiers})
        if not (spoken := self._spoken(path, grid, self._wanted)):
            has_others = not self._wanted and any(tier.intervals for tier in grid.tiers)
            raise self._no_text(", but for phones and notes" * has_others)
        origin = self._origin(recording, path, grid)
        return self._from_tiers(replace(recording, transcript=path, origin=origin), spoken), names

    def _from_elan(self, recording: Recording, path: Path) -> tuple[Recording, set[str]]:
        """Return the recording with an ELAN file's utterances, and the names of all its tiers."""
        document, remark = read_document(path), partial(self._found.remark, name=path)
        tiers = elan_tiers(document)
        self.unseen -= {x for x in self.unseen if any(is_named(t.name, [x]) for t in tiers)}
        own = [tier for tier in candidate_tiers(tiers, self._wanted, remark) if tier.intervals]
        participants = {tier.name: tier.participant for tier in own}
        # A dependent tier has its parent's times, so it is read as it stands, whatever its name.
        plain = [t for t in own if t.parent and not t.is_computed]
        grid = Grid(0, 0, [Tier(t.name, t.intervals) for t in own if t not in plain])
        spoken = self._spoken(path, grid, [*participants] * bool(self._wanted), participants)
        spoken += (SpokenTier(t.name, t.intervals, t.name) for t in plain)
        spoken.sort(key=lambda tier: [*participants].index(tier.source))
        if not spoken:
            others = ", ".join(repr(tier.name) for tier in tiers if tier.intervals)
            raise self._no_text(others and f" that is speech; --tiers chooses among {others}")
        origin = 0.0 - time_origin(document, Path(recording.source))
        sources = tuple(tier.source for tier in spoken)
        recording = replace(recording, transcript=path, origin=origin, elan_tiers=sources)
        return self._from_tiers(recording, spoken, participants), {tier.name for tier in tiers}

    def read(self, recording: Recording, paths: list[Path]) -> Recording:
        """Return the recording with the utterances of its first transcript in `paths`.

        A TextGrid or .eaf that is as we wrote it comes last. If the first is an aligner's output,
        its source text is read, if that is newer or says the same.
        """
        texts = [path for path in paths if path.suffix.lower() not in TIMED]
        theirs = [p for p in paths if p in texts or not (paths[1:] and self._records.is_ours(p))]
        first, *others = theirs or paths
        if others and others[0] not in texts:
            self._found.remark(f"it is read, and not the {others[0].suffix} beside it", first)
        with about(first):
            if first in texts:
                read, names = self._from_text(recording, first), set[str]()
            elif first.suffix.lower() == ".eaf":
                read, names = self._from_elan(recording, first)
            else:
                read, names = self._from_grid(recording, first)
        for other in [path for path in texts if path != first][:1]:
            with suppress(KaldiError, OSError):
                plain = self._from_text(recording, other)
                differs = _characters(read) != _characters(plain)
                is_newer = other.stat().st_mtime_ns > first.stat().st_mtime_ns
                is_aligned = {"words", "phones"} <= names
                if is_aligned and (is_newer if differs else not read.utterances[1:]):
                    read, first, other = plain, other, first
                if differs and (is_newer or is_aligned):
                    self._found.remark(
                        f"it is read, and not the {other.suffix} that differs", first
                    )
        return read
