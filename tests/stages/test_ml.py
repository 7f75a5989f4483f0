"""From synthetic audio to a decoded system, with no Kaldi."""

import shutil
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import speech
from scipy.special import softmax
from support import LOOP, cli, read_jobs, read_text_table, same_gmm, script, write_jobs

import kaldiext
from kaldiext import KaldiError, _core
from kaldiext.training.steps.ml import MlStep

pytestmark = pytest.mark.usefixtures("one_thread")

TRAIN = ("data/train", "data/lang")
QUICK = {"num_iters": 6, "max_iter_inc": 3, "realign_iters": "3"}
STAGES = {
    "train_deltas": {},
    "train_lda_mllt": {"dim": 12, "mllt_iters": "2 4", "splice_opts": "--left-context=1"},
    "train_sat": {"fmllr_iters": "2 4"},
}


@pytest.fixture
def trained(trained_original, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(trained_original, tmp_path / "trained", symlinks=True))


def train(stage, /, folder, source="exp/tri2", lang="data/lang", **changes):
    options = getattr(kaldiext, stage.title().replace("_", "") + "Options")
    if stage == "train_mono":
        return kaldiext.train_mono(
            "data/train", lang, folder, options(**QUICK | {"nj": 2} | changes)
        )
    options = options(**QUICK | STAGES[stage] | changes)
    return getattr(kaldiext, stage)(40, 90, "data/train", lang, source, folder, options)


def test_the_whole_chain(trained):
    def wer(stage, system, *options):
        line = cli(stage, "--nj", "2", *options, "exp/tri3/graph", "data/test", f"{system}/decode")
        return float(line.stdout.split("%WER ")[-1].split()[0])

    train("train_sat", "exp/tri3")
    for line in (
        "align_fmllr --nj 2 data/train data/lang exp/tri3 ali",
        "make_denlats --nj 2 --transform-dir ali data/train data/lang ali lats",
        "train_fmpe --schedule fm --held-out 0 data/train data/lang ali auto lats fmpe",
        "format_lm data/lang lm.arpa data/local/dict/lexicon.txt data/lang_test",
        "mkgraph data/lang_test exp/tri3 exp/tri3/graph",
        "report exp/tri3",
    ):
        cli(*line.split())
    assert wer("decode_fmllr", "exp/tri3") < 10
    assert wer("decode", "fmpe", "--transform-dir", "exp/tri3/decode") < 10


def test_the_alignment_model_has_the_adapted_posteriors_on_plain_features(trained):
    train("train_sat", "sat")
    table = read_jobs("sat", "ali", "alignment")
    plain, adapted = (kaldiext.Features("data/train", "sat", *own) for own in ((), ["sat"]))
    ids, x, y = (np.concatenate([each[key] for key in table]) for each in (table, plain, adapted))
    model, other = (kaldiext.AcousticModel.read(f"sat/final.{end}") for end in ("mdl", "alimdl"))
    gmm, pdfs = model.gmm, model.transitions.pdfs[ids]
    assert np.array_equal(kaldiext.read_object("sat/final.occs", "vector"), np.bincount(pdfs))
    assert abs(x - y).mean() > 0.05
    scores = gmm.gconsts + y @ (gmm.means / gmm.variances).T - y**2 @ (0.5 / gmm.variances).T
    owners = np.repeat(np.arange(gmm.num_pdfs), np.diff(gmm.offsets))
    shares = softmax(np.where(owners == pdfs[:, None], scores, -np.inf), axis=1)
    enough, means = shares.sum(axis=0) > 11, shares.T @ x / shares.sum(axis=0)[:, None]
    np.testing.assert_allclose(other.gmm.means[enough], means[enough], atol=1e-3)


@pytest.mark.parametrize("stage", STAGES)
def test_with_fixed_alignments_the_likelihood_does_not_fall(trained, stage):
    """MLLT and fMLLR leave silence out, so only fMLLR is told to count it."""
    more = {"train_sat": {"silence_weight": 1}, "train_lda_mllt": {"mllt_iters": ""}}
    result = train(stage, "out", realign_iters="", num_iters=9, **more.get(stage, {}))
    assert all(later > earlier - 1e-3 for earlier, later in pairwise(result.objectives))
    assert 80 <= result.metrics[-1]["gaussians"] <= 100


def test_lda_whitens_within_the_classes_and_mllt_gains(trained):
    with_mllt, without = (
        train("train_lda_mllt", f"m{i}", mllt_iters=i, randprune=0) for i in ("2", "")
    )
    assert with_mllt.objectives[-1] > without.objectives[-1] + 0.1
    features, model = (
        kaldiext.Features("data/train", "m"),
        kaldiext.AcousticModel.read("exp/tri2/final.mdl"),
    )
    table = read_jobs("exp/tri2", "ali", "alignment")
    ids, y = (np.concatenate([each[key] for key in table]) for each in (table, features))
    speech_frames = model.transitions.phones[ids] > 5
    pdfs, y = model.transitions.pdfs[ids][speech_frames], y[speech_frames]
    means = np.array(
        [y[pdfs == pdf].mean(axis=0) if pdf in pdfs else y[0] for pdf in range(pdfs.max() + 1)]
    )
    np.testing.assert_allclose(np.cov((y - means[pdfs]).T, bias=True), np.eye(12), atol=2e-3)
    between = np.cov(means[pdfs].T, bias=True)
    np.testing.assert_allclose(between, np.diag(np.sort(np.diag(between))[::-1]), atol=5e-3)


def contents(folder):
    names = ("final.*", "ali.*", "trans.*", "tree")
    return {path.name: path.read_bytes() for name in names for path in Path(folder).glob(name)}


@pytest.mark.parametrize(
    ("stage", "stop"), [("train_mono", 2), *zip(STAGES, (2, 5, 5), strict=True)]
)
def test_an_interrupted_run_resumes_to_the_same_files(trained, monkeypatch, caplog, stage, stop):
    train(stage, "whole")
    step = MlStep.__call__

    def interrupted(self, corpus, system, context):
        if context.iteration == stop:
            raise KeyboardInterrupt
        return step(self, corpus, system, context)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(MlStep, "__call__", interrupted)
        train(stage, "cut")
    assert not Path("cut/final.mdl").exists()
    shutil.copytree("cut", "staged", symlinks=True)
    caplog.set_level("INFO")
    train(stage, "cut")
    assert f"Resuming: {stop} iterations" in caplog.text
    train(stage, "staged", stage=stop)
    assert contents("cut") == contents("whole") == contents("staged")
    assert sorted(path.name for path in Path("cut").glob("*.mdl")) == [
        "3.mdl",
        "6.mdl",
        "final.mdl",
    ]
    train(stage, "cut", max_memory="0", num_iters=2)
    assert sorted(path.name for path in Path("cut").glob("[3-9].*")) == []


def test_jobs_give_the_model_of_threads(trained):
    short = {"num_iters": 2, "realign_iters": "1", "fmllr_iters": ""}
    train("train_sat", "threads", **short)
    train("train_sat", "jobs", cmd=script("loop.pl", LOOP), **short)
    same_gmm("threads", "jobs", 1e-2)
    assert Path("jobs/tree").read_bytes() == Path("threads/tree").read_bytes()


def test_an_utterance_that_does_not_align_sits_out_and_can_come_back(trained, caplog):
    table = read_jobs("exp/tri2", "ali", "alignment")
    write_jobs("exp/tri2", "ali", "alignment", {k: v for k, v in table.items() if k != "train1-01"})
    text = Path("data/train/text")
    text.write_text(text.read_text().replace("train0-00 ", "train0-00 " + "MESH " * 99))
    for stage in ("train_mono", "train_sat"):
        caplog.clear()
        train(stage, "out")
        assert table.keys() - read_jobs("out", "ali", "alignment").keys() == {"train0-00"}
        assert (
            "skipped utterance 'train0-00': its" in caplog.text and "train1-01" not in caplog.text
        )
    with pytest.raises(KaldiError, match="--max-skipped"):
        train("train_mono", "out", max_skipped=0, power=0.3)
    assert not Path("out/final.mdl").exists()


def phone_times(folder):
    transitions = kaldiext.AcousticModel.read(f"{folder}/final.mdl").transitions
    table = read_jobs(folder, "ali", "alignment")
    return {key: _core.phone_times(transitions, ids).tolist() for key, ids in table.items()}


def test_another_topology_and_context_keep_the_phones_times(trained):
    states = "--num-sil-states", "3", "--num-nonsil-states", "2"
    cli("prepare_lang", *states, "data/local/dict", "<UNK>", "tmp", "other")
    context = "--context-width=2 --central-position=1"
    train("train_deltas", "out", lang="other", realign_iters="", context_opts=context)
    assert phone_times("out") == phone_times("exp/tri2")
    cli("align_si", "--nj", "2", "data/train", "other", "out", "ali")


def test_with_two_models_the_large_one_aligns(trained):
    cli("align_si", "--nj", "2", *TRAIN, "exp/tri2", "ali")
    train("train_mono", "mono", aligner_dir="exp/tri2", realign_iters="")
    train("train_deltas", "tri", "exp/mono", aligner_dir="exp/tri2", realign_iters="")
    assert (
        phone_times("mono") == phone_times("tri") == phone_times("ali") != phone_times("exp/mono")
    )


def test_warp_factors_follow_the_speakers_sizes(trained):
    cli("align_si", "--nj", "2", "data/test", "data/lang", "exp/tri2", "ali")
    # The model has learnt its own speakers as they are, so their factors stay nearer to 1.
    for name, paths, error in (("train", "exp/tri2", 0.08), ("test", "ali", 0.05)):
        warps = kaldiext.estimate_vtln(f"data/{name}", "data/lang", paths, name)
        factors = np.array(list(warps.values()))
        np.testing.assert_allclose(factors * speech.SPEAKERS[name], 1, atol=error)
        assert factors[0] > 1 > factors[-1]
    kaldiext.make_mfcc("test", options=kaldiext.MakeMfccOptions(compress=False))
    options = "--config=conf/mfcc.conf", f"--vtln-warp={warps['test1']}"
    cli("compute-mfcc-feats", *options, "scp:test/wav.scp", "ark:warped.ark")
    tables = map(kaldiext.Table, ("scp:test/feats.scp", "ark:warped.ark"))
    assert np.array_equal(*(table["test1-00"] for table in tables))


def test_pronunciation_probabilities_follow_the_speech(trained):
    cli("get_prons", *TRAIN, "exp/tri2")
    counts = [f"exp/tri2/{name}_counts_nowb.txt" for name in ("pron", "sil", "pron_bigram")]
    cli("dict_dir_add_pronprobs", "data/local/dict", *counts, "dict")
    rows = [line.split() for line in Path(counts[0]).read_text().splitlines()]
    said = [word for words in read_text_table("data/train/text").values() for word in words]
    assert sum(int(row[0]) for row in rows if row[1] != "<eps>") == len(said)
    rare, common = (
        row
        for row in map(str.split, Path("dict/lexiconp_silprob.txt").read_text().splitlines())
        if row[0] == "SAME"
    )
    assert (rare[5:], common[1]) == (["s", "e", "m"], "1") and 0.05 < float(rare[1]) < 0.6
    odds = {key: float(value) for key, (value,) in read_text_table("dict/silprob.txt").items()}
    assert odds["<s>"] > 0.9 and odds["</s>_s"] > 1 > odds["</s>_n"]
    cli("prepare_lang", "dict", "<UNK>", "tmp", "lang")
    cli("format_lm", "lang", "lm.arpa", "dict/lexicon.txt", "lang")
    cli("mkgraph", "lang", "exp/tri2", "graph")
    assert kaldiext.decode("graph", "data/test", "exp/tri2/decode").wer < 25
