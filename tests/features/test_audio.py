"""Audio as people have it."""

import io
import struct
from pathlib import Path

import numpy as np
import pytest
import soundfile
import speech
from support import cli, read_text_table, refused

import kaldiext
from kaldiext.base import BadUtterance
from kaldiext.io.audio import audio_table, decode_audio, read_audio
from kaldiext.io.audio_streams import stream_audio

WAVE = speech.utterance(1, np.random.default_rng(0))[1]


def encoded(form, subtype=None, wave=WAVE, rate=16000):
    buffer = io.BytesIO()
    soundfile.write(buffer, wave / 32768, rate, subtype, format=form)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("form", "subtype", "error"),
    [
        *(("WAV", each, 1e-3) for each in ("PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")),
        *(("WAV", each, 0.2) for each in ("PCM_U8", "ULAW", "ALAW", "IMA_ADPCM")),
        *((each, "PCM_16", 1e-3) for each in ("WAVEX", "RF64", "FLAC", "NIST", "AIFF")),
        ("FLAC", "PCM_24", 1e-3),
        ("NIST", "ULAW", 0.05),
        ("OGG", "VORBIS", 0.3),
        ("MP3", None, 0.3),
    ],
)
def test_every_format_comes_on_the_scale_of_16_bits(form, subtype, error):
    audio = decode_audio(encoded(form, subtype), "a")
    assert audio.rate == 16000 and not audio.warning
    assert np.std(audio.samples[: len(WAVE), 0] - WAVE.astype(float)) < error * WAVE.std()


@pytest.mark.parametrize("subtype", ["PCM_16", "FLOAT"])
@pytest.mark.parametrize(
    ("size", "warns"),
    [(0, False), (2**32 - 1, False), (0x7FFFF000, False), (800, True), (10**7, True)],
)
def test_a_wrong_or_streamed_length_loses_nothing(subtype, size, warns):
    data = bytearray(encoded("WAV", subtype))
    whole = decode_audio(bytes(data), "a").samples
    struct.pack_into("<I", data, data.index(b"data") + 4, size)
    struct.pack_into("<I", data, 4, min(size + 36, 2**32 - 1))
    audio = decode_audio(bytes(data), "a.wav")
    assert np.array_equal(audio.samples, whole) and ("a.wav" in audio.warning) == warns


@pytest.mark.parametrize(
    ("form", "size"), [("WAV", None), ("WAV", 0), ("WAV", 800), ("FLAC", None), ("OGG", None)]
)
def test_a_stream_has_the_samples_of_the_whole(tmp_path, form, size):
    data = bytearray(
        encoded(form, wave=np.resize(WAVE, (3300, 2)), rate=1000 if form != "OGG" else 8000)
    )
    if size is not None:
        struct.pack_into("<I", data, data.index(b"data") + 4, size)
    (path := tmp_path / "audio").write_bytes(data)
    whole = read_audio(str(path))
    for name in (str(path), f"cat {path} |"):
        pieces = list(stream_audio(name, 1, tmp_path))
        assert np.array_equal(np.concatenate([piece.samples for piece in pieces]), whole.samples)
        assert [piece.seconds for piece in pieces] == ([1, 1, 1.3] if form != "OGG" else [0.4125])
        assert bool(pieces[0].warning) == (size == 800)
    assert path.read_bytes() == data and list(tmp_path.iterdir()) == [path]


def test_tags_after_the_samples_and_a_streamed_flac():
    for tail in (b"LIST\4\0\0\0INFO", b"TAG" + bytes(125)):
        assert len(decode_audio(encoded("WAV") + tail, "a").samples) == len(WAVE)
    data = bytearray(encoded("FLAC"))
    data[22:42] = bytes(20)  # The number of samples, and their checksum.
    assert len(decode_audio(bytes(data), "a").samples) == len(WAVE)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "it is empty"),
        (b"some text" * 99, "cannot be read as audio"),
        (encoded("WAV")[:30], "cut short"),
        (encoded("FLAC")[:9000], "cut short|cannot be read"),
        (encoded("NIST").replace(b"-s3 pcm", b"-s26 pcm,embedded-shorten-v2.00"), "sph2pipe"),
    ],
    ids=range(5),
)
def test_what_is_not_whole_audio_is_named(data, cause):
    with pytest.raises(BadUtterance, match=f"^a.bin: .*({cause})"):
        decode_audio(data, "a.bin")


def test_files_pipes_and_archives(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a b.flac").write_bytes(encoded("FLAC"))
    Path("all.ark").write_bytes(b"".join(key + encoded("WAV") for key in (b"x ", b"y ")))
    for name in ("a b.flac", "cat 'a b.flac' |", r"flac -c -d -s a\ b.flac |", "all.ark:2"):
        assert len(read_audio(name).samples) == len(WAVE)
    assert [(k, len(read().samples)) for k, read in audio_table("ark:all.ark")] == [
        (key, len(WAVE)) for key in "xy"
    ]
    for name in ("cat 'a b.flac'; exit 3 |", "absent.wav"):
        with pytest.raises(BadUtterance, match=name[:6]):
            read_audio(name)


@pytest.fixture
def recording(tmp_path, monkeypatch):
    """A data folder with a stereo recording, whose second channel is the first one backward."""
    monkeypatch.chdir(tmp_path)
    Path("recording.wav").write_bytes(encoded("WAV", wave=np.column_stack([WAVE, WAVE[::-1]])))
    Path("data").mkdir()
    Path("data/wav.scp").write_text("recording recording.wav\n")
    Path("conf").mkdir()
    Path("conf/mfcc.conf").write_text("--dither=0 # A remark.\n")


def test_segments_and_channels(recording):
    assert (
        "recording.wav: it has 2 channels" in cli("make_mfcc", "--compress", "false", "data").stderr
    )
    whole = kaldiext.Table("scp:data/feats.scp")["recording"]
    cli("compute-mfcc-feats", "--dither=0", "--channel=1", "scp:data/wav.scp", "ark:right.ark")
    Path("data/segments").write_text(
        "a recording 0.5 1.5 0\nb recording 1 -1 1\nc recording 1 99\nd recording 1 1.05\n"
    )
    assert "recording.wav ends at" in refused("make_mfcc", "data")
    log = cli("make_mfcc", "--compress", "false", "--max-skipped", "0.5", "data").stderr
    assert "'c'" in log and "'d'" in log
    found = kaldiext.Table("scp:data/feats.scp")
    np.testing.assert_allclose(found["a"], whole[50:148], atol=1e-3)
    np.testing.assert_allclose(
        found["b"], kaldiext.Table("ark:right.ark")["recording"][100:], atol=1e-3
    )
    assert read_text_table("data/utt2num_frames")["a"] == ["98"]
    assert read_text_table("data/utt2dur")["a"] == ["1"]


@pytest.mark.parametrize(
    ("conf", "message"),
    [
        ("--sample-frequency=8000", "recording.wav: its sample rate is 16000.*--allow-downsample"),
        ("--sample-frequency=22050\n--allow-downsample=true", "recording.wav: .*--allow-upsample"),
        ("--channel=2", "recording.wav: it has no channel 2"),
        ("--num-mel-bins=300", "mfcc.conf: --num-mel-bins is too high"),
        ("--use-enrgy=false", "mfcc.conf: unknown option.*--use-energy"),
    ],
)
def test_a_mismatch_names_the_file(recording, conf, message):
    Path("conf/mfcc.conf").write_text(conf + "\n")
    with pytest.raises(kaldiext.KaldiError, match=message):
        kaldiext.make_mfcc("data")
    assert not Path("data/feats.scp").exists()
