"""The one rule by which every command replaces and removes files.

A command runs inside `replacing`. Every file that the core writes then comes through `install`, and
every removal through `discard`. Both first move the old file into a dated folder under `.backup`.

- If the command succeeds, those that kaldiext wrote and nobody has changed are deleted. The rest
  stay there, and a warning says where.
- If it fails, the old files go back, unless it has made progress that a rerun can resume.
- A file that is one of the command's inputs is never touched: the command is refused.

Outside `replacing`, as for a TableWriter that a user's program opens, files are simply replaced.
"""

import os
import re
import shutil
import threading
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from kaldiext import _core
from kaldiext.base import KaldiError, Name, log
from kaldiext.runtime.written import RECORD, FileRecord, Records, add_entry, compact, stamp_of

BACKUP = ".backup"
#: A run's own folder for files that do not outlive it.
SCRATCH = re.compile(r"/\.work/[0-9a-f]{12}(/|$)")
#: The temporary name of a file that is being written.
PARTIAL = re.compile(r"\..+\.[0-9]+(-[0-9]+)?\.partial", re.S)
_NOT_OURS = "kaldiext did not write, that have changed since, or that have no new version"
_OTHER_JOB = "this command did not make from the same inputs, or that have changed since"
_UNFINISHED = "this unfinished run has replaced"


class _Moved(NamedTuple):
    """An old file and its backup, which is `expendable` if success may delete it."""

    path: Path
    backup: Path
    root: Path  #: The folder whose .backup holds the backup.
    expendable: bool


def _located(path: Name) -> Path:
    """Return the path with its folders' links resolved, but not its own."""
    folder, name = os.path.split(path)
    return Path(os.path.realpath(folder), name)


def _is_lost(moved: _Moved) -> bool:
    """Tell whether the backup holds anything that the file in its old place does not."""
    with suppress(OSError):
        if not (size := moved.backup.lstat().st_size):
            return False
        return size != moved.path.lstat().st_size or stamp_of(moved.path) != stamp_of(moved.backup)
    return True


def _make_dated_folder(root: Path) -> Path:
    """Make a new folder for backups. In a shared folder, another user may own .backup."""
    home, name = root / BACKUP, time.strftime("%Y-%m-%d_%H%M%S")
    if os.path.lexists(home) and not (home.is_dir() and os.access(home, os.W_OK)):
        home = root / f"{BACKUP}-{os.getuid()}"
    for number in range(1, 100_000):
        with suppress(FileExistsError):
            home.mkdir()
        # Another job may have taken the name, or removed the folder while it was empty.
        with suppress(FileExistsError, FileNotFoundError):
            (dated := home / (name + f"_{number}" * (number > 1))).mkdir()
            return dated
    raise KaldiError(f"{home}: no folder for backups can be made there")


class Replacement:
    """Tracks the files that one command has written and moved aside. Threads may share it."""

    def __init__(self, folder: Name | None, label: str, others: str) -> None:
        self._folder, self._label, self._others = folder, label, others
        self._root = None if folder is None else Path(os.path.realpath(folder))
        self._lock, self._inputs = threading.RLock(), set[Path]()
        self._begin()

    def _begin(self) -> None:
        self.records = Records()
        self._written: dict[Path, FileRecord | None] = {}  # None for a file that stays the user's.
        self._moved: dict[Path, _Moved] = {}
        self._backups: dict[Path, Path] = {}  # The dated folder, for each root.
        self._copied: set[Path] = set()
        self.resumable = False

    def protect(self, path: Name) -> None:
        """Note an input, so that neither it nor a folder around it is replaced."""
        for each in (_located(path), Path(os.path.realpath(path))):
            while each not in self._inputs:
                self._inputs.add(each)
                each = each.parent

    def check(self, path: Name) -> None:
        """Refuse an output that is an input, or that holds one."""
        if _located(path) in self._inputs:
            cause = "holds an input" if os.path.isdir(path) else "is also an input"
            raise KaldiError(f"{path}: the output {cause}; choose another")

    def _backup_for(self, path: Path, beside: Path) -> tuple[Path, Path]:
        """Return the path for a file's backup, and the folder whose .backup will hold it."""
        root = self._root if self._root and path.is_relative_to(self._root) else beside
        root = root.parent if root.name == BACKUP else root
        if root not in self._backups:
            self._backups[root] = _make_dated_folder(root)
        parts = ["earlier" if part == BACKUP else part for part in path.relative_to(root).parts]
        (backup := self._backups[root].joinpath(*parts)).parent.mkdir(parents=True, exist_ok=True)
        return backup, root

    def _move_aside(self, path: Path, beside: Path, stays: bool, keep: bool = False) -> None:
        """Back up what was at `path` before this command, unless that is already done.

        The backup goes under the folder `beside`. It is a hard link if the file `stays`, and else
        the file is moved. A backup of our own file is later dropped, unless `keep` is set.
        """
        if path in self._written or path in self._moved or not os.path.lexists(path):
            return
        ours = path in self._copied or self.records.is_ours(path, self._label)
        expendable = path.name == RECORD or (ours and not keep)
        self._moved[path] = moved = _Moved(path, *self._backup_for(path, beside), expendable)
        if stays:
            with suppress(OSError, NotImplementedError):
                return os.link(path, moved.backup, follow_symlinks=False)
        shutil.move(path, moved.backup)

    def install(self, new: Path, target: Path) -> None:
        """Rename `new` to `target`, after backing up the old file and recording the new one."""
        self.check(target)
        path, entry = _located(target), FileRecord(stamp_of(new), self._label)
        with self._lock:
            self._move_aside(path, path.parent, stays=True)
            self._written[path] = entry
            add_entry(path, entry)
            os.replace(new, path)

    def discard(self, target: Path, beside: Path, keep: bool) -> None:
        """Remove a file, after backing it up. With `keep`, even kaldiext's own stays backed up."""
        self.check(target)
        with self._lock:
            self._move_aside(path := _located(target), beside, stays=False, keep=keep)
            self._written.pop(path, None)
            path.unlink(missing_ok=True)

    def claim(self, path: Path, ours: bool) -> None:
        """Set whether a file that this command made is to count as kaldiext's from now on."""
        path = _located(path)
        with self._lock:
            self._written[path] = FileRecord(stamp_of(path), self._label) if ours else None

    def note_copy(self, path: Path, copy: Path) -> bool:
        """Note that `copy` is all the backup that a file needs. Tell whether kaldiext wrote it."""
        self._copied.add(path := _located(path))
        ours = self._written.get(path) is not None or self.records.is_ours(path)
        self.claim(copy, ours)
        return ours

    def _remove_empty_backups(self) -> None:
        for dated in self._backups.values():
            for folder in [Path(top) for top, _, _ in os.walk(dated, False)] + [dated.parent]:
                with suppress(OSError):
                    os.rmdir(folder)

    def _report(self, kept: list[_Moved], which: str) -> None:
        for root, dated in self._backups.items():
            if names := [str(m.backup.relative_to(dated)) for m in kept if m.root == root]:
                shown = Path(self._folder or ".") if root == self._root else os.path.relpath(root)
                more = f" and {len(names) - 3} more" if names[3:] else ""
                log.warning(
                    f"{Path(shown, dated.relative_to(root))} is a backup of the files that "
                    f"{which}: {', '.join(sorted(names)[:3])}{more}",
                    extra={"backup": True},
                )

    def _update_records(self) -> None:
        latest: dict[Path, dict[str, FileRecord | None]] = {path.parent: {} for path in self._moved}
        for path, entry in self._written.items():
            latest.setdefault(path.parent, {})[path.name] = entry
        # A tool that only adds a file need not read the record of a large folder.
        for folder, entries in latest.items() if self._moved or self._root else ():
            compact(folder, entries)

    def commit(self) -> None:
        """Accept all that has been written so far, and delete the backups that are not needed."""
        with self._lock:
            kept = [moved for moved in self._moved.values() if not moved.expendable]
            changed = [moved for moved in kept if _is_lost(moved)]
            kept = kept if changed and self._label else changed  # A labelled result stays whole.
            for moved in set(self._moved.values()).difference(kept):
                moved.backup.unlink(missing_ok=True)
            self._finish(kept, self._others or (_OTHER_JOB if self._label else _NOT_OURS))

    def _finish(self, kept: list[_Moved], which: str) -> None:
        self._update_records()
        self._remove_empty_backups()
        self._report(kept, which)
        self._begin()

    def abandon(self) -> None:
        """Put the old files back after a failure, or else warn where their backups are."""
        with self._lock:
            moved = [each for each in self._moved.values() if os.path.lexists(each.backup)]
            if self.resumable or not moved:
                return self._finish(moved, _UNFINISHED)
            for path in self._written.keys() - self._moved.keys():
                path.unlink(missing_ok=True)
            for each in moved:
                with suppress(OSError):
                    each.path.parent.mkdir(parents=True, exist_ok=True)
                    shutil.move(each.backup, each.path)
                    each.backup.unlink(missing_ok=True)  # Renaming one of two links leaves both.
            self._written.clear()
            self._finish([each for each in moved if os.path.lexists(each.backup)], _UNFINISHED)


#: The running command's Replacement. A pool's threads get that of the thread that made the pool.
current: ContextVar[Replacement | None] = ContextVar("replacement", default=None)


@contextmanager
def replacing(
    folder: Name | None = None, inputs: Iterable[Name] = (), label: str = "", others: str = ""
) -> Iterator[Replacement]:
    """Back up the files that the block replaces or removes, and refuse to touch its `inputs`.

    Backups go under `folder`, or else beside each file. With a `label`, only files that were
    written under the same label count as ours. `others` then describes the rest, in the warning.
    """
    replacement, outer = Replacement(folder, label, others), current.get()
    for path in inputs:
        if path and os.path.exists(path):
            replacement.protect(path)
    token = current.set(replacement)
    try:
        yield replacement
    except BaseException:
        replacement.abandon()
        raise
    else:
        replacement.commit()
    finally:
        current.reset(token)
        if outer:
            outer.records = Records()


def label_for(command: str, inputs: Iterable[Name]) -> str:
    """Return a label that identifies a command together with its set of inputs.

    It is for commands that take the first of their inputs as the output if the user leaves the
    output out. The file that is then replaced may well be kaldiext's, but is not from these inputs.
    """
    names = b"\0".join(sorted(os.fsencode(os.path.normpath(each)) for each in inputs))
    return f"{command} {zlib.crc32(names):08x}"


def _for(path: Path) -> Replacement | None:
    """Return the running command's Replacement, or None if it has none or the path is scratch."""
    return None if SCRATCH.search(os.path.abspath(path)) else current.get()


def install(new: Path, target: Path) -> None:
    """Rename a finished file or link to `target`, backing up the old one during a command."""
    if replacement := _for(target):
        replacement.install(new, target)
    else:
        os.replace(new, target)


def check(path: Path) -> None:
    """Refuse now, and not after the work, an output that is one of the command's inputs."""
    if replacement := _for(path):
        replacement.check(path)


def discard(path: Path, keep: bool = False, beside: Path | None = None) -> None:
    """Remove a file or folder, if it exists. With `keep`, back up even kaldiext's own."""
    replacement, beside = _for(path), beside or _located(path).parent
    if path.is_dir() and not path.is_symlink():
        check(path)
        for each in sorted(path.iterdir(), key=lambda each: each.name == RECORD):
            if not each.name.startswith(BACKUP):
                discard(each, keep, beside)
        with suppress(OSError):
            path.rmdir()
    elif replacement and os.path.lexists(path):
        replacement.discard(path, beside, keep)
    else:
        path.unlink(missing_ok=True)


def partial_name(path: Path) -> Path:
    """Return a hidden name beside the file, under which to write it."""
    return path.with_name(f".{path.name[:100]}.{os.getpid()}.partial")


def adopt(paths: Iterable[Path]) -> None:
    """Record files, and those in folders, that a job or a script has written for this command."""
    for path in paths:
        if path.is_dir() and not path.is_symlink():
            adopt(each for each in path.iterdir() if each.name not in (RECORD, BACKUP))
        elif os.path.lexists(path) and (replacement := _for(path)):
            replacement.claim(path, ours=True)


def commit() -> None:
    """Accept what the command has written so far, whatever happens to the rest of it."""
    if replacement := current.get():
        replacement.commit()


def keep_progress() -> None:
    """Make any later failure leave the new files in place, because a rerun can resume from them."""
    if replacement := current.get():
        replacement.resumable = True


def _install_for_core(new: bytes, target: bytes) -> None:
    install(Path(os.fsdecode(new)), Path(os.fsdecode(target)))


_core.set_install_hook(_install_for_core)
