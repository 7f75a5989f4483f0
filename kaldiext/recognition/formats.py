"""A recording's results as Kaldi's text, CTM, SRT, TextGrid or JSON."""

import json
import textwrap
from collections.abc import Iterator, Sequence

from kaldiext.io.textgrid import Interval, Tier, format_textgrid
from kaldiext.recognition.corpora import Utterance
from kaldiext.recognition.results import Heard, Span, Transcript

# A subtitle has at most two such lines and so many seconds, and ends at such a pause.
_LINE, _LONGEST, _PAUSE = 42, 7.0, 0.6
Turn = tuple[Utterance, Transcript]


def text(heard: Heard) -> str:
    lines = ([each.key, *(word.text for word in found.words)] for each, found in heard.in_order())
    return "".join(" ".join(line) + "\n" for line in lines)


def ctm(heard: Heard, level: str = "words") -> str:
    rows = [
        (1 + (utterance.channel or 0), span)
        for utterance, transcript in heard.transcripts.items()
        for span in getattr(transcript, level)
    ]
    return "".join(
        f"{heard.tape.key} {channel} {start:.2f} {round(end, 2) - round(start, 2):.2f} "
        f"{word} {confidence:.3f}\n"
        for channel, (word, start, end, confidence) in sorted(
            rows, key=lambda r: (r[0], r[1].start)
        )
    )


def _lines(words: Sequence[Span]) -> list[str]:
    whole = " ".join(word.text for word in words)
    return textwrap.wrap(whole, _LINE, break_long_words=False, break_on_hyphens=False)


def _cues(words: Sequence[Span]) -> Iterator[list[Span]]:
    cue: list[Span] = []
    for word in words:
        if cue and (
            word.start - cue[-1].end >= _PAUSE
            or word.end - cue[0].start > _LONGEST
            or len(_lines([*cue, word])) > 2
        ):
            yield cue
            cue = []
        cue.append(word)
    if cue:
        yield cue


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(1000 * seconds), 60_000)
    return f"{minutes // 60:02}:{minutes % 60:02}:{rest // 1000:02},{rest % 1000:03}"


def srt(heard: Heard) -> str:
    cues = [cue for transcript in heard.transcripts.values() for cue in _cues(transcript.words)]
    return "".join(
        f"{number}\n{_clock(cue[0].start)} --> {_clock(cue[-1].end)}\n"
        + "\n".join(_lines(cue))
        + "\n\n"
        for number, cue in enumerate(sorted(cues, key=lambda cue: cue[0].start), 1)
    )


def _extent(utterance: Utterance, heard: Heard) -> tuple[float, float]:
    start, end = utterance.times or (0.0, -1)
    return start, heard.seconds if end < 0 else min(end, heard.seconds)


def _lanes(heard: Heard) -> dict[str, list[Turn]]:
    """By speaker. Utterances of one speaker that overlap cannot share a tier."""
    lanes: dict[str, list[Turn]] = {}
    for utterance, transcript in heard.in_order():
        name, copies = utterance.speaker, 1
        while (
            name in lanes
            and _extent(lanes[name][-1][0], heard)[1] > _extent(utterance, heard)[0] + 0.011
        ):
            name = f"{utterance.speaker} {(copies := copies + 1)}"
        lanes.setdefault(name, []).append((utterance, transcript))
    return lanes


def textgrid(heard: Heard) -> str:
    """Tiers of words, and from an alignment, of phones and of the transcripts as given."""
    tiers, lanes = [], _lanes(heard)
    for name, turns in lanes.items():
        prefix, aligned = f"{name} - " if len(lanes) > 1 else "", turns[0][1].fit is not None
        for level in ("words", "phones")[: 1 + aligned]:
            spans = (span for _, transcript in turns for span in getattr(transcript, level))
            tiers.append(Tier(prefix + level, [Interval(s.start, s.end, s.text) for s in spans]))
        if aligned:
            said = [Interval(*_extent(each, heard), each.text) for each, _ in turns]
            tiers.append(Tier(prefix + "text", said))
    return format_textgrid(tiers, heard.seconds)


def json_items(heard: Heard) -> Iterator[str]:
    """An object for each utterance."""
    for utterance, transcript in heard.in_order():
        start, end = _extent(utterance, heard)
        words = [
            {"word": word.text, "start": word.start, "end": word.end, "confidence": word.confidence}
            for word in transcript.words
        ]
        item = {"key": utterance.key, "recording": heard.tape.key, "speaker": utterance.speaker}
        rest = {"start": start, "end": round(end, 6), "text": transcript.text, "words": words}
        yield json.dumps(item | rest, ensure_ascii=False)
