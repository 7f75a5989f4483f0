"""kaldiext's own file format: a line of JSON, then plain arrays. Nothing in it is ever executed.

KALDIEXT\\n
{"kind", "version", "header", "arrays": [[name, dtype, shape], ...], "crc32"}\\n
the arrays' little-endian bytes, in that order
"""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from zlib_ng import zlib_ng

from kaldiext import _core
from kaldiext.base import Array, KaldiError, Name, about

MAGIC = b"KALDIEXT\n"
_DTYPES = ("<f4", "<f8", "<i4", "|u1")


@dataclass(frozen=True)
class Bundle:
    """The contents of a file in kaldiext's own format: a JSON header and named arrays."""

    kind: str
    version: int
    header: dict[str, Any]
    arrays: dict[str, Array]

    def write(self, target: Name) -> None:
        parts = [np.ascontiguousarray(array) for array in self.arrays.values()]
        body = b"".join(part.tobytes() for part in parts)
        listing = [[n, p.dtype.str, p.shape] for n, p in zip(self.arrays, parts, strict=True)]
        head = {"kind": self.kind, "version": self.version, "header": self.header}
        line = json.dumps({**head, "arrays": listing, "crc32": zlib_ng.crc32(body)})
        _core.write_bytes(target, MAGIC + line.encode() + b"\n" + body)

    @classmethod
    def parse(cls, data: bytes, kind: str, newest: int) -> "Bundle":
        """Parse a file's bytes, checking its kind, checksum, and version (at most `newest`)."""
        start = data.find(b"\n", len(MAGIC)) + 1
        try:
            head = json.loads(data[len(MAGIC) : start])
            found, version = head["kind"], int(head["version"])
            if found != kind:
                raise KaldiError(f"expected a {kind}, found a {found}")
            if not 1 <= version <= newest:
                raise KaldiError(
                    f"the file has format version {version}, and this kaldiext reads up to "
                    f"{newest}: upgrade kaldiext"
                )
            if zlib_ng.crc32(memoryview(data)[start:]) != head["crc32"]:
                raise KaldiError("the checksum is wrong: the file is truncated or damaged")
            arrays = {}
            for name, dtype, shape in head["arrays"]:
                if dtype not in _DTYPES or min(shape, default=0) < 0:
                    raise ValueError(f"array {name!r} is {dtype} {shape}")
                flat = np.frombuffer(data, dtype, math.prod(shape), start)
                start += flat.nbytes
                arrays[name] = flat.reshape(shape).copy()
                if not np.isfinite(arrays[name]).all():
                    raise KaldiError(f"array {name!r} holds NaN or infinite values")
            return cls(kind, version, dict(head["header"]), arrays)
        except KaldiError:
            raise
        except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
            raise KaldiError(f"the file's header is truncated or damaged ({error})") from None


@contextmanager
def contents(source: Name) -> Iterator[None]:
    """Report a KeyError, TypeError or the like from the `with` block as damage to `source`."""
    with about(source):
        try:
            yield
        except KaldiError:
            raise
        except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
            raise KaldiError(f"the file is damaged ({type(error).__name__}: {error})") from None
