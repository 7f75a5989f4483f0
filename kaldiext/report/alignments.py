"""The page of `align --report`: the worst stretches, each with its spectrogram, tiers and audio."""

import heapq
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from html import escape
from itertools import groupby
from typing import NamedTuple

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, Name
from kaldiext.features.front_end import mix_channels
from kaldiext.io.audio_streams import cut_audio
from kaldiext.recognition.results import RecordingResult, Span, Transcript
from kaldiext.report.layout import page_head
from kaldiext.report.spectrograms import audio_url, spectrogram_url
from kaldiext.runtime.characters import on_one_line
from kaldiext.transcripts.recordings import Utterance

MOST_MISMATCHES, MOST_SENTENCES = 20, 20  #: That the page shows.
# Seconds: of the longest stretch, and of the audio around a mismatch and around a sentence.
_LONGEST, _AROUND_MISMATCH, _AROUND_SENTENCE = 12.0, 1.5, 0.25
_RATE, _PIXELS, _MOST_CHARACTERS = 16000, 320, 600  # Samples and pixels a second; a quoted text.
_STYLE = """
h3 { margin: 1.6em 0 .2em; overflow-wrap: anywhere } h3 small { font-weight: 400; color: #556 }
section p { margin: .2em 0 .5em; overflow-wrap: anywhere }
.scroll { overflow-x: auto; border: 1px solid #ccd; margin-top: .4em } .strip { position: relative }
.strip img { display: block; width: 100%; height: 170px; cursor: pointer }
.tier { position: relative; height: 1.9em; border-top: 1px solid #ccd }
.tier button { position: absolute; height: 100%; padding: 0; border: solid #556;
  border-width: 0 1px; font: inherit; overflow: hidden; white-space: nowrap; cursor: pointer;
  background: #fff; color: inherit }
.phones button { font-size: 11px } .tier .doubtful { background: #ffe2a8 }
.tier .mismatch { background: #f7b9b9; min-width: 6px; text-align: left }
.edge, .cursor { position: absolute; top: 0; height: 170px; pointer-events: none;
  border-left: 1px solid #0a62d0 } .cursor { border-left: 2px solid #d01010 }
"""
_SCRIPT = """
for (const section of document.querySelectorAll("section")) {
  const [audio, cursor, image] = ["audio", ".cursor", "img"].map(s => section.querySelector(s));
  const seconds = Number(section.dataset.seconds);
  let stop = Infinity;
  const follow = () => {
    if (audio.currentTime >= stop) audio.pause();
    cursor.style.left = 100 * audio.currentTime / seconds + "%";
    if (!audio.paused) requestAnimationFrame(follow);
  };
  const play = (start, end) => { audio.currentTime = start; stop = end; audio.play(); };
  audio.onplay = () => {
    for (const other of document.querySelectorAll("audio")) if (other != audio) other.pause();
    follow();
  };
  audio.onpause = () => { stop = Infinity; };
  image.onclick = event => play(seconds * event.offsetX / image.clientWidth, Infinity);
  for (const button of section.querySelectorAll("button"))
    button.onclick = () => play(Number(button.dataset.start), Number(button.dataset.end));
}
"""


class _Stretch(NamedTuple):
    """A part of a recording that the page may show."""

    rank: float  #: The lowest come first.
    title: str
    text: str
    name: str
    source: Name
    channel: int | None
    origin: float  #: The time in its TextGrid at which the audio starts.
    start: float
    end: float
    tiers: dict[str, Sequence[Span]]


def _overlapping(spans: Sequence[Span], start: float, end: float) -> Sequence[Span]:
    first = bisect_left(spans, start, key=lambda span: span.end)
    return spans[first : bisect_left(spans, end + 1e-6, first, key=lambda span: span.start)]


def _shown(text: str) -> str:
    """Return a user's text for the page, shortened if it is very long."""
    return escape(on_one_line(text[:_MOST_CHARACTERS] + "\u2026" * (len(text) > _MOST_CHARACTERS)))


def _buttons(stretch: _Stretch, tier: str, seconds: float) -> Iterator[str]:
    for text, *times, score in stretch.tiers[tier]:
        start, end = np.clip(np.array(times) - stretch.start, 0, seconds)
        kind = "mismatch" if tier == "mismatches" else "doubtful" if score < 0.5 else "good"
        hint = _shown(text) + ("" if tier == "mismatches" else f", score {score:.2f}")
        yield (
            f'<button class="{kind}" dir="auto" title="{hint}" data-start="{start:.3f}" '
            f'data-end="{end:.3f}" style="left:{_PIXELS * start:.1f}px;'
            f'width:{_PIXELS * (end - start):.1f}px">{_shown(text)}</button>'
        )


def _section(stretch: _Stretch, samples: Array, rate: int) -> str:
    wave = mix_channels(samples) if stretch.channel is None else samples[:, stretch.channel]
    wave = wave.astype(np.float32)
    wave = np.pad(wave if rate == _RATE else _core.resample(wave, rate, _RATE), (0, 1))
    seconds, (first, last) = (
        len(wave) / _RATE,
        (stretch.origin + t for t in (stretch.start, stretch.end)),
    )
    edges = {time - stretch.start for word in stretch.tiers["words"] for time in word[1:3]}
    lines = (
        f'<i class="edge" style="left:{_PIXELS * t:.1f}px"></i>'
        for t in sorted(edges)
        if 0 < t < seconds
    )
    tiers = (
        f'<div class="tier {name}">{"".join(_buttons(stretch, name, seconds))}</div>'
        for name, spans in stretch.tiers.items()
        if spans
    )
    return (
        f'<section data-seconds="{seconds:.4f}"><h3>{stretch.title} <small>{_shown(stretch.name)}, '
        f'{first:.2f} to {last:.2f} s</small></h3><p dir="auto">{_shown(stretch.text)}</p>'
        f'<audio controls src="{audio_url(wave, _RATE)}"></audio><div class="scroll">'
        f'<div class="strip" style="width:{_PIXELS * seconds:.1f}px">'
        f'<img alt="Spectrogram" src="{spectrogram_url(wave, _RATE)}">{"".join(lines)}'
        f'<i class="cursor"></i>{"".join(tiers)}</div></div></section>'
    )


def _sections(stretches: list[_Stretch]) -> list[str]:
    """Return the stretches' HTML, in their order. Each recording is read once."""
    made: dict[int, str] = {}
    ordered = sorted(enumerate(stretches), key=lambda each: (str(each[1].source), each[1].start))
    for source, group in groupby(ordered, lambda each: each[1].source):
        own = list(group)
        audio = cut_audio(source, [(each.start, each.end) for _, each in own])
        made |= {i: _section(each, *cut) for (i, each), cut in zip(own, audio, strict=True)}
    return [made[i] for i in range(len(stretches))]


class AlignmentReport:
    """Keeps the worst stretches of the recordings that it is given, and then makes the page."""

    def __init__(self) -> None:
        self._mismatches: list[_Stretch] = []
        self._sentences: list[_Stretch] = []
        self._num_mismatches = self._num_sentences = 0

    def _add_utterance(self, result: RecordingResult, utterance: Utterance) -> None:
        recording, found = result.recording, result.transcripts.get(utterance, Transcript([]))
        marks = [Span(kind, a, b, 0) for kind, a, b, _ in result.mismatches[utterance]]
        whole = {"words": found.words, "phones": found.phones, "mismatches": marks}
        place = recording.name(utterance), recording.source, utterance.channel, recording.origin

        def stretch(rank: float, title: str, text: str, start: float, end: float) -> _Stretch:
            start = max(start, 0)
            end = min(end, start + _LONGEST, result.seconds)
            tiers = {name: _overlapping(spans, start, end) for name, spans in whole.items()}
            return _Stretch(rank, title, text, *place, start, end, tiers)

        for kind, start, end, text in result.mismatches[utterance]:
            size = 0 if kind == "silence" else end - start + len(text) / 15  # About its seconds.
            if kind == "unread":  # Its pause may be long, and only the next words tell anything.
                start = max(start, end - _LONGEST / 2)
            times = start - _AROUND_MISMATCH, end + _AROUND_MISMATCH
            self._mismatches.append(stretch(-size, kind.capitalize(), text, *times))
        for text, extent, score, _, words in result.sentences[utterance]:
            if words:
                worst = min(found.words[words.start : words.stop], key=lambda word: word.confidence)
                start, end = extent[0] - _AROUND_SENTENCE, extent[1] + _AROUND_SENTENCE
                start = max(start, min(worst.start - _LONGEST / 2, end - _LONGEST))
                self._sentences.append(stretch(score, f"Score {score:.2f}", text, start, end))

    def add(self, result: RecordingResult) -> None:
        """Consider a recording's mismatches and sentences."""
        for utterance, sentences in result.sentences.items():
            self._add_utterance(result, utterance)
            self._num_mismatches += len(result.mismatches[utterance])
            self._num_sentences += len(sentences)
        self._mismatches = heapq.nsmallest(MOST_MISMATCHES, self._mismatches, lambda s: s.rank)
        self._sentences = heapq.nsmallest(MOST_SENTENCES, self._sentences, lambda s: s.rank)

    def page(self) -> str:
        """Return the whole page, which needs no other file."""
        sections, size = _sections(self._mismatches + self._sentences), len(self._mismatches)
        parts = [
            page_head("kaldiext align", _STYLE),
            "<p>Click a word or a phone to hear it, or the spectrogram to play from there. Amber "
            "marks a score under 0.5. Spectrograms reach 8 kHz.</p>",
            f"<h2>Mismatches</h2><p>The {size} longest of {self._num_mismatches}.</p>" * bool(size),
            *sections[:size],
            f"<h2>Sentences</h2><p>The {len(sections) - size} lowest scores among those that were "
            f"found. The text has {self._num_sentences} in all.</p>",
            *sections[size:],
        ]
        return "\n".join([*parts, f"<script>{_SCRIPT}</script></html>\n"])
