"""The command line."""

import os
import pty
import shlex
import shutil
import subprocess
import sys
import termios
from pathlib import Path

import numpy as np
import pytest
from support import KALDIEXT, LATS, ROOT, TEST, TRAIN, cli, refused, shell, with_model

import kaldiext
from kaldiext.cli.commands import COMMANDS
from kaldiext.cli.interface import Interface
from kaldiext.cli.topics import COMMON, TOPICS, grouped
from kaldiext.fmpe.stats import FmpeStats
from kaldiext.io.arguments import CONFIG


def test_help_lists_every_command_and_each_example_parses():
    overview = cli("--help").stdout
    for name, command in COMMANDS.items():
        interface = Interface(command)
        assert f"  {name} " in overview and f"e.g.: kaldiext {name} " in interface.help()
        interface.prepare(shlex.split(command.example))
    assert "--boost N" in cli("steps/train_mmi.sh", "--help").stdout
    assert cli("--version").stdout == f"kaldiext {kaldiext.__version__}\n"


def test_a_long_help_starts_with_a_few_options_and_groups_the_rest():
    everything = set()
    for name, command in COMMANDS.items():
        options = [*Interface(command)._options, CONFIG]
        groups, names = grouped(name, options), {option.name for option in options}
        assert sorted(o.name for group in groups.values() for o in group) == sorted(names)
        assert set(COMMON.get(name, "").split()) <= names
        assert not command.is_stage or max(map(len, groups.values())) <= 12, name
        everything |= names
    assert {name for names in TOPICS.values() for name in names.split()} <= everything
    assert "\n\nCommon options:\n  --criterion" in Interface(COMMANDS["train_fmpe"]).help()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("transcibe", "Did you mean transcribe?"),
        ("trian_mpe", "Did you mean train_mpe?"),
        ("lattice_copy", "Did you mean lattice-copy?"),
        ("train_mmi --bost 0.1 a b c d e", "did you mean --boost?"),
        ("train_mmi --zero-if-disjoint true a b c d e", "unknown option --zero-if-disjoint"),
        ("train_mmi --cancel maybe a b c d e", "--cancel must be true or false"),
        ("train_mmi --acwt 0 a b c d e", "--acwt must be above 0"),
        ("train_mmi --tau nan a b c d e", "--tau must be a finite number"),
        ("train_mmi --max-memory lots a b c d e", "such as 500M"),
        ("align_si --scale-opts=--beam=5 a b c d", "give --beam to the stage itself"),
        ("train_mmi a b", "expected 5 arguments, found 2"),
        ("train_fmpe --accuracy phones a b c d e f", "must be one of phone,"),
        ("gmm-gselect --n a b c", "--n needs a value"),
        ("gmm-copy", "Usage: kaldiext gmm-copy"),
    ],
)
def test_a_wrong_command_line_is_explained(line, message):
    assert message in refused(*line.split())


def test_options_take_every_spelling_and_a_config_file(small):
    Path("my.conf").write_text(
        "# Shared with other scripts.\nboost=0.1\nnum_iters=7 # Overridden.\nfirst_beam=10\n"
    )
    results = [
        cli("train_mmi", "--boost", "0.1", "--num-iters", "1", *TRAIN, LATS, "a"),
        cli(
            "train_mmi.sh",
            "--boost=0.1",
            "--num_iters=1",
            "--cmd",
            "utils/run.pl --mem 2G",
            *TRAIN,
            LATS,
            "b",
        ),
        cli("steps/train_mmi.sh", "--num-iters", "1", "--config", "my.conf", *TRAIN, LATS, "c"),
    ]
    assert len({Path(name, "final.mdl").read_bytes() for name in "abc"}) == 1
    assert "no option first_beam" in results[2].stderr


def test_a_terminal_gets_a_bar_and_a_line_for_each_iteration(small):
    leader, follower = pty.openpty()
    if hasattr(termios, "tcsetwinsize"):
        termios.tcsetwinsize(follower, (24, 100))
    process = subprocess.Popen(
        [*KALDIEXT, "train_mpe", *TRAIN, LATS, "out"], stdout=follower, stderr=follower
    )
    os.close(follower)
    output = b""
    with pytest.raises(OSError):  # That is how a terminal ends.
        while True:
            output += os.read(leader, 4096)
    assert (
        process.wait() == 0
        and b"statistics:" in output
        and b"%|" in output
        and output.count(b"objf was") == 4
    )


def test_a_tool_loads_no_heavy_library():
    script = (
        "import sys; from kaldiext.cli.main import main; main(sys.argv[1:]); assert not "
        "{'scipy', 'torch', 'matplotlib', 'tqdm'} & set(sys.modules)"
    )
    subprocess.run(
        [sys.executable, "-c", script, "lattice-to-post", "ark:in/lat.ark.gz", "ark:/dev/null"],
        cwd=ROOT / "tests/parity",
        check=True,
    )


def test_the_tools_examples_run_in_order(tool_inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(tool_inputs, tmp_path / "tools"))
    first, second, total = (FmpeStats.read(f"{name}.fmpe_acc") for name in ("1", "2", "all"))
    np.testing.assert_allclose(total.magnitude, first.magnitude + second.magnitude, rtol=1e-5)
    cli("fmpe-apply-transform", "1.fmpe", "ark:feats.ark", "ark:own.ark")
    for (_, a), (_, b) in zip(
        kaldiext.read_table("ark:own.ark"), kaldiext.read_table("ark:out.ark"), strict=True
    ):
        np.testing.assert_allclose(a, b, atol=1e-3)


def test_tools_in_a_pipe_do_what_the_stage_does(small):
    options = kaldiext.TrainFmpeOptions(
        schedule="f",
        accuracy="phone",
        acwt=0.1,
        lmwt=1,
        boost=0,
        held_out=0,
        perturb=0,
        frame_smoothing=0,
    )
    kaldiext.train_fmpe(*TRAIN, "exp/dubm", LATS, "stage", options)
    with kaldiext.TableWriter("ark:feats.ark") as writer:
        writer.write_all(kaldiext.Features(*TRAIN[::2]))
    shell(
        """
        m=stage/0.mdl; ali='ark,s,cs:gunzip -c exp/tri2_ali/ali.*.gz|'
        gunzip -c exp/tri2_denlats/lat.*.gz |
          kaldiext gmm-rescore-lattice $m ark:- ark,s,cs:feats.ark ark:- |
          kaldiext lattice-to-mpe-post --accuracy=phone --acoustic-scale=0.1 \
            --silence-phones=1 $m "$ali" ark:- ark:post
        kaldiext gmm-acc-stats2 $m ark:feats.ark ark:post num den
        kaldiext gmm-acc-stats-ali $m ark:feats.ark "$ali" - |
          kaldiext gmm-get-stats-deriv $m num den - deriv
        kaldiext gmm-gselect --n=2 stage/0.fmpe ark:feats.ark ark:- |
          kaldiext gmm-fmpe-acc-stats --model-derivative=deriv "--alignments=$ali" $m \
            stage/0.fmpe ark:feats.ark ark,s,cs:- ark:post - |
          kaldiext fmpe-est --learning-rate=0.03 stage/0.fmpe - piped.fmpe
        """
    )
    np.testing.assert_allclose(
        *(kaldiext.read_transform(name).projection for name in ("piped.fmpe", "stage/1.fmpe")),
        atol=2e-5,
    )


def test_decoding_needs_no_program_on_the_path(small):
    cli("utils/mkgraph.sh", "--mono", "--remove-oov", "data/lang_test", with_model("ml"), "graph")
    result = cli("decode_fmmi", "graph", TEST[0], "ml/decode", env={"PATH": "/nowhere"})
    assert "%WER 13.65" in result.stdout


def test_every_config_file_is_read_in_order_and_as_kaldi_reads_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a").write_text("--post-scale=2  # A comment.\n--binary=true\n")
    Path("b").write_text(
        "  --Context_Expansion=0,1.0:-1,0.5;-2,0.5\n--BINARY= f\n--print-args=false\n"
    )
    result = cli(
        "fmpe-init", "--config=a", "--config=b", ROOT / "tests/parity/in/final.dubm", "out"
    )
    fmpe = kaldiext.read_transform("out")
    assert (fmpe.post_scale, fmpe.contexts, result.stderr) == (2, "0,1.0:-1,0.5;-2,0.5", "")
    assert Path("out").read_bytes().startswith(b"<DiagGMM>")
    Path("c").write_text("--include=echo spk00-000 $UNSET |\n")
    lattices = f"ark:{ROOT}/tests/parity/in/lat.ark.gz"
    result = cli("lattice-copy", "--config=c", "--verbose=2", lattices, "ark:some")
    assert list(kaldiext.Table("ark:some", "lattice")) == ["spk00-000"]
    assert "--verbose has no effect" in result.stderr


def test_feature_option_files_take_all_that_kaldis_programs_do(small):
    def features(cmvn, deltas):
        Path("f").mkdir(exist_ok=True)
        Path("f/cmvn_opts").write_text(cmvn)
        Path("f/delta_opts").write_text(deltas)
        return kaldiext.Features("data/test", "f")["spk30-000"]

    Path("cmvn.conf").write_text("--norm-vars\n")
    whole = features("--norm-vars=true", "--delta-window=60")
    odd = "--config=cmvn.conf --print-args=false --verbose=0 --utt2spk=ark:absent"
    found = features(odd, "--truncate=5 --delta_window=60")
    np.testing.assert_array_equal(found, whole.reshape(-1, 3, 13)[:, :, :5].reshape(-1, 15))
    with pytest.raises(kaldiext.KaldiError, match=r"delta_opts.*--truncate is 14"):
        features("", "--truncate=14")


def test_hlda_takes_a_system_with_truncated_deltas(small):
    folder = Path(TRAIN[2])
    (folder / "final.mat").unlink()
    (folder / "delta_opts").write_text("--truncate=10 --delta-order=3")  # 40 dimensions again.
    kaldiext.train_hlda(*TRAIN, "out", kaldiext.TrainHldaOptions(num_iters=1, dim=30))
    matrix = kaldiext.read_object("out/final.mat").reshape(30, -1, 13)
    assert matrix[:, :, :10].any() and not matrix[:, :, 10:].any()
