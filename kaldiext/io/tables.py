"""Kaldi's ark and scp tables.

A table is named by a specifier, such as "scp:feats.scp" or "ark:gunzip -c lat.1.gz|", or by a
path object, which is a script if it ends in .scp and an archive otherwise. Gzip is undone
wherever it is found.
"""

import os
import re
import threading
from collections.abc import Iterable, Iterator, Mapping
from types import TracebackType
from typing import Any

from kaldiext import _core
from kaldiext._core import Kind
from kaldiext.base import KaldiError, Name, about, check_name, log
from kaldiext.io.values import KindName, from_core, kind_named, to_core


def is_table(name: str) -> bool:
    """Tell whether `name` is a table specifier, such as "ark:...", and not the name of one file."""
    return bool(re.match(r"([a-z]+,)*(ark|scp)(,[a-z]+)*:", name))


def _report(table: _core.TableReader | _core.TableIndex) -> None:
    for message in table.take_warnings():
        log.warning(message)


def entries(source: Name, kind: Kind, allow_pipes: bool = True) -> Iterator[tuple[str, Any]]:
    """Open a table at once, and return an iterator over its keys and the core's own objects."""
    reader = _core.TableReader(check_name(source), kind, allow_pipes)

    def generate() -> Iterator[tuple[str, Any]]:
        while True:
            entry = reader.next()
            _report(reader)
            if entry is None:
                return
            yield entry

    return generate()


class KeyTypeError(TypeError, KeyError):
    """The error for a key that is not a str. It is a KeyError too, as no table has such a key."""

    __str__ = TypeError.__str__


def check_key(key: object) -> None:
    if not isinstance(key, str):
        raise KeyTypeError(f"a key must be a str, not {type(key).__name__}: {key!r:.60}")


class Index:
    """Looks up a table's entries by key, as the core's own objects.

    Threads may share it. Another process opens the table again.
    """

    def __init__(self, source: Name, kind: Kind, allow_pipes: bool = True) -> None:
        self._arguments = check_name(source), kind, allow_pipes
        self._by_process: dict[int, _core.TableIndex] = {}
        self._open()

    def _open(self) -> _core.TableIndex:
        """Return this process's index. A forked child opens its own, not to share a file offset."""
        process = os.getpid()
        if process not in self._by_process:
            if self._by_process:
                self._check_can_reopen()
            self._by_process.setdefault(process, _core.TableIndex(*self._arguments))
        return self._by_process[process]

    def _check_can_reopen(self) -> None:
        source = self._arguments[0]
        if isinstance(source, str) and source.partition(":")[2].strip() == "-":
            raise KaldiError(f"{source}: standard input cannot be read again by another process")

    def find(self, key: str) -> Any:
        """Return the object stored under `key`, or None if there is none."""
        value = self._open().find(key)
        if value is None:
            _report(self._open())
        return value

    def __contains__(self, key: object) -> bool:
        return isinstance(key, str) and self._open().contains(key)

    def keys(self) -> list[str]:
        keys = self._open().keys()
        _report(self._open())
        return keys

    def finish(self) -> None:
        """Read an archive to its end, to detect a failed pipe or keys wrongly declared sorted."""
        self._open().finish()

    def __reduce__(self) -> tuple[Any, ...]:
        self._check_can_reopen()
        return Index, self._arguments


def read_table(
    source: Name, kind: KindName = "matrix", *, allow_pipes: bool = True
) -> Iterator[tuple[str, Any]]:
    """Iterate over a table's (key, value) pairs, in order, one in memory at a time.

    With `allow_pipes=False`, neither the specifier nor a line of the script may run a command.
    """
    wanted = kind_named(kind)

    def convert(entry: tuple[str, Any]) -> tuple[str, Any]:
        with about(f"{source}, key {entry[0]!r}"):
            return entry[0], from_core(entry[1], wanted)

    return map(convert, entries(source, wanted, allow_pipes))


class Table(Mapping[str, Any]):
    """A table as a read-only mapping, safe to share between threads.

    A script is indexed once, and each value is read when it is asked for. An archive is read as
    far as the key, and kept in memory. A pickled or forked copy opens the source again.
    """

    def __init__(self, source: Name, kind: KindName = "matrix", *, allow_pipes: bool = True):
        self._source = source
        self._kind = kind_named(kind)
        self._index = Index(source, self._kind, allow_pipes)
        self._keys: list[str] | None = None

    def __getitem__(self, key: str) -> Any:
        check_key(key)
        value = self._index.find(key)
        if value is None:
            raise KeyError(key)
        with about(f"{self._source}, key {key!r}"):
            return from_core(value, self._kind)

    def __contains__(self, key: object) -> bool:
        return key in self._index

    def _all_keys(self) -> list[str]:
        if self._keys is None:
            self._keys = self._index.keys()
        return self._keys

    def __iter__(self) -> Iterator[str]:
        return iter(self._all_keys())

    def __len__(self) -> int:
        return len(self._all_keys())

    def __repr__(self) -> str:
        return f"Table({self._source!r})"


class TableWriter:
    """Writes a table. Files appear when the `with` block ends, and not at all if it fails.

    `compress` is True for Kaldi's automatic choice of matrix compression, or one of its methods,
    1 to 7. `script` names an scp file to write beside an archive that is given as a path object.
    `compact=False` writes state-level lattices.
    """

    def __init__(
        self,
        target: Name,
        kind: KindName | Kind = "matrix",
        *,
        script: Name | None = None,
        compress: bool | int = False,
        compact: bool = True,
    ) -> None:
        self._target = check_name(target)
        self._kind = kind_named(kind)
        if compress and self._kind != Kind.MATRIX:
            raise KaldiError('only tables of kind "matrix" can be compressed')
        self._lock = threading.Lock()
        self._writer: _core.TableWriter | None
        self._writer = _core.TableWriter(target, script, int(compress), compact)

    def write(self, key: str, value: Any) -> None:
        check_key(key)
        with about(f"{self._target}, key {key!r}"):
            value = to_core(value, self._kind)
        self.write_core(key, value)

    __setitem__ = write

    def write_all(self, items: Mapping[str, Any] | Iterable[tuple[str, Any]]) -> None:
        """Write a mapping, or (key, value) pairs such as read_table and kaldi_io give."""
        for key, value in items.items() if isinstance(items, Mapping) else items:
            self.write(key, value)

    def write_core(self, key: str, value: Any) -> None:
        """Write a value that is already one of the core's own objects, without conversion."""
        with self._lock:
            if self._writer is None:
                raise KaldiError(f"{self._target}: the table is closed")
            self._writer.write(key, value, self._kind)

    def close(self) -> None:
        with self._lock:
            writer, self._writer = self._writer, None
            if writer is not None:
                writer.close()

    def __enter__(self) -> "TableWriter":
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if kind is None:
            self.close()
        self._writer = None


def read_object(source: Name, kind: KindName = "matrix") -> Any:
    """Read a file that holds one object, such as final.mat, or "feats.ark:10[0:9]"."""
    wanted = kind_named(kind)
    return from_core(_core.read_object(check_name(source), wanted), wanted)


def write_object(
    target: Name, value: Any, kind: KindName = "matrix", *, binary: bool = True
) -> None:
    """Write one object to a file, whole or not at all."""
    wanted = kind_named(kind)
    with about(target):
        value = to_core(value, wanted)
    _core.write_object(check_name(target), value, wanted, binary, 0)
