"""Every option of every command changes something, or says that it does not."""

import dataclasses
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from option_trials import (
    ALI,
    ARGUMENTS,
    COMPATIBILITY,
    DECODED,
    LINES,
    PLAIN,
    TRIALS,
    VALID,
)
from support import (
    LATS,
    UBM,
)

import kaldiext
from kaldiext.cli.commands import COMMANDS
from kaldiext.cli.interface import Interface
from kaldiext.cli.main import main
from kaldiext.corpus import cache
from kaldiext.lm import counting
from kaldiext.recognition import adapting
from kaldiext.runtime import memory, parallel
from kaldiext.runtime.written import RECORD

DATED = re.compile(r"\.backup/[0-9]")


def other_value(option):
    if option.kind is bool:
        return str(not option.default).lower()
    if option.choices:
        return next((each for each in option.choices if each != option.default), option.default)
    assert option.default and option.kind is not str, f"TRIALS needs a value for {option.flag}"
    return str(option.kind(option.default / 2))


def state_of(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option(name, inputs, one_thread, monkeypatch, capfd):
    command, resources = COMMANDS[name], []
    pool, make_cache = parallel.ThreadPoolExecutor, cache.Cache.__init__
    monkeypatch.setattr(
        parallel, "ThreadPoolExecutor", lambda n, *a: resources.append(n) or pool(n, *a)
    )
    monkeypatch.setattr(memory, "resident", lambda: 100 << 20)  # A cache's size follows from it.
    counter = counting.Counter.__init__
    monkeypatch.setattr(
        counting.Counter, "__init__", lambda s, *a: resources.append(a[1]) or counter(s, *a)
    )
    monkeypatch.setattr(
        cache.Cache, "__init__", lambda s, f, n: resources.append(n) or make_cache(s, f, n)
    )

    supervision = adapting._supervision  # A large speaker's features are not kept.
    monkeypatch.setattr(
        adapting, "_supervision", lambda b: resources.append(b.is_large) or supervision(b)
    )

    def observe(line, *more):
        """The status, the output less its times, the threads and caches, and the files written."""
        before, outer = state_of(Path()), set(Path().iterdir())
        capfd.readouterr()
        resources.clear()
        status, (out, err) = main([name, *shlex.split(line), *more]), capfd.readouterr()
        written = [path for path, time in state_of(Path()).items() if before.get(path) != time]
        timed = (p for p in written if p.suffix.startswith(".json") or p.name == RECORD)
        kept = {p for p in written if "log" not in p.parts and not DATED.search(str(p))}.difference(
            timed
        )
        files = {path: re.sub(rb"\.work/\w+", b"", path.read_bytes()) for path in kept}
        for path in written:
            path.unlink()
            if path in before:
                shutil.copy2(inputs / path, path)  # With its old time, so the next write shows.
        for folder in set(Path().iterdir()) - outer if ".whole." in command.module else ():
            shutil.rmtree(folder)
        shown = [text for text in err.splitlines() if "warning" not in text]
        return (
            status,
            re.sub(r"\(\S+ s\)|(about|in) \d+ (s|min)", "", out),
            shown,
            list(resources),
            files,
        ), err

    if ".whole." in command.module:  # --channels needs a recording that has two.
        wave, rate = soundfile.read(path := "corpus/s0/u0-2.wav")
        soundfile.write(path, np.column_stack([0 * wave, wave]), rate)
    baselines, idle = {}, []
    for option in Interface(command)._options:
        trial = TRIALS.get(f"{name} {option.name}", TRIALS.get(option.name))
        *context, value = shlex.split(trial) if trial else [other_value(option)]
        line = LINES.get(name, command.example)
        if context and context[0] in ARGUMENTS:
            line = line.replace(*ARGUMENTS[context.pop(0)])
        line += " " + shlex.join(context)
        found, messages = observe(line, f"{option.flag}={value}")
        warned = re.search(f"{option.flag} has no effect: \\w", messages)
        assert bool(warned) == (option.name in COMPATIBILITY.get(name, "").split()), option.flag
        if name == "train_dsat" and option.name.startswith(("held_out", "valid_")):
            assert "train_dsat has no held-out control" in messages
            continue
        assert "Usage" not in messages
        if line not in baselines:
            baselines[line] = observe(line)[0]
            assert len(baselines) > 1 or observe(line)[0] == baselines[line], "runs must repeat"
        if (found == baselines[line]) != bool(warned):
            idle.append(option.flag)
    assert not idle
    assert not baselines or any(status == 0 for status, *_ in baselines.values())


@pytest.mark.parametrize(
    ("line", "flags"),
    [
        (f"train_disc_map --criterion ml {ALI} {LATS} out", f"--held-out 0.1 --tau 9 {VALID}"),
        (
            f"train_disc_map --num-iters 0 --criterion mmi {ALI} {LATS} out",
            "--update-flags m --accuracy word",
        ),
        (
            f"train_spam --basis-size 2 --num-iters 1 {ALI} out",
            "--variance-floor 9 --mpe-iters 2 --held-out 0.1",
        ),
        (
            f"train_dsat --criterion ml --ml-iters 0 {ALI} {LATS} out",
            "--h 0.2 --num-iters 2 --boost 1",
        ),
        (
            f"train_fmpe {PLAIN} m {ALI} {UBM} {LATS} out",
            "--learning-rate 1 --ubm-size 8 --seed 2",
        ),
        (
            f"train_fmpe {PLAIN} f --update paper --boost 0 {ALI} {UBM} {LATS} out",
            "--tau 1 --l2-weight 1 --count-type effective --boost-by phone",
        ),
        (f"train_mpe --num-iters 0 {VALID} {ALI} {LATS} out", "--held-out 0.1 --cancel true"),
        (f"train_mmi_fmmi --schedule fmmi {ALI} {UBM} {LATS} out", "--tau 1 --indirect true"),
        (f"train_hlda --input same --num-iters 1 {ALI} out", "--context 1 --delta-order 1"),
        (f"train_mixtures --rule fixed --num-gauss 9 {ALI} out", "--power 0.1 --penalty 2"),
        (
            f"rescore {DECODED} ml/out",
            "--ngselect 3 --adapt-iters 1 --full-variance false --frame-shift 1",
        ),
    ],
    ids=lambda value: value.split()[0],
)
def test_an_option_that_other_options_disable_warns(
    stage_inputs, tmp_path, monkeypatch, capfd, line, flags
):
    monkeypatch.chdir(shutil.copytree(stage_inputs, tmp_path / "inputs", symlinks=True))
    assert main(shlex.split(f"{line} {flags}")) == 0
    assert set(re.findall(r"(--\S+) has no effect", capfd.readouterr().err)) == set(
        flags.split()[::2]
    )


def test_python_programs_get_the_warning_and_copies_of_options_do_not(caplog):
    options = kaldiext.TrainDiscMapOptions(criterion="ml")
    assert dataclasses.replace(options, num_iters=2).num_iters == 2 and not caplog.text
    dataclasses.replace(options, held_out=0.1)
    assert caplog.messages == ["--held-out has no effect: the criterion is ML"]
