"""Scoring gives what a recipe's own scoring gives, and jobs hold what its scripts expect."""

import os
import random
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import (
    LATS,
    TEST,
    TRAIN,
    cli,
    keep_utterances,
    read_jobs,
    read_text_table,
    refused,
    script,
    shell,
    with_model,
    write_jobs,
)

import kaldiext
from kaldiext import Lattice

pytestmark = pytest.mark.usefixtures("one_thread")

ML_WER = 13.47
UNTAG = "#!/bin/sh\nsed 's/ .NOISE.//g'\n"


@pytest.fixture
def ml(small):
    return Path(with_model("ml"))


def rescore(**options):
    return kaldiext.rescore(*TEST, "ml/decode", kaldiext.RescoreOptions(**options))


def add_noise_tags():
    Path("data/test/text").write_text(
        Path("data/test/text").read_text().replace("\n", " [NOISE]\n")
    )


@pytest.mark.parametrize("name", ["ref", "output"])
def test_the_reference_goes_through_the_recipes_filter(ml, name):
    add_noise_tags()
    script(f"local/wer_{name}_filter", UNTAG)
    assert rescore().wer == pytest.approx(ML_WER, abs=0.005)
    assert "NOISE" not in (ml / "decode/scoring_kaldi/test_filt.txt").read_text()


def test_each_sides_own_filter_comes_first_and_a_broken_one_is_reported(ml):
    add_noise_tags()
    script("local/wer_output_filter", "#!/bin/sh\nexit 3\n")
    script("local/wer_ref_filter", "#!/bin/sh\nsed 's/ .NOISE.//' | tr A-Z a-z\n")
    script("local/wer_hyp_filter", "tr A-Z a-z\n")
    assert rescore().wer == pytest.approx(ML_WER, abs=0.005)
    Path("local/wer_hyp_filter").chmod(0o644)
    message = refused("rescore", *TEST, "ml/decode")
    assert "wer_hyp_filter is not executable" in message
    assert "local/wer_output_filter failed with status 3" in message


def with_costs(change):
    table = read_jobs(TEST[2], "lat", "lattice")
    changed = {key: Lattice(map(change, each.arcs), each.start) for key, each in table.items()}
    write_jobs(TEST[2], "lat", "lattice", changed)


@pytest.mark.parametrize("mbr", [False, True])
def test_a_penalty_is_a_graph_cost_on_each_word(ml, mbr):
    fixed = {"min_lmwt": 9, "max_lmwt": 9, "mbr": mbr}
    rescore(word_ins_penalty="0.0,4.0", **fixed)
    plain, penalised = ((ml / f"decode/wer_9_{p}").read_text() for p in ("0.0", "4.0"))
    assert plain == (ml / "decode/wer_9").read_text() != penalised
    with_costs(lambda arc: arc._replace(graph_cost=arc.graph_cost + 4 * bool(arc.word)))
    rescore(**fixed)
    assert (ml / "decode/wer_9").read_text() == penalised


def test_kaldis_files_are_written_and_agree_with_each_other(ml):
    rescore(cer=True)
    for name in ("wer", "cer"):
        files = [ml / f"decode/{name}_{w}_{p}" for p in ("0.0", "0.5", "1.0") for w in range(7, 21)]
        best = min(files, key=lambda path: int(path.read_text().split()[3]))
        line, details = (
            best.read_text().splitlines()[0],
            ml / f"decode/scoring_kaldi/{name}_details",
        )
        assert (ml / f"decode/scoring_kaldi/best_{name}").read_text() == f"{line} {best}\n"
        assert best.name.split("_")[1:] == [
            (details / each).read_text().strip() for each in ("lmwt", "wip")
        ]
        rows = {
            file: [row.split() for row in (details / file).read_text().splitlines()]
            for file in ("per_utt", "per_spk", "ops")
        }
        errors = int(line.split()[3])
        assert (
            sum(int(n) for row in rows["per_utt"] if row[1] == "#csid" for n in row[3:]) == errors
        )
        assert sum(int(row[3]) for row in rows["ops"] if row[0] != "correct") == errors
        assert rows["per_spk"][-1][8] == line.split()[1]


def test_the_files_are_those_of_kaldis_script(ml, kaldi):
    for name in ("steps", "utils"):
        Path(name).symlink_to(kaldi / "egs/wsj/s5" / name)
    with_costs(lambda arc: arc._replace(graph_cost=arc.graph_cost + 0.01 * arc.word))  # No ties.
    table = read_jobs(TEST[2], "lat", "lattice")
    write_jobs(TEST[2], "lat", "lattice", dict(list(table.items())[1:]))
    add_noise_tags()
    script("local/wer_ref_filter", UNTAG)
    rescore(max_lmwt=17)
    os.rename("ml/decode", "ours")
    shutil.copytree("ours", "ml/decode", ignore=shutil.ignore_patterns("wer*", "scoring*"))
    shell("steps/scoring/score_kaldi_wer.sh data/test data/lang ml/decode")
    theirs = [*ml.glob("decode/wer_*"), *ml.glob("decode/scoring_kaldi/**/*")]
    for path in (path for path in theirs if path.is_file() and "log" not in path.parts):
        lines = [each.read_text().splitlines() for each in (Path("ours", *path.parts[2:]), path)]
        if path.name == "wer_bootci":
            ours, wanted = (
                np.array([each[0].split()[i].strip(",") for i in (2, 7, 8)], float)
                for each in lines
            )
            np.testing.assert_allclose(ours, wanted, atol=0.2)
        else:
            wanted = [line.rstrip() for line in lines[1] if not line.startswith("compute-wer")]
            assert [line.rstrip() for line in lines[0]] == wanted, path


@pytest.mark.parametrize(
    ("scale", "words"), [(0.4, "7 to 20, so the range was widened to 7 to "), (4, "widened to ")]
)
def test_the_range_widens_until_the_best_is_inside(ml, scale, words):
    """Scaling the graph costs moves the best LM weight, and leaves the best WER about as it was."""
    with_costs(lambda arc: arc._replace(graph_cost=scale * arc.graph_cost))
    assert words in cli("rescore", *TEST, "ml/decode").stderr
    result, narrow = rescore(), rescore(min_lmwt=7, max_lmwt=20)
    assert min(result.errors) < result.lm_weight < max(result.errors)
    assert result.wer < narrow.wer and result.wer == pytest.approx(ML_WER, abs=0.3)


def test_a_range_that_the_user_gave_stays_with_a_warning(ml, caplog):
    assert list(rescore(min_lmwt=1, max_lmwt=3).errors) == [1, 2, 3]
    assert "best LM weight, 3, is at the edge" in caplog.text


def test_ctm_times_are_those_of_the_recordings(ml):
    def rows():
        rescore(ctm=True)
        return [line.split() for line in (ml / "decode/scoring/best.ctm").read_text().splitlines()]

    plain = rows()
    starts = {key: 1000 - 10 * int(key[-3:]) for key in read_text_table("data/test/text")}
    Path("data/test/segments").write_text(
        "".join(f"{k} {k[:5]} {t} {t + 9}\n" for k, t in starts.items())
    )
    moved = sorted(
        ([k[:5], "1", f"{float(t) + starts[k]:.2f}", *rest] for k, _, t, *rest in plain),
        key=lambda row: (row[0], float(row[2])),
    )
    for found, wanted in zip(rows(), moved, strict=True):
        assert found[:2] + found[3:] == wanted[:2] + wanted[3:]
        assert float(found[2]) == pytest.approx(float(wanted[2]), abs=0.011)
    path = Path("data/test/reco2file_and_channel")
    path.write_text("".join(f"{name} recording-{name} B\n" for name in {row[0] for row in moved}))
    assert [row[:2] for row in rows()] == [[f"recording-{row[0]}", "B"] for row in moved]
    Path("data/test/frame_shift").write_text("0.02\n")
    assert float(rows()[0][3]) == pytest.approx(2 * float(moved[0][3]), abs=0.02)
    path.write_text("spk30 recording A\n")
    assert "reco2file_and_channel: there is no line for key 'spk31'" in refused(
        "rescore", "--ctm=true", *TEST, "ml/decode"
    )


def test_decode_fmmi_takes_scoring_options_without_a_score_script(ml):
    rescore()
    options = kaldiext.DecodeFmmiOptions(
        stage=3, scoring_opts="--min_lmwt 3 --max-lmwt 4 --word-ins-penalty 2"
    )
    assert list(kaldiext.decode_fmmi("data/lang", TEST[0], "ml/decode", options).errors) == [3, 4]
    assert (ml / "decode/wer_4_2").exists()


def uneven(data, counts):
    """Keep that many utterances of each speaker."""
    speakers = zip(read_text_table(f"{data}/spk2utt").values(), counts, strict=False)
    keep_utterances(data, {key for keys, count in speakers for key in keys[:count]})


def speakers_by_job(folder, pattern, kind):
    paths = sorted(Path(folder).glob(pattern))
    assert Path(folder, "num_jobs").read_text() == f"{len(paths)}\n"
    return [sorted({int(key[3:5]) for key in kaldiext.Table(path, kind)}) for path in paths]


# With these numbers of utterances, utils/split_data.sh gives three jobs these speakers.
COUNTS, JOBS = [1, 1, 1, 9, 1, 3], [[0, 1, 2], [3], [4, 5]]


def test_decodes_are_split_as_kaldi_splits_the_data(ml):
    kaldiext.mkgraph("data/lang_test", "exp/tri2", "graph")
    uneven("data/test", [2, 1, 1, 1, 1, 9])
    write_jobs(TEST[2], "lat", "lattice", read_jobs(TEST[2], "lat", "lattice"), jobs=3)
    rescore(adapt="fmllr")
    cli("decode_fmmi", "--nj=3", "graph", TEST[0], "ml/search")
    wanted = [[30, 31], [32, 33, 34], [35]]
    assert speakers_by_job("ml/decode", "lat.*.gz", "lattice") == wanted
    assert speakers_by_job("ml/decode", "trans.*", "matrix") == wanted
    assert speakers_by_job("ml/search", "lat.*.gz", "lattice") == wanted


def test_alignments_are_split_as_kaldi_splits_the_data(small):
    uneven("data/train", COUNTS)
    alignments = read_jobs(TRAIN[2], "ali", "alignment")
    write_jobs(TRAIN[2], "ali", "alignment", dict(reversed(alignments.items())), jobs=3)
    cli("train_dsat", "--criterion=ml", "--ml-iters=1", *TRAIN, LATS, "sat")
    assert speakers_by_job("sat", "ali.*.gz", "alignment") == JOBS
    assert speakers_by_job("sat", "trans.*", "matrix") == JOBS
    found = read_jobs("sat", "ali", "alignment")
    assert list(found) == list(read_text_table("data/train/text"))
    assert all(np.array_equal(ids, alignments[key]) for key, ids in found.items())


def test_selected_and_added_alignments_are_in_order(small):
    cli("select_confident", "--add-data", TRAIN[0], "--add-ali", TRAIN[2], *TEST, "both", "ali")
    assert list(read_jobs("ali", "ali", "alignment")) == list(read_text_table("both/text"))


def test_random_splits_are_those_of_kaldis_script(kaldi, tmp_path):
    from kaldiext.experiment.splits import split_exactly

    draw = random.Random(0)
    for _ in range(150):
        counts = [draw.choice([1, 2, 3, 10, 40]) for _ in range(draw.randint(1, 14))]
        speakers = {f"s{s:02}-{u:02}": f"s{s:02}" for s, n in enumerate(counts) for u in range(n)}
        jobs = draw.randint(1, min(len(counts) + 2, len(speakers)))
        (tmp_path / "utt2spk").write_text("".join(f"{k} {s}\n" for k, s in speakers.items()))
        option = "--utt2spk=utt2spk" if jobs <= len(counts) else ""
        shell(f"split_scp.pl {option} utt2spk $(seq {jobs})", cwd=tmp_path)
        theirs = [list(read_text_table(tmp_path / str(job + 1))) for job in range(jobs)]
        assert split_exactly(speakers, jobs, tmp_path) == theirs
