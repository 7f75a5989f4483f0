"""A little synthetic speech: words of steady vowels and hisses, from speakers of several sizes."""

import itertools
from pathlib import Path

import numpy as np
import soundfile

RATE = 16000
PEAKS = {
    "i": (300, 2300, 3000),
    "e": (480, 1900, 2600),
    "a": (750, 1250, 2500),
    "o": (480, 850, 2500),
    "m": (250, 1100),
    "s": (5000, 6200),
    "x": (2200, 3400),
}
LEXICON = [
    line.split()
    for line in (
        *("A a", "AM a m", "ME m i", "SEE s i", "SEA s i", "SO s o", "SHOW x o", "MESH m e x"),
        *("MOSS m o s", "SAME s e m", "SAME s e i m", "ASH a x"),
    )
]
WORDS = sorted({word for word, *_ in LEXICON} - {"SEA"})
#: What each speaker's frequencies are multiplied by.
SPEAKERS = {"train": (0.9, 0.95, 1.0, 1.0, 1.05, 1.1), "test": (0.88, 1.12)}


def sound(phone, scale, random):
    size = int(RATE * random.uniform(0.09, 0.16))
    source = random.normal(size=size)
    if phone not in "sx":
        source = 0.3 * source + 12 * (np.arange(size) % int(random.uniform(125, 145) / scale) == 0)
    hertz = np.fft.rfftfreq(size, 1 / RATE)[:, None]
    peaks = scale * np.array(PEAKS[phone]) * random.normal(1, 0.025, len(PEAKS[phone]))
    shape = (1 / (1 + ((hertz - peaks) / (60 + peaks / 25)) ** 2)).sum(axis=1)
    return np.fft.irfft(np.fft.rfft(source) * shape, size) * np.hanning(size) ** 0.3


def utterance(scale, random, count=5, times=None):
    """Its words and its samples. The lexicon's second SAME is the commoner.

    `times` gets each word's start and end.
    """
    words, parts = list(random.choice(WORDS, count)), [np.zeros(3000)]
    for word in words:
        ways = [phones for name, *phones in LEXICON if name == word]
        start = sum(map(len, parts))
        parts += (sound(each, scale, random) for each in ways[-(random.random() < 0.8)])
        if times is not None:
            times.append((start / RATE, sum(map(len, parts)) / RATE))
        parts.append(np.zeros(2000 * (random.random() < 0.25)))
    wave = np.concatenate([*parts, np.zeros(3000)])
    return words, (4000 * wave + random.normal(0, 30, len(wave))).astype(np.int16)


def spoken(count, seed=0):
    """A new speaker's words, samples and word times."""
    times = []
    return *utterance(1.02, np.random.default_rng(seed), count, times), times


def as_heard(text):
    return text.upper().replace("SEA", "SEE").split()


def assert_near(spans, words, times):
    assert as_heard(" ".join(span[0] for span in spans)) == words
    errors = np.abs(np.array([span[1:3] for span in spans]) - times)
    assert np.median(errors) < 0.02 and errors.max() < 0.15


def arpa():
    """A bigram in which a word seldom repeats."""
    words = [*WORDS, "</s>"]
    lines = [
        "\\data\\",
        f"ngram 1={len(words) + 1}",
        f"ngram 2={len(WORDS)}",
        "\\1-grams:",
        "-99 <s> 0",
    ]
    lines += (f"{-np.log10(len(words)):.4f} {word} 0.02" for word in words)
    return "\n".join([*lines, "\\2-grams:", *(f"-1.3 {w} {w}" for w in WORDS), "\\end\\\n"])


def write_corpus(folder, each=12):
    """data/train and data/test with audio, data/local/dict, lm.arpa and conf/."""
    random, files = np.random.default_rng(0), {}
    (folder / "audio").mkdir(parents=True)
    for name, scales in SPEAKERS.items():
        for (index, scale), number in itertools.product(enumerate(scales), range(each)):
            key, (words, wave) = f"{name}{index}-{number:02}", utterance(scale, random)
            path = f"audio/{key}.{'flac' if number % 2 else 'wav'}"
            soundfile.write(folder / path, wave, RATE)
            for file, value in ("wav.scp", path), ("text", " ".join(words)), ("utt2spk", key[:-3]):
                files.setdefault(f"data/{name}/{file}", []).append(f"{key} {value}")
    files |= {
        "data/local/dict/lexicon.txt": ["<UNK> sil", *map(" ".join, LEXICON)],
        "data/local/dict/silence_phones.txt": ["sil"],
        "data/local/dict/optional_silence.txt": ["sil"],
        "data/local/dict/nonsilence_phones.txt": list(PEAKS),
        **{f"conf/{kind}.conf": ["--use-energy=false"] for kind in ("mfcc", "plp", "fbank")},
        "lm.arpa": [arpa()],
    }
    for name, lines in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text("".join(line + "\n" for line in lines))


def sentence(words):
    """As a person would write it."""
    return f'"{" ".join(words[:2]).capitalize()}," {" ".join(words[2:]).lower()}.'


def write_folders(folder, scales=SPEAKERS["train"], each=12, seed=0):
    """A subfolder of audio and transcripts for each speaker, and lexicon.txt beside `folder`."""
    random = np.random.default_rng(seed)
    for (index, scale), number in itertools.product(enumerate(scales), range(each)):
        path, (words, wave) = (
            Path(folder, f"s{index}/u{index}-{number}.wav"),
            utterance(scale, random),
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, wave, RATE)
        path.with_suffix(".txt").write_text(sentence(words) + "\n")
    Path(folder).with_name("lexicon.txt").write_text(
        "".join(" ".join(row) + "\n" for row in LEXICON)
    )


class Book:
    """A recording and its text, from a plan that has a letter for each sentence of eight words.

    A dot is read, u is unread, t is read but has no text, and s is read after 12 s of zeros.
    """

    def __init__(self, plan, scale=1.02, seed=0):
        random, now = np.random.default_rng(seed), 0
        self.waves, self.lines = [], []
        self.words, self.times = [], []  # Of what is both read and written.
        self.read = []  # The text, the start and the end of those sentences.
        self.faults = []  # The kind, the text, the start and the end of each mismatch.
        for letter, group in itertools.groupby(plan):
            first, texts = now, []
            for _ in group:
                words, wave = utterance(scale, random, 8, times := [])
                texts += [sentence(words)] * (letter != "t")
                if letter == "s":
                    self.waves.append(np.zeros(12 * RATE, np.int16))
                    self.faults.append(("silence", "", now, now := now + 12))
                if letter in ".s":
                    self.words += words
                    self.times += (now + np.array(times)).tolist()
                    self.read.append((texts[-1], now + times[0][0], now + times[-1][1]))
                if letter != "u":
                    self.waves.append(wave)
                    now += len(wave) / RATE
            self.lines += texts
            if kind := {"u": "unread", "t": "untranscribed"}.get(letter):
                self.faults.append((kind, " ".join(texts), first, now))

    def write(self, path):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, np.concatenate(self.waves), RATE)
        Path(path).with_suffix(".txt").write_text("\n".join(self.lines) + "\n")
        return self
