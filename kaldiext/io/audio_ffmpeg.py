"""Decoding the sound of video files and phone recordings, with the program ffmpeg.

ffmpeg is given an open file and its format, and never a name. So no name can be taken for an option
or a URL, and no content for a playlist that leads to other files.
"""

import os
import re
import shutil
import struct
import subprocess
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from tempfile import TemporaryFile
from typing import IO

import numpy as np

from kaldiext.base import Array, BadUtterance
from kaldiext.io.audio_decoding import BLOCK
from kaldiext.io.containers.streams import FileBytes
from kaldiext.runtime.parallel import check_cancelled

#: How each kind of file starts, by ffmpeg's name for its format.
_FORMATS = {
    "mov": rb"(?!RIFF)....(ftyp|moov|mdat|wide|free|skip)",
    "matroska": rb"\x1aE\xdf\xa3",
    "avi": rb"RIFF....AVI ",
    "asf": rb"0&\xb2u\x8ef\xcf\x11",
    "flv": rb"FLV\x01",
    "amr": rb"#!AMR",
    "aac": rb"\xff[\xf0\xf1\xf8\xf9]",
    "mpeg": rb"\0\0\x01\xba",
    "mpegts": rb"(G.{187}){4}|(....G.{187}){4}",
}
_STARTS = {name: re.compile(start, re.S) for name, start in _FORMATS.items()}
#: Sound that starts late, or has gaps, gets silence there, so that its times are the picture's.
_KEEP_TIMES = "asetpts='PTS-min(STARTPTS,0)',aresample=async=1:first_pts=0"
_LARGEST_BUFFER = 1 << 28  # Bytes. A damaged time stamp could ask for days of silence at once.
_AU_HEADER = struct.Struct(">4sI8xII")  # Its mark, its size, the rate and the channels.
_LOG_LINE = re.compile(r"(?:\[[^\]]* @ [^\]]*\] )*\[(info|warning|error|fatal)\] +(.*)")
_NOT_INSTALLED = (
    "it is read with ffmpeg, which is not on PATH. Install that, as with `apt install ffmpeg`, "
    "`brew install ffmpeg` or `conda install -c conda-forge ffmpeg`"
)


def ffmpeg_format(file: IO[bytes]) -> str:
    """Return ffmpeg's name for the format of a file that needs ffmpeg, or else ""."""
    data = FileBytes(file)
    head = data.at(data.after_tags(0), 1024)
    return next((name for name, start in _STARTS.items() if start.match(head)), "")


def _command(program: str, form: str, descriptor: int) -> list[str]:
    """Return the arguments that write a file's first audio track to stdout, in the AU format."""
    words = [program, "-nostdin", "-hide_banner", "-nostats", "-loglevel", "level+info"]
    words += ["-max_alloc", str(_LARGEST_BUFFER), "-protocol_whitelist", "file", "-f", form]
    # A new filter, after a change of rate, would pad the sound from time 0 again.
    words += ["-reinit_filter", "0", "-i", f"file:/dev/fd/{descriptor}"]
    words += ["-map", "0:a:0", "-map_metadata", "-1", "-af", _KEEP_TIMES]
    words += ["-c:a", "pcm_s16be", "-f", "au", "pipe:1"]
    if form.startswith("mpeg"):  # Their time starts with the first of the streams that are in use.
        words += ["-map", "0:a:0", "-map", "0:v:0?", "-c", "copy", "-f", "null", "-"]
    return words


def _read_log(log: IO[bytes]) -> tuple[int | None, str]:
    """Return the input's number of audio tracks, if ffmpeg opened it, and the first complaint."""
    log.seek(0)
    tracks, complaint, in_input = None, "", False
    for line in log:
        if not (found := _LOG_LINE.match(line.decode("utf-8", "replace"))):
            continue
        level, text = found[1], found[2].strip()
        if level != "info":
            if not complaint and (level != "warning" or "corrupt" in text):
                complaint = text.rstrip(".")[:200]
        elif text.startswith("Input #0"):
            tracks, in_input = 0, True
        elif text.startswith(("Stream mapping", "Output #")):
            in_input = False
        elif in_input and re.match(r"Stream #0:\S+ Audio:", text):
            tracks = (tracks or 0) + 1
    return tracks, complaint


class FfmpegFile:
    """Decodes a file's first audio track. Once that is done, `warning` lists the file's faults."""

    def __init__(self, file: IO[bytes], form: str) -> None:
        self._file, self._form, self.warning = file, form, ""

    @contextmanager
    def _running(self, log: IO[bytes]) -> Iterator[subprocess.Popen[bytes]]:
        if not (program := shutil.which("ffmpeg")):
            raise BadUtterance(_NOT_INSTALLED)
        with ExitStack() as stack:
            try:
                self._file.fileno()
                file = self._file
            except OSError:  # It is in memory, and ffmpeg must be able to seek.
                self._file.seek(0)
                shutil.copyfileobj(self._file, file := stack.enter_context(TemporaryFile()))
            file.flush()
            os.lseek(number := file.fileno(), 0, os.SEEK_SET)
            try:
                process = subprocess.Popen(
                    _command(program, self._form, number),
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.PIPE,
                    stderr=log,
                    pass_fds=[number],
                    env=os.environ | {"AV_LOG_FORCE_NOCOLOR": "1"},
                )
            except OSError as error:
                raise BadUtterance(f"{program} cannot be run: {error.strerror}") from None
            with process:
                try:
                    yield process
                finally:
                    process.kill()

    def _judge(self, status: int, log: IO[bytes], seconds: float) -> None:
        """Raise BadUtterance if ffmpeg failed, and otherwise note the faults that it met."""
        tracks, complaint = _read_log(log)
        if tracks == 0:
            raise BadUtterance("it has no audio track")
        if "moov atom" in complaint:
            raise BadUtterance(
                "it lacks its index (the moov atom), so it was cut short in recording or copying"
            )
        if "compensate" in complaint:
            raise BadUtterance("its time stamps jump by too much to be filled with silence")
        if status or not seconds:
            reason = complaint or (f"it ended with status {status}" if status else "no samples")
            place = f" past {seconds:.2f} s" if seconds else ""
            raise BadUtterance(f"ffmpeg cannot read it{place} ({reason})")
        data = FileBytes(self._file)
        if self._form == "avi" and int.from_bytes(data.at(4, 4), "little") > data.size:
            complaint = complaint or "it is shorter than its header says"
        faults = [f"it has {tracks} audio tracks, and the first is read"] * ((tracks or 0) > 1)
        if complaint:
            faults.append(f"it is cut short or damaged ({complaint}), and {seconds:.2f} s are read")
        self.warning = "; ".join(faults)

    def blocks(self, seconds: int = 0) -> Generator[tuple[Array, int], None, None]:
        """Yield blocks of 16-bit (samples, channels), each with its sample rate.

        No block is longer than `seconds`, if that is given.
        """
        with TemporaryFile() as log, self._running(log) as process:
            assert process.stdout
            done = 0.0
            if len(head := process.stdout.read(_AU_HEADER.size)) == _AU_HEADER.size:
                mark, size, rate, channels = _AU_HEADER.unpack(head)
                wanted = seconds * rate * channels or BLOCK
                if mark != b".snd" or not (rate and channels and wanted <= 256 * BLOCK):
                    raise BadUtterance(f"ffmpeg gives it {channels} channels at {rate} Hz")
                process.stdout.read(size - len(head))
                while data := process.stdout.read(2 * (wanted - wanted % channels)):
                    check_cancelled()
                    samples = np.frombuffer(data, ">i2", len(data) // (2 * channels) * channels)
                    done += len(samples) / channels / rate
                    yield samples.astype(np.int16).reshape(-1, channels), rate
            self._judge(process.wait(), log, done)
