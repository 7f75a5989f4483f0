"""Video and phone recordings, which ffmpeg decodes."""

import os
import subprocess
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile
from media import ffmpeg, needs_ffmpeg, write_video
from scipy.signal import correlate, resample_poly

from kaldiext.base import BadUtterance
from kaldiext.io.audio import decode_audio, read_audio
from kaldiext.io.audio_streams import cut_audio, stream_audio

WAVE = np.random.default_rng(0).normal(0, 3000, 48000).astype(np.int16)
LOSSLESS = "-c:a", "flac"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def start_of_wave(audio):
    samples = resample_poly(audio.samples[:, 0].astype(float), 16000, audio.rate)
    return (correlate(samples, WAVE.astype(float)).argmax() - len(WAVE) + 1) / 16000


@needs_ffmpeg
@pytest.mark.parametrize("suffix", ["mp4", "mov", "mkv", "webm", "mpg", "mts"])
def test_sound_keeps_its_place_against_the_picture(suffix):
    write_video(name := f"a.{suffix}", WAVE, "-ar", 48000, delay=1.2)
    audio = read_audio(name)
    assert start_of_wave(audio) == pytest.approx(1.2, abs=0.01) and not audio.warning


@needs_ffmpeg
def test_a_phone_recording_starts_at_once():
    soundfile.write("a.wav", WAVE, 16000)
    ffmpeg("-i", "a.wav", "a.m4a")
    assert start_of_wave(read_audio("a.m4a")) == 0


@needs_ffmpeg
def test_files_pipes_and_windows_give_the_same_samples(tmp_path):
    write_video("a.mkv", stereo := np.column_stack([WAVE, WAVE[::-1]]), *LOSSLESS)
    for name in (Path("a.mkv"), "a.mkv", "cat a.mkv |"):
        assert np.array_equal(read_audio(name).samples, stereo)
        windows = [each.samples for each in stream_audio(name, 1, tmp_path)]
        assert len(windows) == 3 and np.array_equal(np.concatenate(windows), stereo)
    assert np.array_equal(next(cut_audio("a.mkv", [(1, 2)]))[0], stereo[16000:32000])


@needs_ffmpeg
@pytest.mark.parametrize("name", ["-y.mkv", "concat:b.mkv", "pipe:0", "a'; b $(c) %d\n.mkv"])
def test_any_name_is_only_a_name(name, tmp_path):
    write_video("a.mkv", WAVE, *LOSSLESS)
    write_video("b.mkv", -WAVE, *LOSSLESS)
    os.rename("a.mkv", name)
    assert np.array_equal(read_audio(Path(name)).samples[:, 0], WAVE)
    assert np.array_equal(next(stream_audio(Path(name), 60, tmp_path)).samples[:, 0], WAVE)


@needs_ffmpeg
@pytest.mark.parametrize(
    "text",
    [
        b"ffconcat version 1.0\nfile b.mts\n",
        b"#EXTM3U\n#EXT-X-TARGETDURATION:3\n#EXTINF:3,\nb.mts\n#EXT-X-ENDLIST\n",
        b"####free\nffconcat version 1.0\nfile b.mts\n",
    ],
)
def test_a_playlist_is_not_followed(text):
    write_video("b.mts", WAVE)
    Path("a.mp4").write_bytes(text)
    with pytest.raises(BadUtterance, match=r"^a\.mp4: "):
        read_audio("a.mp4")


@needs_ffmpeg
def test_faults_are_named():
    ffmpeg("-f", "lavfi", "-i", "color=s=32x32:d=1", "mute.mp4")
    with pytest.raises(BadUtterance, match=r"^mute\.mp4: it has no audio track"):
        read_audio("mute.mp4")
    for name, options in {"a.mp4": (), "b.mp4": ("-movflags", "+faststart"), "c.mkv": ()}.items():
        write_video(name, WAVE, *options)
        os.truncate(name, os.path.getsize(name) * 2 // 3)
    with pytest.raises(BadUtterance, match=r"^a\.mp4: .*cut short"):
        read_audio("a.mp4")
    for name in ("b.mp4", "c.mkv"):
        *_, last = stream_audio(name, 1, Path())
        assert last.warning.startswith(f"{name}: it is cut short")
        assert 0.5 < read_audio(name).seconds < 2.5
    write_video("two.mkv", WAVE, "-map", 1, "-map", 1)
    assert "2 audio tracks" in read_audio("two.mkv").warning


@needs_ffmpeg
def test_a_gap_in_the_sound_is_silence():
    write_video("a.mkv", WAVE, *LOSSLESS, "-af", "asetpts='PTS+gte(T,1)*2/TB'")
    samples = read_audio("a.mkv").samples[:, 0]
    assert len(samples) == pytest.approx(80000, abs=32) and not samples[24000:44000].any()
    assert np.array_equal(samples[-16000:], WAVE[-16000:])


@needs_ffmpeg
def test_a_long_file_takes_little_memory_and_ffmpeg_ends_with_its_reader(monkeypatch):
    ffmpeg("-f", "lavfi", "-i", "anullsrc=r=16000:cl=mono", "-t", 600, *LOSSLESS, "a.mka")
    tracemalloc.start()
    seconds = sum(window.seconds for window in stream_audio("a.mka", 5, Path()))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert seconds == pytest.approx(600, abs=0.1) and peak < 2e6
    started, popen = [], subprocess.Popen.__init__
    monkeypatch.setattr(
        subprocess.Popen, "__init__", lambda s, *a, **k: started.append(s) or popen(s, *a, **k)
    )
    next(windows := stream_audio("a.mka", 5, Path()))
    windows.close()
    assert [process.returncode for process in started] == [-9]


def test_without_ffmpeg_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(BadUtterance, match=r"^a\.m4a: .*not on PATH.*apt install ffmpeg"):
        decode_audio(b"\0\0\0\x1cftypM4A " + bytes(99), "a.m4a")
