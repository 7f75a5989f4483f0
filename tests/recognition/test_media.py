"""The ELAN files, TextGrids and subtitles that the commands write, and their use of video."""

import re
from itertools import groupby, pairwise
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import soundfile
import speech
from media import add_dependent, elan_file, needs_ffmpeg, save, write_video
from praatio import textgrid
from pympi import Eaf
from speech import as_heard, assert_near, spoken
from support import cli, refused

import kaldiext
from kaldiext.experiment.data.corpora import CorpusOptions, find_recordings
from kaldiext.recognition import formats
from kaldiext.recognition.results import RecordingResult, Span, Transcript
from kaldiext.transcripts.recordings import Recording, Utterance

pytestmark = pytest.mark.usefixtures("folders")

(FIRST, A, EARLY), (SECOND, B, LATE) = spoken(4, 1), spoken(4, 2)
PAUSE = np.random.default_rng(0).normal(0, 30, 8000).astype(np.int16)
TALK = np.concatenate([A, PAUSE, B])
MIDDLE, END = (len(A) + len(PAUSE)) / 16000, len(TALK) / 16000
TURNS = [(0, MIDDLE, " ".join(FIRST)), (MIDDLE, END, " ".join(SECOND))]
TIMES = [*EARLY, *np.add(LATE, MIDDLE)]


def opened(path):
    """Check what ELAN needs of a file, and return it as pympi reads it."""
    root, document = ElementTree.parse(path).getroot(), Eaf(str(path))
    parts = [tag for tag, _ in groupby(part.tag for part in root)]
    assert parts == ["HEADER", "TIME_ORDER", "TIER", "LINGUISTIC_TYPE", "CONSTRAINT"]
    ids = [each.get("ANNOTATION_ID") for each in root.iterfind("TIER/ANNOTATION/*")]
    assert len(set(ids)) == len(ids)
    assert int(dict(document.properties)["lastUsedAnnotationId"]) >= max(int(x[1:]) for x in ids)
    for name, (aligned, _, attributes, _) in document.tiers.items():
        kind = document.linguistic_types[attributes["LINGUISTIC_TYPE_REF"]].get("CONSTRAINTS")
        assert bool(kind) == ("PARENT_REF" in attributes) and kind in (None, *document.constraints)
        rows = sorted(document.get_annotation_data_for_tier(name)) if aligned else []
        assert all(a < b for a, b, _ in rows) and all(a[1] <= b[0] for a, b in pairwise(rows))
        if kind == "Included_In":
            parents = document.get_annotation_data_for_tier(attributes["PARENT_REF"])
            assert all(any(c <= a and b <= d for c, d, _ in parents) for a, b, _ in rows)
    return document


def spans(document, tier, shift=0):
    rows = document.get_annotation_data_for_tier(tier)
    return [(label, a / 1000 + shift, b / 1000 + shift) for a, b, label in rows]


def linked(path):
    links = Eaf(str(path)).media_descriptors
    return [(Path(path).parent / each["RELATIVE_MEDIA_URL"]).resolve() for each in links]


def said(*paths):
    return [each.text for _, each in find_recordings(paths, CorpusOptions()).utterances()]


@needs_ffmpeg
def test_from_video_to_elan_to_an_edit_to_training(short_recipe):
    random, truth = np.random.default_rng(3), {}
    for name, scale in ("ann", 0.95), ("bo", 1.05):
        truth[name], waves = zip(*(speech.utterance(scale, random) for _ in range(12)), strict=True)
        wave = np.concatenate([part for each in waves for part in (each, PAUSE)])
        write_video(f"field/{name}.mp4", wave, "-ar", 44100, "-b:a", "128k", delay=1)
    cli("transcribe", "--format=eaf", "--output=field", "model", "field")
    for name, sentences in truth.items():
        document = opened(path := Path(f"field/{name}.eaf"))
        assert linked(path) == [path.with_suffix(".mp4").resolve()]
        own = document.tiers["utterances"][0]
        assert len(own) == 12
        assert 1 < spans(document, "words")[0][1] < 1.3
        for key, words in zip([*own], sentences, strict=True):  # The spelling is corrected.
            own[key] = (*own[key][:2], " ".join(words).replace("MOSS", "MOS"), None)
        document.tiers["utterances"][2]["PARTICIPANT"] = name.title()
        add_dependent(document, "French", "utterances", ["quelque chose"] * 12)
        save(document, path)
    Path("lexicon.txt").write_text(Path("lexicon.txt").read_text().replace("MOSS", "MOS"))
    options = kaldiext.TrainOptions(fmpe=False, test="corpus/s0")
    kaldiext.train("field", "lexicon.txt", "new", options)
    rows = [line.split() for line in Path("new.work/data/all/text").read_text().splitlines()]
    wanted = [[w.replace("MOSS", "MOS") for w in words] for own in truth.values() for words in own]
    assert [row[1:] for row in rows] == wanted and {row[0][:2] for row in rows} == {"An", "Bo"}
    heard = as_heard(kaldiext.Recognizer("new").transcribe("field/bo.mp4").text)
    assert "MOS" in heard
    assert kaldiext.count_errors([w for words in wanted[12:] for w in words], heard).errors <= 6


@needs_ffmpeg
def test_video_works_for_clips_the_report_and_wav_scp():
    write_video("talk.mkv", TALK, "-c:a", "flac", delay=0.5)
    Path("talk.txt").write_text(" ".join(FIRST + SECOND))
    cli("align", "--format=eaf", "--report", "--clips=clips", "model", "talk.mkv", "out")
    document = opened("out/talk.eaf")
    assert_near(spans(document, "words", -0.5), FIRST + SECOND, TIMES)
    assert [*document.tiers] == ["text", "words", "phones"]
    assert "<audio" in Path("out/report.html").read_text()
    clip = soundfile.read(next(Path("clips").rglob("*.wav")), dtype="int16")[0]
    assert clip[-8000:].tobytes() in TALK.tobytes()
    Path("data").mkdir()
    Path("data/wav.scp").write_text("talk talk.mkv\n")
    assert as_heard(cli("transcribe", "model", "data").stdout)[1:] == FIRST + SECOND
    Path("talk.mkv").rename("talk")
    assert "is a recording" in refused("transcribe", "--output=talk", "model", "corpus")


def test_align_adds_to_the_users_own_file_and_replaces_only_its_own_tiers():
    Path("in").mkdir()
    soundfile.write("in/talk.wav", np.concatenate([PAUSE, TALK]), 16000)
    ids = [(a, b, f"talk.00{n}") for n, (a, b, _) in enumerate(TURNS)]
    document = elan_file({"ref": ids}, {"ref": "Ann"})
    add_dependent(document, "tx", "ref", [text for *_, text in TURNS])
    add_dependent(document, "words", "ref", ["my own", "tier"])
    document.add_linked_file("file:///gone/v.mp4", "./v.mp4", "video/mp4")
    document.add_linked_file("file:///gone/talk.wav", "./talk.wav", time_origin=500)
    save(document, "in/talk.eaf")
    for _ in range(2):
        cli("align", "model", "in", "out")
        new = opened("out/talk.eaf")
        assert [*new.tiers] == ["ref", "tx", "words", "words 2", "phones"]
        for name in document.tiers:
            rows = (each.get_annotation_data_for_tier(name) for each in (new, document))
            assert next(rows) == next(rows)
        assert_near(spans(new, "words 2"), FIRST + SECOND, TIMES)
        assert (
            new.tiers["words 2"][2].items() >= {"PARENT_REF": "ref", "PARTICIPANT": "Ann"}.items()
        )
        assert new.tiers["phones"][2]["PARENT_REF"] == "words 2"
        assert len(new.timeslots) == 2 * sum(len(each[0]) for each in new.tiers.values())
        assert linked("out/talk.eaf") == [Path("in", n).resolve() for n in ("v.mp4", "talk.wav")]
        Path("in/talk.eaf").write_text(Path("out/talk.eaf").read_text().replace("../in/", "./"))
    cli("align", "--format=textgrid", "model", "in", "out")
    words = textgrid.openTextgrid("out/talk.TextGrid", False).getTier("words").entries
    assert_near([(label, a - 0.5, b - 0.5) for a, b, label in words], FIRST + SECOND, TIMES)
    assert "also an input" in refused("align", "model", "in/talk.wav", "in")


def test_a_textgrids_corrected_utterances_are_read_and_not_its_words():
    soundfile.write("talk.wav", TALK, 16000)
    cli("transcribe", "--output=talk.TextGrid", "model", "talk.wav")
    grid = textgrid.openTextgrid("talk.TextGrid", False)
    assert grid.tierNames == ("words", "utterances")
    assert [as_heard(text) for text in said("talk.wav")] == [FIRST, SECOND]
    (a, b, _), _ = (tier := grid.getTier("utterances")).entries
    grid.replaceTier("utterances", tier.new(entries=[(a + 0.03, b - 0.05, "so me")]))
    grid.save("talk.TextGrid", "long_textgrid", True)
    assert said("talk.wav") == ["so me"]
    grid.replaceTier("utterances", tier.new(entries=[]))
    grid.save("talk.TextGrid", "long_textgrid", True)
    with pytest.raises(kaldiext.KaldiError, match="no tier has any text"):
        said("talk.wav")


def test_an_edited_file_is_preferred_and_never_displaced():
    Path("c").mkdir()
    soundfile.write("c/talk.wav", TALK, 16000)
    for form in ("textgrid", "eaf"):
        cli("transcribe", f"--format={form}", "--output=c", "model", "c")
    save(elan_file({"utterances": [(0, 1, "edited")]}), "c/talk.eaf")
    assert said("c") == ["edited"]
    assert "may be a transcript" in refused(
        "transcribe", "--format=eaf", "--output=c", "model", "c"
    )


def result_of(*speakers):
    utterances = [Utterance(name, name) for name, _ in speakers]
    found = {u: Transcript(words) for u, (_, words) in zip(utterances, speakers, strict=True)}
    return RecordingResult(Recording("a", Path("a"), Path("a"), utterances), 4000, found)


def test_unbroken_speech_is_cut_at_its_longest_pauses():
    words = [Span(str(n), n / 2, n / 2 + (0.3 if n % 15 == 14 else 0.45), 1) for n in range(60)]
    _, (_, utterances) = formats.tiers_of(result_of(("a", words)))
    assert [len(each.label.split()) for each in utterances] == [15] * 4
    assert all(a.end <= b.start for a, b in pairwise(utterances))


def test_webvtt():
    result = result_of(("A>B", [Span("<unk>", 3661.5, 3662, 1)]), ("Bo", [Span("R&D", 1, 2, 1)]))
    assert formats.vtt(result) == (
        "WEBVTT\n\n00:00:01.000 --> 00:00:02.000\n<v Bo>R&amp;D\n\n"
        "01:01:01.500 --> 01:01:02.000\n<v A&gt;B>&lt;unk&gt;\n\n"
    )
    soundfile.write("talk.wav", TALK, 16000)
    cli("transcribe", "--output=a.vtt", "model", "talk.wav")
    cues = re.findall(r"\n\n00:00:(\S+) --> \S+\n(.*)", Path("a.vtt").read_text())
    assert [as_heard(text) for _, text in cues] == [FIRST, SECOND]
    assert float(cues[1][0]) == pytest.approx(TIMES[4][0], abs=0.05)
