"""Finding speech in long recordings."""

import re
import shutil
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import soundfile
import speech
from hypothesis import given
from hypothesis import strategies as st
from support import cli, read_text_table, refused

import kaldiext
from kaldiext import _core
from kaldiext.features.segmentation import SegmentationOptions, find_segments
from kaldiext.stages.features import segment


@given(
    st.lists(st.integers(-4, 4), max_size=9),
    st.integers(1, 3),
    st.integers(1, 3),
    st.integers(0, 3),
)
def test_the_runs_are_the_best_that_keep_the_least_durations(scores, run, gap, penalty):
    totals = {}
    for labels in map("".join, product("01", repeat=len(scores))):
        spans = tuple(found.span() for found in re.finditer("1+", labels))
        gaps = re.findall("0+", labels.strip("0"))
        if all(b - a >= run for a, b in spans) and all(len(each) >= gap for each in gaps):
            totals[spans] = sum(sum(scores[a:b]) - penalty for a, b in spans)
    found = _core.best_runs(np.float32(scores), run, gap, penalty)
    assert totals[tuple(map(tuple, found.tolist()))] == max(totals.values())


def test_short_pauses_padding_and_the_longest_segment():
    def segments(lengths, **options):
        evidence = np.repeat(np.resize(np.float32([-4, 4]), len(lengths)), lengths)
        return find_segments(evidence, SegmentationOptions(**options))

    assert segments([5, 100, 59, 100, 60, 100, 99, 4, 50]) == [(0, 284), (304, 444)]
    assert segments([50, 100, 30, 100], min_silence=0.3) == [(30, 165), (165, 280)]
    assert segments([0, 200, 21, 200], max_length=3) == [(0, 210), (210, 421)]
    assert segments([999]) == segments([]) == []


@pytest.fixture
def talks(trained_original, tmp_path, monkeypatch):
    """data/talks, with noise of several levels between the utterances. Returns where they speak."""
    monkeypatch.chdir(shutil.copytree(trained_original, tmp_path / "corpus"))
    random, parts, places, words = np.random.default_rng(1), [], [], []
    for level in (0, 30, 300, 3000, 100, 10):
        said, wave = speech.utterance(1, random)
        parts += (random.normal(0, level, int(speech.RATE * random.uniform(0.8, 4))), wave)
        end = sum(map(len, parts))
        places.append(np.array([end - len(wave) + 3000, end - 3000]) / speech.RATE)
        words += said
    soundfile.write("talk.flac", np.concatenate(parts).astype(np.int16), speech.RATE)
    soundfile.write("quiet.wav", random.normal(0, 0.02, 40000), speech.RATE)
    Path("data/talks").mkdir()
    Path("data/talks/wav.scp").write_text("quiet cat quiet.wav |\ntalk talk.flac\n")
    Path("data/talks/text").write_text(f"quiet A\ntalk {' '.join(words)}\n")
    return np.array(places)


def times(data):
    return np.array([row[1:3] for row in read_text_table(f"{data}/segments").values()], float)


def test_a_recording_is_segmented_decoded_and_scored(talks, monkeypatch):
    assert "'quiet' has no speech" in cli("segment", "data/talks", "exp/tri2", "data/cut").stderr
    np.testing.assert_allclose(times("data/cut"), talks + np.array([-0.2, 0.2]), atol=0.22)
    kaldiext.make_mfcc("data/cut")
    kaldiext.compute_cmvn_stats("data/cut")
    kaldiext.validate_data_dir("data/cut", kaldiext.ValidateDataDirOptions(no_text=True))
    kaldiext.format_lm("data/lang", "lm.arpa", "data/local/dict/lexicon.txt", "data/lang")
    kaldiext.mkgraph("data/lang", "exp/tri2", "graph")
    result = kaldiext.decode("graph", "data/cut", "exp/tri2/cut", kaldiext.DecodeOptions(nj=1))
    errors = result.errors[result.lm_weight]
    assert errors.words == 31 and 1 <= errors.errors <= 4

    # Within given segments, in short windows, and by a model of deltas whose phones have no names.
    monkeypatch.setattr(segment, "WINDOW", 9)
    Path("exp/mono/phones.txt").unlink()
    Path("data/talks/segments").write_text(f"part talk {talks[2, 0] - 0.5} -1\n")
    kaldiext.segment("data/talks", "exp/mono", "data/cut")
    np.testing.assert_allclose(times("data/cut"), talks[2:] + np.array([-0.2, 0.2]), atol=0.25)
    assert not Path("data/cut/feats.scp").exists()


def test_faults_name_the_file(talks):
    line = "segment", "data/talks", "exp/tri2", "out"
    Path("quiet.wav").write_text("no audio")
    assert "'quiet': cat quiet.wav |: it cannot be read as audio" in refused(*line)
    soundfile.write("quiet.wav", np.zeros(999), 8000)
    assert "its sample rate is 8000" in cli(*line, "--max-skipped", "0.5").stderr
    assert "the transform is 12 x 117" in refused(*line, "--feature-type", "fbank")
    assert "must be some of its phones" in refused(*line, "--silence-phones", "999")
    shutil.rmtree("conf")
    assert "conf/mfcc.conf: no such file" in refused(*line)
