"""Against a real Kaldi, where KALDI_ROOT has one."""

from pathlib import Path

import numpy as np
import pytest
from support import LATS, ROOT, TEST, TRAIN, UBM, read_jobs, shell, wer, with_model

import kaldiext

IN = ROOT / "tests/parity/in"


@pytest.fixture
def recipe(kaldi, small):
    for name in ("steps", "utils"):
        Path(name).symlink_to(kaldi / "egs/wsj/s5" / name)
    Path("path.sh").touch()
    shell("utils/mkgraph.sh data/lang_test exp/tri2 graph")


def words_of(folder):
    return {
        key: lattice.best_path(1 / 12).words.tolist()
        for key, lattice in read_jobs(folder, "lat", "lattice").items()
    }


def test_kaldis_decoding_script_and_ours_agree_on_our_folder(recipe):
    kaldiext.train_fmpe(*TRAIN, UBM, LATS, "fmpe", kaldiext.TrainFmpeOptions(schedule="fm"))
    shell("steps/decode_fmmi.sh --nj 2 --skip-scoring true graph data/test fmpe/theirs")
    assert "%WER" in shell("kaldiext steps/decode_fmmi.sh --nj 3 graph data/test fmpe/ours").stdout
    assert words_of("fmpe/ours") == words_of("fmpe/theirs")


def test_spam_decodes_through_mapped_log_likelihoods(recipe, demo, small):
    kaldiext.train_spam(*TRAIN, small / "spam", kaldiext.TrainSpamOptions(num_iters=1))
    assert kaldiext.decode_fmmi(small / "graph", TEST[0], small / "spam/decode").wer < 16


def test_kaldis_fmllr_script_decodes_dsat_and_its_own_stages_take_hlda(recipe):
    kaldiext.train_dsat(*TRAIN, LATS, "dsat", kaldiext.TrainDsatOptions(ml_iters=1, num_iters=1))
    kaldiext.train_hlda(
        *TRAIN, "hlda", kaldiext.TrainHldaOptions(input="deltas", dim=39, num_iters=1)
    )
    shell(
        "steps/decode_fmllr.sh --nj 2 --skip-scoring true graph data/test dsat/decode; "
        "steps/decode.sh --nj 2 --skip-scoring true graph data/test hlda/decode"
    )
    for folder in ("dsat/decode", "hlda/decode"):
        assert (
            kaldiext.decode_fmmi("graph", TEST[0], folder, kaldiext.DecodeFmmiOptions(stage=3)).wer
            < 40
        )


@pytest.mark.parametrize(
    ("cmvn", "deltas"),
    [
        ("--norm-vars=true --skip-dims=0:3", "--delta-order=3 --delta-window=1"),
        ("--norm-means=false", ""),
        ("--reverse --print-args=false", "--truncate=4"),
    ],
)
def test_features_are_kaldis(kaldi, small, cmvn, deltas):
    shell(
        f"mkdir f; echo {cmvn} > f/cmvn_opts; echo {deltas} > f/delta_opts\n"
        f"apply-cmvn {cmvn} --utt2spk=ark:data/test/utt2spk scp:data/test/cmvn.scp "
        f"scp:data/test/feats.scp ark:- | add-deltas {deltas} ark:- ark:theirs"
    )
    ours = kaldiext.Features("data/test", "f")
    for key, theirs in kaldiext.read_table("ark:theirs"):
        np.testing.assert_allclose(ours[key], theirs, atol=1e-4)


def test_kaldi_reads_each_kind_of_binary_file_that_we_write(kaldi, tmp_path):
    shell(
        f"""
        cp {IN}/* .; gunzip *.gz; m=final.mdl
        both() {{ cmp <("$@" 2> /dev/null) <(kaldiext "$@" 2> /dev/null); }}
        for method in 1 3 5; do kaldiext copy-feats --compress --compression-method=$method \
          ark:feats.ark ark:- | copy-feats ark:- ark:/dev/null; done
        kaldiext copy-feats ark:feats.ark ark,scp:a.ark,a.scp; copy-feats scp:a.scp ark:- |
          cmp - feats.ark
        for form in ark ark,t; do for compact in true false; do
          kaldiext lattice-copy --write-compact=$compact ark:lat.ark $form:- |
            lattice-best-path ark:- ark:words ark:ids
          kaldiext lattice-best-path ark:lat.ark ark:our-words ark:our-ids; cmp words our-words
          cmp ids our-ids
        done; done
        kaldiext lattice-to-smbr-post --acoustic-scale=0.1 $m ark:ali.ark ark:lat.ark ark:- |
          gmm-acc-stats2 $m ark:feats.ark ark:- num den
        kaldiext gmm-sum-accs - num | gmm-sum-accs summed -; cmp summed num
        kaldiext gmm-est-gaussians-ebw --binary=true --tau=100 $m num den - |
          gmm-est-weights-ebw - num den - | kaldiext gmm-copy - /dev/null
        kaldiext gmm-get-stats-deriv $m num.acc den.acc num.acc deriv
        kaldiext fmpe-init final.dubm 0.fmpe; both gmm-gselect --n=2 0.fmpe ark:feats.ark ark:-
        gmm-fmpe-acc-stats --model-derivative=deriv $m 0.fmpe ark:feats.ark ark:gselect.ark \
          ark:mmi.post - |
          kaldiext fmpe-sum-accs - - | fmpe-est 0.fmpe - - |
            kaldiext fmpe-apply-transform - ark:feats.ark ark:gselect.ark ark:/dev/null
        echo "a x y z w" > ref; echo "a y y q z" > hyp; both compute-wer ark:ref ark:hyp
        """,
        cwd=tmp_path,
    )


def test_tuple_models_are_kaldis(kaldi, tmp_path):
    (tmp_path / "topo").write_text(
        "<Topology> <TopologyEntry> <ForPhones> 1 2 </ForPhones> <State> 0 <ForwardPdfClass> 0 "
        "<SelfLoopPdfClass> 1 "
        "<Transition> 0 0.5 <Transition> 1 0.5 </State> <State> 1 </State> </TopologyEntry> "
        "</Topology>"
    )
    shell(
        "gmm-init-mono topo 3 0.mdl tree; kaldiext gmm-copy --binary=false 0.mdl - | gmm-copy - "
        "- | kaldiext gmm-copy - - | cmp - 0.mdl",
        cwd=tmp_path,
    )
    assert kaldiext.AcousticModel.read(tmp_path / "0.mdl").transitions.pdfs[1:].tolist() == [
        1,
        0,
        3,
        2,
    ]


def test_map_fmllr_and_mbr_agree_with_kaldi(kaldi, small):
    with kaldiext.TableWriter("ark:feats") as writer:
        writer.write_all(kaldiext.Features(*TRAIN[::2]))
    shell(
        """
        m=exp/tri2_ali/final.mdl; ali='ark:gunzip -c exp/tri2_ali/ali.*.gz|'
        gmm-acc-stats-ali $m ark:feats "$ali" - |
          gmm-ismooth-stats --smooth-from-model --tau=20 $m - - |
            gmm-est --update-flags=m --remove-low-count-gaussians=false $m - map.mdl
        ali-to-post "$ali" ark:- | weight-silence-post 0.01 1 $m ark:- ark:- |
          gmm-est-fmllr --spk2utt=ark:data/train/spk2utt $m ark:feats ark:- ark:fmllr
        """
    )
    kaldiext.train_disc_map(
        *TRAIN, LATS, "map", kaldiext.TrainDiscMapOptions(criterion="ml", update_flags="m")
    )
    np.testing.assert_allclose(
        *(kaldiext.AcousticModel.read(name).gmm.means for name in ("map/final.mdl", "map.mdl")),
        atol=1e-3,
    )
    kaldiext.train_dsat(*TRAIN, LATS, "sat", kaldiext.TrainDsatOptions(criterion="ml", ml_iters=1))
    for speaker, ours in kaldiext.read_table(Path("sat/1.trans")):
        np.testing.assert_allclose(ours, kaldiext.Table("ark:fmllr")[speaker], atol=0.03)
    wer(with_model(small / "ml"), mbr=True, min_lmwt=12, max_lmwt=12)
    shell(
        "gunzip -c ml/decode/lat.*.gz | lattice-mbr-decode --acoustic-scale=0.0833333 ark:- "
        "ark,t:- | int2sym.pl -f 2- data/lang/words.txt > theirs"
    )
    assert dict(kaldiext.read_table("ark:theirs", "text")) == dict(
        kaldiext.read_table("ark:ml/decode/scoring/12.txt", "text")
    )
