"""What earlier releases offered and stored. Never regenerate tests/stored: only add to it."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest
from support import cli

import kaldiext
from kaldiext.cli.main import main
from kaldiext.training.checkpoints import read_metrics

STORED = Path(__file__).parent / "stored"


def surface(output_of):
    """Commands with their flags, and the API's names with their parameters and members."""
    found = {}
    for command in re.findall(r"^  ([a-z][\w-]+)  ", output_of("--help"), re.M):
        found[f"kaldiext:{command}"] = re.findall(
            r"^  (--[\w-]+)", output_of(command, "--help"), re.M
        )
    for name in kaldiext.__all__:
        value = getattr(kaldiext, name)
        if name.endswith("Options") or inspect.isfunction(value):
            found[name] = list(inspect.signature(value).parameters)
        elif inspect.isclass(value) and not issubclass(value, Exception):
            members = [*dir(value), *getattr(value, "__dataclass_fields__", ())]
            found[name] = sorted({member for member in members if member[0] != "_"})
        else:
            found[name] = []
    return found


def test_the_public_surface_only_grows(capsys):
    def output_of(*words):
        main(list(words))
        return capsys.readouterr().out

    now = surface(output_of)
    for name, *members in map(str.split, (STORED / "surface.txt").read_text().splitlines()):
        assert set(members) <= set(now[name]), name


@pytest.mark.parametrize("path", sorted(STORED.glob("v*/*.*[el]")), ids=lambda path: path.name)
def test_stored_files_give_what_they_gave(path):
    x = kaldiext.read_object(STORED / "input.txt")
    if path.suffix == ".jsonl":
        assert [record["kind"] for record in read_metrics(path.parent)] == ["features", "model"]
        return
    if path.suffix == ".fmpe":
        found = kaldiext.read_transform(path).apply(x)
    else:
        found = kaldiext.AcousticModel.read(path).gmm.loglikes(x)
    np.testing.assert_allclose(found, kaldiext.read_object(path.with_suffix(".txt")), atol=1e-4)


def test_a_newer_or_damaged_file_is_refused(tmp_path):
    data = (STORED / "v1/spam.mdl").read_bytes()
    for changed, message in (
        (data.replace(b'"version": 1', b'"version": 99'), "upgrade kaldiext"),
        (data[:-1], "truncated or damaged"),
    ):
        (tmp_path / "m").write_bytes(changed)
        assert message in cli("gmm-copy", tmp_path / "m", tmp_path / "n", check=False).stderr
