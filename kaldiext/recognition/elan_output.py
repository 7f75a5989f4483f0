"""Formatting a recording's results as an ELAN file."""

import os
from pathlib import Path

from kaldiext.io.audio import without_flac
from kaldiext.io.elan_writing import ElanWriter
from kaldiext.recognition.formats import speaker_tiers
from kaldiext.recognition.results import RecordingResult


def eaf(result: RecordingResult, folder: Path) -> str:
    """Return the text of an ELAN file that is to be saved in `folder`.

    Each speaker's words depend on their utterances, and the phones on the words. If the transcript
    was an ELAN file, these tiers are added to a copy of it.
    """
    recording = result.recording
    media = Path(source) if os.path.isfile(source := without_flac(recording.source)) else None
    base = recording.transcript if recording.elan_tiers else None
    writer = ElanWriter(media, folder, base, recording.origin if base else 0.0)
    for number, tiers in speaker_tiers(result):
        top = tiers["text" if result.sentences else "utterances"]
        parent = recording.elan_tiers[number] if base else writer.add(top)
        words = writer.add(tiers["words"], parent)
        for level, about in ("phones", words), ("sentences", parent), ("mismatches", parent):
            if level in tiers:
                writer.add(tiers[level], about, included=level != "mismatches")
    return writer.text()
