"""Our folders beside those of Kaldi's scripts."""

import shutil
from pathlib import Path

import pytest
from support import cli, shell
from test_preparation import shape

from kaldiext.io.text import read_fields


@pytest.fixture
def both(kaldi, trained_original, tmp_path, monkeypatch):
    """Runs a line with {} as `theirs`, by Kaldi, and as `ours`."""
    monkeypatch.chdir(shutil.copytree(trained_original, tmp_path / "both", symlinks=True))
    shell(f"ln -s {kaldi}/egs/wsj/s5/{{steps,utils}} .; touch path.sh")
    return lambda line: shell(
        f"kaldiext {line.replace('{}', 'ours')}; {line.replace('{}', 'theirs')}"
    )


def assert_same(pattern="*", order=list):
    paths = [p for p in Path("theirs").rglob(pattern) if p.is_file() and "log" not in p.parts]
    assert paths
    for path in (path for path in paths if ".backup" not in path.parts):
        ours = Path("ours", *path.parts[1:])
        read = shape if path.suffix == ".fst" else lambda path: order(read_fields(path))
        assert read(ours) == read(path), path


@pytest.mark.parametrize(
    "options",
    [
        "",
        "--position-dependent-phones false --sil-prob 0 --num-sil-states 1",
        "--share-silence-phones true --num-nonsil-states 2 --num-extra-phone-disambig-syms 3",
        "--extra-word-disambig-syms symbols --phone-symbol-table data/lang/phones.txt",
    ],
)
def test_lang_folders(both, options):
    Path("symbols").write_text("#other\n")
    both(f"utils/prepare_lang.sh {options} data/local/dict '<UNK>' tmp {{}}")
    shell("utils/validate_lang.pl ours; gzip lm.arpa")
    both("utils/format_lm.sh {} lm.arpa.gz data/local/dict/lexicon.txt {}")
    assert_same()


def test_probabilities_of_pronunciations(both):
    shell("cp -rL exp/tri2 ours; cp -rL exp/tri2 theirs")
    both("steps/get_prons.sh data/train data/lang {}")
    assert_same("*_*.txt", sorted)
    assert_same("prons.*")
    counts = " ".join(f"{{}}/{name}_counts_nowb.txt" for name in ("pron", "sil", "pron_bigram"))
    both(f"utils/dict_dir_add_pronprobs.sh data/local/dict {counts} {{}}/dict")
    for name in ("lexiconp_silprob.txt", "silprob.txt"):
        ours, theirs = (
            [
                [float(w) if w[0].isdigit() else w for w in row]
                for row in read_fields(f"{s}/dict/{name}")
            ]
            for s in ("ours", "theirs")
        )
        assert ours == [pytest.approx(row, abs=1e-5) for row in theirs]
    both("utils/prepare_lang.sh {}/dict '<UNK>' tmp {}/lang")
    assert_same("L*.fst")


@pytest.mark.parametrize("way", ["", "--first", "--last", "--shortest", "--speakers", "--per-spk"])
def test_subsets_and_splits(both, way):
    both(f"utils/subset_data_dir.sh {way} data/train {29 if way != '--per-spk' else 5} {{}}")
    both("utils/split_data.sh {} 2")
    both("utils/split_data.sh --per-utt {} 3")
    both("utils/combine_data.sh {}/joined {} data/test")
    assert_same()


def test_kaldi_goes_on_from_our_training(both):
    quick = "--num-iters 3 --realign-iters 2 40 90 data/train data/lang"
    cli(
        "train_sat",
        "--write-graphs",
        "true",
        *quick.replace("2 40", "1 40").split(),
        "exp/tri2",
        "sat",
    )
    shell("steps/align_fmllr.sh --nj 2 --use-graphs true data/train data/lang sat ali")
    shell(f"steps/train_sat.sh {quick} sat more; utils/validate_data_dir.sh data/train")
    assert "No transform" not in Path("more/log/acc.1.1.log").read_text()
    assert len(list(Path("ali").glob("trans.*"))) == 2
