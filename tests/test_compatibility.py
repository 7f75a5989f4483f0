"""What earlier releases offered and stored. Never regenerate tests/stored: only add to it."""

import importlib
import inspect
import json
import lzma
import os
import pickle
import re
import shutil
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
import speech
from support import cli

import kaldiext
from kaldiext.cli.main import main
from kaldiext.training.checkpoints import read_metrics

STORED = Path(__file__).parent / "stored"
SECOND = STORED / "1566819"  # The release at that commit wrote all of it.


def lines_of(name):
    """Return the lines of every release's file of that name."""
    return [line for path in sorted(STORED.rglob(name)) for line in path.read_text().splitlines()]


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


def test_the_classes_that_pickled_features_name_are_found():
    module = importlib.import_module("kaldiext.transforms.frontend")
    assert module._CmvnOptions().norm_means and module._SpliceOptions().left_context == 4
    assert module._DeltaOptions().delta_order == 2


def test_the_public_surface_only_grows(capsys):
    def output_of(*words):
        main(list(words))
        return capsys.readouterr().out

    now = surface(output_of)
    for name, *members in map(str.split, lines_of("surface.txt")):
        assert set(members) <= set(now[name]), name


@pytest.mark.parametrize("path", sorted(STORED.glob("v*/*.*[pdn][el]")), ids=lambda path: path.name)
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


@pytest.mark.parametrize("line", lines_of("imports.txt"), ids=lambda line: line.split()[0])
def test_every_import_of_the_released_stubs_works(line):
    module, *names = line.split()
    if module == "kaldiext.torch":
        pytest.importorskip("torch", reason="needs the torch extra")
    for name in names:
        found = attrgetter(name)(importlib.import_module(module))
        if name in kaldiext.__all__ and module != "kaldiext._core":
            assert found is getattr(kaldiext, name)


def test_the_report_function_outlasts_the_folder_of_its_name():
    importlib.import_module("kaldiext.report.page")
    assert inspect.isfunction(kaldiext.report)


def test_pickles_of_released_objects_open():
    x, objects = (
        kaldiext.read_object(STORED / "input.txt"),
        pickle.loads((STORED / "v1/objects.pickle").read_bytes()),
    )
    wanted = kaldiext.AcousticModel.read(STORED / "v1/interrupted/ali/final.mdl").gmm
    np.testing.assert_array_equal(objects.pop("diagonal").gmm.means, wanted.means)
    for name, value in objects.items():
        found = value.apply(x) if name.endswith(".fmpe") else value.gmm.loglikes(x)
        wanted = kaldiext.read_object((STORED / "v1" / name).with_suffix(".txt"))
        np.testing.assert_allclose(found, wanted, atol=1e-4)


def test_a_released_run_that_was_interrupted_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "v1/interrupted", tmp_path / "run", symlinks=True))
    for name, (_, time) in json.loads(Path("out/checkpoint.json").read_text())["files"].items():
        os.utime(f"out/{name}", ns=(time, time))  # Git does not keep these.
    options = kaldiext.TrainFmpeOptions(
        schedule="fmff", held_out=0, ubm_size=4, target_improvement=0.01, context_reach=8
    )
    kaldiext.train_fmpe("data", "lang", "ali", "auto", "lats", "out", options)
    output = Path("out/log/train_fmpe.log").read_text()
    assert "Resuming: 2 iterations" in output and "Iteration 1" not in output
    objectives = [record["objective"] for record in read_metrics(Path("out"))]
    np.testing.assert_allclose(objectives, np.loadtxt("objectives.txt"), atol=1e-5)
    ours, theirs = (kaldiext.read_transform(name) for name in ("out/final.fmpe", "whole.fmpe"))
    np.testing.assert_allclose(ours.projection, theirs.projection, atol=1e-4)


def test_a_released_model_transcribes_and_aligns():
    (words, wave, times), recognizer = speech.spoken(8), kaldiext.Recognizer(SECOND / "model")
    speech.assert_near(recognizer.transcribe(wave).words, words, times)
    speech.assert_near(recognizer.align(wave, words).words, words, times)


def test_pickles_of_the_second_release_work(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "v1/interrupted", tmp_path / "run"))
    shutil.copytree(STORED / "v1/model", "model")  # They name these folders.
    objects = pickle.loads(lzma.decompress((SECOND / "objects.pickle.xz").read_bytes()))
    x, wanted = objects["x"], objects["hypothesis"]
    found = objects["decoder"].decode(x)
    assert (found.words, found.times) == (wanted.words, wanted.times)
    assert objects["aligner"].align(x, wanted.words).words == wanted.words
    first = next(iter(objects["features"].values()))
    np.testing.assert_allclose(first, objects["first features"], atol=1e-4)
    assert speech.as_heard(objects["transcript"].text) == speech.spoken(8)[0]
    whole, fmpe, decode, align = objects["options"]
    assert not whole.fmpe and whole.front_end == "mfcc" and fmpe.preset_name == "plain"
    assert decode.beam == 9 and not align.adapt


def test_train_records_its_tasks_under_the_released_keys(folders, short_recipe):
    speech.write_folders("train", each=4)
    kaldiext.train("train", "lexicon.txt", "new", kaldiext.TrainOptions(test="corpus"))
    ours, theirs = (
        json.loads((f / "progress.json").read_text()) for f in (Path("new.work"), SECOND)
    )
    assert ours["version"] == theirs["version"] and [*ours["done"]] == [*theirs["done"]]
