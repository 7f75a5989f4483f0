"""How far word boundaries move when two speakers overlap, with channels mixed and separate.

    python benchmarks/channels.py MODEL CORPUS

CORPUS has single sentences at one sample rate, with a folder for each speaker. Those of its first
half are overlaid with those of its second.
"""

import logging
import sys
from difflib import SequenceMatcher
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import soundfile
from scipy.signal import fftconvolve

from kaldiext.base import Array
from kaldiext.experiment.data.corpora import CorpusOptions, find_recordings
from kaldiext.io.textgrid import Interval, Tier, format_textgrid, read_grid
from kaldiext.stages.whole.align import AlignOptions, align

CROSSTALK = {"none": 0.0, "-20 dB": 0.1, "-12 dB": 0.25}
RANDOM = np.random.default_rng(0)


def in_room(wave: Array, rate: int) -> Array:
    """Return the sound from 5 ms away, with 0.4 s of echo that is 3 dB under it."""
    echo = RANDOM.normal(size=int(0.4 * rate)) * np.logspace(0, -3, int(0.4 * rate))
    echo *= 0.7 / np.linalg.norm(echo)
    echo[0] = 1
    return np.roll(fftconvolve(wave, echo / np.linalg.norm(echo))[: len(wave)], rate // 200)


def write(path: Path, samples: Array, rate: int, tiers: list[Tier]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples + RANDOM.normal(0, 1e-4, samples.shape), rate)
    path.with_suffix(".TextGrid").write_text(format_textgrid(tiers, len(samples) / rate))


def write_pairs(corpus: str, folder: Path) -> None:
    """Write each speaker alone, and both at each level of crosstalk, on either channel."""
    found = find_recordings([corpus], CorpusOptions()).recordings
    for number, pair in enumerate(zip(found[: len(found) // 2], found[::-1], strict=False)):
        (a, rate), (b, _) = (soundfile.read(each.source) for each in pair)
        late = int(RANDOM.uniform(0.5, 1.5) * rate)
        waves, tiers = np.zeros((2, max(len(a), late + len(b)))), []
        name = Path(pair[0].utterances[0].speaker, f"{number}.wav")
        for n, (wave, start) in enumerate([(a, 0), (b, late)]):
            waves[n, start : start + len(wave)] = 0.03 * wave / wave.std()
            times = start / rate, (start + len(wave)) / rate
            tiers.append(Tier("AB"[n], [Interval(*times, pair[n].utterances[0].text)]))
            write(folder / "AB"[n] / name, waves[n], rate, tiers[-1:])
        for title, gain in CROSSTALK.items():
            both = [waves[n] + gain * in_room(waves[1 - n], rate) for n in (0, 1)]
            write(folder / title / name, np.column_stack(both[:: (-1) ** number]), rate, tiers)


def share_moved(folder: Path, aligned: Path) -> float:
    """Return the share of word boundaries that are lost, or over 50 ms from those aligned alone."""
    total = kept = 0
    for who in "AB":
        for path in (alone := folder / f"{who} aligned").rglob("*.TextGrid"):
            other, wanted = aligned / path.relative_to(alone), read_grid(path).tiers[0].intervals
            tiers = {t.name: t.intervals for t in read_grid(other).tiers} if other.exists() else {}
            found, total = tiers.get(f"{who} - words", []), total + 2 * len(wanted)
            labels = [[each.label for each in words] for words in (wanted, found)]
            for i, j, size in SequenceMatcher(None, labels[0], labels[1]).get_matching_blocks():
                for x, y in zip(wanted[i : i + size], found[j : j + size], strict=True):
                    kept += (abs(x.start - y.start) <= 0.05) + (abs(x.end - y.end) <= 0.05)
    return 1 - kept / total


def main(model: str, corpus: str) -> None:
    logging.disable(logging.WARNING)
    with TemporaryDirectory() as scratch:
        write_pairs(corpus, folder := Path(scratch))
        for who in "AB":
            align(model, folder / who, folder / f"{who} aligned")
        print("| Crosstalk | Mixed | Separate |\n|---|---|---|")
        for title in CROSSTALK:
            options = AlignOptions(), AlignOptions(channels="separate")
            outs = (align(model, folder / title, folder / (title + o.channels), o) for o in options)
            print(f"| {title} |", *(f"{share_moved(folder, out):.1%} |" for out in outs))


if __name__ == "__main__":
    main(*sys.argv[1:])
