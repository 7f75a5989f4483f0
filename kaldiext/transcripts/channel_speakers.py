"""Giving each speaker of a recording their own channel, for `--channels separate`."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import gettempdir

import numpy as np

from kaldiext.base import Array, BadUtterance, log
from kaldiext.features.channels import ChannelLevels
from kaldiext.io.audio_streams import WINDOW, stream_audio
from kaldiext.runtime.parallel import stream
from kaldiext.runtime.progress import progress
from kaldiext.transcripts.recordings import Recording, RecordingSet, Utterance

_CLEAR = 0.25  # By so much, a speaker's times match their own channel better than any other.
_FAINT = 0.05  # A choice by less than this is no better than the tiers' order.
#: Decibels by which the channels' balance must move to show two speakers. More is needed if the
#: transcript has only one.
_APART, _APART_IF_ONE = 2.0, 10.0
_NO_TIMES = (
    "its channels hold different speech, and a transcript with no times cannot be paired with one "
    "of them. Give a TextGrid or .eaf with a tier for each speaker, or let the channels be mixed"
)
_Remark = Callable[[str], None]


def _measured(recording: Recording) -> ChannelLevels | BadUtterance | None:
    """Return the levels of a recording's channels, None if it has only one, or the error."""
    if any(each.channel is not None for each in recording.utterances):
        return None
    levels = ChannelLevels()
    try:
        with closing(stream_audio(recording.source, WINDOW, Path(gettempdir()))) as windows:
            for window in windows:
                if window.samples.shape[1] == 1:
                    return None
                levels.add(window)
    except BadUtterance as error:
        return error
    return levels


def _as_turns(recording: Recording, levels: ChannelLevels, own: Array) -> Recording:
    """Divide a recording that has no transcript into the turns on each of its channels."""
    (whole,), channels = recording.utterances, range(own.shape[1])
    if len(live := np.flatnonzero(own.any(axis=0)).tolist()) == 1:
        turns = [((0.0, -1.0), live[0])]  # There is no crosstalk to leave out.
    else:
        turns = sorted((times, c) for c in live for times in levels.turns(own[:, c]))
    utterances = [
        Utterance(f"{whole.key}-{number:04}", f"{whole.speaker}-{c + 1}", "", times, c, c)
        for number, (times, c) in enumerate(turns, 1)
    ]
    names = tuple(f"channel {c + 1}" for c in channels)
    return replace(recording, utterances=utterances, tiers=names) if turns else recording


def _match(utterances: list[Utterance], own: Array, shift: float) -> Array:
    """Return, for each channel, how much more often it has speech within the utterances."""
    inside = np.zeros(len(own), bool)
    for start, end in (each.times or (0, -1) for each in utterances):
        inside[int(start / shift) : None if end < 0 else int(end / shift) + 1] = True
    if inside.all() or not inside.any():
        return np.zeros(own.shape[1])
    return own[inside].mean(axis=0) - own[~inside].mean(axis=0)


def _choose(scores: Array, remark: _Remark) -> dict[int, int]:
    """Return the channel of each speaker that can be given one, from (speakers, channels) scores.

    Several speakers may share a channel. Those whose channel is not clear get the ones that are
    left over, if there are just as many.
    """
    from scipy.optimize import linear_sum_assignment

    ranked = np.sort(scores, axis=1)
    is_clear = ranked[:, -1] - ranked[:, -2] >= _CLEAR
    chosen = {n: int(scores[n].argmax()) for n in np.flatnonzero(is_clear).tolist()}
    rest = np.flatnonzero(~is_clear).tolist()
    free = [c for c in range(scores.shape[1]) if c not in chosen.values()]
    if rest and len(rest) == len(free):
        left = scores[np.ix_(rest, free)]
        order = linear_sum_assignment(left, maximize=True)[1]
        if rest[1:] and left[range(len(rest)), order].mean() - left.mean() < _FAINT / 2:
            order = range(len(rest))
            remark("its times do not show who is on which channel, so the tiers are taken in order")
        chosen |= {n: free[place] for n, place in zip(rest, order, strict=True)}
    return chosen


def _paired(recording: Recording, shift: float, own: Array, remark: _Remark) -> Recording:
    """Put each speaker's utterances on the channel that has speech at their times."""
    groups: dict[tuple[int, str], list[Utterance]] = {}
    for each in sorted(recording.utterances, key=lambda each: each.tier):
        groups.setdefault((each.tier, each.speaker), []).append(each)
    live = np.flatnonzero(own.any(axis=0)).tolist()
    chosen = dict.fromkeys(range(len(groups)), 0)
    if live[1:]:
        own = own[:, live]
        chosen = _choose(np.array([_match(each, own, shift) for each in groups.values()]), remark)
    if not chosen:
        is_timed = any(each.times not in (None, (0, -1)) for each in recording.utterances)
        unclear = "its transcript's times match none of its channels better than the others"
        raise BadUtterance(f"{unclear}; each speaker needs a tier" if is_timed else _NO_TIMES)
    channels, said = dict[tuple[int, str], int | None](), []
    for number, (tier, speaker) in enumerate(groups):
        channels[tier, speaker] = channel = live[chosen[number]] if number in chosen else None
        name = f"tier {recording.tiers[tier]!r}" if recording.tiers else f"speaker {speaker!r}"
        said.append(f"{name} is " + ("mixed" if channel is None else f"on channel {channel + 1}"))
        if channel is None:
            remark(f"{name} matches no one channel, so for it they are mixed")
    choice = ", ".join(said[:8]) + ", and so on" * bool(said[8:])
    log.info(f"{recording.source}: {choice}", extra={"aside": True})  # Not among printed results.
    utterances = [
        each._replace(channel=channels[each.tier, each.speaker], times=each.times or (0, -1))
        for each in recording.utterances
    ]
    return replace(recording, utterances=utterances)


def _separated(
    recording: Recording, levels: ChannelLevels, with_text: bool, remark: _Remark
) -> Recording:
    has_one = with_text and len({(u.tier, u.speaker) for u in recording.utterances}) == 1
    own = levels.own_speech(_APART_IF_ONE if has_one else _APART)
    if not (live := np.flatnonzero(own.any(axis=0))).size:
        remark("its channels do not hold different speech, so they are mixed")
        return recording
    if live.size == 1:
        remark(f"only channel {live[0] + 1} has speech of its own, and is taken")
    if with_text or recording.utterances[0].times:
        return _paired(recording, levels.shift, own, remark)
    return _as_turns(recording, levels, own)


def separate_channels(found: RecordingSet, with_text: bool) -> bool:
    """Give the recordings' utterances their channels, and tell whether any had several to choose.

    A recording whose speakers cannot be paired with its channels is set aside.
    """
    kept, any_several = [], False
    with progress("channels", len(found.recordings), "recordings") as advance:
        measured = stream(_measured, found.recordings)
        for recording, levels in zip(found.recordings, measured, strict=True):
            advance(1)
            remark = partial(found.remark, name=recording.source)
            try:
                if isinstance(levels, BadUtterance):
                    raise levels
                any_several |= bool(levels)
                kept.append(
                    _separated(recording, levels, with_text, remark) if levels else recording
                )
            except BadUtterance as error:
                reason = str(error).removeprefix(f"{recording.source}: ")
                found.set_aside |= {recording.name(each): reason for each in recording.utterances}
    found.recordings = kept
    return any_several
