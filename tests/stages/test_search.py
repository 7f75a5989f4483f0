"""The search stages on the demo, whose stored alignments and lattices are Kaldi's."""

import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from support import (
    LATS,
    LOOP,
    TEST,
    TRAIN,
    cli,
    fmpe,
    keep_utterances,
    read_ctm,
    read_jobs,
    read_text_table,
    refused,
    script,
    wer,
    with_model,
    write_features,
    write_genders,
)

import kaldiext
from kaldiext import KaldiError
from kaldiext.system.lang import Lang

DATA, LANG, ALI = TRAIN


@pytest.fixture
def ml(small):
    """The ML system in `ml`, its graph in `graph`, and three test speakers."""
    keep_utterances(TEST[0], {k for k in read_text_table(f"{TEST[0]}/text") if k < "spk33"})
    kaldiext.mkgraph("data/lang_test", with_model("ml"), "graph")


def best_paths(folder, scale):
    return {k: each.best_path(scale) for k, each in read_jobs(folder, "lat", "lattice").items()}


def assert_same_best_paths(ours, theirs, scale):
    ours, theirs = best_paths(ours, scale), best_paths(theirs, scale)
    assert len(ours) > 50
    for key, path in ours.items():
        assert path.words.tolist() == theirs[key].words.tolist()
        assert path.graph_cost == pytest.approx(theirs[key].graph_cost, abs=0.05)
        assert path.acoustic_cost == pytest.approx(theirs[key].acoustic_cost, abs=0.1)


def decode(folder, **options):
    return kaldiext.decode("graph", TEST[0], folder, kaldiext.DecodeOptions(nj=2, **options))


def agreement(first, second):
    pdfs = kaldiext.AcousticModel.read(f"{ALI}/final.mdl").transitions.pdfs
    a, b = (read_jobs(folder, "ali", "alignment") for folder in (first, second))
    assert a.keys() == b.keys()
    return np.concatenate([pdfs[a[key]] == pdfs[b[key]] for key in a]).mean()


def test_decoding_gives_kaldis_paths_on_threads_and_as_jobs(ml):
    assert decode("ml/here").wer == wer("ml", "rescored")
    assert_same_best_paths("ml/here", TEST[2], 1 / 12)
    decode("ml/jobs", cmd=script("loop.pl", LOOP), skip_scoring=True)
    for name in ("lat.1.gz", "lat.2.gz"):
        assert Path("ml/jobs", name).read_bytes() == Path("ml/here", name).read_bytes()


def test_alignments_and_lattices_are_kaldis_and_train(ml):
    cli("steps/align_si.sh", "--nj", "2", DATA, LANG, "ml", "ali")
    assert agreement("ali", ALI) > 0.995
    cli("steps/make_denlats.sh", "--nj", "3", DATA, LANG, "ali", "lats")
    # The stored lattices have the unigram of all 30 speakers, so only the acoustics can be equal.
    ours, theirs = (best_paths(folder, 0.1) for folder in ("lats", LATS))
    assert np.mean([abs(ours[k].acoustic_cost - theirs[k].acoustic_cost) < 0.1 for k in ours]) > 0.9
    assert {p.name for p in Path("lats").iterdir()} >= {"lang", "dengraph", "final.mat", "lat.3.gz"}
    options = kaldiext.TrainMpeOptions(num_iters=2)
    first, second = kaldiext.train_mpe(DATA, LANG, "ali", "lats", "mpe", options).objectives
    assert second > first


def test_denominator_lattices_have_kaldis_graph_costs(demo, tmp_path):
    kaldiext.make_denlats(*TRAIN, tmp_path, kaldiext.MakeDenlatsOptions(lattice_beam=0.1))
    assert_same_best_paths(tmp_path, LATS, 0.1)


def test_decode_serves_fmpe_spam_genders_and_adaptation(ml):
    write_genders(DATA, TEST[0])
    fmpe("fmpe", schedule="f", held_out=0)
    kaldiext.train_spam(*TRAIN, "spam", kaldiext.TrainSpamOptions(basis_size="4", num_iters=1))
    options = kaldiext.TrainDiscMapOptions(criterion="ml", per_gender=True)
    kaldiext.train_disc_map(*TRAIN, LATS, "genders", options)

    def gap(folder, first, second):
        a, b = (best_paths(f"{folder}/{name}", 1 / 12) for name in (first, second))
        return np.median([abs(a[key].acoustic_cost - b[key].acoustic_cost) for key in a])

    def rescore(folder, **options):
        options = kaldiext.RescoreOptions(min_lmwt=12, max_lmwt=12, **options)
        kaldiext.rescore(*TEST[:2], f"{folder}/plain", f"{folder}/rescored", options)

    for folder in ("fmpe", "spam", "genders"):
        decode(f"{folder}/plain", skip_scoring=True)
        rescore(folder)
        assert gap(folder, "plain", "rescored") < 0.05
    decode("fmpe/decode", adapt="fmllr", skip_scoring=True)
    rescore("fmpe", adapt="fmllr")
    assert (
        Path("fmpe/decode/post_trans.1").read_bytes()
        == Path("fmpe/rescored/post_trans.1").read_bytes()
    )
    assert gap("fmpe", "decode", "rescored") < gap("fmpe", "decode", "plain") / 10
    cli("decode_fmmi", "--nj=2", "graph", TEST[0], "fmpe/kaldis")
    assert read_jobs("fmpe/kaldis", "gselect", "gselect")["spk30-000"].shape[1] == 2
    assert "--transform-dir" in refused("decode_fmllr", "graph", TEST[0], "fmpe/fmllr")
    models = "--alignment-model=ml/final.mdl", "--adapt-model=ml/final.mdl", "--skip-scoring=true"
    cli("decode_fmllr", *models, "graph", TEST[0], "fmpe/fmllr")
    kaldis = {"acwt": 0.083333, "beam": 13, "max_active": 7000}
    decode("fmpe/given", transform_dir="fmpe/fmllr", skip_scoring=True, **kaldis)
    assert gap("fmpe", "fmllr", "given") == 0
    decode("fmpe/wide", acwt=1 / 16, beam=15, max_active=10000, skip_scoring=True)
    assert Path("fmpe/wide/lat.1.gz").read_bytes() == Path("fmpe/plain/lat.1.gz").read_bytes()
    for name in ("ml", "fmpe"):  # An .alimdl takes no transform.
        shutil.copy("ml/final.mdl", f"{name}/final.alimdl")
        decode(f"{name}/first", model=f"{name}/final.alimdl", skip_scoring=True)
    assert Path("ml/first/lat.1.gz").read_bytes() == Path("fmpe/first/lat.1.gz").read_bytes()


def test_the_fmllr_stages_adapt_a_sat_system(ml, caplog):
    kaldiext.train_dsat(*TRAIN, LATS, "sat", kaldiext.TrainDsatOptions(criterion="ml", ml_iters=1))
    adapted = kaldiext.decode_fmllr(
        "graph", TEST[0], "sat/decode", kaldiext.DecodeFmllrOptions(nj=2)
    )
    assert adapted.wer < float(Path("sat/decode.si/scoring/best_wer").read_text().split()[1])
    assert decode("sat/given", transform_dir="sat/decode").wer == adapted.wer
    decode("sat/plain", skip_scoring=True)
    assert "without transforms" in caplog.text

    kaldiext.align_fmllr(DATA, LANG, "ml", "ali", kaldiext.AlignFmllrOptions(nj=1))
    for speaker, matrix in kaldiext.read_table(Path("ali/trans.1")):  # From Kaldi's alignments.
        assert np.abs(matrix - kaldiext.Table(Path("sat/1.trans"))[speaker]).mean() < 0.02
    kaldiext.align_si(DATA, LANG, "ml", "again", kaldiext.AlignSiOptions(transform_dir="ali"))
    assert agreement("ali", "again") == 1 > agreement("ali", ALI)


def test_ctm_files_and_the_python_api_agree(ml):
    decode("ml/decode", min_active=200)
    cli("steps/get_ctm.sh", "--min-lmwt", "11", "--max-lmwt", "12", TEST[0], "graph", "ml/decode")
    ctm, hypotheses = (
        read_ctm("ml/decode/score_12/test.ctm"),
        read_text_table("ml/decode/scoring/12.txt"),
    )
    decoder, features = (
        pickle.loads(pickle.dumps(kaldiext.Decoder("graph", "ml"))),
        kaldiext.Features(TEST[0], "ml"),
    )
    with ThreadPoolExecutor(3) as pool:
        found = dict(zip(features, pool.map(decoder.decode, features.values()), strict=True))
    for key, each in found.items():
        assert each.words == hypotheses[key] and each.complete
        assert [(word, *times) for word, times in zip(each.words, each.times, strict=True)] == ctm[
            key
        ]
        assert each.lattice.num_frames == len(each.transition_ids) == len(features[key])
    loglikes = kaldiext.AcousticModel.read("ml/final.mdl").loglikes(features[key]).astype(float)
    assert decoder.decode_loglikes(loglikes).times == each.times

    cli("get_train_ctm", "--print-silence", "true", *TRAIN, "out")
    ctm, features, aligner = (
        read_ctm("out/ctm"),
        kaldiext.Features(DATA, ALI),
        kaldiext.Aligner(LANG, ALI),
    )
    text, same = read_text_table(f"{DATA}/text"), []
    for key, rows in ctm.items():
        assert [row[1] for row in rows[1:]] == [row[2] for row in rows[:-1]]
        assert (rows[0][1], rows[-1][2]) == (0, len(features[key]) / 100)
        each = aligner.align(features[key], " ".join(text[key]))
        assert each.words == text[key] == [row[0] for row in rows if row[0] != "<eps>"]
        assert np.array_equal(each.lattice.best_path().transition_ids, each.transition_ids)
        same.append(each.times == [row[1:] for row in rows if row[0] != "<eps>"])
    assert np.mean(same) > 0.95
    with pytest.raises(KaldiError, match="do not align"):
        aligner.align(features[key][:5], text[key])


def test_the_tools_do_what_the_stages_do(ml):
    def table(name, kind="alignment"):
        return {
            key: np.array(row).tolist() for key, row in kaldiext.read_table(f"ark:{name}", kind)
        }

    model, lang = "ml/final.mdl", Lang(Path(LANG))
    for name, kind, rows in (
        ("feats", "matrix", kaldiext.Features(TEST[0], "ml")),
        ("text", "alignment", lang.transcripts(Path(TEST[0]))),
    ):
        with kaldiext.TableWriter(f"ark:{name}", kind) as writer:
            writer.write_all(rows)
    cli("align_si", "--nj=1", TEST[0], LANG, "ml", "ali")
    cli("compile-train-graphs", "ml/tree", model, f"{LANG}/L.fst", "ark:text", "ark,t:ml/fsts.1.gz")
    Path("ml/num_jobs").write_text("1\n")
    cli("align_si", "--nj=2", "--use-graphs=true", TEST[0], LANG, "ml", "stored")
    scales = "--acoustic-scale=0.1", "--self-loop-scale=0.1"
    cli("gmm-align-compiled", *scales, model, "ark:ml/fsts.1.gz", "ark:feats", "ark:ali.ark")
    wanted = table("ali/ali.1.gz")
    same = [row == wanted[key] for key, row in table("ali.ark").items()]
    assert len(same) == len(wanted) and np.mean(same) > 0.95 and agreement("ali", "stored") > 0.995

    transitions = kaldiext.AcousticModel.read(model).transitions
    cli("ali-to-pdf", model, "ark:ali/ali.1.gz", "ark:pdfs")
    cli("ali-to-phones", "--per-frame", model, "ark:ali/ali.1.gz", "ark:phones")
    for name in ("pdfs", "phones"):
        assert table(name) == {k: getattr(transitions, name)[v].tolist() for k, v in wanted.items()}

    decode("ml/decode", skip_scoring=True)
    beams = "--beam=13", "--lattice-beam=6", "--max-active=7000", "--acoustic-scale=0.083333"
    cli("gmm-compute-likes", model, "ark:feats", "ark:likes")
    for tool, source in (("gmm-latgen-faster", "feats"), ("latgen-faster-mapped", "likes")):
        cli(tool, *beams, model, "graph/HCLG.fst", f"ark:{source}", "ark:lats")
        found = dict(kaldiext.read_table("ark:lats", "lattice"))
        for key, lattice in read_jobs("ml/decode", "lat", "lattice").items():
            assert found[key].arcs == lattice.arcs


def test_utterances_in_trouble_are_named_and_counted(ml):
    for data, key in ((DATA, "spk00-001"), (TEST[0], "spk30-001")):
        table = dict(kaldiext.read_table(f"scp:{data}/feats.scp"))
        write_features(data, table | {key: table[key][:2]})
    message = cli("align_si", DATA, LANG, "ml", "ali").stderr
    assert (
        "'spk00-001': its 2 frames do not align" in message
        and "143 utterances, 1 failed" in message
    )
    assert "spk00-001" not in read_jobs("ali", "ali", "alignment")
    message = cli("make_denlats", "--max-mem=20000", DATA, LANG, "ml", "lats").stderr
    assert "'spk00-001': the search reached no final state" in message
    assert "determinisation met its limit" in message
    message = cli("decode", "--nj=3", "graph", TEST[0], "ml/decode").stderr
    assert "'spk30-001': the search reached no final state" in message and "1 partial" in message
    assert "--max-skipped" in refused("align_si", "--max-skipped=0", DATA, LANG, "ml", "ali")


def test_a_graph_or_a_tree_of_another_system_is_refused(shared, ml):
    other = shared / "experiments/an4/exp"
    kaldiext.mkgraph(other.parent / "data/lang_test", other / "tri1", "other")
    theirs = with_model("theirs", other / "tri3")
    Path(theirs).chmod(0o755)
    for remove, message in (("", "the graph is for"), ("num_pdfs", "different systems")):
        Path("other", remove or "nothing").unlink(missing_ok=True)
        assert message in refused("decode", "--nj=1", "other", TEST[0], "theirs/decode")
    assert "phones differ" in refused("decode", "--nj=1", "other", TEST[0], "ml/decode")
    tool = "gmm-latgen-faster", "theirs/final.mdl", "other/HCLG.fst", "ark:/dev/null", "ark:out"
    assert "other/HCLG.fst, with theirs/final.mdl" in refused(*tool)
    shutil.copyfile(other / "tri1/tree", "ml/tree")
    assert "ml/tree: the tree has" in refused("align_si", DATA, LANG, "ml", "ali")


def test_a_used_folder_ends_as_a_fresh_one(ml):
    def names(folder):
        return {
            path.relative_to(folder) for path in Path(folder).rglob("*") if "log" not in path.parts
        }

    cli("align_fmllr", "--nj=3", DATA, LANG, "ml", "used")
    cli("get_train_ctm", DATA, LANG, "used")
    cli("make_denlats", "--nj=3", "--beam=5", DATA, LANG, "ml", "used_lats")
    for folder in ("used", "fresh"):
        cli("align_si", "--nj=2", DATA, LANG, "ml", folder)
        cli("make_denlats", "--nj=2", "--beam=5", DATA, LANG, "ml", f"{folder}_lats")
    assert names("used") == names("fresh") and names("used_lats") == names("fresh_lats")
    assert "also an input" in refused("make_denlats", DATA, "used_lats/lang", "ml", "used_lats")


def test_the_stock_score_script_needs_no_kaldi_and_another_is_run(ml):
    Path("local").mkdir()
    Path("local/score.sh").symlink_to(script("steps/score_kaldi.sh", "#!/bin/sh\nexit 1\n"))
    assert decode("ml/decode").errors and Path("ml/decode/scoring_kaldi/best_wer").exists()
    Path("local/score.sh").unlink()
    script("local/score.sh", '#!/bin/sh\necho "$@" > called\n')
    assert not decode("ml/decode", stage=1, scoring_opts="--x y").errors
    assert Path("called").read_text() == "--cmd run.pl --x y data/test graph ml/decode\n"
