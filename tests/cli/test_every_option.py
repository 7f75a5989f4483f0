"""Every option of every command changes something, or says that it does not."""

import dataclasses
import re
import shlex
import shutil
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import soundfile
import speech
from option_trials import (
    ALI,
    ARGUMENTS,
    COMPATIBILITY,
    DAMAGED,
    DECODED,
    LINES,
    PLAIN,
    TRIALS,
    VALID,
)
from support import (
    DEMO,
    LATS,
    TEST,
    TRAIN,
    UBM,
    cli,
    fmpe,
    keep_utterances,
    read_jobs,
    read_text_table,
    wer,
    with_model,
    write_features,
    write_genders,
    write_jobs,
)
from toy_graphs import fst

import kaldiext
from kaldiext import Arc
from kaldiext.cli.commands import COMMANDS
from kaldiext.cli.interface import Interface
from kaldiext.cli.main import main
from kaldiext.corpus import cache
from kaldiext.io.textgrid import Interval, Tier, format_textgrid
from kaldiext.lm import counting
from kaldiext.runtime import memory, parallel


def copy_data(name, speakers, count):
    shutil.copytree("data/train", name)
    keys = read_text_table(f"{name}/text")
    keep_utterances(name, {k for k in keys if k[4] in speakers and int(k[-3:]) < count})


def search_inputs():
    """A graph, alignments of the test data, and copies with segments and cut transcripts."""
    arcs = [(n, 1 - n, word, word, 3 + n * word / 9) for n in (0, 1) for word in range(1, 28)]
    fst(arcs, {0: 0, 1: 0}).write("data/lang_test/G.fst", False)  # Over --min-active's 200 states.
    kaldiext.mkgraph("data/lang_test", "ml", "graph")
    kaldiext.train_lm("data/train", "lm.arpa")
    kaldiext.format_lm("data/lang", "lm.arpa", "/dev/null", "data/big")
    kaldiext.build_const_arpa_lm("lm.arpa", "data/big", "data/big")
    kaldiext.train_class_lm("data/train", "classes")
    kaldiext.align_si("data/test", "data/lang", "ml", "ali", kaldiext.AlignSiOptions(nj=1))
    text = read_text_table("data/test/text")
    for name in ("data/timed", "data/short"):
        shutil.copytree("data/test", name, ignore=shutil.ignore_patterns("data"))
    Path("data/timed/segments").write_text("".join(f"{key} tape 1 9\n" for key in text))
    Path("data/timed/text").write_text(
        "".join(f"{k} {' '.join(text[k])}\n" for k in list(text)[1:])
    )
    Path("data/short/text").write_text("".join(f"{k} {' '.join(text[k][:-1])}\n" for k in text))


@pytest.fixture(scope="module")
def stage_inputs(small_original, tmp_path_factory):
    """A few minutes of speech, with one unusable utterance in the training and the test data."""
    folder = shutil.copytree(small_original, tmp_path_factory.mktemp("options") / "stages")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        copy_data("data/valid", "1", 24)
        copy_data("data/other", "2", 24)
        copy_data("data/more", "012345", 16)
        keep_utterances(
            "data/train", {k for k in read_text_table("data/train/text") if k[-3:] < "005"}
        )
        # A small model, of few dimensions, keeps every run short.
        more = "--num-iters=1", "data/more", "data/lang"
        cli("train_hlda", "--input=same", "--dim=14", *more, TRAIN[2], "narrow")
        cli("train_mixtures", "--num-gauss=140", *more, "narrow", "coarse")
        for name, file in product(("exp/tri2", "exp/tri2_ali"), ("final.mdl", "final.mat")):
            shutil.copy(f"coarse/{file}", name)
        cli("train_diag_ubm", "16", *more, TRAIN[2], UBM)
        keep_utterances(
            "data/test", {k for k in read_text_table("data/test/text") if k < "spk30-020"}
        )
        write_genders("data/train")
        lattices, alignments = (
            read_jobs(LATS, "lat", "lattice"),
            read_jobs(TRAIN[2], "ali", "alignment"),
        )
        write_jobs(
            "other_lats", "lat", "lattice", {k: v for k, v in lattices.items() if k[-1] != "1"}
        )
        write_jobs(
            "other_ali", "ali", "alignment", {k: v for k, v in alignments.items() if k[-1] != "1"}
        )
        fmpe("fmpe", schedule="f", held_out=0)
        wer(with_model("ml"), "adapted", adapt="fmllr")
        kaldiext.train_mmi(*TRAIN, LATS, "mmi", kaldiext.TrainMmiOptions(num_iters=1))
        search_inputs()
        for data, key in (("data/train", "spk00-000"), ("data/test", "spk30-000")):
            lines = Path(data, "feats.scp").read_text().splitlines(keepends=True)
            Path(data, "feats.scp").write_text("".join(line for line in lines if key not in line))
        for decode in (TEST[2], "ml/adapted"):
            table = read_jobs(decode, "lat", "lattice") | {"spk30-000": kaldiext.Lattice([])}
            write_jobs(
                decode, "lat", "lattice", {k: v for k, v in table.items() if k < "spk30-020"}, 1
            )
    return folder


@pytest.fixture(scope="module")
def audio_inputs(trained_original, tmp_path_factory):
    """For the stages from audio to SAT. One utterance of data/few and data/audio is unusable."""
    folder = shutil.copytree(trained_original, tmp_path_factory.mktemp("options") / "audio")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for name, count in (("few", 4), ("audio", 1), ("odd", 2)):
            options = kaldiext.SubsetDataDirOptions(per_spk=True)
            kaldiext.subset_data_dir("data/train", count, f"data/{name}", options)
        kaldiext.subset_data_dir("data/train", 2, "data/sides")
        kaldiext.format_lm("data/lang", "lm.arpa", "data/local/dict/lexicon.txt", "data/lang")
        kaldiext.mkgraph("data/lang", "exp/tri2", "graph")
        kaldiext.train_lm("data/train", "words.arpa")
        kaldiext.decode("graph", "data/few", "exp/tri2/decode", kaldiext.DecodeOptions(nj=1))
        lattices = read_jobs("exp/tri2/decode", "lat", "lattice")
        ids = lattices["train0-00"].best_path(0.1).transition_ids  # It wins at a high LM weight.
        arcs = [Arc(0, 1, 2, 1, 0, [1]), Arc(0, 1, 2, 0, 9999, ids), Arc(1, None)]
        wrong = kaldiext.Lattice(arcs)
        write_jobs("exp/tri2/decode", "lat", "lattice", lattices | {"train0-00": wrong}, 1)
        for name, (file, *change) in DAMAGED.items():
            path = Path(shutil.copytree("data/test", f"data/{name}"), file)
            path.write_text(path.read_text().replace(*change)) if change else path.unlink()
        for name in ("feats.scp", "cmvn.scp", "utt2num_frames", "conf/mfcc.conf"):
            Path("data/audio", name).unlink()
        for path, old, new in (
            ("data/audio/wav.scp", "audio/train0-00", "absent"),
            ("data/few/text", "train0-00", "other"),
            ("data/odd/text", "train0-00", "other"),
        ):
            Path(path).write_text(Path(path).read_text().replace(old, new))
        text = Path(shutil.copytree("data/few", "data/garbled"), "text")
        rows = enumerate(map(str.split, text.read_text().splitlines()))
        rows = ([*row, "MESH", "MOSS"] if i % 2 else row[:3] for i, row in rows)
        text.write_text("".join(" ".join(row) + "\n" for row in rows))
        sides, phones = ("train0-00", "train1-00"), read_text_table("data/lang/phones.txt")
        write_features("data/sides", {key: np.eye(9)[:, i:][:, :3] for i, key in enumerate(sides)})
        for name, text in {
            "data/sides/utt2spk": "".join(f"{key} {key}\n" for key in sides),
            "data/sides/reco2file_and_channel": "".join(f"{key} call A\n" for key in sides),
            "data/odd/extra": "train1-00 a\ntrain1 b\nzz c\n",
            "other.conf": "--dither=0\n",
            "unknown.txt": "0 1 a_S a_S\n1\n",
            "phones.txt": "".join(f"{name} {2 * int(n)}\n" for name, (n,) in phones.items()),
            "symbols": "#other\n",
            "counts": "3 SAME s e m\n",
            "map": "".join(f"{n} {min(n, 29)}\n" for n in range(1, 34)),
        }.items():
            Path(name).write_text(text)
    return folder


@pytest.fixture
def whole_inputs(request, folders, short_recipe):
    """For the three commands. One recording is unusable, and one has a TextGrid."""
    Path("corpus/s0/u0-0.wav").write_text("no audio")
    tiers = [Tier(name, [Interval(0, 1, "see so")]) for name in "ab"]
    Path("corpus/s0/u0-1.TextGrid").write_text(format_textgrid(tiers, 1))
    # Speech that the model cannot know leaves the search many choices.
    soundfile.write("corpus/s0/other.wav", *soundfile.read(DEMO / "audio/talk.ogg", 160_000))
    Path("lm.arpa").write_text(speech.arpa())
    Path("other.conf").write_text("--dither=99\n--use-energy=false\n")
    shutil.copytree("model/lang", "other")
    Path("other/words.txt").write_text(Path("other/words.txt").read_text().replace("SEE", "SI"))
    shutil.copytree("model/lang", "model/graph")
    Path("model/model.json").unlink()  # It is then an experiment, which takes every option.
    return shutil.copytree(
        folders, request.getfixturevalue("tmp_path_factory").mktemp("whole") / "x"
    )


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
def test_every_option(name, request, one_thread, tmp_path, monkeypatch, capfd):
    if name in ("train", "train_nn_fmmi", "train_tdnn"):
        pytest.importorskip("torch", reason="needs the torch extra")
    command, resources = COMMANDS[name], []
    from_audio = command.module.split(".")[1] in ("data", "lang", "features", "lm", "ml")
    kind = "audio" if from_audio else "stage" if command.is_stage else "tool"
    kind = "whole" if ".whole." in command.module else kind
    inputs = request.getfixturevalue(f"{kind}_inputs")
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "inputs", symlinks=True))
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

    def observe(line, *more):
        """The status, the output less its times, the threads and caches, and the files written."""
        before, outer = state_of(Path()), set(Path().iterdir())
        capfd.readouterr()
        resources.clear()
        status, (out, err) = main([name, *shlex.split(line), *more]), capfd.readouterr()
        written = [path for path, time in state_of(Path()).items() if before.get(path) != time]
        kept = [p for p in written if "log" not in p.parts and not p.suffix.startswith(".json")]
        files = {path: re.sub(rb"\.work/\w+", b"", path.read_bytes()) for path in kept}
        for path in written:
            path.unlink()
            if path in before:
                shutil.copy2(inputs / path, path)  # With its old time, so the next write shows.
        for folder in set(Path().iterdir()) - outer if kind == "whole" else ():
            shutil.rmtree(folder)
        shown = [text for text in err.splitlines() if "warning" not in text]
        return (
            status,
            re.sub(r"\(\S+ s\)|(about|in) \d+ (s|min)", "", out),
            shown,
            list(resources),
            files,
        ), err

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
