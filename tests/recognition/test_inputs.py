"""Corpora, transcripts and lexicons, as people write them."""

import gzip
from pathlib import Path

import pytest

from kaldiext import KaldiError
from kaldiext.experiment.data.corpora import CorpusOptions, SpeakerOptions, find_recordings
from kaldiext.io.text import stream_lines
from kaldiext.io.textgrid import Interval, Tier, format_textgrid
from kaldiext.transcripts.dictionary import read_dictionary, write_dictionary
from kaldiext.transcripts.lexicons import plain_phone, read_lexicon, with_unknown
from kaldiext.transcripts.orthography import Orthography
from kaldiext.transcripts.spelling import Spelling

SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "decomposed": lambda text: text.replace("é", "e\u0301").encode(),
    "no-break spaces": lambda text: text.replace(" ", "\xa0").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())


def found(*paths, **options):
    recordings = find_recordings(paths, CorpusOptions(**options))
    return {u.key: (u.speaker, u.text) for _, u in recordings.utterances()}, recordings.set_aside


def lexicon(text):
    write({"lexicon": text})
    warnings = []
    return read_lexicon(Path("lexicon"), warnings.append), warnings


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('"Hello," she SAID - hello!', "HELLO she said HELLO"),
        ("\u2018Tis Mr. O\u2019Neil\u2019s, 'she' said...", "'tis mr. O'NEIL'S she said"),
        ("US us Us", "US us us"),
        ("well-known she-said said--she she/said", "well-known she said said she she said"),
        ("¿CAFE\u0301? hel\u00adlo", "café HELLO"),
        ("[noise] [she laughs], <s> (hello) <UNK> <eps> </s>", "[NOISE] ?[she_laughs] HELLO <unk>"),
        ("Zork, 42 she-zork zork-zork #0", "?Zork ?42 she ?zork ?zork-zork ?0"),
    ],
)
def test_a_transcripts_tokens_are_found_in_the_lexicon(text, words):
    known = "HELLO she said 'tis mr. O'NEIL'S US us well-known café [NOISE] <unk> <s> #0 -"
    tokens = Spelling(known.split()).tokens(text)
    assert ["?" * (not token.known) + token.word for token in tokens] == words.split()


def test_graphemes_are_letters_with_their_accents():
    text = "'Don't, ma3 1999 [cough] Ŋɔ\u0303-x"
    assert [*Orthography().words(text)] == ["Don't", "ma3", "Ŋɔ\u0303", "x"]
    assert (
        Orthography().graphemes("Ŋɔ\u0303E\u0301") == ("ŋ", "ɔ\u0303", "é")
        and len(Orthography().graphemes("한")) == 3
    )


@pytest.mark.parametrize(
    "text",
    [
        ";;; A comment\nREAD  R IY1 D\nREAD(1)  R EH1 D # past tense\nA  AH0\nA  AH0\n",
        "READ 1.0 R IY1 D\nREAD 1 R EH1 D\nA 1.0 AH0\n",
        "READ\t1.0\t0.2\t1.1\t0.9\tR IY1 D\nREAD\tR EH1 D\nA\t1\t0.0\t1.0\t1.0\tAH0\n",
        "READ\t/R IY1 D/\nREAD\t/R EH1 D/\nA\t/AH0/\n",
        'READ,R IY1 D\n"READ","R EH1 D"\nA,AH0\n',
    ],
)
def test_each_form_of_lexicon_gives_the_same(text):
    assert lexicon(text)[0] == lexicon("READ R IY1 D\nREAD R EH1 D\nA AH0\n")[0]


def test_a_lexicon_may_have_any_symbols_and_loses_only_its_bad_lines():
    text = "a 0.5 # x_B 2\nb AH0 AH1\nempty\nc 7.0 x\nNew York\tn j\n<UNK> SIL\n".replace(
        " ", "\t", 1
    )
    dictionary, warnings = lexicon(text.encode().replace(b"New York", b"caf\xe9"))
    assert [warning.split(" is left")[0][:17] for warning in warnings] == [
        "lexicon:3: 'empty",
        "lexicon:4: 'c'",
        "lexicon:5: 'caf\\u",
    ]
    first = dictionary.entries[0]
    assert first.probability == 0.5 and [plain_phone(f"{p}_I") for p in first.phones] == [
        "#",
        "x_B",
        "2",
    ]
    assert ["AH0", "AH1"] in dictionary.nonsilence and ["AH1"] in dictionary.extra_questions
    dictionary, unknown = with_unknown(dictionary)
    assert unknown == "<UNK>" and dictionary.silence == [["SIL"], ["spn"]]
    write_dictionary(Path("dict"), dictionary)
    assert read_dictionary(Path("dict")) == dictionary
    assert lexicon("New York\tn j\na\ta\n")[0].entries[0][:2] == ("New_York", ("n", "j"))
    with pytest.raises(KaldiError, match="phones need spaces"):
        lexicon("".join(f"word{n}\twɜd{n}\n" for n in range(30)))


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_however_a_file_is_saved_it_gives_the_clean_result(save):
    entries, said = "café k a f é\nso s o\n", "Café, so\nso.\n"
    assert lexicon(save(entries)) == lexicon(entries)
    write({"c/a.wav": "", "c/a.txt": save(said)})
    for text in (found("c")[0]["a"][1], " ".join(stream_lines(Path("c/a.txt")))):
        assert [token.word for token in Spelling(["café", "so"]).tokens(text)] == [
            "café",
            "so",
            "so",
        ]


def test_folders_give_speakers_and_keys_and_what_is_unusable_is_listed():
    files = {
        "c/ann/1": "a",
        "c/bo b/1": "b",
        "c/ann/my talk": "c",
        "c/loose": "d",
        "c/ann/2": " \n",
    }
    write({name + ".WAV": "" for name in files} | {name + ".txt": t for name, t in files.items()})
    write({"c/ann/3.flac": "", "c/ann/3.lab": "0 1 sil\n1 2 e\n2 3 f\n", "c/ann/4.txt": "g"})
    write({"c/ann/5.mp3": "", "c/ann/6.ogg": "", "c/ann/6.txt": b"caf\xe9", "c/ann/._1.WAV": ""})
    Path("c/ann/loop").symlink_to("..")
    utterances, reasons = found("c")
    assert utterances == {
        "ann-1": ("ann", "a"),
        "bo_b-1": ("bo_b", "b"),
        "my_talk": ("ann", "c"),
        "loose": ("loose", "d"),
        "3": ("ann", "e f"),
    }
    assert sorted(reasons) == [f"c/ann/{name}" for name in ("2.WAV", "4.txt", "5.mp3", "6.ogg")]
    assert "UTF-8" in reasons["c/ann/6.ogg"] and "no audio" in reasons["c/ann/4.txt"]
    assert len({speaker for speaker, _ in found("c", speakers="one")[0].values()}) == 1
    twins = find_recordings(["c/ann/1.WAV", "c/bo b/1.WAV"], SpeakerOptions()).recordings
    assert (
        len({recording.key for recording in twins})
        == len({recording.stem for recording in twins})
        == 2
    )


def test_librispeech_and_kaldi_layouts():
    write({f"l/19/{n}/19-{n}-0000.flac": "" for n in (198, 227)})
    write({f"l/19/{n}/19-{n}.trans.txt": f"19-{n}-0000 A {n}\n" for n in (198, 227)})
    assert found("l") == ({f"19-{n}-0000": ("19", f"A {n}") for n in (198, 227)}, {})
    write({"k/wav.scp": "r x.wav\n", "k/segments": "a r 0 1\nb r 1 2\n", "k/text": "a Hi!\nz Z\n"})
    write({"k/utt2spk": "a s\nb s\n"})
    assert found("k") == (
        {"a": ("s", "Hi!")},
        {"b": "it has no transcript", "z": "k has no audio for it"},
    )


def test_a_textgrids_tiers_are_speakers():
    def grid(*names):
        tiers = [
            Tier(name, [Interval(n, n + 1, name), Interval(5, 6, "x")])
            for n, name in enumerate(names)
        ]
        write({"c/a.wav": "", "c/a.TextGrid": format_textgrid(tiers, 9).encode("utf-16")})

    grid("Ann", "Bo", "notes")
    assert found("c")[0]["a-0002"] == ("a-Bo", "Bo") and len(found("c")[0]) == 4
    assert [*found("c", tiers="Bo")[0].values()] == [("a", "Bo"), ("a", "x")]
    grid("words", "phones")
    assert [*found("c")[0].values()] == [("a", "words x")]
    grid("words", "phones", "text")
    assert [*found("c")[0].values()] == [("a", "text"), ("a", "x")]
    with pytest.raises(KaldiError, match=r"no usable recording; c/a\.TextGrid: no tier of Cy"):
        found("c", tiers="Cy")
