"""Small inputs on which every command can run, with the lines of option_trials.py."""

import shutil
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import soundfile
import speech
from option_trials import (
    DAMAGED,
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
from kaldiext.io.textgrid import Interval, Tier, format_textgrid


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
    Path("data/timed/segments").write_text("".join(f"{key} recording 1 9\n" for key in text))
    Path("data/timed/text").write_text(
        "".join(f"{k} {' '.join(text[k])}\n" for k in list(text)[1:])
    )
    Path("data/short/text").write_text("".join(f"{k} {' '.join(text[k][:-1])}\n" for k in text))


@pytest.fixture(scope="session")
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


@pytest.fixture(scope="session")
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
            "words": "mash so 6\n",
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
    tiers = [Tier(name, [Interval(n / 4, 1, "see so")]) for n, name in enumerate("ab")]
    Path("corpus/s0/u0-1.TextGrid").write_text(format_textgrid(tiers, 1))
    # Speech that the model cannot know leaves the search many choices.
    soundfile.write("corpus/s0/other.wav", *soundfile.read(DEMO / "audio/talk.ogg", 160_000))
    Path("lm.arpa").write_text(speech.arpa())
    Path("other.arpa").write_text(speech.arpa().replace("MOSS", "Moss"))
    Path("more.txt").write_text("so s a\nsee s e\n")
    Path("odd.txt").write_text("so seesh mosh 6 meh ass 6 6 6\n")
    Path("corpus/s0/u0-3.txt").write_text(Path("corpus/s0/u0-3.txt").read_text() + "mash 6\n")
    Path("other.conf").write_text("--dither=99\n--use-energy=false\n")
    shutil.copytree("model/lang", "other")
    Path("other/words.txt").write_text(Path("other/words.txt").read_text().replace("SEE", "SI"))
    shutil.copytree("model/lang", "model/graph")
    Path("model/model.json").unlink()  # It is then an experiment, which takes every option.
    return shutil.copytree(
        folders, request.getfixturevalue("tmp_path_factory").mktemp("whole") / "x"
    )


@pytest.fixture
def inputs(name, request, tmp_path, monkeypatch):
    """Work in a copy of the inputs for the command `name`. Returns the original."""
    if name in ("train", "train_nn_fmmi", "train_tdnn"):
        pytest.importorskip("torch", reason="needs the torch extra")
    command = COMMANDS[name]
    from_audio = command.module.split(".")[1] in ("data", "lang", "features", "lm", "ml")
    kind = "audio" if from_audio else "stage" if command.is_stage else "tool"
    original = request.getfixturevalue(
        "whole_inputs" if ".whole." in command.module else f"{kind}_inputs"
    )
    monkeypatch.chdir(shutil.copytree(original, tmp_path / "inputs", symlinks=True))
    return original
