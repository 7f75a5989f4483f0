"""All of a file's audio is read, or else a warning names the file and what is lost."""

import io
import re
import struct
from pathlib import Path

import numpy as np
import pytest
import soundfile
import speech
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import correlate
from support import cli, read_text_table

from kaldiext.base import BadUtterance
from kaldiext.io.audio import decode_audio
from kaldiext.io.audio_streams import stream_audio

WAVE = speech.utterance(1, np.random.default_rng(0), 40)[1]
FORMS = {name: (name, None) for name in ("WAV", "RF64", "W64", "AIFF", "CAF", "AU", "NIST", "MP3")}
FORMS |= {"FLAC": ("FLAC", None), "VORBIS": ("OGG", "VORBIS"), "OPUS": ("OGG", "OPUS")}


def encoded(name, wave=WAVE, rate=16000):
    form, subtype = FORMS[name]
    soundfile.write(buffer := io.BytesIO(), wave / 32768, rate, subtype, format=form)
    return buffer.getvalue()


FILES = {name: encoded(name) for name in FORMS}


def without_xing(data):
    """As a program writes an MP3 file to a pipe."""
    assert re.search(b"Xing|Info", data[:40])
    return data[data.index(data[:2], 100) :]


def lag(samples, start):
    """How many samples late the second from `start` is."""
    ours, true = (np.float32(each[start : start + 16000]) for each in (samples[:, 0], WAVE))
    return int(correlate(ours, true).argmax()) - len(true) + 1


def test_an_mp3_with_no_count_of_its_frames_is_read_whole():
    loud = np.random.default_rng(0).normal(0, 8000, 16000)  # Its first frames are its largest.
    wave = np.concatenate([loud, np.zeros(160000), WAVE[:32000]])
    audio = decode_audio(without_xing(encoded("MP3", wave)), "a")
    assert len(wave) <= len(audio.samples) < len(wave) + 2000 and not audio.warning
    assert audio.samples[-24000:].std() == pytest.approx(wave[-24000:].std(), rel=0.1)


@pytest.mark.parametrize("name", FORMS)
def test_joined_files_are_all_read(name, tmp_path):
    tags = b"TAG" + bytes(125) + b"ID3\3\0\0\0\0\0\5" + bytes(5) if name == "MP3" else b""
    one = decode_audio(FILES[name], "a").samples
    (path := tmp_path / "a").write_bytes(FILES[name] + tags + FILES[name])
    windows = list(stream_audio(path, 4, tmp_path))
    assert len(one) == len(WAVE) and not windows[0].warning
    np.testing.assert_allclose(np.concatenate([w.samples for w in windows]), [*one, *one], atol=1)
    assert all(2 <= window.seconds <= 8 for window in windows)
    with pytest.raises(BadUtterance, match=r"a: it is files joined.* to 1 at 8000 Hz"):
        decode_audio(FILES[name] + encoded(name, WAVE[:8000], 8000), "a")


@pytest.mark.parametrize("name", [*sorted(FORMS.keys() - {"FLAC"}), "piped MP3"])
def test_half_a_file_is_named_with_what_is_lost(name):
    data = FILES.get(name) or without_xing(FILES["MP3"])
    audio = decode_audio(data[: len(data) // 2 + 1], "half")
    found = re.fullmatch(
        r"half: it (?:is cut short|breaks off) at (\S+) s, and (.*) lost", audio.warning
    )
    assert float(found[1]) == pytest.approx(audio.seconds, abs=0.01)
    assert 0.35 < len(audio.samples) / len(WAVE) < 0.55
    if name not in ("VORBIS", "OPUS", "piped MP3"):
        lost = float(re.search("[0-9.]+", found[2])[0])
        assert audio.seconds + lost == pytest.approx(len(WAVE) / 16000, abs=0.15)


@pytest.mark.parametrize("name", ["VORBIS", "OPUS", "MP3"])
def test_damage_moves_no_later_time(name):
    data = bytearray(FILES[name])
    data[len(data) // 3 : len(data) // 2] = bytes(len(data) // 2 - len(data) // 3)
    audio = decode_audio(bytes(data), "a")
    start, end = map(
        float, re.search(r"a: it is damaged from (\S+) to about (\S+) s", audio.warning).groups()
    )
    assert abs(len(audio.samples) - len(WAVE)) < 160 and lag(audio.samples, len(WAVE) - 32000) == 0
    assert (
        end - start > 1.5
        and not audio.samples[int(16000 * start) + 3000 : int(16000 * end) - 3000].any()
    )


@pytest.mark.parametrize(
    ("name", "mark", "offset", "unknown"),
    [
        ("RF64", b"ds64", 8, bytes(24)),
        ("W64", b"data", 16, b"\xff" * 7 + b"\x7f"),
        ("CAF", b"data", 4, b"\xff" * 8),
        ("AIFF", b"SSND", 4, struct.pack(">I", 808)),
        ("AU", b".snd", 8, struct.pack(">I", 800)),
    ],
)
def test_a_length_that_is_unknown_or_too_short_loses_nothing(name, mark, offset, unknown):
    place = FILES[name].index(mark) + offset
    data = FILES[name][:place] + unknown + FILES[name][place + len(unknown) :]
    assert np.array_equal(decode_audio(data, "a").samples, decode_audio(FILES[name], "a").samples)


def test_a_wav_over_4_gib_is_read_to_its_end(tmp_path):
    size, width = 2**32 + 8 * 16000, 8  # A sparse file, of doubles.
    stated = size % 2**32
    with (path := tmp_path / "long.wav").open("wb") as file:
        form = b"fmt ", 16, 3, 1, 16000, 16000 * width, width, 64
        file.write(
            struct.pack("<4sI4s4sIHHIIHH4sI", b"RIFF", stated, b"WAVE", *form, b"data", stated)
        )
        file.seek(44 + size - width)
        file.write(struct.pack("<d", 0.5))
    count = 0
    for window in stream_audio(path, 60, tmp_path):
        count += len(window.samples)
    assert count == size // width and window.samples[-1, 0] == 16384 and not window.warning


SHORT = [encoded(name, WAVE[:9000]) for name in FORMS]


@settings(max_examples=300)
@given(st.sampled_from(SHORT), st.sampled_from([b"", *SHORT]), st.data())
def test_any_damage_gives_audio_or_a_clear_error(first, second, data):
    damaged = bytearray(first + second)
    for _ in range(data.draw(st.integers(0, 3))):
        place = data.draw(st.integers(0, 120) | st.integers(0, len(damaged)))
        damaged[place : place + data.draw(st.integers(0, 9))] = data.draw(st.binary(max_size=9))
    try:
        audio = decode_audio(bytes(damaged[: data.draw(st.none() | st.integers(0, 30000))]), "a")
    except BadUtterance as error:
        assert str(error).startswith("a: it")
    else:
        assert audio.samples.ndim == 2 and len(audio.samples) < 10**6


def test_commands_read_every_suffix_and_count_harmless_headers(folders):
    for number, (name, suffix) in enumerate((("VORBIS", "oga"), ("AIFF", "aifc"), ("W64", "w64"))):
        Path(f"corpus/s0/new{number}.{suffix}").write_bytes(encoded(name, WAVE[:32000]))
    Path("corpus/s0/film.mov").write_bytes(b"\0\0\0\x14ftypqt  ")
    Path("corpus/s0/take.xyz").write_bytes(FILES["WAV"])
    for path in Path("corpus/s1").glob("*.wav"):
        path.write_bytes(path.read_bytes()[:-726])
    Path("corpus/s0/half.wav").write_bytes(FILES["WAV"][:64044])
    done = cli("transcribe", "model", "corpus")
    assert {"new0", "new1", "new2"} < {line.split()[0] for line in done.stdout.splitlines()}
    assert "set aside corpus/s0/film.mov" in done.stderr and "corpus/s0/take.xyz" in done.stderr
    assert "corpus/s0/half.wav: it is cut short at 2.00 s" in done.stderr

    Path("data").mkdir()
    Path("twice.mp3").write_bytes(2 * FILES["MP3"])
    lines = [f"{path.stem} {path}\n" for path in Path("corpus/s1").glob("*.wav")]
    Path("data/wav.scp").write_text("".join(lines) + "twice twice.mp3\n")
    made = cli("make_mfcc", "--mfcc-config", "model/conf/mfcc.conf", "data")
    assert float(*read_text_table("data/utt2dur")["twice"]) == pytest.approx(len(WAVE) / 8000)
    for messages in (done.stderr, made.stderr):
        assert messages.count("corpus/s1") == 1 and "7 files have a wrong length" in messages
