"""A folder that is used twice ends as a fresh one would, and a restart obeys its options."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import (
    LATS,
    LOOP,
    TEST,
    TRAIN,
    UBM,
    cli,
    fmpe,
    refused,
    script,
    thin,
    wer,
    with_model,
    write_genders,
)

import kaldiext
from kaldiext.cli.main import main

pytestmark = [pytest.mark.usefixtures("one_thread"), pytest.mark.thin]

MODEL_STAGES = {
    "genders": ["train_disc_map", "--per-gender=true", "--criterion=ml", *TRAIN, LATS],
    "sat": ["train_dsat", "--criterion=ml", "--ml-iters=1", *TRAIN, LATS],
    "fmpe": ["train_fmpe", "--schedule=fm", "--ngselect=3", *TRAIN, UBM, LATS],
    "smbr": ["train_smbr", "--num-iters=1", *TRAIN, LATS],
    "hlda": ["train_hlda", "--num-iters=1", "--input=same", *TRAIN],
    "selection": ["select_confident", *TEST, "data/selected"],
}


def contents(folder):
    """But for the backups, and the files that hold times or those files' checksums."""
    paths = (path for path in Path(folder).rglob("*") if not {"log", ".backup"} & set(path.parts))
    timed = ("metrics.jsonl", "checkpoint.json", ".kaldiext-written")
    return {
        str(path.relative_to(folder)): path.is_dir()
        or path.name in timed
        or path.read_bytes().replace(os.fsencode(folder), b"")
        for path in paths
    }


def test_each_stage_replaces_what_each_other_left(small):
    write_genders("data/train")
    for name, words in MODEL_STAGES.items():
        cli(*words, f"fresh-{name}")
    for before in MODEL_STAGES:
        for name in ("smbr", "hlda", "selection", "genders"):
            shutil.copytree(f"fresh-{before}", used := f"{before}-{name}", symlinks=True)
            Path(used, "online_cmvn").touch()
            Path(used, "notes").write_text("mine")
            assert main([*MODEL_STAGES[name], used]) == 0
            assert contents(used) == contents(f"fresh-{name}") | {"notes": b"mine"}, used
            assert not Path(used, ".backup").exists(), used


def test_old_gender_models_go_and_the_users_decodes_stay(small):
    write_genders("data/train", "data/test")
    cli(*MODEL_STAGES["genders"], "used")
    wer("used/gender_f")
    assert "also an input" in refused("train_spam", "--source-dir=used/gender_f", *TRAIN, "used")
    for folder in ("used", "fresh"):
        cli(*MODEL_STAGES["smbr"], folder)
    assert wer("used") == wer("fresh") and Path("used/gender_f/decode/lat.1.gz").exists()


@pytest.mark.parametrize("stage", ["rescore", "decode_fmmi", "score_combine"])
def test_a_new_decode_replaces_all_of_the_old(small, stage):
    thin(TEST[0], TEST[2], 3)
    kaldiext.mkgraph("data/lang_test", "exp/tri2", "graph")
    wer(with_model("ml"), "used", adapt="fmllr", cer=True, ctm=True, max_lmwt=40)
    for name in (
        "scoring_kaldi/best_wer",
        "scoring_kaldi/penalty_2.0/9.txt",
        "score_9/a.sys",
        "wer_9_2.0",
    ):
        Path("ml/used", name).parent.mkdir(parents=True, exist_ok=True)
        Path("ml/used", name).write_text("%WER 1.00\n")
    words = {
        "rescore": TEST,
        "decode_fmmi": ["--nj=1", "graph", TEST[0]],
        "score_combine": [*TEST, TEST[2]],
    }
    for folder in ("ml/used", "ml/fresh"):
        cli(stage, *words[stage], folder)
    assert contents("ml/used") == contents("ml/fresh")
    assert len(list(Path("ml/used/.backup").glob("*/score_9/a.sys"))) == 1


def test_scoring_alone_replaces_the_scores_and_keeps_the_lattices(small):
    wer(with_model("ml"), adapt="fmllr", cer=True)
    cli("decode_fmmi", "--stage=3", "data/lang", TEST[0], "ml/decode")
    assert not list(Path("ml/decode").glob("cer_*")) and Path("ml/decode/trans.1").exists()


def test_the_report_does_not_credit_a_new_model_with_an_old_decode(small):
    fmpe("out", schedule="m", held_out=0)
    wer("out", "early")
    fmpe("out", schedule="m", held_out=0, tau=10)
    wer("out", "late")
    page = kaldiext.report("out").read_text()
    assert "early (of a model that has since been replaced)" in page and ">late</td>" in page


def test_make_fmmi_feats_keeps_its_log_and_other_datas_features(small):
    fmpe("fmpe", schedule="f", held_out=0)
    cli("make_fmmi_feats", "--nj=3", "a", "data/test", "fmpe", "logs", "arks")
    first, log = dict(kaldiext.Table("scp:a/feats.scp")), Path("logs/make_fmmi_feats.log")
    before = log.read_text()
    cli(
        "make_fmmi_feats",
        "--nj=1",
        "--cmd",
        script("loop.pl", LOOP),
        "b",
        "data/train",
        "fmpe",
        "logs",
        "arks",
    )
    assert log.read_text().startswith(before + "kaldiext")
    np.testing.assert_equal(dict(kaldiext.Table("scp:a/feats.scp")), first)
    Path("data/test/text").unlink()
    cli("make_fmmi_feats", "--nj=2", "a", "data/test", "fmpe", "logs", "arks")
    assert not Path("a/text").exists() and not Path("arks/feats_fmmi.3.ark").exists()


def test_selected_data_keeps_nothing_of_the_folder_before(small):
    shutil.copytree("data/train", "data/selected")
    Path("data/selected/segments").write_text("spk00-000 recording 0 1\n")
    cli(*MODEL_STAGES["selection"], "ali")
    assert not Path("data/selected/segments").exists()


def test_a_finished_run_notices_other_silence_phones(small):
    cli(*MODEL_STAGES["sat"], "used")
    Path("data/lang/phones/silence.csl").write_text("1:2:3\n")
    for folder in ("used", "fresh"):
        cli(*MODEL_STAGES["sat"], folder)
    assert contents("used") == contents("fresh")


def test_a_restart_takes_a_new_learning_rate(small):
    def train(folder, rate, *more):
        cli(
            "train_mmi_fmmi",
            "--schedule",
            "fmmi fmmi",
            "--learning-rate",
            rate,
            *more,
            *TRAIN,
            UBM,
            LATS,
            folder,
        )
        return [kaldiext.read_transform(f"{folder}/{n}.fmpe").projection for n in (1, 2)]

    first, second = train("out", 1e-5)
    again, third = train("out", 3e-5, "--stage=1")
    assert np.array_equal(first, again)
    assert np.linalg.norm(third - first) == pytest.approx(
        3 * np.linalg.norm(second - first), rel=0.02
    )


def test_a_restart_takes_a_new_target(small):
    options = {"schedule": "ff", "held_out": 0, "perturb": 0, "l2_weight": 0}
    fmpe("out", target_improvement=1e-3, **options)
    result = fmpe("out", target_improvement=4e-3, stage=1, **options)
    assert [m["predicted"] for m in result.metrics] == pytest.approx([1e-3, 4e-3], rel=1e-3)


def test_a_restart_with_a_better_rate_is_not_held_to_the_old_failures(demo, tmp_path):
    ruined = fmpe(tmp_path, schedule="ff", learning_rate=50, l2_weight=0)
    assert [record["kept"] for record in ruined.metrics] == [False, False]
    last = fmpe(tmp_path, schedule="fff", stage=2).metrics[-1]
    assert (last["source"], last["learning_rate"], last["kept"]) == (0, 0.03, True)


def test_a_restart_with_other_held_out_speakers_measures_them_afresh(demo, tmp_path):
    first = fmpe(tmp_path / "a", schedule="m").metrics[0]
    second = fmpe(tmp_path / "a", schedule="mm", stage=1, held_out=0.2).metrics[1]
    alone = fmpe(
        tmp_path / "b",
        schedule="m",
        held_out=0.2,
        source_dir=str(with_iteration(tmp_path / "a", 1)),
    ).metrics[0]
    assert second["held_out_before"] == pytest.approx(alone["held_out_before"], abs=1e-6)
    assert abs(second["held_out_before"] - first["held_out"]) > 1e-3


def with_iteration(folder, iteration):
    copy = shutil.copytree(
        folder, f"{folder}.{iteration}", ignore=shutil.ignore_patterns("final.fmpe")
    )
    return Path(shutil.copy(folder / f"{iteration}.mdl", f"{copy}/final.mdl")).parent


def test_a_restart_takes_a_new_selection_and_a_new_basis(small):
    options = {"schedule": "ff", "held_out": 0, "features": "posterior"}
    fmpe("a", **options)
    fmpe("a", ngselect=5, stage=1, **options)
    assert b'"ngselect": 5' in Path("a/final.fmpe").read_bytes()
    for size, stage in (("3", 0), ("5", 1)):
        kaldiext.train_spam(*TRAIN, "b", kaldiext.TrainSpamOptions(basis_size=size, stage=stage))
    assert len(kaldiext.AcousticModel.read("b/final.mdl").gmm.basis) == 6


@pytest.mark.parametrize(
    "change",
    [
        "--contexts=seven",
        "--post-scale=2",
        "--features=posterior",
        "--context-reach=9",
        "--update=paper",
        "--ubm-size=20",
    ],
)
def test_a_restart_refuses_what_is_built_into_the_transform(small, change):
    words = "train_fmpe", "--schedule=ff", "--held-out=0", *TRAIN, "auto", LATS, "out"
    cli(*words)
    before = contents("out")
    assert f"{change.split('=')[0]} " in (message := refused(*words, "--stage=1", change))
    assert "out/1.fmpe" in message and "cannot change" in message and contents("out") == before


def test_a_restart_refuses_another_ubm_or_base_and_warns_of_an_option_left_out(small):
    fmpe("base", schedule="f", held_out=0)
    fmpe("out", schedule="ff", held_out=0, contexts="seven")
    kaldiext.train_diag_ubm(32, *TRAIN, "other")
    words = "train_fmpe", "--schedule=ff", "--held-out=0", "--stage=1", *TRAIN
    assert "another <ubm-dir>" in refused(*words, "other", LATS, "out")
    assert "not trained on top" in refused(*words, "--source-dir=base", UBM, LATS, "out")
    assert "--contexts seven, and keeps that" in cli(*words, UBM, LATS, "out").stderr
    os.replace("other/final.dubm", "other/1.dubm")
    assert "cannot change that to 16" in refused(
        "train_diag_ubm", "--stage=1", "16", *TRAIN, "other"
    )
