"""Choosing the tiers that hold speech, and placing their times in the audio."""

import re
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kaldiext.base import KaldiError
from kaldiext.io.textgrid import Grid, Interval, Tier
from kaldiext.transcripts.label_files import PAUSES
from kaldiext.transcripts.recordings import MOST_OVERSHOOT

#: What a tier holds, by the first or the last word of its name. The rest of the name is a speaker.
_LEVELS = {
    "text": "text|sentences?|utterances?|phrases?|transcripts?|transcriptions?|orthography",
    "words": "words?|wrd|ort-mau",
    "other": "phon(?:e|eme)s?|phn|syllables?|kan-mau|notes?|comments?|translations?|gloss(?:es)?"
    "|mismatches",
}
_PATTERNS = {
    level: re.compile(rf"(?:(.*?)[\s_:@-]+)?(?:{names})|(?:{names})[\s_:@-]+(.*)", re.I | re.S)
    for level, names in _LEVELS.items()
}
_SAME_TIME = 0.02  # Seconds.
_SHARED = 0.8  # A tier with this share of another's intervals describes the same speech.
_SAME_LENGTH = 0.15  # Seconds. An encoder may add this much to a recording.
#: Gives the share of a text's words that are known.
Coverage = Callable[[str], float]


class SpokenTier(NamedTuple):
    """A tier that holds one speaker's utterances."""

    name: str  #: The speaker's, which is the tier's own less any " - text".
    intervals: Sequence[Interval]
    source: str  #: The tier's own name.


class _Candidate(NamedTuple):
    """A tier that may hold a speaker's words, with the level and speaker that its name gives."""

    tier: Tier
    level: str  #: One of _LEVELS, or empty.
    owner: str
    known: int = 0  #: The share of its words that are known, in quarters.

    @property
    def text(self) -> str:
        return " ".join(each.label for each in self.tier.intervals)


def _classified(tier: Tier) -> _Candidate:
    for level in ("other", "words", "text"):
        if found := _PATTERNS[level].fullmatch(tier.name.strip()):
            return _Candidate(tier, level, found[1] or found[2] or "")
    return _Candidate(tier, "", tier.name)


def is_annotation(name: str) -> bool:
    """Tell whether a tier is named for phones, notes, a translation or the like."""
    return _classified(Tier(name, [])).level == "other"


def _share_within(fine: Tier, coarse: Tier) -> float:
    """Return the share of the coarse tier's intervals that start and end as the fine tier's do."""
    shared = np.ones(len(coarse.intervals), bool)
    for side in (0, 1):
        own, other = (np.sort([each[side] for each in t.intervals]) for t in (fine, coarse))
        after = np.searchsorted(own, other - _SAME_TIME)
        shared &= np.append(own, np.inf)[after] <= other + _SAME_TIME
    return float(shared.mean())


def _share_covered(fine: Tier, coarse: Tier) -> float:
    """Return the share of the fine tier's intervals whose middles are in the coarse tier's."""
    middles = [(each.start + each.end) / 2 for each in fine.intervals]
    starts, ends = (np.sort([each[side] for each in coarse.intervals]) for side in (0, 1))
    return float(np.mean(np.searchsorted(starts, middles) > np.searchsorted(ends, middles)))


def _describes(fine: _Candidate, coarse: _Candidate, at_once: bool) -> bool:
    """Tell whether a tier gives another's translation, words or phones, and is no new speaker.

    If two speakers are likely to talk `at_once`, shared intervals alone do not show that it does.
    """
    if fine.owner != coarse.owner and fine.level and coarse.level and fine.owner and coarse.owner:
        return False
    if fine.level == "words" and coarse.level != "words" and fine.owner == coarse.owner:
        return True
    letters = ["".join(filter(str.isalnum, each.text.casefold())) for each in (fine, coarse)]
    is_finer = len(fine.tier.intervals) > len(coarse.tier.intervals)
    is_within = _share_covered(fine.tier, coarse.tier) >= _SHARED
    if is_within and fine.level == coarse.level == "text" and fine.owner == coarse.owner:
        return True  # Such as the sentences that `align` found of a speaker's text.
    if is_finer and is_within and letters[0] == letters[1]:
        return True
    # A few shared intervals may be a partial translation, or else a speaker who only overlaps.
    is_related = (is_within and not at_once) or coarse.known < fine.known
    return is_related and _share_within(fine.tier, coarse.tier) >= _SHARED


def _as_spoken(candidate: _Candidate, grid: Grid) -> SpokenTier:
    """Name a tier for its speaker. The words of an alignment become one utterance."""
    tier, level, owner, _ = candidate
    name = owner if level and tier.name.startswith(f"{owner} - ") else tier.name
    abutting = sum(b.start - a.end < _SAME_TIME for a, b in pairwise(tier.intervals))
    is_alignment = tier.name.lower().endswith("words") or 2 * abutting >= len(tier.intervals)
    if level == "words" and is_alignment:
        words = " ".join(x.label for x in tier.intervals if x.label.strip().lower() not in PAUSES)
        whole = Interval(grid.start, grid.end if grid.start else -1, words)
        return SpokenTier(name, [whole], tier.name)
    return SpokenTier(name, tier.intervals, tier.name)


def _without_stale_words(tiers: Sequence[Tier]) -> list[Tier]:
    """Leave out the words that `transcribe` wrote, if their utterances have all been deleted."""
    stale: set[str] = set()
    for number, (name, intervals) in enumerate(tiers):
        if name.endswith("utterances") and not intervals:
            stale |= {name.removesuffix("utterances") + "words"} & {t.name for t in tiers[:number]}
    return [tier for tier in tiers if tier.name not in stale]


def spoken_tiers(
    grid: Grid, wanted: Sequence[str] = (), coverage: Coverage | None = None,
    participants: Mapping[str, str] = {}, at_once: bool = False,
) -> tuple[list[SpokenTier], list[str]]:  # fmt: skip
    """Return the tiers that are speakers, in order, and the names of those that seem not to be.

    Of tiers with the same intervals, the one with most known words is kept, or else the first.
    Both are kept if their words are as well known, and either they have different `participants`
    or speakers are likely to talk `at_once`.
    """
    tiers = (
        [t for t in grid.tiers if t.name in wanted] if wanted else _without_stale_words(grid.tiers)
    )
    candidates = [_classified(tier) for tier in tiers if tier.intervals]
    if wanted:
        texts = {each.owner for each in candidates if each.level == "text"}
        chosen = [c for c in candidates if c.level != "words" or c.owner not in texts]
        return [_as_spoken(each, grid) for each in chosen], []
    named = [each for each in candidates if each.level != "other"]
    if coverage and named[1:]:
        named = [each._replace(known=round(4 * coverage(each.text))) for each in named]

    def preference(each: _Candidate) -> tuple[bool, int, int, bool]:
        size = round(np.log(len(each.tier.intervals)))
        return each.level == "words", -each.known, size, each.level != "text"

    def are_one(a: _Candidate, b: _Candidate) -> bool:
        people = {participants.get(each.tier.name, "") for each in (a, b)} - {""}
        if len(people) > 1 and a.known == b.known:
            return False
        return _describes(a, b, at_once) or _describes(b, a, at_once)

    ranked = sorted(named, key=preference)
    kept = [
        each
        for number, each in enumerate(ranked)
        if not any(are_one(each, other) for other in ranked[:number])
    ]
    chosen = [each for each in named if any(each is other for other in kept)]
    passed = [each.tier.name for each in named if not each.level and each not in chosen]
    return [_as_spoken(each, grid) for each in chosen], passed


def grid_origin(grid: Grid, seconds: float) -> float:
    """Return the grid's time at which audio of this length starts.

    Praat keeps a part's times when it is cut from a longer grid, but its audio starts again at 0.
    """
    if abs(grid.end - grid.start - seconds) <= min(_SAME_LENGTH, abs(grid.start) / 2):
        return grid.start
    late = grid.end - seconds
    if late <= MOST_OVERSHOOT and (grid.start >= 0 or late >= -MOST_OVERSHOOT):
        return 0.0
    raise KaldiError(
        f"it runs from {grid.start:g} to {grid.end:g} s, which cannot be placed in {seconds:g} s "
        "of audio"
    )
