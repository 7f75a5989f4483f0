"""Reading ELAN files as transcripts."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from media import add_dependent, elan_file, save
from pympi import Eaf

from kaldiext.base import KaldiError
from kaldiext.experiment.data.corpora import CorpusOptions, find_recordings
from kaldiext.io.elan import elan_tiers, read_document
from kaldiext.io.elan_writing import ElanWriter
from kaldiext.io.textgrid import Interval, Tier, format_textgrid

ANN, BO = [(0.5, 1.25, "ŋa <so> & me"), (3, 4, "see")], [(1, 2.5, "same")]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("c").mkdir()
    Path("c/a.wav").touch()


def found(document=None, **options):
    if document:
        save(document, "c/a.eaf")
    utterances = find_recordings(["c"], CorpusOptions(**options)).utterances()
    return [(each.speaker, *each.times, each.text) for _, each in utterances]


def by(speaker, rows):
    return [(speaker, *row) for row in rows]


def test_independent_tiers_are_speakers_and_dependent_ones_are_left_alone():
    document = elan_file({"Ann": ANN, "Bo": BO, "notes": [(5, 6, "a dog")]}, {"Bo": "Bo B"})
    add_dependent(document, "English", "Ann", ["one", "two"])
    assert sorted(found(document)) == by("Bo_B", BO) + by("a-Ann", ANN)
    assert found(tiers="English") == [("a", 0.5, 1.25, "one"), ("a", 3, 4, "two")]


def test_participants_tell_a_second_speaker_from_a_translation():
    tiers = {"x": BO, "y": [(*BO[0][:2], "other")]}
    assert len(found(elan_file(tiers))) == 1
    assert [row[0] for row in found(elan_file(tiers, {"x": "Ann", "y": "Bo"}))] == ["Bo", "Ann"]


@pytest.mark.parametrize(
    ("top", "ids"), [("ref", ["x", "y"]), ("A", ["story.001", "story.002"]), ("A", ["", ""])]
)
def test_a_tier_of_ids_gives_way_to_its_transcription(top, ids, caplog):
    rows = [(a, b, label) for (a, b, _), label in zip(ANN, ids, strict=True)]
    document = elan_file({top: rows}, {top: "Ann"})
    add_dependent(document, "ft@A", top, ["one", "two"])
    add_dependent(document, "tx@A", top, [text for *_, text in ANN])
    assert found(document) == found(tiers="tx") == by("Ann", ANN)
    assert "its dependent 'tx@A' is read" in caplog.text
    document.rename_tier("tx@A", "Abui")
    with pytest.raises(KaldiError, match="'ft@A', 'Abui'; name it with --tiers"):
        found(document)


@pytest.mark.parametrize(("top", "rows"), [("A", [(0, 1, "ma35"), (1, 2, "ma51")]), ("ID", ANN)])
def test_tone_numbers_and_a_speakers_initials_are_no_ids(top, rows):
    document = elan_file({top: rows})
    add_dependent(document, "tx", top, ["hemp", "scold"])
    assert found(document) == by("a", rows)


def aligned(number, first, last, text):
    return (
        f'<ANNOTATION><ALIGNABLE_ANNOTATION ANNOTATION_ID="a{number}" TIME_SLOT_REF1="t{first}" '
        f'TIME_SLOT_REF2="t{last}"><ANNOTATION_VALUE>{text}</ANNOTATION_VALUE>'
        "</ALIGNABLE_ANNOTATION></ANNOTATION>"
    )


def referring(number, parent, text, previous=0):
    after = f' PREVIOUS_ANNOTATION="a{previous}"' * bool(previous)
    return (
        f'<ANNOTATION><REF_ANNOTATION ANNOTATION_ID="a{number}" ANNOTATION_REF="a{parent}"{after}>'
        f"<ANNOTATION_VALUE>{text}</ANNOTATION_VALUE></REF_ANNOTATION></ANNOTATION>"
    )


SLOTS = "".join(
    f'<TIME_SLOT TIME_SLOT_ID="t{n}"' + f' TIME_VALUE="{value}"' * bool(value) + "/>"
    for n, value in enumerate([1000, None, 2000, None, None, 4000, 5000, 6000, None])
)
ROUGH = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<ANNOTATION_DOCUMENT>\n'
    f'<HEADER TIME_UNITS="milliseconds"/>\n<TIME_ORDER>{SLOTS}</TIME_ORDER>\n<TIER TIER_ID="A">'
    + aligned(1, 0, 1, "só")
    + aligned(2, 1, 2, "me")
    + aligned(3, 3, 4, "see")
    + aligned(4, 5, 6, "ash")
    + aligned(5, 7, 8, "moss")
    + '</TIER>\n<TIER TIER_ID="words" PARENT_REF="A">'
    + referring(7, 4, "sh", previous=6)
    + referring(6, 4, "a")
    + "</TIER>\n</ANNOTATION_DOCUMENT>\n"
)
READ = by("a", [(1, 2, "só me"), (2, 4, "see"), (4, 5, "ash"), (6, -1, "moss")])


@pytest.mark.parametrize(
    "data",
    [
        ROUGH.encode(),
        ("\n" + ROUGH).replace("\n", "\r\n").encode("utf-8-sig"),
        ROUGH.encode("utf-16"),
        ROUGH.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    ],
    ids=range(4),
)
def test_unaligned_slots_and_subdivisions_take_the_times_around_them(data):
    Path("c/a.eaf").write_bytes(data)
    assert found() == READ and found(tiers="words") == [("a", 4, 5, "a sh")]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("</ANNOTATION_DOCUMENT>", "", "no element found"),
        ("?>", '?><!DOCTYPE a [<!ENTITY b "c">]>', "DOCTYPE"),
        ("ANNOTATION_DOCUMENT", "html", "starts with <html>"),
        ("moss", "<b>" * 99, "nested"),
        ('"2000"', '"2,5"', "'t2': expected whole milliseconds"),
        ('"2000"', '"-2"', "'t2' is before 0"),
        ("milliseconds", "PAL-frames", "only milliseconds"),
        ('REF2="t8"', 'REF2="t9"', "'a5' needs time slot 't9'"),
        ('_REF="a4"', '_REF="a9"', "refers to 'a9'"),
        ('_REF="a4"', '_REF="a6"', "leads to none"),
        ('ANNOTATION="a6"', 'ANNOTATION="a7"', "follows itself"),
        ('ID="a2"', 'ID="a1"', "'a1' appears twice"),
        ('PARENT_REF="A"', 'PARENT_REF="B"', "depends on 'B'"),
    ],
)
def test_damage_is_refused_by_name(old, new, cause):
    Path("c/a.eaf").write_text(ROUGH.replace(old, new), "utf-8")
    with pytest.raises(KaldiError, match=rf"c/a\.eaf: .*{cause}"):
        found()


def test_each_recording_has_its_own_time_origin():
    document = elan_file({"A": BO})
    document.add_linked_file("file:///gone/a.mp4", mimetype="video/mp4", time_origin=9000)
    document.add_linked_file("file:///gone/a.wav", time_origin=2000)
    assert found(document) == [("a", 3, 4.5, "same")]


def test_a_file_with_another_stem_is_paired_by_its_link():
    Path("c/a.wav").rename("c/ZOOM 1.WAV")
    (document := elan_file({"A": BO})).add_linked_file(
        "file:///C:/ZOOM%201.WAV", mimetype="audio/*"
    )
    assert found(document) == by("ZOOM_1", BO)
    assert find_recordings(["c/ZOOM 1.WAV"], CorpusOptions()).recordings[0].transcript.stem == "a"


def test_a_video_beside_its_sound_is_not_taken_twice(caplog):
    for name in ("a.mp4", "a.MOV", "a.pfsx"):
        Path("c", name).touch()
    save(elan_file({"A": BO}), "c/a.eaf")
    for source in ("a.wav", "a.mp4", "a.MOV"):
        corpus = find_recordings(["c"], CorpusOptions())
        assert [each.source.name for each in corpus.recordings] == [source]
        Path("c", source).unlink()
    assert "c/a.mp4, c/a.MOV: it is passed over" in caplog.text and "pfsx" not in caplog.text


def test_a_textgrid_comes_first_with_a_warning(caplog):
    Path("c/a.TextGrid").write_text(format_textgrid([Tier("A", [Interval(1, 2, "grid")])], 3))
    assert found(elan_file({"A": BO})) == [("a", 1, 2, "grid")]
    assert "not the .eaf beside it" in caplog.text


LABELS = st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1)


@given(st.lists(st.tuples(st.integers(0, 999), st.integers(1, 999), LABELS)), LABELS)
def test_what_is_written_is_read_back_by_us_and_by_pympi(steps, name):
    time, rows = 0, []
    for gap, length, label in steps:
        rows.append((time + gap, time := time + gap + length, label))
    intervals = [Interval(a / 1000, b / 1000, label) for a, b, label in rows]
    (writer := ElanWriter(Path("c/a.wav"), Path("c"))).add(Tier(name, intervals))
    Path("c/a.eaf").write_text(writer.text(), "utf-8")
    assert elan_tiers(read_document(Path("c/a.eaf")))[0][:2] == (name, intervals)
    assert Eaf("c/a.eaf").get_annotation_data_for_tier(name) == rows
