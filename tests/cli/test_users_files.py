"""No command loses a file: it replaces only its own, backs up the rest, and spares its inputs."""

import errno
import os
import re
import shlex
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from option_trials import LINES
from support import DEMO, cli, contents_under, refused

import kaldiext
from kaldiext.cli.commands import COMMANDS
from kaldiext.cli.main import main

pytestmark = pytest.mark.usefixtures("one_thread")

OWN_LINES = {
    "format_lm": "data/lang lm.arpa data/local/dict/lexicon.txt out",
    "transcribe": "--output out model corpus/s0/u0-2.wav",
    "report": "--output out fmpe",
    "lattice-best-path": "ark:lat.1.gz ark:out",
    "lattice-oracle": "ark:lat.1.gz ark:text.int ark:out",
    "lattice-copy": "ark:lat.1.gz ark:out",
    "lattice-depth": "ark:lat.1.gz ark:out",
    "ali-to-phones": "final.mdl ark:ali.ark ark:out",
    "ali-to-pdf": "final.mdl ark:ali.ark ark:out",
}
WRITE_NOTHING = {"validate_data_dir", "perplexity", "compute-wer"}
#: As in Kaldi, these may take an input for their output.
IN_PLACE = {"gmm-copy", "gmm-est-gaussians-ebw", "gmm-est-weights-ebw", "gmm-est-rescale"}
IN_PLACE |= {"gmm-ismooth-stats"}
IN_PLACE |= {"fmpe-est", "gmm-sum-accs", "fmpe-sum-accs", "format_lm", "build_const_arpa_lm"}


def visible():
    """Each file's time, but for logs and for what kaldiext keeps hidden."""
    files = (path for path in Path().rglob("*") if path.is_file() and path.suffix != ".log")
    return {p: p.lstat().st_mtime_ns for p in files if not re.search(r"(^|/)\.", str(p))}


def backups():
    return [path for path in Path().rglob(".backup/[0-9]*/**/*") if not path.is_dir()]


@pytest.mark.parametrize("name", sorted(COMMANDS.keys() - WRITE_NOTHING))
def test_every_command_keeps_the_rule(name, inputs, monkeypatch, capfd):
    words = shlex.split(OWN_LINES.get(name, LINES.get(name, COMMANDS[name].example)))
    before, renamed, rename = visible(), [], os.replace
    assert main([name, *words]) == 0
    written = [path for path, time in visible().items() if before.get(path) != time]
    for folder in list(Path().rglob(".backup/[0-9]*")):
        shutil.rmtree(folder)
    assert written

    # Its own files are replaced with no backup.
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", lambda a, b: renamed.append(Path(b)) or rename(a, b))
        assert main([name, *words]) == 0
    assert name == "fix_data_dir" or not backups()

    # If the disk fills at its last file, the old result is all there.
    old = {path.read_bytes() for path in written if not path.suffix.startswith(".json")}
    last = [path.absolute() for path in renamed if "/.work/" not in str(path)][-1]

    def until_full(source, target):
        if Path(target).absolute() == last and str(source).endswith((".partial", last.name)):
            raise OSError(errno.ENOSPC, "No space left on device", str(target))
        rename(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", until_full)
        assert main([name, *words]) == 1
    assert old <= contents_under(".")
    assert main([name, *words]) == 0

    # A change survives, even one that keeps the file's size and time.
    changed = set()
    for path in (path for path in written if path.stat().st_size and not path.is_symlink()):
        status, data = path.stat(), path.read_bytes()
        path.write_bytes(data := data[:-1] + (b"\r" if data[-1:] == b"\n" else b"\n"))
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
        changed.add(data)
    for path in Path().rglob("checkpoint.json"):
        changed.discard(path.read_bytes())
        path.unlink()  # So that the run starts afresh.
    for path in Path().rglob("progress.json"):
        path.write_text('{"version": 1, "done": {}}')  # So that train takes every step again.
        changed = {data for data in changed if b'"done"' not in data}
    capfd.readouterr()
    assert main([name, *words]) == 0
    assert changed <= contents_under(".")
    assert ".backup" in "".join(capfd.readouterr())

    # With an input in place of its output, that input stays as it was.
    paths = {word: Path(re.sub("^(ark|scp)[a-z,]*:", "", word)) for word in words}
    made = [word for word, path in paths.items() if any(p.is_relative_to(path) for p in written)]
    given = [w for w, path in paths.items() if w not in made and w and os.path.exists(path)]
    for output in made[-1:] if name not in IN_PLACE else ():
        for source in (w for w in given if paths[w].is_dir() == paths[output].is_dir()):
            kept = {p: p.read_bytes() for p in visible() if p.is_relative_to(paths[source])}
            instead = output.replace(str(paths[output]), str(paths[source]))
            status = main([name, *(instead if word == output else word for word in words)])
            assert {path: path.read_bytes() for path in kept} == kept, source
            assert status or paths[source].is_dir(), source


def test_a_model_tool_may_update_in_place_and_a_table_tool_may_not(
    tool_inputs, tmp_path, monkeypatch
):
    monkeypatch.chdir(shutil.copytree(tool_inputs, tmp_path / "tools"))
    model, features = Path("final.mdl").read_bytes(), Path("out.ark").read_bytes()
    assert ".backup" in cli("gmm-copy", "--binary=false", "final.mdl", "final.mdl").stderr
    assert Path("final.mdl").read_text().startswith("<TransitionModel>")
    assert model in contents_under(".backup")
    cli("copy-feats", "ark:in.ark", "ark,scp:a.ark,a.scp")
    assert "a.ark: the output is also an input" in refused("copy-feats", "scp:a.scp", "ark:a.ark")
    assert "also an input" in refused("copy-feats", "ark:out.ark", "ark,t:./out.ark")
    assert Path("out.ark").read_bytes() == features
    first = Path("num.acc").read_bytes()  # It is ours, but the sum's own name was left out.
    cli("gmm-sum-accs", "num.acc", "den.acc", "ml.acc")
    assert first in contents_under(".backup")


@pytest.mark.usefixtures("folders")
class TestTheThreeCommands:
    def test_corrected_textgrids_outlast_a_rerun_and_lost_audio(self):
        cli("align", "model", "corpus", "out")
        grid = Path("out/s0/u0-0.TextGrid")
        grid.write_text(corrected := grid.read_text().replace('"words"', '"my words"'))
        done = cli("align", "model", "corpus", "out")
        (backup,) = Path("out/.backup").rglob("*.TextGrid")
        assert backup.read_text() == corrected and "my words" not in grid.read_text()
        assert f"{backup.parents[1]} is a backup" in done.stderr and "s0/u0-0" in done.stderr

        grid.write_text(corrected)
        before = {path: path.read_bytes() for path in Path("out").glob("s*/*")}
        for speaker in ("s0", "s1"):
            Path("corpus", speaker).rename(f"drive-{speaker}")
            Path("corpus", speaker).mkdir()
            for path in Path(f"drive-{speaker}").iterdir():
                Path("corpus", speaker, path.name).symlink_to(path.absolute())
        moved = [p.rename(p.with_suffix(".gone")) for p in Path().glob("drive-*/*.wav")]
        assert "no other could be used" in refused("align", "model", "corpus", "out")
        assert {path: path.read_bytes() for path in Path("out").glob("s*/*")} == before

        moved[-1].rename(moved[-1].with_suffix(".wav"))
        cli("align", "model", "corpus", "out")
        grids = {data for path, data in before.items() if path.suffix == ".TextGrid"}
        assert len(grids - contents_under("out")) <= 1  # That one was aligned again.
        assert corrected.encode() in contents_under("out")

    def test_transcribe_spares_recordings_and_transcripts(self):
        waves = sorted(Path("corpus/s0").glob("*.wav"))
        sound, said = waves[0].read_bytes(), (text := waves[0].with_suffix(".txt")).read_bytes()
        assert "that is a recording" in refused("transcribe", "model", "--output", *waves)
        shutil.copy(waves[0], "take1")
        assert "that is a recording" in refused("transcribe", "model", "--output=take1", waves[1])
        assert "also an input" in refused("transcribe", "model", "--output=model/tree", waves[1])
        done = cli("transcribe", "model", "--output", text, waves[0])
        assert waves[0].read_bytes() == sound and text.read_text().startswith("u0-0 ")
        assert contents_under("corpus/s0/.backup") == {said} and ".backup" in done.stderr

    def test_an_edited_text_is_aligned_and_not_our_own_textgrid(self):
        os.chdir("corpus/s0")
        shutil.copy("u0-0.wav", "talk.wav")
        for text in ("so so", "me am ash"):
            Path("talk.txt").write_text(text)
            cli("align", "--exact", "../../model", "talk.wav", ".")
            assert Path("words.ctm").read_text().split()[4::6] == text.upper().split()
        Path(".kaldiext-written").unlink()  # As in a folder of an earlier release.
        Path("talk.txt").write_text("see moss")
        assert (
            "not the .TextGrid" in cli("align", "--exact", "../../model", "talk.wav", "out").stderr
        )
        assert Path("out/words.ctm").read_text().split()[4::6] == ["SEE", "MOSS"]
        Path("talk.txt").unlink()
        assert "also an input" in refused("align", "../../model", "talk.wav", ".")

    def test_train_keeps_another_model_and_the_users_files(self, short_recipe, caplog):
        mine = {"model/lang/lexicon.txt": Path("lexicon.txt").read_text(), "model/conf/a": "b"}
        for name, text in mine.items():
            Path(name).write_text(text)
        heard = kaldiext.Recognizer("model").transcribe("corpus/s0/u0-0.wav")
        options = kaldiext.TrainOptions(fmpe=False)
        for _ in range(2):
            kaldiext.train("corpus", "model/lang/lexicon.txt", "model", options)
        (first,) = Path("model/.backup").iterdir()
        assert kaldiext.Recognizer(first).transcribe("corpus/s0/u0-0.wav") == heard
        assert {name: Path(name).read_text() for name in mine} == mine
        ours = Path("model/final.mdl").read_bytes()
        kaldiext.train("corpus", "graphemes", "model", options)
        (second,) = set(Path("model/.backup").iterdir()) - {first}
        assert (second / "final.mdl").read_bytes() == ours and kaldiext.Recognizer(second)
        assert f"{second} is a backup of the files that were another model's" in caplog.text
        for line in (
            "model.work/data/local/dict model",
            "--lm model/lang/words.txt graphemes model",
        ):
            *flags, lexicon, model = line.split()
            assert "train writes there" in refused("train", *flags, "corpus", lexicon, model)


@pytest.fixture
def recipe(trained_original, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(trained_original, tmp_path / "recipe", symlinks=True))


def test_format_lm_leaves_the_arpa_file_in_tmp(recipe):
    Path("out/tmp").mkdir(parents=True)
    arpa = shutil.copy("lm.arpa", "out/tmp")
    Path("out/tmp/LG.fst").write_text("Kaldi's, and now out of date")
    cli("format_lm", "data/lang", arpa, "/dev/null", "out")
    assert os.listdir("out/tmp") == ["lm.arpa"]
    arpa = shutil.copy("lm.arpa", "out/phones")
    assert "holds an input" in refused("format_lm", "data/lang", arpa, "/dev/null", "out")
    assert Path(arpa).exists() and Path("out/G.fst").exists() and Path("out/L.fst").exists()


def test_an_input_that_is_taken_for_a_forgotten_output_is_kept(recipe):
    for name, order in zip("xyz", (1, 2, 3), strict=True):
        cli("train_lm", f"--order={order}", "data/train", name)
    model = Path("z").read_bytes()
    assert ".backup" in cli("interpolate_lms", "--tune-on", "data/test", "x", "y", "z").stderr
    assert contents_under(".backup") == {model}
    assert "also an input" in refused("interpolate_lms", "--weights=1:1", "x", "y", "y")
    cli("subset_data_dir", "data/train", "9", "data/few")
    text = Path("data/few/text").read_bytes()
    cli("combine_data", "data/few", "data/test")
    assert text in contents_under("data/few/.backup")


def test_prepare_lang_leaves_a_dict_folder_that_is_its_tmp_dir(recipe):
    other = shutil.copytree("data/local/dict", Path("other"))
    (other / "lexiconp.txt").write_text("A 0.5 a\n")
    assert "dict folder" in cli("prepare_lang", "data/local/dict", "<UNK>", other, "out").stderr
    assert (other / "lexiconp.txt").read_text() == "A 0.5 a\n"


def test_a_second_fix_keeps_the_first_ones_backup_and_the_text_stays_the_users(recipe):
    text = Path("data/test/text")
    text.write_text(original := text.read_text() + "stray WORDS\n")
    for _ in range(3):
        cli("fix_data_dir", "data/test")
    assert (
        original.encode() in contents_under("data/test/.backup") and "stray" not in text.read_text()
    )
    fixed = text.read_bytes()
    shutil.rmtree("data/test/.backup")
    cli("subset_data_dir", "data/train", "5", "data/test")
    assert fixed in contents_under("data/test/.backup")


def test_features_outlast_a_run_that_has_no_audio(recipe):
    before = {key: x.tobytes() for key, x in kaldiext.read_table("scp:data/test/feats.scp")}
    scripts = [Path(f"data/test/{name}.scp").read_text() for name in ("feats", "cmvn")]
    assert "data/test/data/" in scripts[0]
    Path("data/test/wav.scp").write_text(Path("data/test/wav.scp").read_text().replace("/", "/x"))
    cli("make_mfcc", "data/test", check=False)
    assert [Path(f"data/test/{name}.scp").read_text() for name in ("feats", "cmvn")] == scripts
    assert {k: x.tobytes() for k, x in kaldiext.read_table("scp:data/test/feats.scp")} == before


def test_parallel_jobs_share_a_folder(tool_inputs, tmp_path):
    def copy(job):
        return cli("gmm-copy", tool_inputs / "final.mdl", tmp_path / f"{job}.mdl").stderr

    (tmp_path / "0.mdl").write_text("mine")
    with ThreadPoolExecutor(6) as pool:
        messages = [each for _ in range(3) for each in pool.map(copy, range(6))]
    assert sum(".backup" in each for each in messages) == 1
    assert contents_under(tmp_path / ".backup") == {b"mine"}


def test_hidden_files_that_only_look_like_ours_stay(tmp_path):
    mine = [tmp_path / ".work/notes/a", tmp_path / ".download.partial"]
    mine[0].parent.mkdir(parents=True)
    for path in mine:
        path.write_text("mine")
    cli("mkgraph", DEMO / "data/lang_test", DEMO / "exp/tri2", tmp_path)
    assert [path.read_text() for path in mine] == ["mine"] * 2
