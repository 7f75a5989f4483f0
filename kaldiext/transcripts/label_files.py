"""The words of a text transcript whose lines also have times: HTK's, TIMIT's and the like."""

import re
from itertools import pairwise
from statistics import median

#: Labels that stand for no word.
PAUSES = ("sil", "sp", "pau", "h#", "<sil>", "<eps>", "<p:>", "!enter", "!exit")
_NUMBER = r"-?[0-9]+(?:[.,][0-9]+)?(?:[eE][-+]?[0-9]+)?"
_TIMED = re.compile(rf"({_NUMBER})\s+({_NUMBER})(?:\s+(.*))?")
_CUE = re.compile(r"[0-9:.,]+ --> [0-9:.,]+.*")
_LEAST_UNITS = 50  # Samples, milliseconds or the like, in a usual label.
_LEAST_SAMPLES = 1000  # In a sentence. Smaller numbers before one may be its words.


def _subtitles(lines: list[str]) -> list[str]:
    """Return SRT or WebVTT without its header, times and numbers."""
    cues = [bool(_CUE.fullmatch(line)) for line in lines]
    return [
        line
        for line, is_cue, before_cue in zip(lines, cues, [*cues[1:], False], strict=True)
        if not (is_cue or (before_cue and line.isdigit()) or line.startswith("WEBVTT"))
    ]


def _are_times(rows: list[tuple[str, str, str]]) -> bool:
    """Tell whether the numbers that start the lines are times, and were not spoken."""
    spans = [(float(a.replace(",", ".")), float(b.replace(",", "."))) for a, b, _ in rows]
    if any(end < start for start, end in spans) or any(b[0] < a[0] for a, b in pairwise(spans)):
        return False
    abut = len(rows) > 1 and all(a[1] == b[0] for a, b in pairwise(spans))
    if abut or not any(re.search(r"[^\W\d]", label) for _, _, label in rows):
        return abut
    start, end = spans[0]
    if not rows[0][1].isdigit():  # They are seconds.
        return len(rows) > 1 or start == 0 or not rows[0][0].isdigit()
    if rows[1:]:
        return median(end - start for start, end in spans) >= _LEAST_UNITS
    return end - start >= _LEAST_SAMPLES and (start == 0 or start >= _LEAST_SAMPLES * 3)


def _without_scores(labels: list[str]) -> list[str]:
    """Return HTK labels without their scores, or the words if those follow phones' scores."""
    rows = [label.split() for label in labels]
    if not all(row[1:] and re.fullmatch(_NUMBER, row[1]) for row in rows):
        return labels
    if all(row[1].isdigit() for row in rows) and not (rows[1:] and max(map(len, rows)) == 2):
        return labels
    return [row[2] for row in rows if row[2:]] or [row[0] for row in rows]


def transcript_of(lines: list[str]) -> str:
    """Return a transcript's text without any times and scores. Lines of prose stay lines."""
    if any(map(_CUE.fullmatch, lines)):
        return "\n".join(_subtitles(lines))
    is_mlf = lines[:1] == ["#!MLF!#"]
    body = lines[2:] if is_mlf else lines
    is_xwaves = "#" in lines[:10]  # Its lines have an end, a colour and a label.
    body = lines[lines.index("#") + 1 :] if is_xwaves else [x for x in body if x != "."]
    found = [_TIMED.fullmatch(line) for line in body]
    rows = [(each[1], each[2], each[3] or "") for each in found if each]
    if not rows or len(rows) < len(body) or not (is_xwaves or _are_times(rows)):
        return " ".join(body) if is_mlf else "\n".join(lines)
    labels = _without_scores([label for _, _, label in rows if label])
    return " ".join(label for label in labels if label.lower() not in PAUSES)
