"""What runs is what was asked for, or else the user is told."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl
from speech import as_heard, spoken
from support import ROOT, cli, read_text_table, refused

import kaldiext
from kaldiext.search.decoding import Search

pytestmark = pytest.mark.usefixtures("one_thread")


@pytest.fixture
def recipe(trained_original, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(trained_original, tmp_path / "recipe", symlinks=True))


def test_a_scripts_whole_path_is_matched():
    for script in (
        "steps/online/decode.sh",
        "steps/nnet3/decode.sh",
        "local/train.sh",
        "sid/train_diag_ubm.sh",
    ):
        assert f"there is no command {script!r}" in refused(script, "--help")
    for script in (
        *(
            "./steps/decode.sh",
            "/opt/s5/steps//decode.sh",
            "./decode.sh",
            "utils/data/split_data.sh",
        ),
        *("steps/nnet/make_fmmi_feats.sh", "local/score_combine.sh", "src/featbin/copy-feats"),
    ):
        assert f"Usage: kaldiext {Path(script).stem} " in cli(script, "--help").stdout


def test_each_genders_model_is_used(recipe):
    """The model for m is the folder's own, and the one for f is ruined."""
    kaldiext.format_lm("data/lang", "lm.arpa", "/dev/null", "data/lang")
    kaldiext.mkgraph("data/lang", "exp/tri2", "exp/tri2/graph")
    good, folder = (
        kaldiext.AcousticModel.read("exp/tri2/final.mdl"),
        shutil.copytree("exp/tri2", Path("exp/map")),
    )
    for gender in "fm":
        shutil.copytree("exp/tri2", folder / f"gender_{gender}")
    ruined = kaldiext.AcousticModel(good.transitions, good.gmm.with_means(good.gmm.means[::-1] + 1))
    ruined.write(folder / "gender_f/final.mdl")
    words, wave, _ = spoken(6)
    for name in ("transcribe", "align"):
        found, wanted = (
            getattr(kaldiext.Recognizer(each), name)(wave, *[words] * (name == "align"))
            for each in (folder, "exp/tri2")
        )
        assert found.text == wanted.text and (found.fit or 0) >= (wanted.fit or 0) - 1
    x = kaldiext.Features("data/test", "exp/tri2")["test0-00"]
    found, wanted, other = (
        kaldiext.Decoder("exp/tri2/graph", each, **more).decode(x).words
        for each, more in ((folder, {}), ("exp/tri2", {}), (folder, {"gender": "f"}))
    )
    assert found == wanted != other

    line = "--nj=1", "exp/tri2/graph", "data/test", folder / "decode"
    assert "has no spk2gender" in cli("decode_fmllr", *line).stderr
    assert "gender is not used" in cli("align_si", "data/test", "data/lang", folder, "a").stderr
    wers, fits = {}, {}
    for gender in "fm":
        Path("data/test/spk2gender").write_text(f"test0 {gender}\ntest1 {gender}\n")
        heard = as_heard(cli("transcribe", folder, "data/test").stdout)
        wers[gender] = [
            float(re.findall(r"%WER (\S+)", cli("decode_fmllr", *line).stdout)[-1]),
            kaldiext.count_errors(as_heard(Path("data/test/text").read_text()), heard).wer,
        ]
        cli("align", "--exact", folder, "data/test", gender)
        fits[gender] = np.median(np.loadtxt(f"{gender}/fit.tsv", skiprows=1, usecols=0))
    assert max(wers["m"]) < 15 and min(wers["f"]) > 40 and fits["f"] < fits["m"] - 3


def test_transcribe_tells_of_a_partial_lattice(folders, monkeypatch, caplog):
    run = Search.run
    monkeypatch.setattr(Search, "run", lambda *a: run(*a)._replace(reached_final=False))
    kaldiext.transcribe("model", "corpus/s0/u0-0.wav")
    assert re.search(r"u0-0.wav, from \S+ s: the search reached no final state", caplog.text)


def test_the_words_of_a_failed_test_utterance_are_errors(folders, short_recipe, caplog):
    shutil.copytree("corpus/s0", "test")
    Path("test/u0-0.wav").write_text("no audio")
    caplog.set_level("INFO")
    kaldiext.train("corpus", "lexicon.txt", "new", kaldiext.TrainOptions(fmpe=False, test="test"))
    rows = [line.rsplit(None, 4) for line in caplog.messages[-1].splitlines()[2:]]
    assert rows[-1][0] == "transcribe" and all(row[3] == "35" and int(row[2]) >= 5 for row in rows)


def test_the_outputs_suffix_is_not_belied(folders):
    line = "transcribe", "model", "corpus/s0/u0-0.wav", "--output"
    assert "cannot write .trs" in refused(*line, "x.trs") and not Path("x.trs").exists()
    cli(*line, "x.srt")
    assert " --> " in Path("x.srt").read_text()
    assert "written as ctm" in cli(*line, "x.srt", "--format=ctm").stderr


@pytest.mark.parametrize("name", ["utt2uniq", "utt2warp", "spk2warp"])
def test_fix_data_dir_keeps_what_kaldis_does(recipe, name):
    Path("data/test", name).write_text("test0 1.0\n" if name == "spk2warp" else "test0-00 1.0\n")
    done = cli("fix_data_dir", "data/test")
    assert len(read_text_table("data/test/utt2spk")) == 24 and "which stay" in done.stderr


def test_segments_with_no_end_or_with_a_channel(recipe):
    keys = list(read_text_table("data/test/utt2spk"))
    Path("data/test/segments").write_text("".join(f"{key} {key} 0 -1\n" for key in keys))
    assert "segments:1: 'test0-00': an end of -1" in refused("validate_data_dir", "data/test")
    Path("data/test/segments").write_text("".join(f"{key} {key} 10 19 1\n" for key in keys))
    assert "which Kaldi's scripts refuse" in cli("validate_data_dir", "data/test").stderr
    cli("align_si", "--nj=1", "data/test", "data/lang", "exp/tri2", "ali")
    cli("get_train_ctm", "data/test", "data/lang", "ali")
    kaldiext.format_lm("data/lang", "lm.arpa", "/dev/null", "data/lang")
    kaldiext.mkgraph("data/lang", "exp/tri2", "graph")
    cli("decode", "--nj=1", "--skip-scoring=true", "graph", "data/test", "exp/tri2/decode")
    cli("get_ctm", "--min-lmwt=9", "--max-lmwt=9", "data/test", "data/lang", "exp/tri2/decode")
    for path in ("ali/ctm", "exp/tri2/decode/score_9/test.ctm"):
        assert re.match(r"test0-00 2 10\.[12]", Path(path).read_text())


def test_a_probability_over_one_is_refused(recipe):
    Path("lm.arpa").write_text(Path("lm.arpa").read_text().replace("-1.3 AM AM", "2.5 AM AM"))
    message = refused("format_lm", "data/lang", "lm.arpa", "/dev/null", "out")
    assert re.search(r"lm.arpa: line \d+: expected a log-probability of at most 0", message)


def test_the_least_threadpoolctl_finds_numpys_blas():
    """NumPy 2 has libscipy_openblas, which threadpoolctl knows from 3.5."""
    wanted = re.search(r'"threadpoolctl>=(\d+)\.(\d+)"', (ROOT / "pyproject.toml").read_text())
    assert tuple(map(int, wanted.groups())) >= (3, 5)
    if "accelerate" not in str(np.show_config("dicts")):
        assert any(pool["user_api"] == "blas" for pool in threadpoolctl.threadpool_info())
