"""Stages from end to end."""

import re
from pathlib import Path

import numpy as np
import pytest
from support import LATS, TEST, TRAIN, UBM, cli, fmpe, read_jobs, refused, same_gmm, wer, with_model

import kaldiext
from kaldiext import AcousticModel, TrainFmpeOptions, TrainMpeOptions
from kaldiext.features.stack import Stack

# Two test utterances have homophones of equal cost ("A T" and "EIGHT E"), which rounding decides.
ML_WER, TIES = 13.74, 0.3
PLAIN = {"held_out": 0, "perturb": 0, "frame_smoothing": 0, "variance_floor": 0}


def test_rescoring_with_the_first_model_gives_kaldis_wer(demo, tmp_path):
    folder = with_model(tmp_path / "ml") / "decode"
    line = re.fullmatch(
        rf"%WER (\S+) \[ \d+ / 1106, \d+ ins, \d+ del, \d+ sub \] {folder}/wer_\d+\n",
        cli("rescore", *TEST, folder).stdout,
    )
    assert float(line[1]) == pytest.approx(ML_WER, abs=TIES)
    theirs = read_jobs(TEST[2], "lat", "lattice")
    for key, ours in read_jobs(folder, "lat", "lattice").items():
        assert ours.best_path(0.1)[2:] == pytest.approx(theirs[key].best_path(0.1)[2:], rel=1e-5)
    assert {f"wer_{weight}" for weight in range(7, 21)} | {"lat.1.gz", "lat.2.gz", "num_jobs"} < {
        path.name for path in folder.iterdir()
    }
    assert (
        cli("compute-wer", "ark:data/test/text", f"ark:{folder}/scoring/9.txt").stdout
        == (folder / "wer_9").read_text()
    )


def test_fmpe_lowers_the_wer_and_writes_what_kaldi_needs(demo, tmp_path):
    before = {path: path.stat().st_mtime_ns for path in demo.rglob("*")}
    lines = cli("train_fmpe", *TRAIN, UBM, LATS, tmp_path).stdout.splitlines()
    assert len(lines) == len(list(tmp_path.glob("objf.*.log"))) + 1 and "\r" not in "".join(lines)
    assert wer(tmp_path) < 0.8 * ML_WER
    assert wer(tmp_path, iter="0") == pytest.approx(ML_WER, abs=TIES)
    for name in ("tree", "final.mat", "splice_opts", "cmvn_opts", "phones.txt"):
        assert (tmp_path / name).read_bytes() == Path(TRAIN[2], name).read_bytes()
    assert (tmp_path / "final.fmpe").read_bytes().startswith(b"\0B<DiagGMM>")
    assert re.search("shift check.*\nscale check", (tmp_path / "log/train_fmpe.log").read_text())
    assert before == {path: path.stat().st_mtime_ns for path in demo.rglob("*")}


@pytest.mark.parametrize(
    "change", [{"num_threads": 1}, {"num_threads": 5}, {"max_memory": "0"}, {"max_memory": "3M"}]
)
@pytest.mark.thin
def test_threads_and_memory_do_not_change_the_result(small, change):
    a, b = (
        fmpe("a", "auto", schedule="fmf", num_threads=2),
        fmpe("b", "auto", schedule="fmf", **change),
    )
    np.testing.assert_allclose(a.objectives, b.objectives, atol=1e-5)
    same_gmm("a", "b", 1e-3)
    np.testing.assert_allclose(
        *(kaldiext.read_transform(f"{name}/final.fmpe").projection for name in "ab"), atol=1e-4
    )


VARIANTS = {
    "mmi": {"criterion": "mmi"},
    **{name: {"accuracy": name} for name in ("phone", "phone-frame", "word")},
    "posterior": {"features": "posterior", "contexts": "seven", "ngselect": 4},
    "two levels": {"features": "posterior", "ubm_size": 4200},
    "paper": {
        "update": "paper",
        "target_improvement": 0.01,
        "count_tau": 100,
        "limit_sign_changes": True,
        "prune": 1e-3,
        "rebalance": True,
    },
    "effective count": {"count_tau": 100, "count_type": "effective", "data_learning": True},
    "trained contexts": {"context_reach": 40},
    "ml": {"model_update": "ml", "realign": True, "smooth_to": "ml"},
    "direct": {
        "model_update": "none",
        "learning_rate": 0.01,
        "smooth_to": "mmi",
        "boost_by": "phone",
    },
    "scales": {"acwts": "0.03 0.05", "lmwts": "0.7 1"},
}


@pytest.mark.parametrize("options", VARIANTS.values(), ids=VARIANTS)
def test_each_variant_raises_its_objective_and_decodes(demo, tmp_path, options):
    result = fmpe(tmp_path, "auto", schedule="ffm", **PLAIN, **options)
    assert (np.diff(result.objectives) > 0).all()
    assert wer(tmp_path) < ML_WER


def test_a_lattice_set_given_twice_is_the_set_once(small):
    a, b = fmpe("a", schedule="mm", **PLAIN), fmpe("b", schedule="mm", more_denlats=LATS, **PLAIN)
    np.testing.assert_allclose(a.objectives, b.objectives, atol=1e-6)
    same_gmm("a", "b")


def test_iterated_fmpe_is_one_file_that_applies_both(small):
    first = fmpe("first", schedule="ff", **PLAIN)
    second = fmpe("second", "auto", schedule="ff", source_dir="first", context_reach=10, **PLAIN)
    assert second.objectives[1] > second.objectives[0] > first.objectives[1]
    whole, x = (
        kaldiext.read_transform("second/final.fmpe"),
        kaldiext.Features("data/test", "first")["spk30-000"],
    )
    assert isinstance(whole, Stack)
    np.testing.assert_array_equal(
        whole.apply(x), whole.parts[1].apply(kaldiext.read_transform("first/final.fmpe").apply(x))
    )
    cli(
        "steps/nnet/make_fmmi_feats.sh",
        "--nj",
        "3",
        "dumped",
        "data/test",
        "second",
        "logs",
        "arks",
    )
    np.testing.assert_allclose(
        kaldiext.Table("scp:dumped/feats.scp")["spk30-000"], whole.apply(x), atol=1e-5
    )
    assert Path("dumped/text").exists() and not Path("dumped/cmvn.scp").exists()


def test_held_out_control_undoes_harm_and_can_return_the_starting_model(demo, tmp_path):
    output = cli(
        "train_fmpe",
        "--learning-rate",
        "50",
        "--l2-weight",
        "0",
        "--schedule",
        "ffff",
        *TRAIN,
        UBM,
        LATS,
        tmp_path,
    ).stdout
    assert output.count("step is undone") == 2 and "no step helped" in output
    assert (tmp_path / "final.mdl").readlink() == Path("0.mdl")
    assert wer(tmp_path) == pytest.approx(ML_WER, abs=TIES)


def test_validation_data_controls_kaldis_stages_too(small, demo, tmp_path):
    valid = {
        "valid_data": str(small / TRAIN[0]),
        "valid_ali": str(small / TRAIN[2]),
        "valid_lats": str(small / LATS),
    }
    controlled, free = (
        kaldiext.train_mpe(
            *TRAIN, LATS, tmp_path / str(len(extra)), TrainMpeOptions(num_iters=2, **extra)
        )
        for extra in (valid, {})
    )
    assert controlled.objectives == pytest.approx(free.objectives)
    assert [m["kept"] for m in controlled.metrics] == [True, True]


def test_stage_goes_on_from_an_iterations_files(small):
    words = "train_mmi_fmmi_indirect", "--schedule", "fmmi mmi fmmi", *TRAIN, UBM, LATS
    cli(*words, "whole")
    cli(*words[:2], "fmmi", *words[3:], "parts")
    assert "On iter 0" not in cli(*words, "--stage", "1", "parts").stdout
    assert Path("parts/final.fmpe").read_bytes() == Path("whole/final.fmpe").read_bytes()
    assert Path("parts/2.fmpe").readlink() == Path("1.fmpe")
    assert "2.mdl: no such file" in refused(*words, "--stage", "2", "elsewhere")


def test_smoothing_to_ml_and_weight_tau_take_effect_in_train_mpe(small):
    runs = {
        "plain": [],
        "a": ["--smooth-to-model", "false"],
        "b": ["--smooth_to_mode", "false"],
        "weights": ["--weight-tau", "10"],
    }
    for name, options in runs.items():
        cli("steps/train_mpe.sh", "--num-iters", "1", *options, *TRAIN, LATS, name)
    plain, a, b, weights = (AcousticModel.read(f"{name}/final.mdl").gmm for name in runs)
    assert np.array_equal(a.means, b.means) and not np.allclose(a.means, plain.means)
    assert np.array_equal(weights.means, plain.means) and not np.allclose(
        weights.weights, plain.weights
    )


def test_the_ubm_is_as_likely_as_kaldis(demo, tmp_path):
    x = np.concatenate(list(kaldiext.Features(*TRAIN[::2]).values()))
    ours, theirs = (
        kaldiext.train_diag_ubm(32, *TRAIN, tmp_path),
        kaldiext.DiagGmm.read(f"{UBM}/final.dubm"),
    )
    assert ours.num_gaussians == 32 and ours.loglikes(x).mean() >= theirs.loglikes(x).mean()
    speech = kaldiext.train_diag_ubm(
        32, *TRAIN, tmp_path, kaldiext.TrainDiagUbmOptions(silence_weight=0)
    )
    spoken = (
        AcousticModel.read("exp/tri2/final.mdl").transitions.phones[
            np.concatenate(list(read_jobs(TRAIN[2], "ali", "alignment").values()))
        ]
        != 1
    )
    assert speech.loglikes(x[spoken]).mean() > ours.loglikes(x[spoken]).mean()


@pytest.mark.parametrize(
    "adapt",
    [{"adapt": "fmllr"}, {"adapt": "mllr"}, {"adapt": "fmllr+mllr", "supervision": "best-path"}],
)
def test_adaptation_lowers_the_wer(demo, tmp_path, adapt):
    ml = with_model(tmp_path / "ml")
    assert wer(ml, "adapted", **adapt) < wer(ml)


def test_transforms_chain_before_and_after_fmpe(demo, tmp_path):
    ml = with_model(tmp_path / "ml")
    assert wer(ml, "first", adapt="fmllr") == wer(ml, "again", transform_dir=str(ml / "first"))
    kaldiext.train_dsat(*TRAIN, LATS, tmp_path / "sat", kaldiext.TrainDsatOptions(criterion="ml"))
    assert "needs its transforms" in refused("rescore", *TEST, tmp_path / "sat/decode")
    sat = wer(tmp_path / "sat", adapt="fmllr")
    kaldiext.train_fmpe(
        *TRAIN[:2],
        tmp_path / "sat",
        "auto",
        LATS,
        tmp_path / "fmpe",
        TrainFmpeOptions(schedule="fmfm"),
    )
    assert (
        wer(tmp_path / "fmpe", transform_dir=str(tmp_path / "sat/decode"), adapt="fmllr")
        < sat
        < ML_WER
    )
    assert (tmp_path / "fmpe/decode/post_trans.2").exists()


@pytest.mark.parametrize("criterion", ["mpe", "mmi", "h"])
def test_each_step_of_dsat_raises_its_objective(small, criterion):
    options = kaldiext.TrainDsatOptions(
        criterion=criterion, ml_iters=2, num_iters=2, frame_smoothing=0, variance_floor=0
    )
    metrics = kaldiext.train_dsat(*TRAIN, LATS, "dsat", options).metrics
    assert [m["kind"] for m in metrics[5:]] == ["ML model", *["transforms", "model"] * 2]
    assert metrics[3]["objective"] > metrics[0]["objective"]
    assert (np.diff([m["objective"] for m in metrics[6:]]) > 0).all()
    assert (
        sum(len(kaldiext.Table(Path(f"dsat/trans.{job}"))) for job in (1, 2)) >= 6
        and Path("dsat/final.alimdl").exists()
    )


@pytest.mark.parametrize("criterion", ["ml", "mmi", "mpe"])
def test_map_raises_its_objective_and_keeps_the_transform(small, criterion):
    fmpe("source", schedule="f", **PLAIN)
    options = kaldiext.TrainDiscMapOptions(
        criterion=criterion, num_iters=3, source_dir="source", frame_smoothing=0, variance_floor=0
    )
    (result,) = kaldiext.train_disc_map(*TRAIN, LATS, "map", options)
    assert (np.diff(result.objectives) > 0).all()
    assert Path("map/final.fmpe").read_bytes() == Path("source/final.fmpe").read_bytes()


def test_rescore_takes_each_speakers_own_gender_model(small):
    for data in ("data/train", "data/test"):
        speakers = [line.split()[0] for line in Path(data, "spk2utt").read_text().splitlines()]
        Path(data, "spk2gender").write_text(
            "".join(f"{speaker} {'fm'[i % 2]}\n" for i, speaker in enumerate(speakers))
        )
    kaldiext.train_disc_map(
        *TRAIN, LATS, "map", kaldiext.TrainDiscMapOptions(criterion="ml", per_gender=True)
    )
    folders = {"": "map", "f": "map/gender_f", "m": "map/gender_m"}
    for folder in folders.values():
        wer(folder)
    costs = {
        gender: {
            key: lattice.best_path().acoustic_cost
            for key, lattice in read_jobs(f"{folder}/decode", "lat", "lattice").items()
        }
        for gender, folder in folders.items()
    }
    for key, cost in costs[""].items():
        own, other = "fm" if speakers.index(key.split("-")[0]) % 2 == 0 else "mf"
        assert cost == pytest.approx(costs[own][key], abs=0.01) and cost != costs[other][key]
    Path("data/test/spk2gender").write_text("spk30 f\n")
    assert "spk2gender, key 'spk31'" in refused("rescore", *TEST, "map/decode")


@pytest.mark.parametrize(
    "options",
    [["--input", "same"], ["--input", "deltas", "--dim", "39"], ["--context", "2", "--dim", "30"]],
)
def test_hlda_raises_the_likelihood_and_later_stages_take_its_folder(demo, tmp_path, options):
    output = cli("train_hlda", "--num-iters", "3", *options, *TRAIN, tmp_path / "hlda").stdout
    assert (np.diff([float(line.split()[-1]) for line in output.splitlines()]) > 0).all()
    kaldiext.train_mpe(*TRAIN[:2], tmp_path / "hlda", LATS, tmp_path / "mpe")
    assert wer(tmp_path / "mpe") < ML_WER


def test_the_three_sizing_rules(demo, tmp_path):
    def sizes(**options):
        return np.diff(
            kaldiext.train_mixtures(
                *TRAIN, tmp_path, kaldiext.TrainMixturesOptions(**options)
            ).gmm.offsets
        )

    fixed, power = sizes(rule="fixed", num_gauss=350, min_count=5), sizes(num_gauss=600)
    counts = kaldiext.read_object(tmp_path / "final.occs", "vector")
    assert set(fixed) <= {3, 6} and power.sum() == 600
    assert np.polyfit(np.log(counts), np.log(power), 1)[0] == pytest.approx(0.2, abs=0.05)
    assert sizes(rule="bic", penalty=2).sum() < sizes(rule="bic", penalty=0.5).sum()
    assert wer(tmp_path) < 1.2 * ML_WER


@pytest.mark.parametrize("system", ["tri1", "tri2", "tri3"])
def test_deltas_lda_and_sat_systems_of_real_speech_train(an4, tmp_path, system):
    result = kaldiext.train_fmpe(
        *TRAIN[:2],
        f"exp/{system}_ali",
        "auto",
        f"exp/{system}_denlats",
        tmp_path,
        TrainFmpeOptions(schedule="ffm", **PLAIN),
    )
    assert (np.diff(result.objectives) > 0).all()
    source = f"exp/{system}/decode_test"
    options = kaldiext.RescoreOptions(transform_dir=source if system == "tri3" else "")
    assert kaldiext.rescore(*TEST[:2], source, tmp_path / "decode", options).wer < 10


def test_the_report_is_one_page_whose_names_stay_text(small):
    name = "a<script>&b"
    fmpe(name, schedule="fmf")
    for iteration in ("0", "final"):
        wer(name, f"<i>{iteration}", iter=iteration)
    adapted = wer(name, "adapted", adapt="fmllr", adapt_iters=1)
    cli("report", name)
    page = Path(name, "report.html").read_text()
    summary = page[: page.index("</table>")]
    assert "<svg" not in summary and summary.count("<tr>") == 3 and f">{adapted:.2f}<" in summary
    assert ">rescore</text>" in page and ">rescore, fmllr</text>" in page  # A line for each.
    assert (
        "a&lt;script&gt;&amp;b" in page
        and "&lt;i&gt;0" in page
        and "<script" not in page
        and "<i>" not in page
    )
    for title in (
        "Training objective",
        "Held-out objective",
        "Improvement",
        "Sign changes",
        "Shift and scale checks",
        "Word error rate",
        "Time",
    ):
        assert f"<figcaption>{title}<" in page
    assert ">predicted</text>" in page and not re.search(r'(src|href)="[^#]', page)


def test_a_harmful_variance_floor_is_undone_and_the_retry_leaves_it_out(demo, tmp_path):
    valid = {"valid_data": TRAIN[0], "valid_ali": TRAIN[2], "valid_lats": LATS}
    result = fmpe(tmp_path, schedule="mm", variance_floor=100, **valid)
    assert [record["kept"] for record in result.metrics] == [False, True]
    floored, retried = (AcousticModel.read(tmp_path / f"{n}.mdl").gmm.variances for n in (1, 2))
    assert np.ptp(floored, axis=0).max() < 1e-3 < np.ptp(retried, axis=0).min()
