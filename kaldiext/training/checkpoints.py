"""The numbered files of an experiment, and the record that lets a run resume."""

import hashlib
import json
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from kaldiext._core import Kind
from kaldiext.adaptation.speakers import SpeakerTransforms
from kaldiext.base import KaldiError, about
from kaldiext.features.transform import Transform
from kaldiext.fmpe.transform import Fmpe
from kaldiext.io.tables import entries
from kaldiext.io.text import read_text, write_text
from kaldiext.runtime import replacing
from kaldiext.system.files import read_system
from kaldiext.system.system import System
from kaldiext.training.state import TrainingState

VERSION = 1  # Of checkpoint.json and of each line of metrics.jsonl.
SUFFIXES = ("mdl", "fmpe", "trans", "mat")
_NUMBERED = re.compile(r"([0-9]+)\.(?:mdl|fmpe|trans|mat)|objf\.([0-9]+)\.log")


def link(path: Path, target: str) -> None:
    """Atomically make `path` a symbolic link to `target`, whatever it was before."""
    partial = replacing.partial_name(path)
    partial.unlink(missing_ok=True)
    partial.symlink_to(target)
    replacing.install(partial, path)


def clear_iterations(folder: Path, first: int = 0) -> None:
    """Remove what an earlier run left from iteration `first` on. Past 0, its inputs stay."""
    for name in ("checkpoint.json", "final.mdl", "final.fmpe", "metrics.jsonl"):
        replacing.discard(folder / name)
    for path in list(folder.iterdir()):
        match = _NUMBERED.fullmatch(path.name)
        if match and (first == 0 or (int(match[1]) - 1 if match[1] else int(match[2])) >= first):
            replacing.discard(path)


def digest(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()


class Fingerprint(NamedTuple):
    """A pair of digests of all that a run's result depends on, by content and not by file name."""

    main: str
    #: Of inputs that the earliest checkpoints do not record. Those resume on `main` alone.
    extra: str


class Checkpoints:
    """Saves and loads each iteration's system: iteration N reads N.mdl and N.fmpe, to write N+1's.

    `base` is a fixed transform that the corpus's features have already had. N.fmpe holds that, and
    then the trained transform.
    """

    def __init__(
        self,
        folder: Path,
        fingerprint: Fingerprint,
        base: Transform | None = None,
        ngselect: int | None = None,
    ) -> None:
        self.folder = folder
        self.iteration = 0  #: The last iteration that is written, or being written.
        self.records: list[dict[str, Any]] = []
        self._fingerprint, self._base, self._ngselect = fingerprint, base, ngselect
        self._resumed = False

    def resume(self) -> TrainingState | None:
        """Return an earlier run's state, or None if its inputs differ or its files changed."""
        try:
            saved = json.loads(read_text(self.folder / "checkpoint.json"))
            found = saved["fingerprint"], saved.get("extra_fingerprint", self._fingerprint.extra)
            same = saved["version"] == VERSION and found == self._fingerprint
            if not same or saved["files"] != self._stamps(saved["iteration"]):
                return None
            state = TrainingState.from_json(saved["memory"])
            self.iteration, self.records = saved["iteration"], saved["records"]
        except (ValueError, KeyError, TypeError, OSError):
            return None
        self._resumed = True
        return state

    def restart(self, iteration: int) -> TrainingState:
        """Discard the results from `iteration` on, and return the state before that iteration."""
        earlier = read_metrics(self.folder) if iteration else []
        self.iteration, self.records = iteration, [r for r in earlier if r["iteration"] < iteration]
        stored = self.records[-1].get("memory", {}) if self.records else {}
        try:
            state = TrainingState.from_json({"position": iteration} | stored)
        except TypeError as error:
            raise KaldiError(
                f"{self.folder / 'metrics.jsonl'}: a record is damaged ({error})"
            ) from None
        clear_iterations(self.folder, iteration)
        return state

    def load(self, iteration: int) -> System:
        system = read_system(self.folder, iteration, self._ngselect)
        with about(self.folder / f"{iteration}.fmpe"):
            system = system.without(self._base)
        if self._ngselect and isinstance(system.transform, Fmpe):  # Our format stores its own.
            system = replace(system, transform=system.transform.selecting(self._ngselect))
        if (path := self.folder / f"{iteration}.trans").exists():
            matrices = dict(entries(path, Kind.MATRIX))
            return System(system.model, SpeakerTransforms(matrices, system.gmm.dim))
        return system

    def save(
        self, iteration: int, system: System, previous: tuple[int, System] | None = None
    ) -> None:
        """Write an iteration's model and transform.

        `previous` is an earlier iteration and its system. A shared part is linked, as in Kaldi.
        """
        number, old = previous or (0, None)
        whole = system.on_top_of(self._base).transform
        shared = old is not None and old.model is system.model
        parts: list[tuple[str, Any, bool]] = [("mdl", system.model, shared)]
        if whole:
            shared = old is not None and old.transform is system.transform
            parts.append((whole.suffix, whole, shared))
        for suffix, part, shared in parts:
            path = self.folder / f"{iteration}.{suffix}"
            earlier = self.folder / f"{number}.{suffix}"
            if shared:
                link(path, os.readlink(earlier) if earlier.is_symlink() else earlier.name)
            else:
                part.write(path)

    def commit(self, state: TrainingState) -> None:
        """Write metrics.jsonl and checkpoint.json, so that a new run resumes from here."""
        lines = (json.dumps({"version": VERSION, **record}) + "\n" for record in self.records)
        write_text(self.folder / "metrics.jsonl", "".join(lines))
        saved = {
            "version": VERSION,
            "fingerprint": self._fingerprint.main,
            "extra_fingerprint": self._fingerprint.extra,
            "iteration": self.iteration,
            "files": self._stamps(self.iteration),
            "memory": state.to_json(),
            "records": self.records,
        }
        write_text(self.folder / "checkpoint.json", json.dumps(saved) + "\n")
        if self._resumed:  # What it has replaced is this same run's, and no earlier result.
            replacing.commit()
        else:
            replacing.keep_progress()

    def finish(self, iteration: int) -> None:
        """Link final.mdl, and final.fmpe if there is a transform, to this iteration's files."""
        for suffix in ("fmpe", "mdl"):  # Never a final model without its transform.
            if (self.folder / f"{iteration}.{suffix}").exists():
                link(self.folder / f"final.{suffix}", f"{iteration}.{suffix}")

    def kept_files(self, last: int) -> list[Path]:
        """Return the files needed to resume after iteration `last`. Some may not exist."""
        return [self.folder / f"{i}.{suffix}" for i in range(last + 1) for suffix in SUFFIXES]

    def _stamps(self, last: int) -> dict[str, list[int]]:
        found = {path.name: path.stat() for path in self.kept_files(last) if path.exists()}
        return {name: [status.st_size, status.st_mtime_ns] for name, status in found.items()}


def read_metrics(folder: Path) -> list[dict[str, Any]]:
    path = folder / "metrics.jsonl"
    try:
        lines = read_text(path).splitlines() if path.exists() else []
        records = [json.loads(line) for line in lines]
        if any(record["version"] > VERSION or record["iteration"] < 0 for record in records):
            raise KaldiError(f"{path}: a newer kaldiext wrote it")
    except (json.JSONDecodeError, KeyError, TypeError) as error:
        raise KaldiError(f"{path}: not a metrics file ({error})") from None
    return records
