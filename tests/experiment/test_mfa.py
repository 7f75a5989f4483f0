"""Montreal Forced Aligner's models, in each of their layouts, and damaged ones."""

import json
import os
import pickle
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import speech
from support import ROOT, cli, refused

import kaldiext
from kaldiext.experiment.lexicons import compile_lexicon
from kaldiext.experiment.mfa import files
from kaldiext.experiment.package import ModelOptions, load_model

pytestmark = pytest.mark.usefixtures("folders", "one_thread")

STORED = ROOT / "tests/stored/mfa"
PLAIN, WORDS = STORED / "plain.zip", STORED / "words.dict"


def ctm(path):
    rows = [line.split() for line in Path(path).read_text().splitlines()]
    times = np.array([row[2:4] for row in rows], float).cumsum(axis=1)
    return [(row[0], row[4]) for row in rows], times


def members():
    with zipfile.ZipFile(PLAIN) as archive:
        return {Path(n).name: archive.read(n) for n in archive.namelist() if n[-1] != "/"}


def write_zip(path, contents, top="any name/", method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, data in contents.items():
            archive.writestr(top + name, data)
    return path


def with_meta(**changes):
    contents = members()
    meta = json.loads(contents["meta.json"])
    features = meta["features"] | changes.pop("features", {})
    return contents | {"meta.json": json.dumps(meta | changes | {"features": features})}


def write_repository(folder):
    """The layout of MFA 3.4, with a second dictionary that knows only one word."""
    for name, data in members().items():
        Path(folder, "acoustic").mkdir(parents=True, exist_ok=True)
        Path(folder, "acoustic", name).write_bytes(data)
    Path(folder, "dictionary").mkdir()
    shutil.copy(WORDS, Path(folder, "dictionary"))
    Path(folder, "dictionary/other.dict").write_text("mass\tm a s\n")


def assert_aligns(recognizer):
    words, wave, times = speech.spoken(12)
    speech.assert_near(recognizer.align(wave, words).words, words, times)


@pytest.mark.parametrize("name", ["plain", "pitch"])
def test_the_times_are_those_that_mfa_gives(name):
    cli("align", "--lexicon", WORDS, STORED / f"{name}.zip", "corpus", "out")
    (words, times), (their_words, theirs) = ctm("out/words.ctm"), ctm(STORED / f"{name}.ctm")
    assert words == their_words
    assert np.abs(times - theirs).mean() < 0.01 and np.abs(times - theirs).max() < 0.05


@pytest.mark.parametrize("lm", ["--lm-text=text", "--lm=lm.arpa"])
def test_transcribing_needs_a_language_model(lm):
    Path("text").write_text("".join(p.read_text() for p in Path("corpus/s0").glob("*.txt")))
    Path("lm.arpa").write_text(speech.arpa())
    line = "transcribe", "--lexicon", WORDS, STORED / "pitch.zip", "corpus/s1"
    assert "give --lm or --lm-text" in refused(*line)
    for row in cli(*line, lm).stdout.splitlines():
        key, text = row.split(maxsplit=1)
        said = Path(f"corpus/s1/{key}.txt").read_text().translate(str.maketrans("", "", '",.'))
        assert speech.as_heard(text) == said.upper().split()


def test_the_recognizer_takes_one_and_can_be_pickled():
    Path("lm.arpa").write_text(speech.arpa())
    recognizer = pickle.loads(pickle.dumps(kaldiext.Recognizer(PLAIN, lexicon=WORDS, lm="lm.arpa")))
    assert_aligns(recognizer)
    words, wave, times = speech.spoken(12, 1)
    speech.assert_near(recognizer.transcribe(wave).words, words, times)


def test_the_probabilities_are_the_costs_of_the_lexicons_paths():
    model = load_model(PLAIN, ModelOptions(lexicon=WORDS))
    lexicon, ids = model.lexicon(), model.lang().phones
    words = {1: lexicon.words["same"][:1], 2: lexicon.words["sea"]}
    start, finals, arcs, costs = compile_lexicon(model.lang(), lexicon.pauses(), words).fst.arrays()

    def probability(phones, state=start):
        onward = (
            np.exp(-cost) * probability(phones[bool(phone) :], to)
            for (source, phone, _, to), cost in zip(arcs, costs, strict=True)
            if source == state and (not phone or (phones and phone == ids[phones[0]]))
        )
        return sum(onward) + (0 if phones else np.exp(-finals[state]))

    # In the settings: 0.33 for a pause, and 0.99 or 0.02 at the end. sea has no numbers of its own.
    same, sea = 0.16 * 0.6 * (1 - 0.15), 0.33
    assert probability(["sil", "s", "e", "m", "s", "i", "sil"]) == pytest.approx(
        0.33 * same * sea * 0.99, 1e-5
    )
    assert probability(list("sem")) == pytest.approx(0.67 * 0.16 * 1.25 * 0.85 * 0.02, 1e-5)


def test_a_folder_of_version_3_4_brings_its_dictionaries():
    write_repository("new")
    assert_aligns(kaldiext.Recognizer("new"))
    assert_aligns(kaldiext.Recognizer(shutil.make_archive("new", "zip", ".", "new")))
    assert_aligns(kaldiext.Recognizer("new/acoustic", lexicon=WORDS))
    words = load_model(Path("new"), ModelOptions(lexicon="other")).lexicon().words
    assert set(words) == {"<unk>", "mass"}
    assert cli("pronounce", "--known", "new", "corpus").stdout.count("same\t") == 2


def test_a_repository_is_found_in_the_hubs_cache():
    home, commit = Path("cache/models--Someone--synthetic_mfa"), "1" * 40
    write_repository(home / "snapshots" / commit)
    (home / "refs").mkdir()
    for revision in ("main", "v1"):
        (home / "refs" / revision).write_text(commit)
    env = os.environ | {"HF_HUB_CACHE": os.path.abspath("cache"), "HF_HUB_OFFLINE": "1"}
    for name in ("Someone/synthetic_mfa", "Someone/synthetic_mfa@v1"):
        cli("align", name, "corpus", "out", env=env)
        assert ctm("out/words.ctm")[0] == ctm(STORED / "plain.ctm")[0]
    (home / "snapshots" / commit / "acoustic/meta.json").unlink()
    assert "has no acoustic/meta.json" in refused("align", name, "corpus", "out", env=env)
    message = refused("align", "Someone/else", "corpus", "out", env=env)
    assert "Someone/else: no such folder, and it cannot be fetched" in message
    assert "Hugging" not in refused("align", "corpus/else", "corpus", "out", env=env)


def test_a_model_without_phones_txt_has_them_in_its_settings():
    for contents in (members(), with_meta(phone_mapping=None)):
        del contents["phones.txt"]
        assert_aligns(kaldiext.Recognizer(write_zip("m.zip", contents), lexicon=WORDS))


def test_version_1_has_deltas_three_silences_and_places_in_words(corpus_original):
    os.chdir(shutil.copytree(corpus_original, "old"))
    Path("conf/mfcc.conf").write_text("--use-energy=false\n--high-freq=7800\n")
    folder, phones = Path("data/local/dict"), sorted(speech.PEAKS)
    (folder / "silence_phones.txt").write_text("sil\nsp\nspn\n")
    (folder / "optional_silence.txt").write_text("sp\n")
    (folder / "nonsilence_phones.txt").write_text("\n".join(phones) + "\n")
    cli("prepare_lang", "--share-silence-phones=true", folder, "<UNK>", "tmp", "lang")
    for stage in ("fix_data_dir", "make_mfcc", "compute_cmvn_stats"):
        cli(stage, "data/train")
    cli("train_mono", "--nj=1", "--num-iters=12", "--totgauss=60", "data/train", "lang", "mono")
    contents = {
        name: Path("mono", name).read_bytes() for name in ("final.mdl", "final.occs", "tree")
    }
    meta = f"features: mfcc+deltas\nphones: [{', '.join(reversed(phones))}]\nversion: 1.0.0\n"
    assert_aligns(
        kaldiext.Recognizer(write_zip("m.zip", contents | {"meta.yaml": meta}), lexicon=WORDS)
    )
    write_zip("m.zip", contents | {"meta.yaml": meta.replace("[", "[on, ")})
    with pytest.raises(
        kaldiext.KaldiError, match=r"m\.zip/meta\.yaml: its 8 phones cannot be the 43"
    ):
        kaldiext.Recognizer("m.zip", lexicon=WORDS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"final.mdl": None}, "m.zip: it holds 0 files named final.mdl"),
        ({"b/final.mdl": "x"}, "m.zip: it holds 2 files named final.mdl"),
        ({"tree": None}, "m.zip/tree: no such file"),
        ({"meta.json": None}, "m.zip: it has no meta.json"),
        ({"meta.json": "{"}, "m.zip/meta.json: it is damaged"),
        ({"meta.json": "[" * 100_000}, "m.zip/meta.json: it is damaged"),
        ({"meta.json": "{}"}, "not of an acoustic model"),
        ({"meta.json": None, "meta.yaml": "a: [b"}, "m.zip/meta.yaml: it is damaged"),
        ({"final.alimdl": b"\0B<Trans"}, "m.zip/final.alimdl"),
        ({"lda.mat": None}, "m.zip/final.mdl: its dimension, 20, does not fit"),
        ({"phones.txt": "<eps> 0\nsil 1\n"}, "m.zip/phones.txt: it has no name for phone 2"),
        ({"final.occs": "[ 1 2 ]"}, "m.zip/final.occs: its pdfs are not"),
        ({"tree": bytes(1 << 25)}, "m.zip: any name/tree: it unpacks to over 100 times"),
        (with_meta(features={"frame_shift": "soon"}), "frame_shift must be a number, not 'soon'"),
        (with_meta(features={"num_coefficients": 12}), "m.zip/meta.json: its features cannot be"),
        (with_meta(features={"type": "plp"}), "only mfcc is read"),
        (with_meta(architecture="nnet"), "only gmm-hmm is read"),
        (with_meta(silence_probability=7), "silence_probability must be at least 0 and at most 1"),
        (with_meta(oov_phone="noi"), "it lacks the phone sil or noi"),
    ],
    ids=lambda value: value[-30:] if isinstance(value, str) else "",
)
def test_a_damaged_model_is_refused_by_name(change, message):
    write_zip("m.zip", {name: data for name, data in (members() | change).items() if data})
    assert message in refused("align", "--lexicon", WORDS, "m.zip", "corpus", "out")


def test_a_zip_is_read_within_limits(monkeypatch):
    def fault(path):
        with pytest.raises(kaldiext.KaldiError) as error:
            load_model(Path(path), ModelOptions(lexicon=WORDS))
        return str(error.value)

    data = PLAIN.read_bytes()
    for damaged in (data[: len(data) // 2], data[:9000] + bytes(20_000) + data[29_000:], b"text"):
        Path("m.zip").write_bytes(damaged)
        assert fault("m.zip").startswith("m.zip: it is no whole zip file")
    assert "unzip it first" in fault(write_zip("m.zip", members(), method=zipfile.ZIP_BZIP2))
    assert "give its dictionary as --lexicon" in refused("align", PLAIN, "corpus", "out")
    monkeypatch.setattr(files, "MOST_BYTES", 30_000)
    assert "and the most is 30000" in fault(PLAIN)
    monkeypatch.setattr(files, "MOST_MEMBERS", 3)
    assert "and the most is 3" in fault(PLAIN)


def test_a_zips_own_paths_are_never_written(tmp_path, monkeypatch):
    (scratch := tmp_path / "a/b/scratch").mkdir(parents=True)
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    for top in ("../../", f"{tmp_path}/a/", "x\\"):
        write_zip("m.zip", members() | {"../extra": "x"}, top)
        assert_aligns(kaldiext.Recognizer("m.zip", lexicon=WORDS))
        assert not [path for path in (tmp_path / "a").rglob("*") if path.is_file()]
