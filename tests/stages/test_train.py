"""From folders of audio and text to a model."""

import re
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile
import speech
from scipy.signal import resample_poly
from support import KALDIEXT, cli, read_text_table, refused

import kaldiext
from kaldiext.io.textgrid import Interval, Tier, format_textgrid
from kaldiext.stages.whole import acoustic

pytestmark = pytest.mark.usefixtures("folders", "one_thread")


def files(folder):
    return {p.relative_to(folder): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()}


def train(corpus="corpus", lexicon="lexicon.txt", **options):
    return kaldiext.train(corpus, lexicon, "new", kaldiext.TrainOptions(fmpe=False, **options))


def test_a_messy_corpus_gives_a_model_that_can_be_moved():
    speech.write_folders("train", each=7)
    wave, _ = soundfile.read("train/s1/u1-0.wav")
    soundfile.write("train/s1/u1-0.wav", np.outer(resample_poly(wave, 3, 1), [0, 1]), 48000)
    Path("train/s0/u0-0.wav").write_text("no audio")
    Path("train/s0/u0-1.txt").write_text("same " * 99)
    Path("train/s4/u4-0.wav").write_bytes(Path("train/s4/u4-0.wav").read_bytes()[:-4000])
    Path("train/s0/u0-2.txt").write_text(Path("train/s0/u0-2.txt").read_text() + "Zork?")
    Path("train/s2/u2-0.txt").write_text("moss mesh ash moss mesh")
    tier = Tier(
        "s",
        [
            Interval(
                0,
                soundfile.info("train/s3/u3-0.wav").duration,
                Path("train/s3/u3-0.txt").read_text(),
            )
        ],
    )
    Path("train/s3/u3-0.TextGrid").write_text(format_textgrid([tier], 9))
    done = cli("train", "train", "lexicon.txt", "new/", "--test", "corpus")
    before = done.stdout[: done.stdout.index("[1/")]
    assert "41 utterances, 6 speakers" in before and "Zork (1)" in before
    assert re.search(r"SAT \(\d+% done, about \d+ (s|min) left\)", done.stdout)
    reasons = dict(
        line.split(": ", 1) for line in Path("new.work/set_aside.txt").read_text().splitlines()
    )
    assert {Path(name).stem for name in reasons} - {"u0-2"} == {"u0-0", "u0-1", "u2-0"}
    assert all(name in done.stderr for name in reasons)
    assert "u4-0.wav: it is cut short" in done.stderr
    table = [line.rsplit(None, 4) for line in done.stdout.splitlines()[-6:]]
    assert [row[0] for row in table[3:]] == ["SAT", "fMPE and MPE", "transcribe"]
    assert float(table[-1][1]) < 5 and table[-1][3] == "70"
    cli("validate_data_dir", "new.work/data/train")
    assert "mix-channels" not in Path("new.work/conf/mfcc.conf").read_text()  # Kaldi lacks it.
    assert kaldiext.report("new.work").read_text().count("<h2>") == 6

    Path("new").rename("moved")
    shutil.rmtree("new.work")
    assert not any(path.is_symlink() for path in Path("moved").rglob("*"))
    assert not any(bytes(Path.cwd()) in data for data in files("moved").values())
    assert len(kaldiext.Recognizer("moved").transcribe("corpus/s0/u0-0.wav").words) == 5


def test_a_long_recording_is_cut_where_its_words_are(short_recipe):
    times = []
    words, wave = speech.utterance(1.0, np.random.default_rng(2), 200, times)
    Path("long").mkdir()
    soundfile.write("long/talk.wav", wave, 16000)
    Path("long/talk.txt").write_text(" ".join(words))
    Path("long").rename("corpus/long")
    train()
    cli("validate_data_dir", data := Path("new.work/data/train"))
    texts, segments = (read_text_table(data / name) for name in ("text", "segments"))
    pieces = [key for key in texts if key.startswith("long")]
    assert len(pieces) >= 3 and [word for key in pieces for word in texts[key]] == words
    for key in pieces:
        start, end = map(float, segments[key][1:])
        said = [
            word for word, when in zip(words, times, strict=True) if start < np.mean(when) < end
        ]
        assert texts[key] == said and end - start <= 30


def test_long_damaged_recordings_alone_train_on_what_matches():
    plan = "t" + "." * 11 + "u" + "." * 8 + "t" + "." * 5 + "s" + "." * 6
    books = {
        f"s{n}": speech.Book(plan, scale, n).write(f"books/s{n}.wav")
        for n, scale in enumerate((0.95, 1.0, 1.05))
    }
    kaldiext.train("books", "lexicon.txt", "new", kaldiext.TrainOptions(fmpe=False))
    cli("validate_data_dir", data := Path("new.work/data/train"))
    texts, kept = read_text_table(data / "text"), 0
    for key, (name, start, end) in read_text_table(data / "segments").items():
        spans = zip(books[name].words, np.mean(books[name].times, axis=1), strict=True)
        assert texts[key] == [word for word, time in spans if float(start) < time < float(end)]
        kept += len(texts[key])
    assert kept > 0.98 * sum(len(book.words) for book in books.values())
    rows = [row.split("\t") for row in Path("new.work/mismatches.tsv").read_text().splitlines()[1:]]
    assert [row[3] for row in rows] == ["untranscribed", "unread", "untranscribed"] * 3
    words, wave, times = speech.spoken(20)
    speech.assert_near(kaldiext.Recognizer("new").transcribe(wave).words, words, times)


def test_kills_do_not_change_the_model():
    line = [*KALDIEXT, "train", "--fmpe", "false", "corpus", "lexicon.txt", "killed"]
    for awaited in ("data/all/feats.scp", "exp/mono/tree", "exp/tri2/tree", "exp/tri3/final.mdl"):
        with subprocess.Popen(line, stdout=subprocess.DEVNULL) as run:
            while run.poll() is None and not Path("killed.work", awaited).exists():
                time.sleep(0.01)
            run.kill()
    assert "Triphones: already done" in cli(*line[len(KALDIEXT) :]).stdout
    assert files("killed") == files(train())


def test_each_kind_of_language_model_retrains_nothing(short_recipe, caplog):
    def heard(name="corpus/s0/u0-0.wav"):
        return kaldiext.Recognizer("new").transcribe(name).text.replace("SEA", "SEE")

    train()
    plain, stamp = heard(), Path("new.work/exp/tri3/final.mdl").stat().st_mtime_ns
    Path("lm.arpa").write_text(speech.arpa().lower())
    train(lm="lm.arpa")
    assert heard() == plain and not Path("new/lang/G.carpa").exists()

    lang = shutil.copytree("new.work/data/lang_test", Path("lang"))
    gone = plain.split()[0]
    (lang / "words.txt").write_text(
        (lang / "words.txt").read_text().replace(f"\n{gone} ", "\nZORK ")
    )
    train(lm="lang")
    assert gone not in heard().split() and "such as 'ZORK', are not in the lexicon" in caplog.text

    # Only the n-grams that pruning takes from the graph say which homophone follows which word.
    pairs = [f"{word} {'sea' if word < 'S' else 'see'}.\n" for word in speech.WORDS]
    Path("text").write_text("".join(pairs) * 99)
    train(lm_text="text", max_ngrams=0)
    random, recognizer = np.random.default_rng(0), kaldiext.Recognizer("new")
    for phones, text in (("mossi", "MOSS SEA"), ("xosi", "SHOW SEE")):
        sounds = [speech.sound(phone, 0.88, random) for phone in phones]
        wave = 4000 * np.pad(np.concatenate(sounds), 3000)
        wave = np.append(
            soundfile.read("corpus/s0/u0-0.wav")[0] * 32768, wave + random.normal(0, 30, len(wave))
        )
        assert recognizer.transcribe(wave).text.endswith(text)
    assert Path("new.work/exp/tri3/final.mdl").stat().st_mtime_ns == stamp
    Path("corpus/s0/u0-1.txt").write_text("so so")
    train()
    assert Path("new.work/exp/tri3/final.mdl").stat().st_mtime_ns != stamp


def test_graphemes_at_8_khz_with_the_subsets_of_a_large_corpus(short_recipe, monkeypatch):
    for name, seconds in (("MONO", 12), ("DELTAS", 18), ("LDA", 24)):
        monkeypatch.setattr(acoustic, f"{name}_HOURS", seconds / 3600)
    for path in Path("corpus").glob("*/*.wav"):
        soundfile.write(path, resample_poly(soundfile.read(path)[0], 1, 2), 8000)
    recognizer = kaldiext.Recognizer(train(lexicon="graphemes"))
    assert "sample-frequency=8000" in Path("new/conf/mfcc.conf").read_text()
    assert Path("new.work/exp/tri2_ali/final.mdl").exists()
    aligned = recognizer.align("corpus/s0/u0-0.wav", "So, wham zoo <unk>")
    assert [phone.text for phone in aligned.phones] == [*"sowham", "spn", "spn"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("corpus lexicon.txt corpus", "corpus: it is not empty, and train did not make it"),
        ("--work-dir corpus corpus lexicon.txt new", "corpus: it is not empty"),
        ("--work-dir new/work corpus lexicon.txt new", "outside the other"),
        ("corpus absent new", "absent: no such file"),
        ("--test absent corpus lexicon.txt new", "absent: no such file"),
        ("corpus model/lang/phones.txt new", "the lexicon has none of its transcripts' words"),
        ("corpus/s0 lexicon.txt new", "under 20 s of usable audio"),
        ("--lm lexicon.txt corpus lexicon.txt new", "lexicon.txt"),
        ("--lm a --lm-text b corpus lexicon.txt new", "only one of"),
    ],
)
def test_bad_input_is_refused_before_any_training(line, message):
    Path("model/lang/phones.txt").write_text("zork z o r k\n")
    assert message in refused("train", *line.split())
    assert not Path("new.work/exp").exists()


@pytest.mark.parametrize("name", ["new/model.json", "new.work/progress.json"])
@pytest.mark.parametrize("text", ['{"format": "layers-model", "version": 1}', "[]", "{"])
def test_another_program_s_folder_is_left_alone(name, text):
    folder = Path(name).parent
    (folder / "conf").mkdir(parents=True)
    (folder / "conf/mfcc.conf").write_text("theirs")
    Path(name).write_text(text)
    before = files(folder)
    with pytest.raises(kaldiext.KaldiError, match="train did not make it"):
        train()
    assert files(folder) == before


def test_a_network_goes_into_the_model(short_recipe):
    pytest.importorskip("torch", reason="needs the torch extra")
    model = train(neural=True)
    assert kaldiext.read_transform("new/final.fmpe").output_dim == 80
    assert Path("new/0.mdl").read_bytes() == Path("new.work/exp/tri3/final.mdl").read_bytes()
    said = [Path(f"corpus/s0/u0-{n}.txt").read_text() for n in range(7)]
    for folder in (model, "new.work/exp/tdnn"):
        heard = cli("transcribe", "--speakers=one", folder, "corpus/s0").stdout.splitlines()
        found, wanted = (
            re.findall("[A-Z]+", " ".join(text).upper().replace("SEA", "SEE"))
            for text in ((line.split(None, 1)[1] for line in heard), said)
        )
        assert kaldiext.count_errors(wanted, found).wer < 15
