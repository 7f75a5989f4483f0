"""The record, in each output folder, of the files that kaldiext wrote there.

Each line is JSON: the format's version, a file's name, a stamp of its content, and a label for the
job that made it. A line is added before its file appears, so a kill loses none. A record that is
lost, damaged or newer does no harm: the files then count as someone else's, and are backed up.
"""

import fcntl
import json
import os
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, NamedTuple

from zlib_ng import zlib_ng

RECORD, _VERSION = ".kaldiext-written", 1
_LARGEST_READ = 1 << 28  # Bytes. A larger file is known by its size and time, and is not read.


class FileRecord(NamedTuple):
    """A file's entry in the record: a stamp of its content, and the label of the job behind it."""

    stamp: str
    label: str


def stamp_of(path: Path) -> str:
    """Return a text that changes when the file does. A link is known by where it points."""
    status = path.lstat()
    if stat.S_ISLNK(status.st_mode):
        return f"link {zlib_ng.crc32(os.fsencode(os.readlink(path))):08x}"
    if status.st_size > _LARGEST_READ or not stat.S_ISREG(status.st_mode):
        return f"{status.st_size} at {status.st_mtime_ns}"
    checksum = 0
    with path.open("rb", buffering=0) as file:
        while block := file.read(1 << 18):
            checksum = zlib_ng.crc32(block, checksum)
    return f"{status.st_size} {checksum:08x}"


def _line(name: str, entry: FileRecord) -> bytes:
    return json.dumps([_VERSION, name, *entry]).encode() + b"\n"


def _parse(file: IO[bytes]) -> dict[str, set[FileRecord]]:
    entries: dict[str, set[FileRecord]] = {}
    for line in file:
        with suppress(ValueError, TypeError, RecursionError):
            version, name, stamp, label = json.loads(line)
            if version == _VERSION:
                entries.setdefault(str(name), set()).add(FileRecord(str(stamp), str(label)))
    return entries


@contextmanager
def _locked(folder: Path, append: bool) -> Iterator[IO[bytes]]:
    """Open the record for changes. Parallel jobs may be writing into the same folder."""
    flags = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW | (os.O_APPEND if append else 0)
    with open(os.open(folder / RECORD, flags, 0o666), "r+b") as file:
        with suppress(OSError):  # Some network file systems have no locks.
            fcntl.flock(file, fcntl.LOCK_EX)
        yield file


def add_entry(path: Path, entry: FileRecord) -> None:
    """Append a file's entry to the record in its folder."""
    with suppress(OSError), _locked(path.parent, append=True) as file:
        file.write(_line(path.name, entry))


def compact(folder: Path, latest: Mapping[str, FileRecord | None]) -> None:
    """Rewrite a folder's record without the entries of files that are gone.

    Each file named in `latest` keeps only the entry given there, or none if that is None.
    """
    with suppress(OSError), _locked(folder, append=False) as file:
        entries = _parse(file) | {name: {e} if e else set() for name, e in latest.items()}
        names = sorted(entries.keys() & set(os.listdir(folder)))
        file.seek(0)
        file.write(lines := b"".join(_line(n, each) for n in names for each in sorted(entries[n])))
        file.truncate()  # Only now, so that a kill never finds the record empty.
        if not lines:
            (folder / RECORD).unlink()


class Records:
    """Looks files up in their folders' records, each of which it reads once."""

    def __init__(self) -> None:
        self._folders: dict[Path, dict[str, set[FileRecord]]] = {}

    def is_ours(self, path: Path, label: str = "") -> bool:
        """Tell whether kaldiext wrote the file as it now is, and with any `label` that is given."""
        if path.parent not in self._folders:
            self._folders[path.parent] = {}
            with suppress(OSError), (path.parent / RECORD).open("rb") as file:
                self._folders[path.parent] = _parse(file)
        entries = self._folders[path.parent].get(path.name, ())
        stamps = {entry.stamp for entry in entries if label in ("", entry.label)}
        try:
            return bool(stamps) and stamp_of(path) in stamps
        except OSError:
            return False
