"""Every option of every command changes something, or says that it does not."""

import dataclasses
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import (
    DEMO,
    LATS,
    LOOP,
    ROOT,
    TEST,
    TRAIN,
    UBM,
    cli,
    fmpe,
    keep_utterances,
    read_jobs,
    read_text_table,
    script,
    shell,
    wer,
    with_model,
    write_genders,
    write_jobs,
)
from toy_graphs import fst

import kaldiext
from kaldiext import Arc
from kaldiext.cli.commands import COMMANDS
from kaldiext.cli.interface import Interface
from kaldiext.cli.main import main
from kaldiext.corpus import cache
from kaldiext.runtime import parallel

#: Accepted so that recipes' command lines and released programs work. The product gives the reason.
COMPATIBILITY = {
    "train_mpe": "cancel",
    "train_smbr": "cancel",
    "train_mmi_fmmi": "indirect",
    "train_diag_ubm": "intermediate num_gselect",
    "train_spam": "variance_floor exact_d",
    "train_disc_map": "smooth_to",
    "train_nn_fmmi": "cmd",
    "decode_fmmi": "parallel_opts max_memory",
    "make_fmmi_feats": "max_memory",
    "score_combine": "cmd max_memory",
    "select_confident": "cmd max_memory",
    "compute-wer": "text",
    "mkgraph": "mono left_biphone quinphone",
    "align_si": "max_memory",
    "align_fmllr": "max_memory",
    "make_denlats": "max_memory parallel_opts sub_split",
    "decode": "parallel_opts",
    "decode_fmllr": "max_memory parallel_opts max_fmllr_jobs",
    **dict.fromkeys(("get_ctm", "get_train_ctm"), "cmd max_memory stage"),
    "compile-train-graphs": "batch_size rm_eps",
    **dict.fromkeys(
        ("gmm-latgen-faster", "latgen-faster-mapped"),
        "minimize phone_determinize prune_interval hash_ratio memory_pool_tokens_block_size "
        "memory_pool_links_block_size",
    ),
    "lattice-determinize-pruned": "minimize max_loop",
    "lattice-align-words": "test",
}

ALI, DECODED = " ".join(TRAIN), " ".join(TEST)
PLAIN = "--held-out 0 --perturb 0 --schedule"
#: A command's line, where its own example is not used.
LINES = {
    "train_fmpe": f"{PLAIN} fm {ALI} {UBM} {LATS} out",
    "train_nn_fmmi": f"{PLAIN} fm --hidden-dim 8 --context 1 {ALI} fmpe {LATS} out",
    "train_spam": f"--basis-size 2 --num-iters 1 --mpe-iters 1 --denlat-dir {LATS} {ALI} out",
    "train_dsat": f"--ml-iters 0 --num-iters 1 {ALI} {LATS} out",
    "train_disc_map": f"--num-iters 1 {ALI} {LATS} out",
    "train_hlda": f"--num-iters 1 --context 1 --dim 9 {ALI} out",
    "train_mixtures": f"--num-iters 1 --num-gauss 150 {ALI} out",
    "train_diag_ubm": f"--num-iters 1 4 {ALI} out",
    **{f"train_{name}": f"--num-iters 1 {ALI} {LATS} out" for name in ("mmi", "mpe", "smbr")},
    **dict.fromkeys(
        ("train_mmi_fmmi", "train_mmi_fmmi_indirect"),
        f"--schedule 'fmmi mmi' {ALI} {UBM} {LATS} out",
    ),
    "rescore": f"{DECODED} fmpe/out",
    "decode_fmmi": "--nj 1 --skip-scoring true graph data/test fmpe/out",
    "decode": "--nj 1 --skip-scoring true graph data/test fmpe/out",
    "decode_fmllr": "--nj 1 --skip-scoring true graph data/test ml/out",
    "mkgraph": "data/lang_test ml out",
    "align_si": "--nj 1 data/test data/lang ml out",
    "align_fmllr": "--nj 1 data/test data/lang ml out",
    "make_denlats": "--nj 1 --lattice-beam 3 data/test data/lang fmpe out",
    "get_ctm": "--min-lmwt 9 --max-lmwt 9 data/timed data/lang ml/adapted",
    "get_train_ctm": "data/timed data/lang ali out",
    "lattice-to-ctm-conf": "--acoustic-scale=0.1 ark:aligned.ark out",
    "make_fmmi_feats": "--nj 1 out/data data/test fmpe out/log out",
    "score_combine": f"{DECODED} ml/adapted out",
    "select_confident": f"{DECODED} out/data out",
    "report": "fmpe",
    "compute-wer": "--mode=present ark:ref ark:hyp",
    "copy-feats": "ark:in.ark ark,scp:out.ark,out.scp",
    "gmm-copy": "final.mdl out",
}

VALID = f"--valid-data data/valid --valid-ali {TRAIN[2]} --valid-lats {LATS}"
ADDED = f"--add-data data/valid --add-ali {TRAIN[2]}"
#: "option" or "command option": the value to try, after any options that it needs beside it.
#: Without an entry, a switch is turned, another choice is taken, or a number is halved.
TRIALS = {
    "cmd": "./loop.pl",
    "num_threads": "3",
    "max_memory": "0",
    "max_skipped": "0",
    "stage": "1",
    "held_out": "more 0.2",
    "valid_data": f"{VALID} data/other",
    "valid_ali": f"{VALID} other_ali",
    "valid_lats": f"{VALID} other_lats",
    "source_dir": "fmpe",
    "perturb": "more 1",
    "seed": "more --perturb 1 1",
    "acwts": "0.1",
    "lmwts": "0.1",
    "prune": "0.1",
    "rebalance": "--prune 0.1 true",
    "boost": "0.2",
    "schedule": "mf",
    "exact_d": "--tau 0 --ebw-e 0.01 false",
    "more_denlats": "other_lats",
    "contexts": "seven",
    "context_reach": "9",
    "target_improvement": "0.01",
    "count_tau": "50",
    "count_type": "--count-tau 50 effective",
    "limit_sign_changes": "--schedule ff true",
    "ubm_size": "auto 8",
    "num_iters": "2",
    "drop_frames": "more true",
    "weight_tau": "1",
    "ngselect": "3",
    "pretrain_epochs": "--init pretrain 1",
    "pretrain_rate": "--init pretrain 0.01",
    "dropout": "0.5",
    "weight_decay": "9",
    "device": "nowhere",
    "hidden_dim": "4",
    "basis_size": "3",
    "refine_basis": "1",
    "mpe_iters": "2",
    "denlat_dir": "other_lats",
    "ml_iters": "more 1",
    "train_dsat silence_weight": "1",
    "train_disc_map update_flags": "--criterion ml m",
    "dim": "8",
    "delta_order": "--input deltas 1",
    "train_hlda context": "2",
    "num_gauss": "130",
    "penalty": "--rule bic 0.05",
    "max_per_state": "--rule bic --penalty 0.05 1",
    "min_count": "200",
    "train_diag_ubm silence_weight": "0",
    "nj": "2",
    "train_mmi_fmmi schedule": "mmi",
    "train_mmi_fmmi_indirect schedule": "mmi",
    "iter": "0",
    "transform_dir": "ml/adapted",
    **{
        f"{stage} {name}": f"--adapt mllr {value}"
        for stage in ("rescore", "decode")
        for name, value in {
            "max_memory": "0",
            "supervision": "best-path",
            "adapt_iters": "1",
            "adapt_acwt": "0.5",
            "silence_weight": "1",
            "min_class_frames": "10",
            "full_variance": "false",
        }.items()
    },
    "regression_classes": "--adapt mllr --min-class-frames 10 1",
    "word_ins_penalty": "2",
    "frame_shift": "--ctm true 0.02",
    "decode_fmmi stage": "3",
    "decode_fmllr stage": "5",
    "align_fmllr stage": "3",
    "skip_scoring": "false",
    "scoring_opts": "--skip-scoring false '--max-lmwt 9'",
    **dict.fromkeys(("max_active", "maxactive", "first_max_active"), "5"),
    "min_active": "--beam=2 0",
    "beam": "--min-active=0 2",
    **dict.fromkeys(("decode_fmmi beam", "decode_fmllr beam", "first_beam"), "2"),
    **dict.fromkeys(("align_si beam", "align_fmllr beam"), "short --careful=true 39"),
    "retry_beam": "short --careful=true 999",
    **dict.fromkeys(("align_fmllr nj", "decode_fmllr nj"), "speakers 2"),
    "careful": "short true",
    "boost_silence": "9",
    "scale_opts": "'--acoustic-scale=0.01'",
    "make_denlats lattice_beam": "2",
    "max_mem": "3000",
    "sub_split": "2",
    **dict.fromkeys(("model", "alignment_model", "adapt_model", "final_model"), "mmi/1.mdl"),
    "si_dir": TEST[2],
    "decode_extra_opts": "'--lattice-beam=1'",
    "decode_fmllr silence_weight": "1",
    **dict.fromkeys(("get_ctm frame_shift", "get_train_ctm frame_shift"), "0.02"),
    "get_ctm min_lmwt": "8",
    "get_ctm max_lmwt": "10",
    "lat_weights": "1:9",
    "add_data": f"{ADDED} data/other",
    "add_ali": f"{ADDED} other_ali",
    "add_lats": f"{ADDED} {LATS}",
    "output": "out.html",
    "parallel_opts": "x",
    # The tools.
    "lattice-to-mpe-post accuracy": "state-frame",
    "gmm-est-gaussians-ebw tau": "9",
    "copy-feats binary": "single false",
    "compression_method": "--compress=true 5",
    "write_num_frames": "ark,t:out",
    "mode": "all",
    "include": "keys",
    "exclude": "keys",
    "ignore_missing": "--include=/dev/null true",
    "word_symbol_table": "words.txt",
    "lattice-best-path lm_scale": "50",
    "lattice-best-path acoustic_scale": "0.001",
    "silence_phones": "2",
    "max_silence": "1",
    "old_acoustic_scale": "1",
    "phone_map": "map",
    "lattice-to-mpe-post one_silence_class": "--accuracy=phone-frame true",
    "update_flags": "m",
    "min_num_count_weight_update": "--weight-tau=0 1000",
    "min_gaussian_weight": "0.1",
    "min_variance": "1",
    "min_gaussian_occupancy": "1",
    "context_expansion": "0,1.0",
    "n": "3",
    "gselect": "ark:first.ark",
    "write_likes": "ark,t:out",
    "model_derivative": "deriv.acc",
    "alignments": "--model-derivative=deriv.acc ark:ali.ark",
    "fmpe-apply-transform ngselect": "own 3",
    "read_disambig_syms": "two",
    "compile-train-graphs transition_scale": "1",
    "compile-train-graphs self_loop_scale": "1",
    "gmm-align-compiled beam": "--acoustic-scale=10 --careful=true 99999",
    "gmm-align-compiled retry_beam": "--acoustic-scale=10 --careful=true --beam=0.1 99999",
    "decode_mbr": "--acoustic-scale=0.01 --lm-scale=0.1 false",
    "gmm-align-compiled careful": "--acoustic-scale=10 --beam=0.1 true",
    "write_per_frame_acoustic_loglikes": "ark:out",
    "ali-to-phones frame_shift": "--ctm-output=true 0.02",
    "lattice-to-ctm-conf frame_shift": "0.02",
    "beam_delta": "--max-active=5 9",
    "allow_partial": "--max-active=2 --beam=1 true",
    "delta": "9",
    **dict.fromkeys(("lattice-prune beam", "lattice-determinize-pruned beam"), "1"),
    "inv_acoustic_scale": "--acoustic-scale=1 9",
    "max_states": "3",
    "max_arcs": "3",
    "retry_cutoff": "--max-states=3 1",
    "wildcard_symbols": "3:4:5:6:7:8:9",
    "wildcard_symbols_list": "--word-symbol-table=words.txt spelled",
    "write_lattices": "ark:out",
    "srand": "--random=true 1",
    "silence_label": "9",
    "partial_word_label": "open 9",
    "output_error_lats": "open false",
    "max_expand": "many 0.001",
}
#: Words of TRIALS that change a positional argument: what they replace, and with what.
ARGUMENTS = {
    "auto": (UBM, "auto"),
    "more": ("data/train", "data/more"),
    "single": ("ark:in.ark ark,scp:out.ark,out.scp", "in.ark:10 out"),
    "own": ("ark:gselect.ark", ""),
    "speakers": ("data/test", "data/train"),
    "short": ("data/test", "data/short"),
    "open": ("'ark:gunzip -c lat.1.gz|'", "ark:open.ark"),
    "many": ("'ark:gunzip -c lat.1.gz|'", "ark:long.ark"),
}


def copy_data(name, speakers, count):
    shutil.copytree("data/train", name)
    keys = read_text_table(f"{name}/text")
    keep_utterances(name, {k for k in keys if k[4] in speakers and int(k[-3:]) < count})


def search_inputs():
    """A graph, alignments of the test data, and copies with segments and cut transcripts."""
    arcs = [(n, 1 - n, word, word, 3 + n * word / 9) for n in (0, 1) for word in range(1, 28)]
    fst(arcs, {0: 0, 1: 0}).write("data/lang_test/G.fst", False)  # Over --min-active's 200 states.
    kaldiext.mkgraph("data/lang_test", "ml", "graph")
    kaldiext.align_si("data/test", "data/lang", "ml", "ali", kaldiext.AlignSiOptions(nj=1))
    text = read_text_table("data/test/text")
    for name in ("data/timed", "data/short"):
        shutil.copytree("data/test", name, ignore=shutil.ignore_patterns("data"))
    Path("data/timed/segments").write_text("".join(f"{key} tape 1 9\n" for key in text))
    Path("data/timed/text").write_text(
        "".join(f"{k} {' '.join(text[k])}\n" for k in list(text)[1:])
    )
    Path("data/short/text").write_text("".join(f"{k} {' '.join(text[k][:-1])}\n" for k in text))


@pytest.fixture(scope="module")
def stage_inputs(small_original, tmp_path_factory):
    """A few minutes of speech, with one unusable utterance in the training and the test data."""
    folder = shutil.copytree(small_original, tmp_path_factory.mktemp("options") / "stages")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        copy_data("data/valid", "1", 24)
        copy_data("data/other", "2", 24)
        copy_data("data/more", "012345", 16)
        keep_utterances(
            "data/train", {k for k in read_text_table("data/train/text") if k[-3:] < "005"}
        )
        cli("train_mixtures", "--num-gauss=140", "--num-iters=1", "data/more", *TRAIN[1:], "coarse")
        for name in ("exp/tri2", "exp/tri2_ali"):  # A small model keeps every run short.
            shutil.copy("coarse/final.mdl", name)
        keep_utterances(
            "data/test", {k for k in read_text_table("data/test/text") if k < "spk30-020"}
        )
        write_genders("data/train")
        lattices, alignments = (
            read_jobs(LATS, "lat", "lattice"),
            read_jobs(TRAIN[2], "ali", "alignment"),
        )
        write_jobs(
            "other_lats", "lat", "lattice", {k: v for k, v in lattices.items() if k[-1] != "1"}
        )
        write_jobs(
            "other_ali", "ali", "alignment", {k: v for k, v in alignments.items() if k[-1] != "1"}
        )
        fmpe("fmpe", schedule="f", held_out=0)
        wer(with_model("ml"), "adapted", adapt="fmllr")
        kaldiext.train_mmi(*TRAIN, LATS, "mmi", kaldiext.TrainMmiOptions(num_iters=1))
        search_inputs()
        for data, key in (("data/train", "spk00-000"), ("data/test", "spk30-000")):
            lines = Path(data, "feats.scp").read_text().splitlines(keepends=True)
            Path(data, "feats.scp").write_text("".join(line for line in lines if key not in line))
        for decode in (TEST[2], "ml/adapted"):
            table = read_jobs(decode, "lat", "lattice") | {"spk30-000": kaldiext.Lattice([])}
            write_jobs(
                decode, "lat", "lattice", {k: v for k, v in table.items() if k < "spk30-020"}, 1
            )
        script("loop.pl", LOOP.replace("exit $failed", "touch launched; exit $failed"))
    return folder


@pytest.fixture(scope="module")
def tool_inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tools")
    shell(
        f"""
        cp {ROOT}/tests/parity/in/* {ROOT}/egs/demo/data/lang/words.txt .
        gunzip final.mdl.gz ali.ark.gz; mv lat.ark.gz lat.1.gz; cp feats.ark in.ark
        cp feats.ark gradient.ark; mkdir -p data/dev; echo 'a x' | tee hyp hyp.txt > data/dev/text
        printf 'a x\nb y\n' > ref; echo spk00-000 > keys; seq 99 | sed 's/$/ 1/' > map
        cp {DEMO}/exp/tri2/tree {DEMO}/data/lang/L.fst .; echo 2 > two; echo A B C ONE > spelled
        {{ echo 1 nonword; seq 2 25 | sed 's/$/ singleton/'; }} > word_boundary.int
        """,
        cwd=folder,
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        cli("gmm-gselect", "--n=1", "final.dubm", "ark:feats.ark", "ark:first.ark")
        cli("gmm-compute-likes", "final.mdl", "ark:feats.ark", "ark:loglikes.ark")
        cli("lattice-best-path", "--acoustic-scale=0.01", "ark:lat.1.gz", "ark:text.int")
        kaldiext.mkgraph(DEMO / "data/lang_test", DEMO / "exp/tri2", "graph")
        shutil.copy("graph/HCLG.fst", ".")
        said = kaldiext.Table("ark:ali.ark", "alignment")["spk00-000"]
        ids = said[
            : np.argmax(kaldiext.AcousticModel.read("final.mdl").transitions.phones[said] > 1) + 1
        ]
        chain = [Arc(i, i + 1, 0, 0, 0, ids[:-1]) for i in range(1100)]
        for name, arcs in (
            ("open", [Arc(0, None, 0, 0, 0, ids)]),
            ("long", [*chain, Arc(1100, None)]),
        ):
            with kaldiext.TableWriter(f"ark:{name}.ark", "lattice") as writer:
                writer["a"] = kaldiext.Lattice(arcs)
        for name, command in COMMANDS.items():
            assert command.is_stage or main([name, *shlex.split(command.example)]) == 0
    return folder


def other_value(option):
    if option.kind is bool:
        return str(not option.default).lower()
    if option.choices:
        return next((each for each in option.choices if each != option.default), option.default)
    assert option.default and option.kind is not str, f"TRIALS needs a value for {option.flag}"
    return str(option.kind(option.default / 2))


def state_of(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option(name, request, tmp_path, monkeypatch, capfd):
    if name == "train_nn_fmmi":
        pytest.importorskip("torch", reason="needs the torch extra")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")  # Runs this small are quickest on one thread.
    command, resources = COMMANDS[name], []
    inputs = request.getfixturevalue("stage_inputs" if command.is_stage else "tool_inputs")
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "inputs", symlinks=True))
    pool, make_cache = parallel.ThreadPoolExecutor, cache.Cache.__init__
    monkeypatch.setattr(
        parallel, "ThreadPoolExecutor", lambda n, *a: resources.append(n) or pool(n, *a)
    )
    monkeypatch.setattr(
        cache.Cache, "__init__", lambda s, f, n: resources.append(n) or make_cache(s, f, n)
    )

    def observe(line, *more):
        """The status, the output less its times, the threads and caches, and the files written."""
        before = state_of(Path())
        capfd.readouterr()
        resources.clear()
        status, (out, err) = main([name, *shlex.split(line), *more]), capfd.readouterr()
        written = [path for path, time in state_of(Path()).items() if before.get(path) != time]
        kept = [p for p in written if "log" not in p.parts and not p.suffix.startswith(".json")]
        files = {path: re.sub(rb"\.work/\w+", b"", path.read_bytes()) for path in kept}
        for path in written:
            path.unlink()
            if path in before:
                shutil.copy(inputs / path, path)
        shown = [text for text in err.splitlines() if "warning" not in text]
        return (status, re.sub(r"\(\S+ s\)", "", out), shown, list(resources), files), err

    baselines, idle = {}, []
    for option in Interface(command)._options:
        trial = TRIALS.get(f"{name} {option.name}", TRIALS.get(option.name))
        *context, value = shlex.split(trial) if trial else [other_value(option)]
        line = LINES.get(name, command.example)
        if context and context[0] in ARGUMENTS:
            line = line.replace(*ARGUMENTS[context.pop(0)])
        line += " " + shlex.join(context)
        found, messages = observe(line, f"{option.flag}={value}")
        warned = re.search(f"{option.flag} has no effect: \\w", messages)
        assert bool(warned) == (option.name in COMPATIBILITY.get(name, "").split()), option.flag
        if name == "train_dsat" and option.name.startswith(("held_out", "valid_")):
            assert "train_dsat has no held-out control" in messages
            continue
        assert "Usage" not in messages
        if line not in baselines:
            baselines[line] = observe(line)[0]
            assert len(baselines) > 1 or observe(line)[0] == baselines[line], "runs must repeat"
        if (found == baselines[line]) != bool(warned):
            idle.append(option.flag)
    assert not idle
    assert not baselines or any(status == 0 for status, *_ in baselines.values())


@pytest.mark.parametrize(
    ("line", "flags"),
    [
        (f"train_disc_map --criterion ml {ALI} {LATS} out", f"--held-out 0.1 --tau 9 {VALID}"),
        (
            f"train_disc_map --num-iters 0 --criterion mmi {ALI} {LATS} out",
            "--update-flags m --accuracy word",
        ),
        (
            f"train_spam --basis-size 2 --num-iters 1 {ALI} out",
            "--variance-floor 9 --mpe-iters 2 --held-out 0.1",
        ),
        (
            f"train_dsat --criterion ml --ml-iters 0 {ALI} {LATS} out",
            "--h 0.2 --num-iters 2 --boost 1",
        ),
        (f"train_fmpe {PLAIN} m {ALI} {UBM} {LATS} out", "--learning-rate 1 --ubm-size 8 --seed 2"),
        (
            f"train_fmpe {PLAIN} f --update paper --boost 0 {ALI} {UBM} {LATS} out",
            "--tau 1 --l2-weight 1 --count-type effective --boost-by phone",
        ),
        (f"train_mpe --num-iters 0 {VALID} {ALI} {LATS} out", "--held-out 0.1 --cancel true"),
        (f"train_mmi_fmmi --schedule fmmi {ALI} {UBM} {LATS} out", "--tau 1 --indirect true"),
        (f"train_hlda --input same --num-iters 1 {ALI} out", "--context 1 --delta-order 1"),
        (f"train_mixtures --rule fixed --num-gauss 9 {ALI} out", "--power 0.1 --penalty 2"),
        (
            f"rescore {DECODED} ml/out",
            "--ngselect 3 --adapt-iters 1 --full-variance false --frame-shift 1",
        ),
    ],
    ids=lambda value: value.split()[0],
)
def test_an_option_that_other_options_disable_warns(
    stage_inputs, tmp_path, monkeypatch, capfd, line, flags
):
    monkeypatch.chdir(shutil.copytree(stage_inputs, tmp_path / "inputs", symlinks=True))
    assert main(shlex.split(f"{line} {flags}")) == 0
    assert set(re.findall(r"(--\S+) has no effect", capfd.readouterr().err)) == set(
        flags.split()[::2]
    )


def test_python_programs_get_the_warning_and_copies_of_options_do_not(caplog):
    options = kaldiext.TrainDiscMapOptions(criterion="ml")
    assert dataclasses.replace(options, num_iters=2).num_iters == 2 and not caplog.text
    dataclasses.replace(options, held_out=0.1)
    assert caplog.messages == ["--held-out has no effect: the criterion is ML"]
