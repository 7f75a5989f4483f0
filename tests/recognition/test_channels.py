"""Recordings with a speaker on each channel."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
import speech
from praatio import textgrid
from scipy.signal import fftconvolve, lfilter
from speech import as_heard, assert_near
from support import DEMO, cli, refused

import kaldiext
from kaldiext.experiment.data.corpora import CorpusOptions, find_recordings
from kaldiext.features.channels import ChannelLevels
from kaldiext.io.audio import Audio
from kaldiext.io.textgrid import Interval, Tier, format_textgrid

pytestmark = pytest.mark.usefixtures("folders")
SEPARATE, WARNING = "--channels=separate", "channels hold different speech, and are mixed"


def in_room(wave, seed):
    echo = np.random.default_rng(seed).normal(size=6000) * np.logspace(0, -3, 6000)
    echo *= 0.6 / np.linalg.norm(echo)
    echo[0] = 0.8
    return np.roll(fftconvolve(wave, echo)[: len(wave)], 40 * seed)


class Dialogue:
    """Ann on the second channel and Bo on the first, who is quieter, and often interrupts."""

    def __init__(self, path="talk.wav", turns=3, crosstalk=0.1):
        random, waves = np.random.default_rng(5), np.zeros((2, turns * 80000))
        self.words, self.times, self.tiers = ([[], []] for _ in range(3))
        for turn in range(turns):
            for who, (scale, offset) in enumerate([(1.08, 0.0), (0.92, 1.3)]):
                words, wave = speech.utterance(scale, random, 6, times := [])
                start = 5 * turn + offset
                waves[who, round(16000 * start) :][: len(wave)] = wave
                self.words[who] += words
                self.times[who] += np.add(times, start).tolist()
                self.tiers[who].append(Interval(start, start + len(wave) / 16000, " ".join(words)))
        ann, bo = (waves[n] + crosstalk * in_room(waves[1 - n], n + 1) for n in (0, 1))
        samples = np.column_stack([0.5 * bo, ann]) + random.normal(0, 20, (len(ann), 2))
        Path(path).parent.mkdir(exist_ok=True)
        soundfile.write(path, samples.astype(np.int16), 16000)
        self.path, self.seconds = Path(path), len(ann) / 16000

    def with_tiers(self, **tiers):
        tiers = tiers or {"Ann": self.tiers[0], "Bo": self.tiers[1]}
        grid = format_textgrid([Tier(*each) for each in tiers.items()], self.seconds)
        self.path.with_suffix(".TextGrid").write_text(grid)
        return self


def channels(**options):
    found = find_recordings(["talk.wav"], CorpusOptions(channels="separate", **options))
    return {each.speaker: each.channel for _, each in found.utterances()}


def test_align_pairs_tiers_with_channels_by_the_sound():
    talk = Dialogue().with_tiers()
    assert WARNING in cli("align", "model", "talk.wav", "out").stderr
    done = cli("align", SEPARATE, "--clips=clips", "model", "talk.wav", "out")
    assert "tier 'Ann' is on channel 2, tier 'Bo' is on channel 1" in done.stderr
    assert WARNING not in done.stderr
    grid = textgrid.openTextgrid("out/talk.TextGrid", False)
    for name, words, times in zip(("Ann", "Bo"), talk.words, talk.times, strict=True):
        assert_near(
            [(x, a, b) for a, b, x in grid.getTier(f"{name} - words").entries], words, times
        )
    assert {soundfile.info(path).channels for path in Path("clips").rglob("*.wav")} == {1}


@pytest.mark.parametrize("crosstalk", [0, 0.15])
def test_transcribe_gives_each_speakers_words_once(crosstalk):
    talk = Dialogue(crosstalk=crosstalk)
    items = json.loads(cli("transcribe", SEPARATE, "--format=json", "model", "talk.wav").stdout)
    assert [item["speaker"] for item in items] == ["talk-2", "talk-1"] * 3
    for who, words in enumerate(talk.words):
        heard = as_heard(" ".join(item["text"] for item in items[who::2]))
        assert kaldiext.count_errors(words, heard).errors <= 3


@pytest.mark.parametrize("suffix", ["TextGrid", "eaf"])
def test_what_transcribe_writes_is_paired_again(suffix):
    Dialogue()
    cli("transcribe", SEPARATE, f"--output=talk.{suffix}", "model", "talk.wav")
    assert channels() == {"talk-channel_1": 0, "talk-channel_2": 1}


def test_train_learns_each_speaker_from_their_channel(short_recipe, caplog):
    Dialogue("calls/talk.wav", turns=8).with_tiers()
    options = kaldiext.TrainOptions(fmpe=False, channels="separate")
    kaldiext.train("calls", "lexicon.txt", "new", options)
    rows = [line.split() for line in Path("new.work/data/all/segments").read_text().splitlines()]
    assert {(row[0][:7], row[4]) for row in rows} == {("talk-An", "1"), ("talk-Bo", "0")}
    assert WARNING not in caplog.text
    kaldiext.train("calls", "lexicon.txt", "new", kaldiext.TrainOptions(fmpe=False))
    assert WARNING in caplog.text


def test_speakers_may_share_a_channel_and_times_that_tell_nothing_go_by_order(caplog):
    talk = Dialogue()
    talk.with_tiers(Ann=talk.tiers[0][:2], Bo=talk.tiers[1], Cy=talk.tiers[0][2:])
    assert channels() == {"talk-Ann": 1, "talk-Bo": 0, "talk-Cy": 1}
    assert channels(speakers="one") == {"speaker-2": 1, "speaker-1": 0}
    assert channels(tiers="Bo") == {"talk": 0} and not caplog.text
    talk.with_tiers(x=[Interval(0, 15, "so")], y=[Interval(0, 15, "me")])
    assert channels() == {"talk-x": 0, "talk-y": 1} and "taken in order" in caplog.text


def test_one_text_needs_one_speaker(caplog):
    Dialogue()
    Path("talk.txt").write_text("so me")
    assert "talk.wav: its channels hold different speech, and a transcript with no times" in (
        refused("align", SEPARATE, "model", "talk.wav", "out")
    )
    wave = speech.spoken(9)[1]
    soundfile.write("talk.wav", np.column_stack([0 * wave, wave]), 16000)
    assert channels() == {"talk": 1} and "only channel 2 has speech" in caplog.text
    soundfile.write("talk.wav", np.column_stack([wave // 9, wave]), 16000)
    assert channels() == {"talk": None} and "so they are mixed" in caplog.text
    soundfile.write("talk.wav", wave, 16000)
    assert channels() == {"talk": None} and "--channels has no effect" in caplog.text


STEREO = {
    "copies": lambda x, hiss: (x, x),
    "inverted and faint": lambda x, hiss: (x, -0.05 * x + hiss / 30),
    "one dead": lambda x, hiss: (0 * x, x),
    "one of hiss": lambda x, hiss: (x, hiss),
    "spaced": lambda x, hiss: (in_room(x, 1), in_room(x, 4) + hiss),
    "lapel and muffled": lambda x, hiss: (x, lfilter([0.1], [1, -0.9], in_room(x, 9)) + hiss),
}


@pytest.mark.parametrize("name", STEREO)
def test_ordinary_stereo_of_one_speaker_is_not_taken_for_two(name):
    wave, rate = soundfile.read(DEMO / "audio/talk.ogg", 320_000)
    hiss = np.random.default_rng(0).normal(0, wave.std() / 20, len(wave))
    (levels := ChannelLevels()).add(Audio(np.column_stack(STEREO[name](wave, hiss)), rate, ""))
    assert not levels.differ()
    (levels := ChannelLevels()).add(Audio(np.column_stack([wave, wave[::-1]]), rate, ""))
    assert levels.differ()


def test_levels_do_not_depend_on_the_windows():
    samples, rate = soundfile.read(Dialogue().path, dtype="int16")
    (whole := ChannelLevels()).add(Audio(samples, rate, ""))
    parts = ChannelLevels()
    for part in np.array_split(samples, 7):
        parts.add(Audio(part, rate, ""))
    assert np.array_equal(whole.own_speech(8), parts.own_speech(8))
