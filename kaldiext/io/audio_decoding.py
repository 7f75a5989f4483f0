"""Decoding all of a file's audio with libsndfile, and saying what the file lacks."""

from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from kaldiext.base import Array, BadUtterance
from kaldiext.io.containers.layout import find_streams
from kaldiext.io.containers.streams import FileBytes, Stream, StreamFile
from kaldiext.runtime.parallel import check_cancelled

BLOCK = 1 << 20  # Samples. A header's length is not trusted with more memory than that.
_HARMLESS = "its header's length is wrong, but all of its audio is read"
_LEAST_LOSS = 0.1  # Seconds. Some recorders count a last buffer that they never write.
MIXED = "its channels hold different speech, and are mixed; see --channels separate"
#: The warnings that many files of a corpus may share, and how each is said of them all.
_COMMON = {
    _HARMLESS: "have a wrong length in their header, but all their audio is read",
    MIXED: "have different speech on their channels, which are mixed; see --channels separate",
}


def counted_warnings(warnings: list[str]) -> list[str]:
    """Return the warnings, merging those of each common kind into one line."""
    for ending, of_all in _COMMON.items():
        if (alike := [each for each in warnings if each.endswith(ending)])[1:]:
            line = (
                f"{len(alike)} files {of_all}. The first is {alike[0].removesuffix(f': {ending}')}"
            )
            warnings = [*(each for each in warnings if not each.endswith(ending)), line]
    return warnings


def is_harmless(warning: str) -> bool:
    """Tell whether a warning is only of a wrong length in a header, with no audio lost."""
    return warning.endswith(_HARMLESS)


@contextmanager
def _opened(data: FileBytes, stream: Stream) -> Iterator[Any]:
    import soundfile

    class Sequential(soundfile.SoundFile):  # type: ignore[misc]
        def seekable(self) -> bool:
            return False  # It would seek after each read, which a streamed FLAC file cannot do.

    try:
        with Sequential(StreamFile(data, stream), "r") as file:
            yield file
    except soundfile.LibsndfileError as error:
        raise BadUtterance(f"it cannot be read as audio ({error.error_string})") from None


class AudioFile:
    """Decodes a seekable audio file. `warning` lists its faults, and decoding may add to them."""

    def __init__(self, file: IO[bytes]) -> None:
        self._data = FileBytes(file)
        self._streams = find_streams(self._data)
        self._gaps = [0] * len(self._streams)  # Samples of silence before each.
        suspect = any(each.promised != 1 or each.damage for each in self._streams)
        self.warning = self._find_faults() if suspect else ""

    def _find_faults(self) -> str:
        """Return a warning on the file's damage and truncation, and note the gaps to fill."""
        faults, time = list[str](), 0.0
        for number, stream in enumerate(self._streams):
            with _opened(self._data, stream) as file:
                seconds, rate = file.frames / file.samplerate, file.samplerate
            gap = max(stream.spans - seconds, 0)
            self._gaps[number] = round(gap * rate)
            faults += (
                f"it is damaged from {time + a:.1f} to about {time + b:.1f} s, now read as silence"
                for a, b in ([(0, gap)] if stream.spans else stream.damage)
            )
            time, lost = time + gap + seconds, (stream.promised - 1) * seconds
            if not stream.promised:
                faults.append(f"it breaks off at {time:.2f} s, and whatever followed is lost")
            elif lost >= min(_LEAST_LOSS, seconds / 4) and lost > 0:
                faults.append(
                    f"it is cut short at {time:.2f} s, and the {lost:.2f} s more that its header "
                    "gives are lost"
                )
        more = f"; and {len(faults) - 3} more such faults" if faults[3:] else ""
        return "; ".join(faults[:3]) + more or _HARMLESS

    def _decode(self, stream: Stream, gap: int, seconds: int) -> Iterator[tuple[Array, int]]:
        with _opened(self._data, stream) as file:
            # Integers are the quickest to get, and 16 bits of them halve a long recording's memory.
            whole, total = file.subtype == "PCM_16", 0
            wanted = seconds * file.samplerate or BLOCK // file.channels
            if wanted * file.channels > 256 * BLOCK:
                raise BadUtterance(f"it claims {file.channels} channels at {file.samplerate} Hz")
            for done in range(0, gap, wanted):
                yield np.zeros((min(wanted, gap - done), file.channels), np.int16), file.samplerate
            size = found = max(min(file.frames + 1, wanted), 1)
            while found == size:
                check_cancelled()
                block = file.read(size, "int32" if whole else "float32", always_2d=True)
                found, total = len(block), total + len(block)
                yield (block >> 16).astype(np.int16) if whole else block * 32768, file.samplerate
            if file.format == "FLAC" and total < file.frames < 2**40:
                raise BadUtterance(f"it is cut short, at sample {total} of {file.frames}")
            stated = file.frames if file.format == "OGG" else stream.least_samples
            if (lost := (stated - total) / file.samplerate) >= _LEAST_LOSS and stated < 2**40:
                fault = f"{lost:.2f} s of it cannot be decoded, so later times may be early"
                self.warning = "; ".join([*{self.warning} - {"", _HARMLESS}, fault])

    def blocks(self, seconds: int = 0) -> Generator[tuple[Array, int], None, None]:
        """Yield blocks of (samples, channels) on the 16-bit scale, each with its sample rate.

        No block is longer than `seconds`, if that is given. Of files that were joined, all must
        have the first one's rate and channels.
        """
        form, done = None, 0
        for stream, gap in zip(self._streams, self._gaps, strict=True):
            for block, rate in self._decode(stream, gap, seconds):
                if (form := form or (block.shape[1], rate)) != (block.shape[1], rate):
                    raise BadUtterance(
                        f"it is files joined together, and at {done / form[1]:.2f} s it changes "
                        f"from {form[0]} channels at {form[1]} Hz to {block.shape[1]} at {rate} Hz"
                    )
                done += len(block)
                yield block, rate
