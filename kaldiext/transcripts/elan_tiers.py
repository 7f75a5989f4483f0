"""Choosing the tiers of an ELAN file that hold what was said."""

import re
from collections.abc import Callable, Iterator, Sequence

from kaldiext.base import KaldiError
from kaldiext.io.elan import ElanTier
from kaldiext.transcripts.tiers import is_annotation

_WORD = r"(?<![^\W_])(?:{})(?![^\W_])"
_IDS = re.compile(_WORD.format("ref|references?|ids?|segnum"), re.I)
_TEXT = re.compile(_WORD.format("tx|txt|text|trs|transcri[a-z]+|orth[a-z]*|utterances?"), re.I)
_NUMBERED = re.compile(r"(|.*[\s._:#-]|.*\D(?=0))([0-9]{1,9})[a-z]?", re.S)


def is_named(tier: str, wanted: Sequence[str]) -> bool:
    """Tell whether --tiers asks for a tier. `tx` stands for `tx@Ann` and `tx@Bo` too."""
    return tier in wanted or tier.partition("@")[0] in wanted


def _holds_ids(tier: ElanTier) -> bool:
    """Tell whether a tier only divides the time, with no labels or with such as story.001."""
    found = [_NUMBERED.fullmatch(each.label) for each in tier.intervals]
    numbered = [(each[1], each[0]) for each in found if each]
    if len(numbered) == len(found) == len(set(numbered)) and len(dict(numbered)) <= 1:
        return True
    is_prose = any(re.fullmatch(r"[^\d ]* \D*", each.label) for each in tier.intervals)
    return bool(_IDS.search(tier.name.partition("@")[0])) and not is_prose


def _transcription(top: ElanTier, tiers: Sequence[ElanTier]) -> Iterator[ElanTier]:
    """Yield the tier with the transcription that depends on a tier of ids, if there is any."""
    own = [each for each in tiers if each.parent == top.name and each.intervals]
    own = [each for each in own if not (each.is_computed or is_annotation(each.name))]
    named = [each for each in own if _TEXT.search(each.name.partition("@")[0])]
    if len(chosen := named or own) > 1:
        raise KaldiError(
            f"tier {top.name!r} holds no speech, and the transcription may be any of its dependent "
            f"tiers {', '.join(repr(each.name) for each in chosen)}; name it with --tiers"
        )
    yield from (each._replace(participant=each.participant or top.participant) for each in chosen)


def candidate_tiers(
    tiers: Sequence[ElanTier], wanted: Sequence[str], remark: Callable[[str], None]
) -> Iterator[ElanTier]:
    """Yield the tiers that are `wanted`, or else the independent ones.

    An independent tier that holds only reference ids gives way to its dependent transcription.
    """
    participants = {tier.name: tier.participant for tier in tiers}
    parents = {tier.parent for tier in tiers if not tier.is_computed}
    for tier in tiers:
        if wanted:
            if is_named(tier.name, wanted):
                yield tier._replace(
                    participant=tier.participant or participants.get(tier.parent, "")
                )
        elif tier.parent or tier.is_computed:
            continue
        elif tier.name in parents and _holds_ids(tier):
            for text in _transcription(tier, tiers):
                remark(
                    f"tier {tier.name!r} holds no speech, so its dependent {text.name!r} is read; "
                    "--tiers chooses"
                )
                yield text
        else:
            yield tier
