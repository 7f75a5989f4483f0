"""The start and end times of the words on a path."""

from collections.abc import Callable

import numpy as np

from kaldiext import _core
from kaldiext.base import BadUtterance, Ints


def word_times(
    transitions: _core.TransitionModel,
    lexicon: _core.Lexicon,
    ids: Ints,
    words: Ints,
    warn: Callable[[str], None],
) -> Ints:
    """Return a row for each word of a path: its id, its first frame, and the frame after its last.

    A partial path may have words whose phones it never reached. They get no frames, at the end.
    """
    for unsaid in range(min(len(words), 3) + 1):
        try:
            rows = _core.word_times(transitions, lexicon, ids, words[: len(words) - unsaid])
        except BadUtterance:
            continue
        if unsaid:
            warn(f"the path ends before its last {unsaid} words")
        rest = [(word, len(ids), len(ids)) for word in words[len(words) - unsaid :]]
        return np.concatenate([rows, np.array(rest, np.int32).reshape(-1, 3)])
    raise BadUtterance(
        "its words do not fit its phones (is it partial, or of another lang folder?)"
    )


def with_silences(transitions: _core.TransitionModel, ids: Ints, times: Ints) -> Ints:
    """Return `word_times` rows with a row added, as word 0, for each phone that is in no word."""
    phones, in_word = _core.phone_times(transitions, ids), np.zeros(len(ids), bool)
    for _, start, end in times:
        in_word[start:end] = True
    phones[:, 0] = 0
    rows = np.concatenate([times, phones[~in_word[phones[:, 1]]]])
    return rows[np.argsort(rows[:, 1], kind="stable")]
