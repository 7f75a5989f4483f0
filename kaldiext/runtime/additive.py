"""Results that can be added with +=, so that threads and jobs can each compute a part."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any, TypeVar

from kaldiext.base import KaldiError

V = TypeVar("V")
A = TypeVar("A", bound="Additive")


@dataclass(eq=False)
class Additive:
    """A dataclass of statistics that add field by field. A field that is None is skipped."""

    def __iadd__(self: A, other: A) -> A:
        for name in (each.name for each in fields(self)):
            value: Any = getattr(self, name)
            if value is not None:
                value += getattr(other, name)
                setattr(self, name, value)
        return self


class Keyed(dict[str, V]):
    """A table by utterance or speaker that += merges with another. No key may be in both."""

    def __iadd__(self, other: "Keyed[V]") -> "Keyed[V]":
        if both := other.keys() & self.keys():
            raise KaldiError(f"key {min(both)!r} appears twice")
        self.update(other)
        return self


def add_up(parts: Iterable[Any]) -> Any:
    """Return the sum of `parts`, accumulated in place in the first of them."""
    total = next(parts := iter(parts))
    for part in parts:
        total += part
    return total
