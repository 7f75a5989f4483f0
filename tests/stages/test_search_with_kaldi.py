"""The search against a real Kaldi, where KALDI_ROOT has one."""

from pathlib import Path

import numpy as np
import pytest
from support import read_ctm, read_jobs, shell

import kaldiext


@pytest.fixture
def recipe(kaldi, shared, tmp_path, monkeypatch):
    """Four training speakers of an4, which has word positions and a SAT system."""
    monkeypatch.chdir(tmp_path)
    shell(
        f"""
        cp -r --no-preserve=mode {shared}/experiments/an4/{{data,exp}} .
        ln -s {kaldi}/egs/wsj/s5/{{steps,utils}} .; touch path.sh
        head -n 4 data/train/spk2utt > few
        utils/subset_data_dir.sh --spk-list few data/train data/few
        sym2int.pl -f 2- data/lang/words.txt data/few/text > text.int
        """
    )
    with kaldiext.TableWriter("ark:feats") as writer:
        writer.write_all(kaldiext.Features("data/few", "exp/tri2"))


def both(line, kind):
    """What Kaldi's program and ours write to OUT."""
    shell(line.replace("OUT", "theirs") + "; kaldiext " + line.replace("OUT", "ours"))
    return [dict(kaldiext.read_table(f"ark:{name}", kind)) for name in ("ours", "theirs")]


def assert_same_lattices(ours, theirs, scale=0.1):
    assert ours.keys() == theirs.keys()
    for key in ours:
        a, b = ours[key].best_path(scale), theirs[key].best_path(scale)
        # Homophones tie, and then only the frames must be the same.
        assert np.array_equal(a.words, b.words) or np.array_equal(a[1], b[1])
        assert a[2:] == pytest.approx(b[2:], abs=0.1)


def test_the_tools_give_kaldis_results(recipe):
    m, lattices = "exp/tri2/final.mdl", "ark:lats"
    shell("kaldiext mkgraph data/lang_test exp/tri2 graph")
    for form in ("ark", "ark,t"):
        line = f"compile-train-graphs exp/tri2/tree {m} data/lang/L.fst ark:text.int {form}"
        shell(f"{line}:theirs.fsts; kaldiext {line}:ours.fsts")
        for graphs in ("ark:ours.fsts", "ark:theirs.fsts"):
            line = f"gmm-align-compiled --acoustic-scale=0.1 {m} {graphs} ark:feats ark:ali ark:OUT"
            ours, theirs = both(line, "float")
            assert len(ours) > 40 and ours == pytest.approx(theirs, abs=0.05)
    search = f"--beam=13 --lattice-beam=8 {m} graph/HCLG.fst"
    assert_same_lattices(*both(f"gmm-latgen-faster {search} ark:feats ark:OUT", "lattice"))
    shell(f"cp theirs lats; kaldiext gmm-compute-likes {m} ark:feats ark:likes")
    line = f"latgen-faster-mapped --determinize-lattice=false {search} ark:likes ark:OUT"
    assert_same_lattices(*both(line, "lattice"))
    shell("cp ours raw")
    line = "lattice-determinize-pruned --acoustic-scale=0.1 --beam=5 ark:raw ark:OUT"
    assert_same_lattices(*both(line, "lattice"))
    ours, theirs = both(
        f"lattice-prune --acoustic-scale=0.1 --beam=3 {lattices} ark:OUT", "lattice"
    )
    assert [len(each.arcs) for each in ours.values()] == [
        len(each.arcs) for each in theirs.values()
    ]
    assert_same_lattices(
        *both(f"lattice-to-nbest --n=4 --acoustic-scale=0.1 {lattices} ark:OUT", "lattice")
    )
    for line, kind in (
        (f"lattice-depth {lattices} ark:OUT", "float"),
        (f"lattice-oracle {lattices} ark:text.int ark:/dev/null ark:OUT", "int"),
    ):
        ours, theirs = both(line, kind)
        assert ours == pytest.approx(theirs)
    shell(
        f"""
        same() {{ cmp <("$@" 2> /dev/null) <(kaldiext "$@"); }}
        for form in ark ark,t; do
          same ali-to-pdf {m} ark:ali $form:-
          for option in per-frame=false per-frame write-lengths; do
            same ali-to-phones --$option {m} ark:ali $form:-
          done
        done
        same ali-to-phones --ctm-output {m} ark:ali -
        for prefix in "" kaldiext; do
          $prefix lattice-align-words data/lang/phones/word_boundary.int {m} {lattices} ark:- |
            $prefix lattice-to-ctm-conf --acoustic-scale=0.1 ark:- ctm$prefix
        done
        """
    )
    ours, theirs = (np.loadtxt(name, usecols=range(2, 6)) for name in ("ctmkaldiext", "ctm"))
    tied = (ours[:, 2] != theirs[:, 2]) & (theirs[:, 3] <= 0.5)  # Homophones again.
    ours[tied, 2] = theirs[tied, 2]
    np.testing.assert_allclose(ours, theirs, atol=0.021)


def test_the_stages_give_kaldis_results_and_feed_its_scripts(recipe):
    shell(
        """
        for side in theirs ours; do
          k=${side/theirs}; k=${k/ours/kaldiext}; few="data/few data/lang"
          $k utils/mkgraph.sh data/lang_test exp/tri3 $side/graph
          $k steps/align_fmllr.sh --nj 2 $few exp/tri3 $side/fmllr
          $k steps/align_si.sh --nj 2 --boost-silence 1.25 $few exp/tri2 $side/ali
          $k steps/make_denlats.sh --nj 2 $few $side/ali $side/lats
          $k steps/get_train_ctm.sh $few theirs/ali $side/ctm
          steps/train_mpe.sh --num-iters 1 $few $side/ali $side/lats $side/mpe
        done
        steps/decode_fmllr.sh --nj 2 --skip-scoring true ours/graph data/few exp/tri3/theirs
        kaldiext decode_fmllr --nj 2 --skip-scoring true theirs/graph data/few exp/tri3/ours
        weights="--min-lmwt 9 --max-lmwt 9 --print-silence true data/few data/lang exp/tri3/theirs"
        steps/get_ctm.sh $weights; mv exp/tri3/theirs/score_9/few.ctm theirs
        kaldiext get_ctm $weights; mv exp/tri3/theirs/score_9/few.ctm ours
        """
    )
    for name in ("ctm/ctm", "few.ctm"):
        assert read_ctm(f"ours/{name}") == read_ctm(f"theirs/{name}")
    for folder in ("ali", "fmllr"):
        ours, theirs = (
            read_jobs(f"{side}/{folder}", "ali", "alignment") for side in ("ours", "theirs")
        )
        assert np.concatenate([ours[key] == theirs[key] for key in theirs]).mean() > 0.995
    assert_same_lattices(
        *(read_jobs(f"{side}/lats", "lat", "lattice") for side in ("ours", "theirs"))
    )
    for pattern in ("{}/fmllr/trans.1", "exp/tri3/{}/trans.1"):
        ours, theirs = (kaldiext.Table(Path(pattern.format(side))) for side in ("ours", "theirs"))
        assert max(np.abs(ours[key] - theirs[key]).mean() for key in theirs) < 0.01
