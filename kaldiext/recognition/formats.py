"""Formatting a recording's results as Kaldi's text, CTM, subtitles, TextGrid or JSON."""

import json
import textwrap
from collections.abc import Iterator, Sequence
from html import escape
from typing import IO

from kaldiext.io.textgrid import Interval, Tier, textgrid_parts
from kaldiext.recognition.results import Mismatch, RecordingResult, Span, Transcript
from kaldiext.recognition.utterances import as_utterances
from kaldiext.runtime.characters import RAW_BYTE, on_one_line
from kaldiext.transcripts.recordings import Utterance

# A subtitle has at most two such lines and so many seconds, and ends at such a pause.
_LINE, _LONGEST, _PAUSE = 42, 7.0, 0.6
_LEAST_MARK = 0.05  # Seconds that a mismatch takes in a TextGrid.
Turn = tuple[Utterance, Transcript]


def text(result: RecordingResult) -> str:
    """Return a line of Kaldi's `text` for each utterance: its key, and then its words."""
    lines = ([each.key, *(word.text for word in found.words)] for each, found in result.in_order())
    return "".join(" ".join(line) + "\n" for line in lines)


class Ctm:
    """Gathers a CTM file's lines on disk, and gives them back by file, channel and time.

    sclite needs that order, and recordings are worked on in the order of their speakers.
    """

    def __init__(self, spool: IO[bytes], level: str = "words", digits: int = 2) -> None:
        self._spool, self._level, self._digits = spool, level, digits
        self._places: dict[tuple[bytes, bytes], list[tuple[int, int]]] = {}

    def add(self, result: RecordingResult) -> None:
        """Store the lines of one recording's words, or of its phones if that is the `level`."""
        recording, n = result.recording, self._digits
        for utterance, transcript in result.transcripts.items():
            side = recording.side or (recording.key, str(1 + (utterance.channel or 0)))
            lines = "".join(
                f"{' '.join(side)} {start:.{n}f} {round(end, n) - round(start, n):.{n}f} "
                f"{word} {confidence:.3f}\n"
                for word, start, end, confidence in getattr(transcript, self._level)
            )
            place = self._spool.tell(), self._spool.write(as_bytes(lines))
            self._places.setdefault((as_bytes(side[0]), as_bytes(side[1])), []).append(place)

    def parts(self) -> Iterator[str]:
        """Yield the CTM file's text in order, one channel of one file at a time."""
        for side in sorted(self._places):
            lines = []
            for start, size in self._places[side]:
                self._spool.seek(start)
                lines += self._spool.read(size).splitlines(keepends=True)
            lines.sort(key=lambda line: float(line.split(b" ")[2]))
            yield b"".join(lines).decode("utf-8", "surrogateescape")


def as_bytes(text: str) -> bytes:
    """Encode text as UTF-8, restoring any raw bytes that it was read with."""
    return text.encode("utf-8", "surrogateescape")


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


def _timing(cue: Sequence[Span], point: str) -> str:
    """Return a subtitle's line of times, with `point` before the milliseconds."""

    def clock(seconds: float) -> str:
        minutes, rest = divmod(round(1000 * seconds), 60_000)
        return f"{minutes // 60:02}:{minutes % 60:02}:{rest // 1000:02}{point}{rest % 1000:03}"

    return f"{clock(cue[0].start)} --> {clock(cue[-1].end)}\n"


def _subtitles(result: RecordingResult) -> list[tuple[Utterance, list[Span]]]:
    """Return each subtitle's utterance and words, in order of time."""
    cues = ((u, cue) for u, found in result.transcripts.items() for cue in _cues(found.words))
    return sorted(cues, key=lambda each: each[1][0].start)


def srt(result: RecordingResult) -> str:
    """Return the recording's words as SubRip (SRT) subtitles."""
    return "".join(
        f"{number}\n{_timing(cue, ',')}" + "\n".join(_lines(cue)) + "\n\n"
        for number, (_, cue) in enumerate(_subtitles(result), 1)
    )


def vtt(result: RecordingResult) -> str:
    """Return the recording's words as WebVTT subtitles. Several speakers are named as voices."""
    parts, has_voices = ["WEBVTT\n\n"], len({each.speaker for each in result.transcripts}) > 1
    for utterance, cue in _subtitles(result):
        voice = f"<v {escape(_speaker_name(result, utterance), False)}>" * has_voices
        lines = "\n".join(escape(on_one_line(line), False) for line in _lines(cue))
        parts.append(f"{_timing(cue, '.')}{voice}{lines}\n\n")
    return "".join(parts)


def _speaker_name(result: RecordingResult, utterance: Utterance) -> str:
    tiers = result.recording.tiers
    return tiers[utterance.tier] if tiers else on_one_line(utterance.speaker)


def _lanes(result: RecordingResult) -> dict[str, list[Turn]]:
    """Group the utterances for a TextGrid: by the input's tiers, in order, or else by speaker.

    Utterances that overlap cannot share a group. One that could not be aligned is there too, with
    no words.
    """
    recording, lanes = result.recording, dict[str, list[Turn]]()
    turns = (each for each in recording.utterances if each in result.transcripts or each.text)
    for utterance in sorted(turns, key=lambda each: (each.tier, each.times or (0, 0))):
        name = first = _speaker_name(result, utterance)
        copies, (start, end) = 1, result.extent(utterance)
        while name in lanes and (
            lanes[name][-1][0].tier != utterance.tier
            or result.extent(lanes[name][-1][0])[1] > start + 0.011
        ):
            name = f"{first} {(copies := copies + 1)}"
        if start < end:
            found = result.transcripts.get(utterance, Transcript([]))
            lanes.setdefault(name, []).append((utterance, found))
    return lanes


def _mismatch_interval(mismatch: Mismatch, seconds: float) -> Interval:
    """Return a mismatch's mark. It is widened if need be, because unread words take no time."""
    kind, start, end, text = mismatch
    more = max(_LEAST_MARK - (end - start), 0) / 2
    label = f"{kind}: {text}" if text else kind
    return Interval(max(start - more, 0), min(end + more, seconds), label)


def speaker_tiers(result: RecordingResult) -> Iterator[tuple[int, dict[str, Tier]]]:
    """Yield each speaker's place among the input's tiers, and their new tiers by level.

    Transcribing gives words and utterances. Aligning gives words, phones and the text, and then
    sentences if an utterance has several, and mismatches if there are any.
    """
    lanes = _lanes(result)
    for name, turns in lanes.items():

        def spans(level: str, turns: list[Turn] = turns) -> list[Interval]:
            own = (span for _, transcript in turns for span in getattr(transcript, level))
            return [Interval(span.start, span.end, span.text) for span in own]

        levels = {"words": spans("words")}
        if result.sentences:
            levels["phones"] = spans("phones")
            levels["text"] = [Interval(*result.extent(u), u.text) for u, _ in turns]
        else:
            own = (as_utterances(found.words, *result.extent(u)) for u, found in turns)
            levels["utterances"] = [each for some in own for each in some]
        if any(result.sentences.get(utterance, [])[1:] for utterance, _ in turns):
            levels["sentences"] = spans("sentences")
        if found := [each for u, _ in turns for each in result.mismatches.get(u, [])]:
            levels["mismatches"] = [_mismatch_interval(each, result.seconds) for each in found]
        prefix = f"{name} - " if len(lanes) > 1 or result.recording.tiers[1:] else ""
        yield turns[0][0].tier, {level: Tier(prefix + level, x) for level, x in levels.items()}


def tiers_of(result: RecordingResult) -> list[Tier]:
    """Return a TextGrid's tiers, speaker by speaker. Utterances come after everyone's words."""
    tiers = [each for _, own in speaker_tiers(result) for each in own.items()]
    return [tier for _, tier in sorted(tiers, key=lambda each: each[0] == "utterances")]


def textgrid_pieces(result: RecordingResult) -> Iterator[str]:
    """Yield the text of a Praat TextGrid with the result's `tiers_of`."""
    origin = 0.0 if result.recording.elan_tiers else result.recording.origin
    return textgrid_parts(tiers_of(result), result.seconds, origin)


def textgrid(result: RecordingResult) -> str:
    """Return a Praat TextGrid with the result's `tiers_of`."""
    return "".join(textgrid_pieces(result))


def json_items(result: RecordingResult) -> Iterator[str]:
    """Yield a JSON object for each utterance, with its words, their times and confidences."""
    for utterance, transcript in result.in_order():
        start, end = result.extent(utterance)
        words = [
            {"word": word.text, "start": word.start, "end": word.end, "confidence": word.confidence}
            for word in transcript.words
        ]
        item = {
            "key": utterance.key,
            "recording": result.recording.key,
            "speaker": utterance.speaker,
        }
        rest = {"start": start, "end": round(end, 6), "text": transcript.text, "words": words}
        # A byte that is not UTF-8 is written as the four characters of its escape, as in \xe9.
        line = json.dumps(item | rest, ensure_ascii=False)
        yield RAW_BYTE.sub(lambda byte: "\\" + on_one_line(byte[0]), line)
