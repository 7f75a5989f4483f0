"""The numbered files of an experiment, and the record that lets a run resume."""

import json
import os
import re
from pathlib import Path
from typing import Any

from kaldiext.base import KaldiError
from kaldiext.io.text import read_text, write_text
from kaldiext.models.acoustic import AcousticModel
from kaldiext.training.passes import System
from kaldiext.transforms.files import read_transform

VERSION = 1  # Of checkpoint.json and of each line of metrics.jsonl.
_NUMBERED = re.compile(r"([0-9]+)\.(?:mdl|fmpe)|objf\.([0-9]+)\.log")


def link(path: Path, target: str) -> None:
    """Make `path` a link in one step, whatever it was before."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    partial.unlink(missing_ok=True)
    partial.symlink_to(target)
    partial.replace(path)


def read_system(folder: Path, iteration: int | str, ngselect: int = 2) -> System:
    model, path = AcousticModel.read(folder / f"{iteration}.mdl"), folder / f"{iteration}.fmpe"
    if not os.path.lexists(path):
        if (folder / "final.fmpe").exists() and iteration != "final":
            raise KaldiError(f"{path}: no such file, though the folder's models take fMPE features")
        return System(model)
    transform = read_transform(path, ngselect=ngselect)
    if transform.dim != model.gmm.dim:
        raise KaldiError(
            f"{path}: it has dimension {transform.dim}, but the model has {model.gmm.dim}"
        )
    return System(model, transform)


class Checkpoints:
    """Iteration N reads N.mdl and N.fmpe, and writes those for N + 1."""

    def __init__(self, folder: Path, fingerprint: str) -> None:
        self.folder = folder
        self.iteration = 0  #: The last one written.
        self.records: list[dict[str, Any]] = []
        self.memory: dict[str, Any] = {}
        self._fingerprint = fingerprint

    def resume(self) -> bool:
        """Take up an earlier run's state, if it had the same inputs and its files are untouched."""
        try:
            saved = json.loads(read_text(self.folder / "checkpoint.json"))
            same = saved["version"] == VERSION and saved["fingerprint"] == self._fingerprint
            if not same or saved["files"] != self._stamps(saved["iteration"]):
                return False
            self.iteration, self.records, self.memory = (
                saved["iteration"],
                saved["records"],
                saved["memory"],
            )
        except (ValueError, KeyError, TypeError, OSError):
            return False
        return True

    def restart(self, iteration: int) -> None:
        """Remove what an earlier run left from `iteration` on. Past 0, that iteration's inputs stay."""
        (self.folder / "checkpoint.json").unlink(missing_ok=True)
        self.iteration = iteration
        self.records = (
            [r for r in read_metrics(self.folder) if r["iteration"] < iteration]
            if iteration
            else []
        )
        for name in ("final.mdl", "final.fmpe", "metrics.jsonl"):
            (self.folder / name).unlink(missing_ok=True)
        for path in self.folder.iterdir():
            match = _NUMBERED.fullmatch(path.name)
            if match and (
                iteration == 0 or (int(match[1]) - 1 if match[1] else int(match[2])) >= iteration
            ):
                path.unlink()

    def save(self, iteration: int, system: System, previous: System | None = None) -> None:
        """A part that the previous iteration shares becomes a link, as in Kaldi."""
        old = (previous.model, previous.transform) if previous else (None, None)
        for suffix, part, before in zip(
            ("mdl", "fmpe"), (system.model, system.transform), old, strict=True
        ):
            path = self.folder / f"{iteration}.{suffix}"
            if part is not None and part is before:
                earlier = self.folder / f"{iteration - 1}.{suffix}"
                link(path, os.readlink(earlier) if earlier.is_symlink() else earlier.name)
            elif part is not None:
                part.write(path)
        self.iteration = iteration

    def commit(self) -> None:
        """From here on, a new run resumes after what has been saved."""
        lines = (json.dumps({"version": VERSION, **record}) + "\n" for record in self.records)
        write_text(self.folder / "metrics.jsonl", "".join(lines))
        state = {"version": VERSION, "fingerprint": self._fingerprint, "iteration": self.iteration}
        state |= {
            "files": self._stamps(self.iteration),
            "memory": self.memory,
            "records": self.records,
        }
        write_text(self.folder / "checkpoint.json", json.dumps(state) + "\n")

    def finish(self, iteration: int) -> None:
        for suffix in ("fmpe", "mdl"):  # Never a final model without its transform.
            if (self.folder / f"{iteration}.{suffix}").exists():
                link(self.folder / f"final.{suffix}", f"{iteration}.{suffix}")

    def _stamps(self, last: int) -> dict[str, list[int]]:
        names = [f"{i}.{suffix}" for i in range(last + 1) for suffix in ("mdl", "fmpe")]
        found = {
            name: (self.folder / name).stat() for name in names if (self.folder / name).exists()
        }
        return {name: [status.st_size, status.st_mtime_ns] for name, status in found.items()}


def read_metrics(folder: Path) -> list[dict[str, Any]]:
    path = folder / "metrics.jsonl"
    try:
        records = (
            [json.loads(line) for line in read_text(path).splitlines()] if path.exists() else []
        )
        if any(record["version"] > VERSION or record["iteration"] < 0 for record in records):
            raise KaldiError(f"{path}: a newer kaldiext wrote it")
    except (json.JSONDecodeError, KeyError, TypeError) as error:
        raise KaldiError(f"{path}: not a metrics file ({error})") from None
    return records
