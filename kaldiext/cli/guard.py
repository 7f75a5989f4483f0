"""Backups and protection of inputs, for tools. A tool's inputs are the files that it opens."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from kaldiext import _core
from kaldiext.runtime.replacing import label_for, replacing

#: Tools that update a model or statistics, which Kaldi's recipes may do in place. Each maps to
#: the index of the argument that it updates. Its output is its last argument.
_UPDATED = {
    **dict.fromkeys(("gmm-copy", "gmm-est-gaussians-ebw", "gmm-est-weights-ebw"), 0),
    **{"gmm-est-rescale": 0, "fmpe-est": 0, "gmm-ismooth-stats": 1},
}
#: Tools whose output comes before a list of inputs. They may add to a running sum.
_SUMS = ("gmm-sum-accs", "fmpe-sum-accs")


@contextmanager
def guarded(name: str, arguments: Sequence[str]) -> Iterator[None]:
    """Stop a tool from overwriting a file that it has read, and back up what else it replaces."""
    seen, label = set[bytes](), label_for(name, arguments[1:]) if name in _SUMS else ""
    if name in _SUMS:
        seen.add(os.fsencode(arguments[0]))
    elif name in _UPDATED and arguments[_UPDATED[name]] == arguments[-1]:
        seen.add(os.fsencode(arguments[-1]))
    with replacing(label=label) as replacement:

        def protect(path: bytes) -> None:
            if path not in seen:
                seen.add(path)
                replacement.protect(os.fsdecode(path))

        _core.set_read_hook(protect)
        try:
            yield
        finally:
            _core.set_read_hook(None)
