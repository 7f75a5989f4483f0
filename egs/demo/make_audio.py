"""Writes audio/: synthetic sentences from eSpeak NG's voices, in noise. It needs espeak-ng."""

import io
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import soundfile
from numpy.typing import NDArray
from scipy.signal import resample_poly

RATE = 16000
VOICES = {
    "train": "m1 m2 m3 m4 m5 m6 f1 f2 f3 f4 Andy Annie Gene david linda steph",
    "test": "m7 f5 john belinda",
}
SENTENCES = {"train": 14, "test": 8}
SLOTS = {
    "name": "Anna Ben Chloe David Emma Frank Grace Hugh Jim Ken",
    "verb": "bring take buy sell find hide move weigh wash paint pack pick",
    "number": "two three four five six seven eight nine ten twelve",
    "colour": "red green blue black white yellow brown grey pink orange",
    "things": "boats coats cups caps books boxes chairs shoes keys peas maps mats",
    "day": "today tomorrow tonight soon later again",
}
FORMS = (
    "{name}, please {verb} {number} {colour} {things}.",
    "Can {name} {verb} the {things} {day}?",
    "Don't {verb} the {colour} {things}!",
    "We'll {verb} {number} {things} for {name} {day}.",
)
random = np.random.default_rng(0)


def espeak(text: str, *options: str) -> bytes:
    return subprocess.run(["espeak-ng", *options, text], capture_output=True, check=True).stdout


def sentence() -> str:
    words = {slot: random.choice(choices.split()) for slot, choices in SLOTS.items()}
    return str(random.choice(FORMS)).format(**words)


def speak(text: str, voice: str) -> NDArray[np.float64]:
    speed, pitch = str(random.integers(150, 200)), str(random.integers(35, 65))
    data = espeak(text, "-v", f"en-us+{voice}", "-s", speed, "-p", pitch, "--stdout")
    wave, rate = soundfile.read(io.BytesIO(data))
    return np.pad(0.06 / wave.std() * resample_poly(wave, RATE, rate), (RATE // 5, 0))


def write(path: Path, wave: NDArray[np.float64], text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    noisy = wave + random.normal(0, 0.015, len(wave))
    soundfile.write(path.with_suffix(".ogg"), noisy, RATE, "OPUS", compression_level=0.98)
    path.with_suffix(".txt").write_text(text + "\n")


def main() -> None:
    shutil.rmtree(folder := Path(__file__).parent / "audio", ignore_errors=True)
    for name, voices in VOICES.items():
        for voice in voices.split():
            for number in range(SENTENCES[name]):
                text = sentence()
                write(folder / name / voice / f"{voice}-{number:02}", speak(text, voice), text)
    texts = [sentence() for _ in range(10)]
    waves = [np.pad(speak(text, "paul"), (0, RATE)) for text in texts]
    write(folder / "talk", np.concatenate(waves), "\n".join(texts))
    words = re.findall(r"(?<![{\w])[\w']+", " ".join([*FORMS, *SLOTS.values()]))
    with (folder / "lexicon.txt").open("w", encoding="utf-8") as file:
        for word in sorted(
            {word if word in SLOTS["name"].split() else word.lower() for word in words}
        ):
            phones = espeak(word, "-q", "-v", "en-us", "--ipa", "--sep= ").decode()
            print(word, " ".join(re.sub("[\u02c8\u02cc]", "", phones).split()), sep="\t", file=file)


if __name__ == "__main__":
    main()
