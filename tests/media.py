"""Making video files with ffmpeg, and ELAN files with pympi-ling, as users' own programs would."""

import shutil
import subprocess
from pathlib import Path

import pytest
import soundfile
from pympi import Eaf

needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg on PATH")


def ffmpeg(*words):
    subprocess.run(["ffmpeg", "-nostdin", "-v", "error", "-y", *map(str, words)], check=True)


def write_video(path, wave, *options, delay=0):
    """A tiny picture, with sound that starts `delay` seconds after it."""
    path = Path(path).absolute()
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(sound := path.with_name(".sound.wav"), wave, 16000)
    picture = f"color=s=32x32:r=25:d={delay + len(wave) / 16000}"
    ffmpeg("-f", "lavfi", "-i", picture, "-itsoffset", delay, "-i", sound, *options, path)
    sound.unlink()


def elan_file(tiers, participants={}):  # noqa: B006
    """A document with independent tiers, each a list of (start, end, text) in seconds."""
    document = Eaf()
    document.remove_tier("default")
    document.add_linguistic_type("associated", "Symbolic_Association", timealignable=False)
    for name, rows in tiers.items():
        document.add_tier(name, part=participants.get(name))
        for start, end, text in rows:
            document.add_annotation(name, round(1000 * start), round(1000 * end), text)
    return document


def add_dependent(document, name, parent, labels):
    """Add a tier with one label for each annotation of an independent one."""
    document.add_tier(name, "associated", parent)
    rows = sorted(document.get_annotation_data_for_tier(parent))
    for (start, end, _), label in zip(rows, labels, strict=True):
        document.add_ref_annotation(name, parent, (start + end) // 2, label)


def save(document, path):
    Path(path).unlink(missing_ok=True)  # pympi would leave a backup.
    document.to_file(str(path))
