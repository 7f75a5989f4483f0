"""The types and errors that every layer shares."""

import logging
import math
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from operator import getitem
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from kaldiext._compat import MOVED_ATTRIBUTES
from kaldiext._core import BadUtterance, KaldiError

__all__ = [
    "Array",
    "BadUtterance",
    "Deferred",
    "Ints",
    "KaldiError",
    "Name",
    "Parameters",
    "about",
    "aligned",
    "check_name",
    "log",
    "offsets_of",
]

Array: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[np.int32]
#: A str is Kaldi's extended file name or table specifier. A path object is taken literally.
Name: TypeAlias = str | os.PathLike[str]

T = TypeVar("T")

log = logging.getLogger("kaldiext")


def check_name(name: Name) -> Name:
    """Return `name`, or raise TypeError if it is neither a str nor a path."""
    if not isinstance(name, str | os.PathLike):
        raise TypeError(f"a file or table is named by a str or a path, not {type(name).__name__}")
    return name


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Put `subject` before the message of a KaldiError from the block."""
    try:
        yield
    except KaldiError as error:
        raise type(error)(f"{subject}: {error}") from None


def aligned(shape: tuple[int, ...], dtype: DTypeLike, zeroed: bool = False) -> Array:
    """Return a new array that starts on a cache line.

    In an array that NumPy aligns, every wide SIMD vector spans two cache lines.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = (np.zeros if zeroed else np.empty)(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def offsets_of(lengths: Any) -> Ints:
    """Return the start of each of several sequences laid end to end, and then the total length."""
    offsets = np.zeros(len(lengths) + 1, np.int32)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


class Parameters:
    """A base class that pickles without its cached properties, which may hold C++ objects."""

    def __getstate__(self) -> dict[str, Any]:
        cached = (n for n in vars(self) if isinstance(getattr(type(self), n, 0), cached_property))
        return {name: vars(self)[name] for name in vars(self).keys() - set(cached)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update((MOVED_ATTRIBUTES.get(name, name), v) for name, v in state.items())


class Deferred(Generic[T]):
    """A value that is computed on the first call, and only once however many threads call.

    Arguments that are themselves Deferred are computed first, and their values are passed on. Its
    pickle holds the function and not the value, so each process computes its own.
    """

    def __init__(self, compute: Callable[..., T], *arguments: Any) -> None:
        self._call, self._lock = (compute, *arguments), threading.Lock()
        self._values: list[T] = []

    @staticmethod
    def of(value: T) -> "Deferred[T]":
        """Return one whose value is known already."""
        return Deferred(getitem, [value], 0)

    def __call__(self) -> T:
        with self._lock:
            if not self._values:
                compute, *arguments = (a() if isinstance(a, Deferred) else a for a in self._call)
                self._values.append(compute(*arguments))
        return self._values[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return Deferred, self._call
