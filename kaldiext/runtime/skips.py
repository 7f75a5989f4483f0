"""The record of skipped utterances, and the reasons for skipping them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from kaldiext.base import BadUtterance, KaldiError, log
from kaldiext.runtime.characters import quote

SHOWN = 20  # A stage names this many in warnings, and all of them in its log.


class SkipLog:
    """Records which utterances were skipped and why, and warns of each through `warn`."""

    def __init__(self, warn: Callable[[str], None] | None = log.warning) -> None:
        self.reasons: dict[str, str] = {}
        self._warn = warn

    def __len__(self) -> int:
        return len(self.reasons)

    def add(self, key: str, reason: str) -> None:
        if self._warn and self.reasons.get(key) != reason:
            self._warn(describe(key, reason))
        self.reasons[key] = reason

    @contextmanager
    def utterance(self, source: object, key: str) -> Iterator[None]:
        """Record the utterance as skipped, and carry on, if the block raises BadUtterance.

        Any other error is raised, with the key and the file `source` in its message. With no
        `source`, messages stay as they are.
        """
        try:
            yield
        except BadUtterance as error:
            self.add(key, f"{error} (reading {source})" if source else str(error))
        except KaldiError as error:
            if not source or repr(key) in str(error):
                raise
            raise type(error)(f"{source}, key {key!r}: {error}") from None


def describe(key: str, reason: str) -> str:
    """Return the warning for an utterance that is skipped."""
    return f"skipped utterance {quote(key)}: {reason}"


def check_length(frames: int, other: int, what: str) -> None:
    """Raise BadUtterance unless the features' length `frames` equals the length `other`.

    `what` introduces `other` in the message, as in "the alignment has".
    """
    if frames != other:
        shorter, longer = sorted((frames, other))
        threefold = abs(longer - 3 * shorter) <= 3 + longer // 20
        hint = " (was one made with frame subsampling?)" if threefold else ""
        raise BadUtterance(f"the features have {frames} frames, but {what} {other}{hint}")
